"""Gives edges their tails, a node to go through above and a policy to follow below."""

import numpy as np

from jaxbounds._src.kernels import ranking
from jaxbounds._src.search.graph import NONE, Graph
from jaxbounds._src.search.last_steps import LastSteps
from jaxbounds._src.search.moves import POOLED
from jaxbounds._src.search.shelves import Shelves
from jaxbounds._src.search.storage import (
    row_max,
    rows_per_chunk,
    runs,
    start_chunks,
)

_SLICE = 2**19
"""How many weights are held at a time."""


def relink(graph: Graph, shelves: Shelves, last_steps: LastSteps, edges: np.ndarray) -> None:
    """Searches each edge's group for a better node and a better policy."""
    edges = edges[np.argsort(graph.edges.group[edges], kind="stable")]
    size = max(_SLICE // graph.width, 64)
    for start in range(0, len(edges), size):
        graph.check_time()
        part = edges[start : start + size]
        weights = graph.weights(part)
        if (graph.edges.vector[part] == NONE).any():
            _set_tails(graph, last_steps, part, weights)
        node, vector = _search(graph, shelves, part, weights)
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
    linked = (table.scale[edges] > 0) | (table.grown[edges] > 0)
    own = np.where(linked, graph.nodes.vector[table.node[edges]], held)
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
    if insist:
        table.node[edges], table.scale[edges] = node, 0  # A final edge keeps this scale.
    changed = (node != table.node[edges]) | (table.scale[edges] == 0)
    rows = np.flatnonzero(changed & (node != NONE) & ~table.final[edges])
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


def _by_group(graph: Graph, edges: np.ndarray) -> list[tuple[int, slice]]:
    """The rows of each group, for edges sorted by group."""
    group = graph.edges.group[edges]
    starts = runs(group)[0]
    rows = map(slice, starts.tolist(), [*starts[1:].tolist(), len(edges)])
    return list(zip(group[starts].tolist(), rows, strict=True))


def _search(
    graph: Graph, shelves: Shelves, edges: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The node and the vector that its group's shelves propose to each edge, or `NONE`."""
    node, vector = np.full((2, len(edges)), NONE)
    pending = []
    for group, rows in _by_group(graph, edges):
        if (offer := shelves.offer(group)) is None:
            continue
        inverse_mass = 1 / np.maximum(graph.edges.mass[edges[rows], None], 1e-290)
        with np.errstate(over="ignore"):
            shares = (weights[rows] * inverse_mass).astype(np.float32)
            tail = (graph.edges.tail.take(edges[rows], 0) * inverse_mass).astype(np.float32)
        size = max(rows_per_chunk(offer.anchors.size, 2**22, 256), 64)
        chunks = start_chunks(
            ranking.score_chunk, size, offer[2:], shares, tail, on_host=ranking.score
        )
        pending.append((rows, offer, chunks))
    for rows, offer, chunks in pending:
        node[rows] = offer.nodes[np.concatenate([np.asarray(up).argmin(1) for up, _ in chunks])]
        vector[rows] = offer.vectors[np.concatenate([np.asarray(lo).argmax(1) for _, lo in chunks])]
    return node, vector


def _set_tails(graph: Graph, last_steps: LastSteps, edges: np.ndarray, weights: np.ndarray) -> None:
    """Values new edges by the tails alone."""
    columns, table = graph.tails.columns, graph.edges
    groups = _by_group(graph, edges)
    values = np.concatenate([weights[rows] @ graph.group_tails(group) for group, rows in groups])
    upper = values[:, columns.upper_q].copy()
    for group, rows in groups:
        if (exact := last_steps.action_values(group, weights[rows])) is not None:
            upper[rows] = exact
            table.final[edges[rows]] = True
    # Pooled observations may each call for another action, so they are charged at V.
    pooled = graph.observations(edges) == POOLED
    upper[pooled] = values[pooled, columns.upper_v, None]
    table.final[edges[pooled]] = True
    table.tail[edges], table.mass[edges] = upper, weights @ np.ones(graph.width)
    blind = values[:, columns.blind_q].argmax(axis=1)
    table.vector[edges] = graph.blind_vectors(table.group[edges], blind)
