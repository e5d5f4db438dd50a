"""Gives edges their tails, a node to go through above and a policy to follow below."""

import numpy as np

from jaxbounds._src.kernels import frames as kernels
from jaxbounds._src.search.graph import NONE, Graph
from jaxbounds._src.search.shelves import Shelves
from jaxbounds._src.search.storage import (
    join_chunks,
    rows_per_chunk,
    row_max,
    runs,
    start_chunks,
)

_SLICE = 2**19
"""How many weights are held at a time."""


def relink(graph: Graph, shelves: Shelves, edges: np.ndarray) -> None:
    """Searches each edge's group for a better node and a better policy."""
    edges = edges[np.argsort(graph.edges.group[edges], kind="stable")]
    size = max(_SLICE // graph.width, 64)
    for start in range(0, len(edges), size):
        graph.check_time()
        part = edges[start : start + size]
        weights = graph.weights(part)
        values, node, vector = _survey(graph, shelves, part, weights)
        if (fresh := graph.edges.vector[part] == NONE).any():
            _set_tails(graph, part[fresh], weights.sum(axis=1)[fresh], values[fresh])
        propose(graph, part, weights, node, vector, insist=False)


def propose(
    graph: Graph,
    edges: np.ndarray,
    weights: np.ndarray,
    node: np.ndarray,
    vector: np.ndarray,
    *,
    insist: bool,
) -> None:
    """Weighs a node and a policy for each edge exactly, and keeps each if it is no worse.

    Any node and any policy of the edge's group is valid; `NONE` proposes nothing. With `insist`
    the node is linked even if it is worse for now, as a new one is until it has been backed up.
    """
    _link(graph, edges, weights, node, insist)
    table, vectors = graph.edges, graph.vectors
    held = table.vector[edges]
    own = np.where(table.scale[edges] > 0, graph.nodes.vector[table.node[edges]], held)
    # On a tie the linked node's own policy wins, since it will follow that node's gains.
    best, value = own.copy(), np.einsum("nw,nw->n", weights, vectors.values.take(own, 0))
    slack = _slack(graph, edges)
    for rival in (held, vector):
        rows = np.flatnonzero((rival != best) & (rival != NONE))
        worth = np.einsum("nw,nw->n", weights.take(rows, 0), vectors.values.take(rival[rows], 0))
        wins = worth > value[rows] + slack[rows]
        best[rows[wins]], value[rows[wins]] = rival[rows[wins]], worth[wins]
    table.vector[edges] = best
    table.offset[edges] = value - table.mass[edges] * vectors.value[best]


def _link(
    graph: Graph, edges: np.ndarray, weights: np.ndarray, node: np.ndarray, insist: bool
) -> None:
    table = graph.edges
    changed = (node != table.node[edges]) | (table.scale[edges] == 0)
    rows = np.flatnonzero(changed & (node != NONE) & ~graph.pooled(edges))
    edges, node = edges[rows], node[rows]
    # The largest multiple of the node's belief that the weights hold, so the rest is not negative.
    ratio = weights.take(rows, 0)
    ratio += 1e-300
    np.divide(graph.nodes.belief.take(node, 0), ratio, out=ratio)
    scale = 1 / ratio.max(axis=1)
    if not insist:
        after = row_max(table.tail.take(edges, 0) - scale[:, None] * graph.gain(node))
        gain, slack = row_max(graph.edge_upper(edges)) - after, _slack(graph, edges)
        better = (gain > slack) | ((gain >= -slack) & (scale > table.scale[edges]))
        edges, node, scale = edges[better], node[better], scale[better]
    table.node[edges], table.scale[edges] = node, scale


def _slack(graph: Graph, edges: np.ndarray) -> np.ndarray:
    """Values this close are a tie."""
    return 1e-15 * graph.tails.value_bound * graph.edges.mass[edges]


def _survey(
    graph: Graph, shelves: Shelves, edges: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each edge's tail values, and the node and vector that its group's shelves propose."""
    group = graph.edges.group[edges]
    starts = runs(group)[0].tolist()
    values = np.empty((len(edges), 2 * graph.num_actions + 2))
    node, vector = np.full((2, len(edges)), NONE)
    pending = []
    for rows in map(slice, starts, [*starts[1:], len(edges)]):
        tails = graph.group_tails(group[rows.start])
        if (offer := shelves.offer(int(group[rows.start]))) is None:
            values[rows] = weights[rows] @ tails
            continue
        size = max(rows_per_chunk(offer.anchors.size, 2**22, 256), 16)
        if rows.stop - rows.start <= size // 2 and offer.anchors.size > 2**10:
            size = max(size // 8, 8)
        shared = (tails, offer.anchors, offer.gains, offer.values)
        pending.append((rows, offer, start_chunks(kernels.survey, size, shared, weights[rows])))
    for rows, offer, chunks in pending:
        values[rows], upper, lower = join_chunks(chunks, rows.stop - rows.start)
        node[rows], vector[rows] = offer.nodes[upper.argmin(axis=1)], offer.vectors[lower.argmax(axis=1)]
    return values, node, vector


def _set_tails(graph: Graph, edges: np.ndarray, mass: np.ndarray, values: np.ndarray) -> None:
    columns = graph.tails.columns
    # Pooled observations may each call for another action, so they are charged at V.
    pooled = graph.pooled(edges)[:, None]
    graph.edges.tail[edges] = np.where(
        pooled, values[:, columns.upper_v, None], values[:, columns.upper_q]
    )
    graph.edges.mass[edges] = mass
    blind = values[:, columns.blind_q].argmax(axis=1)
    graph.edges.vector[edges] = graph.blind_vectors(graph.edges.group[edges], blind)
