"""Feeds part of the graph to the backup of the upper bound."""

import numpy as np

from jaxbounds._src.base.arrays import pad
from jaxbounds._src.kernels import frames as kernels
from jaxbounds._src.kernels.backup import backup
from jaxbounds._src.search.graph import NONE, Graph
from jaxbounds._src.search.storage import row_max

_LEAST_CAPACITY = 1024
_EDGES_PER_NODE = 4


def back_up(graph: Graph, nodes: np.ndarray, sweeps: int, least: float = 0.0) -> None:
    """Backs up the distinct `nodes`, holding all others as they are.

    It makes up to `sweeps` backups, and ends early once none gains `least`.
    """
    table = graph.nodes
    base, links = _extract(graph, nodes)
    if not len(links.pair):
        table.upper[nodes] = np.minimum(table.upper[nodes], base)
        return
    capacity = _LEAST_CAPACITY
    while capacity < max(len(links.pair), _EDGES_PER_NODE * len(nodes)):
        capacity *= 4
    rows = (table.upper[nodes], table.tail[nodes], base)
    upper = kernels.back_up_links(
        graph.discount,
        np.int32(sweeps),
        np.float64(least),
        *(pad(column, capacity // _EDGES_PER_NODE) for column in rows),
        kernels.Links(*(pad(np.asarray(column), capacity) for column in links)),
    )
    table.upper[nodes] = np.asarray(upper)[: len(nodes)]


def _extract(graph: Graph, nodes: np.ndarray) -> tuple[np.ndarray, kernels.Links]:
    """The links among `nodes`, renumbered, and `[N, A]` bases that hold all their other edges."""
    table, actions = graph.nodes, graph.num_actions
    local = np.full(table.size, NONE)
    local[nodes] = np.arange(len(nodes))
    pairs = graph.pairs_of(nodes)
    edges, owner = graph.edges_of(pairs)
    pair = (local[pairs // actions] * actions + pairs % actions)[owner]
    target, scale = local[graph.edges.node[edges]], graph.edges.scale[edges]
    inside = (target != NONE) & (scale > 0)

    constant = row_max(graph.edge_upper(edges[~inside]))
    constant = np.bincount(pair[~inside], constant, len(nodes) * actions)
    base = backup(table.upper_base[nodes], constant.reshape(-1, actions, 1), graph.discount)
    base[table.move[nodes] == NONE] = np.inf  # An action never expanded keeps its tail.
    return base, kernels.Links(
        pair[inside].astype(np.uint32),
        graph.edges.tail.take(edges[inside], 0),
        target[inside].astype(np.uint32),
        scale[inside],
    )
