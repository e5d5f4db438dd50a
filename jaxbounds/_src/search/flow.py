"""Where the root's gap comes from: discounted visits under a policy that follows the bounds."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxbounds._src.search.graph import IMPOSSIBLE, NONE, Graph
from jaxbounds._src.base.tune import P


class Flow(NamedTuple):
    """The `[N]` visits to every node, and the possible `[E]` edges taken with their visits."""

    visits: np.ndarray
    edges: np.ndarray
    edge_visits: np.ndarray


def node_gaps(graph: Graph, nodes: np.ndarray | slice) -> np.ndarray:
    """The gap at each node."""
    return np.maximum(graph.nodes.upper[nodes].max(axis=1) - graph.node_lower(nodes), 0)


def optimistic_actions(graph: Graph, nodes: np.ndarray | slice) -> np.ndarray:
    """`[N, A]` probabilities, nearly greedy for the upper bound; 0 for what cannot be best."""
    upper = graph.nodes.upper[nodes]
    shortfall = upper.max(axis=1, keepdims=True) - upper
    window = P.window * node_gaps(graph, nodes)[:, None] + 1e-300
    weight = np.maximum(window - shortfall, 0) / window * (graph.nodes.move[nodes] != NONE)
    weight *= weight
    return weight / np.maximum(weight.sum(axis=1, keepdims=True), 1)


def cautious_actions(
    graph: Graph, nodes: np.ndarray | slice, rng: np.random.Generator
) -> np.ndarray:
    """`[N, A]` one action at each node, greedy for the lower bound but for some noise."""
    estimate, upper = graph.nodes.estimate[nodes], graph.nodes.upper[nodes]
    lower = graph.node_lower(nodes)[:, None]
    alive = (graph.nodes.move[nodes] != NONE) & (upper > lower)
    estimate = np.where(alive, estimate, lower)
    score = np.where(
        alive, estimate + P.noise * rng.random((len(upper), 1)) * (1 + P.jitter * rng.random(upper.shape)) * (upper - estimate), -np.inf
    )
    return 1.0 * (alive & (np.arange(graph.num_actions) == score.argmax(axis=1)[:, None]))


def taken_edges(graph: Graph, nodes: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, ...]:
    """The possible edges of `[N, A]` action probabilities, their nodes' indices, their shares."""
    index, action = np.nonzero(policy)
    edges, owner = graph.edges_of(nodes[index] * graph.num_actions + action)
    possible = graph.edges.mass[edges] > IMPOSSIBLE
    edges, owner = edges[possible], owner[possible]
    return edges, index[owner], graph.discount * policy[index, action][owner]


def find_flow(
    graph: Graph, start: np.ndarray, policy: np.ndarray, cautious: bool, pooled: bool = True
) -> Flow:
    """Follows `[N, A]` action probabilities along the links, from the roots' `[K]` masses."""
    size = graph.nodes.size
    edges, source, share = taken_edges(graph, np.arange(size), policy)
    target, scale = graph.edges.node[edges], graph.edges.scale[edges]
    home = graph.vectors.home[graph.edges.vector[edges]]
    by_policy = (home != NONE) & ((graph.pooled(edges) & pooled) | (cautious & bool(P.home)))
    target = np.where(by_policy, home, target)
    scale = np.where(by_policy, graph.edges.mass[edges], scale)
    starts = np.concatenate([[0], np.cumsum(np.bincount(source, minlength=size))])
    step = sparse.csc_array((share * scale, target, starts), shape=(size, size))
    gaps = node_gaps(graph, slice(size))
    arriving = np.zeros(size)
    arriving[: len(start)] = start
    visits = arriving.copy()
    negligible = P.negligible * (arriving @ gaps)
    for count in range(graph.problem.horizon or 1000):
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
    gap = graph.edge_upper(edges).max(axis=1) - graph.edge_estimate(edges)
    return gap - table.scale[edges] * node_gaps(graph, table.node[edges])


def dropped_shares(graph: Graph) -> tuple[float, float]:
    """The shares of the root's gap that come from states, and observations, with no room."""
    nodes, start, everything = graph.nodes, graph.problem.start_mass, slice(graph.nodes.size)
    policy = optimistic_actions(graph, everything)
    found = find_flow(graph, start, policy, cautious=False, pooled=False)
    states = found.visits @ (policy * (nodes.upper_base - nodes.lower_base)[everything]).sum(axis=1)
    pooled = graph.pooled(found.edges)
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
