"""Where the root's gap comes from: discounted visits under a policy that follows the bounds."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxbounds._src.search.graph import IMPOSSIBLE, NONE, Graph
from jaxbounds._src.search.moves import POOLED
from jaxbounds._src.search.storage import row_max
from jaxbounds._src.base.tune import P


class Flow(NamedTuple):
    """The `[N]` visits to every node, and the possible `[E]` edges taken with their visits."""

    visits: np.ndarray
    edges: np.ndarray
    edge_visits: np.ndarray


def node_gaps(graph: Graph, nodes: np.ndarray | slice) -> np.ndarray:
    """The gap at each node."""
    return np.maximum(row_max(graph.nodes.upper[nodes]) - graph.node_lower(nodes), 0)


def contenders(graph: Graph, nodes: np.ndarray | slice) -> np.ndarray:
    """`[N, A]` the actions that may still be best."""
    upper = graph.nodes.upper[nodes]
    return (graph.nodes.move[nodes] != NONE) & (upper > graph.node_lower(nodes)[:, None])


def follow_bounds(graph: Graph, nodes: np.ndarray | slice, optimism: float, window: float) -> np.ndarray:
    """`[N, A]` action probabilities, nearly greedy for a mix of the upper and the lower bound.

    With `optimism` 1 that is the upper bound alone. An action that cannot be best gets 0.
    """
    score = optimism * graph.nodes.upper[nodes] + (1 - optimism) * graph.nodes.estimate[nodes]
    score = np.where(contenders(graph, nodes), score, -1e300)
    width = window * optimism * node_gaps(graph, nodes)[:, None] + 1e-300
    weight = np.maximum(width - (np.maximum(row_max(score), -1e299)[:, None] - score), 0) / width
    return weight / np.maximum(weight @ np.ones((graph.num_actions, 1)), 1)


def taken_edges(graph: Graph, nodes: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, ...]:
    """The possible edges of `[N, A]` action probabilities, their nodes' indices, their shares."""
    index, action = np.nonzero(policy)
    edges, owner = graph.edges_of(nodes[index] * graph.num_actions + action)
    possible = graph.edges.mass[edges] > IMPOSSIBLE
    edges, owner = edges[possible], owner[possible]
    return edges, index[owner], graph.discount * policy[index, action][owner]


def find_flow(
    graph: Graph, policy: np.ndarray, by_policy: bool, pooled: bool = True
) -> Flow:
    """Follows `[N, A]` action probabilities along the links, from the roots' `[K]` masses."""
    size, start = graph.nodes.size, graph.problem.start_mass
    edges, source, share = taken_edges(graph, np.arange(size), policy)
    target, scale = graph.edges.node[edges], graph.edges.scale[edges]
    home = graph.vectors.home[graph.edges.vector[edges]]
    homeward = (home != NONE) & ((graph.edges.final[edges] & pooled) | by_policy)
    target = np.where(homeward, home, target)
    scale = np.where(homeward, graph.edges.mass[edges], scale)
    starts = np.concatenate([[0], np.cumsum(np.bincount(source, minlength=size))])
    step = sparse.csc_array((share * scale, target, starts), shape=(size, size))
    gaps = node_gaps(graph, slice(size))
    arriving = np.zeros(size)
    arriving[: len(start)] = start
    visits = arriving.copy()
    negligible = P.negligible * (arriving @ gaps)
    for count in range(graph.problem.horizon or P.flowit):
        arriving = step @ arriving
        visits += arriving
        if count % 4 == 3 and arriving @ gaps <= negligible:
            break
    edge_visits = visits[source] * share
    reached = edge_visits > 0
    return Flow(visits, edges[reached], edge_visits[reached])


def unexplained_gaps(graph: Graph, edges: np.ndarray) -> np.ndarray:
    """The part of each edge's gap that is not its linked node's: what a new node could remove."""
    table = graph.edges
    gap = row_max(graph.edge_upper(edges)) - graph.edge_estimate(edges)
    return gap - table.scale[edges] * node_gaps(graph, table.node[edges])


def dropped_shares(graph: Graph) -> tuple[float, float]:
    """The shares of the root's gap that come from states, and observations, with no room."""
    nodes, start, everything = graph.nodes, graph.problem.start_mass, slice(graph.nodes.size)
    policy = follow_bounds(graph, everything, 1.0, 1e-3)
    found = find_flow(graph, policy, by_policy=False, pooled=False)
    states = found.visits @ (policy * (nodes.upper_base - nodes.lower_base)[everything]).sum(axis=1)
    pooled = graph.observations(found.edges) == POOLED
    observations = found.edge_visits[pooled] @ unexplained_gaps(graph, found.edges[pooled])
    gap = start @ node_gaps(graph, slice(len(start))) + 1e-300
    return states / gap, observations / gap


def draw(rng: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    """The indices of up to `count` positive weights, drawn in proportion without replacement."""
    index = np.flatnonzero(weights > 0)
    if len(index) <= count:
        return index
    key = weights[index] / rng.exponential(size=len(index)) ** P.temperature
    return np.sort(index[np.argpartition(-key, count)[:count]])
