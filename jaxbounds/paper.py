"""The paper's per-node results, and the records that trees return. See docs/paper.md."""

from jaxbounds._src.trees.bounds import Nodes
from jaxbounds._src.trees.risks import Risk
from jaxbounds._src.trees.udb import NodeValue, explore_by_udb, node_values

__all__ = ["NodeValue", "Nodes", "Risk", "explore_by_udb", "node_values"]
