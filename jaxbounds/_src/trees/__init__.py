"""Fixed-shape simplified trees: building, evaluating and sweeping them."""

from jaxbounds._src.trees.bounds import Bounds
from jaxbounds._src.trees.evaluation import evaluate
from jaxbounds._src.trees.risks import risk
from jaxbounds._src.trees.simplification import simplify
from jaxbounds._src.trees.sweeps import sweep
from jaxbounds._src.trees.tree import Tree

__all__ = ["Bounds", "Tree", "evaluate", "risk", "simplify", "sweep"]
