"""Where the root's gap comes from: discounted visits under a policy that follows the bounds.

All of this only steers. None of it enters a bound.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxbounds._src.search.graph import IMPOSSIBLE, NONE, Graph
from jaxbounds._src.search.moves import POOLED
from jaxbounds._src.search.storage import row_max

_WINDOWS = (0.004, 0.08)
"""Some models need a policy that is almost greedy and some a softer one, so rounds vary."""
_BY_POLICY = 0.6
_STEPS = (200, 1000)
"""With no horizon, the range of how far a flow is followed."""
_NEGLIGIBLE = 0.01


class Outlook(NamedTuple):
    """How a round chooses its actions.

    Attributes:
        optimism: the weight of the upper bound, against the lower.
        window: actions within this share of a node's gap from the best are taken too.
        by_policy: whether mass goes where its policy is at home, and not along its link.
    """

    optimism: float
    window: float
    by_policy: bool

    @classmethod
    def draw(cls, rng: np.random.Generator, cautious: bool) -> "Outlook":
        """An outlook for an optimistic or a cautious round."""
        window = float(np.exp(rng.uniform(*np.log(_WINDOWS))))
        if not cautious:
            return cls(1.0, window, False)
        return cls(rng.random() ** 2, window, rng.random() < _BY_POLICY)

    @property
    def cautious(self) -> bool:
        """Whether the lower bound has a say."""
        return self.optimism < 1


class Flow(NamedTuple):
    """The `[N]` visits to every node, and the possible `[E]` edges taken with their visits."""

    visits: np.ndarray
    edges: np.ndarray
    edge_visits: np.ndarray


def node_gaps(graph: Graph, nodes: np.ndarray | slice) -> np.ndarray:
    """The gap at each node."""
    return np.maximum(row_max(graph.nodes.upper[nodes]) - graph.node_lower(nodes), 0)


def unexplained_gaps(graph: Graph, edges: np.ndarray) -> np.ndarray:
    """The part of each edge's gap that is not its linked node's: what a new node could remove."""
    gap = row_max(graph.edge_upper(edges)) - graph.edge_estimate(edges)
    return gap - graph.edges.scale[edges] * node_gaps(graph, graph.edges.node[edges])


def contenders(graph: Graph, nodes: np.ndarray | slice) -> np.ndarray:
    """`[N, A]` the actions that may still be best."""
    upper = graph.nodes.upper[nodes]
    return (graph.nodes.move[nodes] != NONE) & (upper > graph.node_lower(nodes)[:, None])


def follow_bounds(graph: Graph, nodes: np.ndarray | slice, outlook: Outlook) -> np.ndarray:
    """`[N, A]` action probabilities, nearly greedy; 0 for an action that cannot be best."""
    optimism, alive = outlook.optimism, contenders(graph, nodes)
    score = optimism * graph.nodes.upper[nodes] + (1 - optimism) * graph.nodes.estimate[nodes]
    score = np.where(alive, score, -1e300)
    window = outlook.window * optimism * node_gaps(graph, nodes)[:, None] + 1e-300
    weight = np.maximum(window - (row_max(score)[:, None] - score), 0) / window * alive
    return weight / np.maximum(weight @ np.ones((graph.num_actions, 1)), 1)


def taken_edges(graph: Graph, nodes: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, ...]:
    """The possible edges of `[N, A]` action probabilities, their nodes' indices, their shares."""
    index, action = np.nonzero(policy)
    edges, owner = graph.edges_of(nodes[index] * graph.num_actions + action)
    possible = graph.edges.mass[edges] > IMPOSSIBLE
    edges, owner = edges[possible], owner[possible]
    return edges, index[owner], graph.discount * policy[index, action][owner]


def find_flow(graph: Graph, policy: np.ndarray, outlook: Outlook | None) -> Flow:
    """Follows `[N, A]` action probabilities from the roots; with no `outlook`, by links alone."""
    size, start = graph.nodes.size, graph.problem.start_mass
    edges, source, share = taken_edges(graph, np.arange(size), policy)
    target, scale = _destinations(graph, edges, outlook)
    starts = np.concatenate([[0], np.cumsum(np.bincount(source, minlength=size))])
    step = sparse.csc_array((share * scale, target, starts), shape=(size, size))
    gaps = node_gaps(graph, slice(size))
    arriving = np.zeros(size)
    arriving[: len(start)] = start
    visits = arriving.copy()
    negligible = _NEGLIGIBLE * (start @ gaps[: len(start)])
    for count in range(graph.problem.horizon or int(np.clip(2 * graph.problem.steps, *_STEPS))):
        arriving = step @ arriving
        visits += arriving
        if count % 4 == 0:
            graph.check_time()
            if (arriving * gaps).sum() <= negligible:
                break
    edge_visits = visits[source] * share
    reached = edge_visits > 0
    return Flow(visits, edges[reached], edge_visits[reached])


def _destinations(
    graph: Graph, edges: np.ndarray, outlook: Outlook | None
) -> tuple[np.ndarray, np.ndarray]:
    """The node that each edge's flow goes on to, and how much of it does."""
    table = graph.edges
    target, scale = table.node[edges], table.scale[edges]
    if outlook is None:
        return target, scale
    # A final edge has no link, but its lower bound still rests on its own node or on another's.
    home = graph.vectors.home[table.vector[edges]]
    own = table.final[edges] & (table.grown[edges] > 0) & (not outlook.by_policy)
    homeward = (home != NONE) & (table.final[edges] | outlook.by_policy) & ~own
    return np.where(homeward, home, target), np.where(homeward | own, table.mass[edges], scale)


def dropped_shares(graph: Graph) -> tuple[float, float]:
    """The shares of the root's gap that come from states, and observations, with no room."""
    nodes, start, everything = graph.nodes, graph.problem.start_mass, slice(graph.nodes.size)
    policy = follow_bounds(graph, everything, Outlook(1.0, _WINDOWS[0], False))
    found = find_flow(graph, policy, None)
    dropped = nodes.upper_base[everything] - nodes.lower_base[everything]
    states = found.visits @ (policy * dropped).sum(axis=1)
    pooled = graph.observations(found.edges) == POOLED
    observations = found.edge_visits[pooled] @ unexplained_gaps(graph, found.edges[pooled])
    gap = start @ node_gaps(graph, slice(len(start))) + 1e-300
    return states / gap, observations / gap


def draw(rng: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    """The indices of up to `count` positive weights, drawn in proportion to their squares."""
    index = np.flatnonzero(weights > 0)
    if len(index) <= count:
        return index
    key = weights[index] / np.sqrt(rng.exponential(size=len(index)))
    return np.sort(index[np.argpartition(-key, count)[:count]])
