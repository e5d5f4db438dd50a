"""Feeds part of the graph to the backup of the lower bound, and records the policies."""

import numpy as np

from jaxbounds._src.base.arrays import pad, ranges
from jaxbounds._src.kernels import frames as kernels
from jaxbounds._src.search.graph import NONE, Graph
from jaxbounds._src.search.storage import rows_per_chunk

_VECTORS_PER_LEG = 2
_MOST_SWEEPS = 32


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
        table.values[own], table.value[own] = values[better], value[better]
        table.plan[own] = plan[better]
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
    move = graph.nodes.move.ravel()[pairs]
    ids, legs, followed = _extract(graph, pairs, own)
    capacity = len(legs.node)
    outputs = kernels.back_up_vectors(
        graph.discount,
        np.int32(min(sweeps, _MOST_SWEEPS)),
        np.float64(least),
        graph.vectors.values[ids],
        graph.nodes.belief[pad(pairs // graph.num_actions, capacity)],
        pad(value, capacity, np.inf),
        graph.moves.lower_base[pad(move, capacity)],
        legs,
        most_sweeps=_MOST_SWEEPS,
    )
    values, value, kept = map(np.asarray, outputs)
    plan = _record(graph, pairs, kept[:sweeps, : len(pairs)], graph.vectors.plan[ids], followed)
    return values[: len(pairs)], value[: len(pairs)], plan


def _extract(
    graph: Graph, pairs: np.ndarray, own: np.ndarray
) -> tuple[np.ndarray, kernels.Legs, np.ndarray]:
    """The vectors involved, `own` first; the padded legs; and each edge's row among the vectors."""
    moves, table = graph.moves, graph.legs
    move = graph.nodes.move.ravel()[pairs]
    leg, node = ranges(moves.first_leg[move], moves.num_legs[move])
    followed = graph.edges.vector[graph.edges_of(pairs)[0]]
    row = np.full(graph.vectors.size, NONE)
    row[own] = np.arange(len(own))
    others = np.unique(followed[row[followed] == NONE])

    slots = table.likelihood.shape[1]
    per_leg = max(slots // 4, _VECTORS_PER_LEG)
    capacity = rows_per_chunk(table.likelihood[0].size + table.source.shape[1], 2**14, 32)
    while capacity < max(len(leg), len(others) / per_leg):
        capacity *= 2
    row[others] = capacity + np.arange(len(others))
    vector = np.zeros((capacity, slots), np.uint32)
    vector[: len(leg)][np.arange(slots) < table.slots[leg, None]] = row[followed]
    padded = pad(leg, capacity)
    step = table.step(padded)
    step.probability[len(leg) :] = 0
    legs = kernels.Legs(
        pad(node.astype(np.uint32), capacity), step, table.likelihood[padded], vector
    )
    return (
        np.concatenate([pad(own, capacity), pad(others, capacity * per_leg)]),
        legs,
        row[followed],
    )


def _record(
    graph: Graph, pairs: np.ndarray, kept: np.ndarray, before: np.ndarray, followed: np.ndarray
) -> np.ndarray:
    """Makes a plan of each backup in `[sweeps, N]` that was `kept`; returns each pair's last.

    A plan follows the plans that stood before its sweep: at first `before`, which like `followed`
    is by rows of `_extract`.
    """
    made = np.where(kept, graph.plans.size - 1 + np.cumsum(kept).reshape(kept.shape), NONE)
    latest = np.maximum.accumulate(made, axis=0)
    standing = np.tile(before, (len(kept), 1))
    np.copyto(standing[1:, : len(pairs)], latest[:-1], where=latest[:-1] != NONE)
    edges, owner = graph.edges_of(pairs)
    branch, planned = kept[:, owner], pairs[np.nonzero(kept)[1]]
    graph.plans.add(
        planned % graph.num_actions,
        graph.nodes.num_edges.ravel()[planned],
        np.broadcast_to(graph.observations(edges), branch.shape)[branch],
        standing[:, followed][branch],
    )
    return latest[-1]
