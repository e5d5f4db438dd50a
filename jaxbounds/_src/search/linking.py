"""Gives edges their tails, a node to go through above and a policy to follow below."""

import numpy as np

from jaxbounds._src.kernels import frames as kernels
from jaxbounds._src.search.graph import NONE, Graph
from jaxbounds._src.search.shelves import Shelves
from jaxbounds._src.search.storage import (
    join_chunks,
    rows_per_chunk,
    run_chunks,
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
            _set_tails(graph, part[fresh], weights[fresh].sum(axis=1), values[fresh])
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
    table, vectors = graph.edges, graph.vectors
    held = table.vector[edges]
    linked = np.where(table.scale[edges] > 0, graph.nodes.vector[table.node[edges]], held)
    candidates = np.stack([np.where(vector == NONE, held, vector), linked, held], axis=1)
    size = rows_per_chunk(graph.width, 2**15)
    rows = (weights, graph.nodes.belief.take(node, 0), vectors.values.take(candidates, 0))
    scale, values = run_chunks(kernels.settle, size, (), *rows)

    upper = table.tail[edges] - scale[:, None] * graph.gain(node)
    slack = 1e-14 * table.mass[edges] * graph.tails.value_bound
    before, after = graph.edge_upper(edges).max(axis=1), upper.max(axis=1)
    closer = (after <= before + slack) & (scale > table.scale[edges])
    better = ((after < before - slack) | closer | insist) & (node != NONE) & ~graph.pooled(edges)
    table.node[edges[better]], table.scale[edges[better]] = node[better], scale[better]

    # On a tie the linked node's own policy wins, since it will follow that node's gains.
    own = graph.nodes.vector[table.node[edges]]
    best = np.argmax(values + slack[:, None] * (candidates == own[:, None]), axis=1)
    index = np.arange(len(edges))
    table.vector[edges] = chosen = candidates[index, best]
    table.offset[edges] = values[index, best] - table.mass[edges] * vectors.value[chosen]


def _survey(
    graph: Graph, shelves: Shelves, edges: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each edge's tail values, and the node and vector that its group's shelves propose."""
    group = graph.edges.group[edges]
    starts = runs(group)[0].tolist()
    pending = []
    for start, stop in zip(starts, [*starts[1:], len(edges)], strict=True):
        nodes, vectors, offer = shelves.offer(int(group[start]))
        shared = (graph.group_tails(group[start]), *offer)
        size = max(rows_per_chunk(offer[0].size, 2**22, 256), 16)
        if stop - start <= size // 2 and offer[0].size > 2**10:
            size = max(size // 8, 8)
        chunks = start_chunks(kernels.survey, size, shared, weights[start:stop])
        pending.append((nodes, vectors, chunks, stop - start))
    found = []
    for nodes, vectors, chunks, count in pending:
        values, node, vector = join_chunks(chunks, count)
        found.append((values, nodes[node.argmin(axis=1)], vectors[vector.argmax(axis=1)]))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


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
