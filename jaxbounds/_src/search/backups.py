"""Feeds parts of the graph to the backup: action values above, policies' vectors below."""

import numpy as np

from jaxbounds._src.base.arrays import pad, ranges
from jaxbounds._src.kernels import frames as kernels
from jaxbounds._src.search.graph import NONE, Graph
from jaxbounds._src.search.storage import row_max, rows_per_chunk

_LEAST_CAPACITY = 1024
_EDGES_PER_NODE = 4
_VECTORS_PER_LEG = 2
_MOST_SWEEPS = 32


def back_up_upper(graph: Graph, nodes: np.ndarray, sweeps: int, least: float = 0.0) -> None:
    """Backs up the distinct `nodes` up to `sweeps` times, holding all others as they are."""
    table, actions = graph.nodes, graph.num_actions
    local = np.full(table.size, NONE)
    local[nodes] = np.arange(len(nodes))
    pairs = graph.pairs_of(nodes)
    edges, owner = graph.edges_of(pairs)
    pair = (local[pairs // actions] * actions + pairs % actions)[owner]
    target, scale = local[graph.edges.node[edges]], graph.edges.scale[edges]
    inside = (target != NONE) & (scale > 0)
    # An edge that leads to none of these nodes is a constant, and so part of the base.
    fixed = np.bincount(
        pair[~inside], row_max(graph.edge_upper(edges[~inside])), len(nodes) * actions
    )
    base = table.upper_base[nodes] + graph.discount * fixed.reshape(-1, actions)
    base[table.move[nodes] == NONE] = np.inf
    if not inside.any():
        table.upper[nodes] = np.minimum(table.upper[nodes], base)
        return
    edges, pair, target = (
        edges[inside],
        pair[inside].astype(np.uint32),
        target[inside].astype(np.uint32),
    )
    links = (pair, graph.edges.tail.take(edges, 0), target, scale[inside])

    capacity = _LEAST_CAPACITY
    while capacity < max(len(edges), _EDGES_PER_NODE * len(nodes)):
        capacity *= 4
    rows = [
        pad(x, capacity // _EDGES_PER_NODE) for x in (table.upper[nodes], table.tail[nodes], base)
    ]
    padded = kernels.Links(*(pad(x, capacity) for x in links))
    upper = kernels.back_up_links(
        graph.discount, np.int32(sweeps), np.float64(least), *rows, padded
    )
    table.upper[nodes] = np.asarray(upper)[: len(nodes)]


def estimate_actions(graph: Graph, nodes: np.ndarray) -> np.ndarray:
    """Renews and returns the `[N, A]` guesses at the nodes' lower bounds, which only steer."""
    estimate = np.full((len(nodes), graph.num_actions), -1e300)
    estimate[graph.nodes.move[nodes] != NONE] = graph.pair_estimate(graph.pairs_of(nodes))
    graph.nodes.estimate[nodes] = estimate
    return estimate


def improve_policies(graph: Graph, nodes: np.ndarray, least: float, sweeps: int) -> np.ndarray:
    """Backs up the distinct `nodes` under their most promising actions; returns the new vectors.

    Nothing is done unless one of them stands to gain `least`.
    """
    estimate = estimate_actions(graph, nodes)
    promise = estimate.max(axis=1) - graph.node_lower(nodes)
    if not (promise > least).any():
        return nodes[:0]
    # Over several sweeps, a node with nothing to gain yet can gain from the others.
    chosen = promise > (least if sweeps == 1 else -1e299)
    pairs = nodes[chosen].astype(int) * graph.num_actions + estimate[chosen].argmax(axis=1)
    table, improved = graph.vectors, []
    size = rows_per_chunk(graph.legs.likelihood[0].size, 2**20, 1024)
    for start in range(0, len(pairs), size):
        part = pairs[start : start + size]
        own = graph.nodes.vector[part // graph.num_actions]
        values, value, plan = back_up_policies(graph, part, own, table.value[own], sweeps, least)
        better = plan != NONE
        own = own[better]
        table.values[own], table.value[own], table.plan[own] = (
            values[better],
            value[better],
            plan[better],
        )
        table.version[own] += 1
        improved.append(own)
    return np.concatenate(improved)


def back_up_policies(
    graph: Graph,
    pairs: np.ndarray,
    own: np.ndarray,
    value: np.ndarray,
    sweeps: int,
    least: float = 0.0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values taking each pair's action and then its edges' policies, and records that as a plan.

    Args:
        graph: is left as it is, but for the plans.
        pairs: `[N]` expanded pairs.
        own: `[N]` the vectors that the results stand in for, from the second sweep on.
        value: `[N]` what each must beat at its node's belief.
        sweeps: how many backups to make.
        least: they end early once none gains this much.

    Returns:
        `[N, W]` vectors, their `[N]` values, and their `[N]` plans: `NONE` where `value` stood.
    """
    graph.check_time()
    sweeps = min(sweeps, _MOST_SWEEPS)
    moves, table = graph.moves, graph.legs
    move = graph.nodes.move.ravel()[pairs]
    leg, node = ranges(moves.first_leg[move], moves.num_legs[move])
    edges, edge_node = graph.edges_of(pairs)
    followed = graph.edges.vector[edges]
    row = np.full(graph.vectors.size, NONE)
    row[own] = np.arange(len(own))
    others = np.unique(followed[row[followed] == NONE])

    per_leg = max(table.likelihood.shape[1] // 4, _VECTORS_PER_LEG)
    capacity = rows_per_chunk(table.likelihood[0].size + table.source.shape[1], 2**14, 32)
    while capacity < max(len(leg), len(others) / per_leg):
        capacity *= 2
    row[others] = capacity + np.arange(len(others))
    ids = np.concatenate([pad(own, capacity), pad(others, capacity * per_leg)])
    vector = np.zeros((capacity, table.likelihood.shape[1]), np.uint32)
    vector[: len(leg)][np.arange(vector.shape[1]) < table.slots[leg, None]] = row[followed]
    step = table.step(pad(leg, capacity))
    step.probability[len(leg) :] = 0
    legs = kernels.Legs(
        pad(node.astype(np.uint32), capacity), step, table.likelihood[pad(leg, capacity)], vector
    )
    outputs = kernels.back_up_vectors(
        graph.discount,
        np.int32(sweeps),
        np.float64(least),
        graph.vectors.values[ids],
        graph.nodes.belief[pad(pairs // graph.num_actions, capacity)],
        pad(value, capacity, np.inf),
        moves.lower_base[pad(move, capacity)],
        legs,
        most_sweeps=_MOST_SWEEPS,
    )
    values, value, kept = map(np.asarray, outputs)
    kept = kept[:sweeps, : len(pairs)]

    # Each kept backup is a plan, which follows the plans that stood before its sweep.
    made = np.where(kept, graph.plans.size - 1 + np.cumsum(kept).reshape(kept.shape), NONE)
    latest = np.maximum.accumulate(made, axis=0)
    standing = np.tile(graph.vectors.plan[ids], (sweeps, 1))
    np.copyto(standing[1:, : len(pairs)], latest[:-1], where=latest[:-1] != NONE)
    branch, index = kept[:, edge_node], np.nonzero(kept)[1]
    graph.plans.add(
        pairs[index] % graph.num_actions,
        graph.nodes.num_edges.ravel()[pairs[index]],
        np.broadcast_to(graph.observations(edges), branch.shape)[branch],
        standing[:, row[followed]][branch],
    )
    return values[: len(pairs)], value[: len(pairs)], latest[-1]
