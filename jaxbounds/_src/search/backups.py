"""Feeds parts of the graph to the backup: action values above, policies' vectors below."""

import numpy as np

from jaxbounds._src.base.arrays import pad, ranges
from jaxbounds._src.kernels import frames as kernels
from jaxbounds._src.search.graph import NONE, Graph
from jaxbounds._src.search.storage import rows_per_chunk, run_chunks, runs

_LEAST_CAPACITY = 1024
_EDGES_PER_NODE = 4


def lower_upper_bounds(graph: Graph, nodes: np.ndarray, sweeps: int) -> None:
    """Backs up the distinct `nodes` up to `sweeps` times, holding all others as they are."""
    table, actions = graph.nodes, graph.num_actions
    local = np.full(table.size, NONE)
    local[nodes] = np.arange(len(nodes))
    pairs = graph.pairs_of(nodes)
    edges, owner = graph.edges_of(pairs)
    pair = (local[pairs // actions] * actions + pairs % actions)[owner]
    target, scale = local[graph.edges.node[edges]], graph.edges.scale[edges]
    inside = target != NONE
    tail = graph.edges.tail.take(edges, 0)
    tail[~inside] = graph.edge_upper(edges[~inside])
    links = (pair.astype(np.int32), tail, (target * inside).astype(np.int32), scale * inside)
    base = np.where(table.move[nodes] == NONE, np.inf, table.upper_base[nodes])

    capacity = _LEAST_CAPACITY
    while capacity < max(len(edges), _EDGES_PER_NODE * len(nodes)):
        capacity *= 4
    rows = [
        pad(x, capacity // _EDGES_PER_NODE) for x in (table.upper[nodes], table.tail[nodes], base)
    ]
    padded = kernels.Links(*(pad(x, capacity) for x in links))
    upper = kernels.back_up_links(graph.discount, np.int32(sweeps), *rows, padded)
    table.upper[nodes] = np.asarray(upper)[: len(nodes)]


def policy_vectors(graph: Graph, pairs: np.ndarray) -> np.ndarray:
    """`[N, W]` the value of taking each pair's action and then its edges' policies."""
    moves, legs = graph.moves, graph.legs
    move = graph.nodes.move.ravel()[pairs]
    leg, owner = ranges(moves.first_leg[move], moves.num_legs[move])
    first = runs(owner)[0]
    base = np.zeros((len(leg), graph.width))
    base[first] = moves.lower_base[move]
    followed = np.zeros((len(leg), legs.likelihood.shape[1]), np.int32)
    used = np.arange(followed.shape[1]) < legs.slots[leg, None]
    followed[used] = graph.edges.vector[graph.edges_of(pairs)[0]]
    rows = (base, legs.step(leg), legs.likelihood[leg], graph.vectors.values.take(followed, 0))
    size = rows_per_chunk(legs.source.shape[1] + legs.likelihood[0].size, most=64)
    values = run_chunks(kernels.back_up_vectors, size, (graph.discount,), *rows)
    return values if len(leg) == len(pairs) else np.add.reduceat(values, first)


def record_plans(graph: Graph, pairs: np.ndarray) -> np.ndarray:
    """Records the policies that `policy_vectors` valued. No vector may change in between."""
    edges, _ = graph.edges_of(pairs)
    followed = graph.vectors.plan[graph.edges.vector[edges]]
    counts = graph.nodes.num_edges.ravel()[pairs]
    return graph.plans.add(pairs % graph.num_actions, counts, graph.observations(edges), followed)


def improve_policies(graph: Graph, nodes: np.ndarray, least: float) -> np.ndarray:
    """Backs up those of the distinct `nodes` that stand to gain `least`; returns the new vectors."""
    pairs = graph.pairs_of(nodes)
    estimate = np.full((len(nodes), graph.num_actions), -np.inf)
    estimate[graph.nodes.move[nodes] != NONE] = graph.pair_estimate(pairs)
    graph.nodes.estimate[nodes] = estimate
    hopeful = estimate.max(axis=1) > graph.node_lower(nodes) + least
    nodes, action = nodes[hopeful], estimate[hopeful].argmax(axis=1)
    size = max(2**19 // graph.legs.likelihood[0].size, 1)
    improved = [nodes[:0]]
    for i in range(0, len(nodes), size):
        graph.check_time()
        improved.append(_replace_vectors(graph, nodes[i : i + size], action[i : i + size]))
    return np.concatenate(improved)


def _replace_vectors(graph: Graph, nodes: np.ndarray, action: np.ndarray) -> np.ndarray:
    pairs = nodes.astype(int) * graph.num_actions + action
    values = policy_vectors(graph, pairs)
    value = np.einsum("nw,nw->n", values, graph.nodes.belief[nodes])
    better = value > graph.node_lower(nodes)
    plans = record_plans(graph, pairs[better])
    table, own = graph.vectors, graph.nodes.vector[nodes[better]]
    table.values[own], table.value[own], table.plan[own] = values[better], value[better], plans
    table.version[own] += 1
    return own
