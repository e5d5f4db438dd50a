"""Where the root's gap comes from: discounted visits under a policy that follows the bounds."""

from typing import NamedTuple

import numpy as np

from jaxbounds._src.kernels.backup import decide
from jaxbounds._src.kernels.sparse import Sparse
from jaxbounds._src.search.proof.graph import IMPOSSIBLE, NONE
from jaxbounds._src.search.steering import tuning
from jaxbounds._src.search.steering.manager import TreeManager
from jaxbounds._src.search.steering.policies import UNKNOWN


class Outlook(NamedTuple):
    """How a round chooses its actions.

    Attributes:
        optimism: the weight of the upper bound, against the lower.
        window: actions within this share of a gap from the best are taken too.
        by_policy: whether a cautious flow goes where an edge's vector is at home, even if the
            edge has a node of its own.
        trusts_links: whether an edge with no node of its own is left to the nodes that it links to.
    """

    optimism: float
    window: float
    by_policy: bool = False
    trusts_links: bool = True

    @classmethod
    def draw(cls, rng: np.random.Generator, cautious: bool, trust: float) -> "Outlook":
        """An outlook for an optimistic or a cautious round."""
        window = float(np.exp(rng.uniform(*np.log(tuning.WINDOWS))))
        if not cautious:
            return cls(1.0, window)
        by_policy, trusts_links = rng.random(2) < (tuning.BY_POLICY, trust)
        return cls(rng.random() ** tuning.CAUTION, window, bool(by_policy), bool(trusts_links))

    @property
    def cautious(self) -> bool:
        """Whether the lower bound has a say."""
        return self.optimism < 1

    @property
    def temper(self) -> tuning.Temper:
        """The constants for its kind of round."""
        return tuning.CAUTIOUS if self.cautious else tuning.OPTIMISTIC


class Visits(NamedTuple):
    """Pairs or edges, each in a layer, and how often the flow comes there."""

    rows: np.ndarray
    layer: np.ndarray
    visits: np.ndarray

    def take(self, index: np.ndarray) -> "Visits":
        """Some of them."""
        return Visits(*(field[index] for field in self))

    @classmethod
    def join(cls, parts: list["Visits"]) -> "Visits":
        """All of them."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def edges_below(manager: TreeManager, pairs: Visits) -> Visits:
    """The possible edges of the pairs. Their visits are those of the pair, discounted."""
    graph = manager.graph
    edges, owner = graph.edges_of(pairs.rows)
    possible = graph.edges.mass[edges] > IMPOSSIBLE
    edges, owner = edges[possible], owner[possible]
    return Visits(edges, graph.after(pairs.layer[owner]), graph.discount * pairs.visits[owner])


def follow_bounds(manager: TreeManager, sites: np.ndarray, outlook: Outlook) -> np.ndarray:
    """`[N, A]` action probabilities, nearly greedy; 0 for an action that cannot be best."""
    (lower, upper), optimism = manager.bounds(sites), outlook.optimism
    gap, alive = decide(upper) - lower, upper > lower[:, None]
    estimate = manager.policies.nodes.estimate[np.divmod(sites, manager.graph.layers)]
    # An action that is not open yet is guessed to lie as far below the node as it can lie above.
    estimate = np.where(estimate > UNKNOWN, estimate, (lower - gap)[:, None])
    score = np.where(alive, optimism * upper + (1 - optimism) * estimate, UNKNOWN)
    return _nearly_greedy(score, outlook.window * optimism * gap) * alive


def _nearly_greedy(score: np.ndarray, window: np.ndarray) -> np.ndarray:
    """`[N, A]` probabilities that fall to 0 for scores that are `[N]` windows below the best."""
    weight = np.maximum((score - decide(score)[:, None]) + np.maximum(window, 1e-290)[:, None], 0)
    return weight / (weight @ np.ones((score.shape[1], 1)))


def taken_pairs(manager: TreeManager, sites: np.ndarray, visits: np.ndarray) -> Visits:
    """The pairs that have some of the `[N, A]` visits to the nodes' sites."""
    index, action = np.nonzero(visits)
    node, layer = np.divmod(sites[index], manager.graph.layers)
    return Visits(node * manager.graph.num_actions + action, layer, visits[index, action])


def edge_gaps(
    manager: TreeManager, edges: Visits, trusts_links: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Each edge's gap, and the part of it that its links' own gaps do not explain."""
    graph, links = manager.graph, manager.graph.links_of(edges.rows)
    upper = graph.edge_upper(edges.rows, edges.layer, links)
    gap = decide(upper) - manager.policies.edge_lower(edges.rows, edges.layer)
    # For each link: its node's site, and there the entry of the edge's best next action.
    site = links.column.astype(int) * graph.layers + edges.layer[links.row]
    entry = site * graph.num_actions + upper.argmax(axis=1)[links.row]
    excess = graph.nodes.tail.ravel()[entry] - graph.nodes.gain.ravel()[entry]
    excess -= manager.policies.nodes.lower.ravel()[site]
    explained = np.bincount(links.row, links.value * np.maximum(excess, 0), len(gap))
    if not trusts_links:
        explained = explained * (manager.edges.own[edges.rows] != NONE)
    return gap, gap - explained


def find_flow(
    manager: TreeManager,
    start: np.ndarray,
    warm: np.ndarray,
    outlook: Outlook,
    rng: np.random.Generator,
) -> Visits:
    """The pairs that are reached from `[K, A]` first visits.

    With no horizon the flow goes on only from the `warm` pairs. With one, it goes on from as many
    of the pairs of each layer.
    """
    graph, size = manager.graph, manager.graph.nodes.size * manager.graph.num_actions
    arriving = np.zeros(size)
    arriving[: start.size] = start.ravel()
    every = np.arange(graph.nodes.size) * graph.layers
    if graph.layers > 1:
        found = []
        for layer in range(graph.tails.top, 0, -1):
            pairs = np.flatnonzero(arriving > 1e-13)
            found.append(Visits(pairs, np.full_like(pairs, layer), arriving[pairs]))
            pairs = pairs[draw(rng, arriving[pairs], len(warm))]
            if not pairs.size or layer <= graph.exact_layers or manager.budget.spent:
                break
            arriving = _step(manager, pairs, layer, outlook).push(arriving[pairs])
        return Visits.join(found)

    step, gaps = _step(manager, warm, 0, outlook), np.repeat(manager.gaps(every), graph.num_actions)
    visits, negligible = arriving.copy(), tuning.FLOW_LEFT * (arriving @ gaps)
    for count in range(int(np.clip(2 * graph.problem.steps, 200, 1000))):
        arriving = step.push(arriving[warm])
        visits += arriving
        if count % 4 == 0 and (arriving @ gaps <= negligible or manager.budget.spent):
            break
    pairs = np.flatnonzero(visits)
    return Visits(pairs, np.zeros_like(pairs), visits[pairs])


def _step(manager: TreeManager, pairs: np.ndarray, layer: int, outlook: Outlook) -> Sparse:
    """`[P, N A]` how one visit to each pair goes on to others."""
    graph = manager.graph
    edges, owner = graph.edges_of(pairs)
    possible = graph.edges.mass[edges] > IMPOSSIBLE
    edges, owner = edges[possible], owner[possible]
    follow = _to_homes if outlook.cautious else _along_links
    edge, column, share = follow(manager, edges, np.full_like(edges, max(layer - 1, 0)), outlook)
    counts = np.bincount(owner[edge], minlength=len(pairs))
    return Sparse.by_rows(
        counts, column, graph.discount * share, graph.nodes.size * graph.num_actions
    )


def _along_links(
    manager: TreeManager, edges: np.ndarray, layer: np.ndarray, outlook: Outlook
) -> tuple[np.ndarray, ...]:
    """For each way on from the edges: the edge's index, the pair reached, and how much goes there.

    All of an edge's mass shares a history, and so the chances of each next action.
    """
    graph = manager.graph
    upper = graph.edge_upper(edges, layer, graph.links_of(edges))
    gap = decide(upper) - manager.policies.edge_lower(edges, layer)
    policy = _nearly_greedy(upper, outlook.window * gap)
    edge, action = np.nonzero(policy * (gap > 0)[:, None])
    links = graph.links_of(edges[edge])
    pair = links.column * graph.num_actions + action.repeat(links.counts)
    return edge.repeat(links.counts), pair, links.value * policy[edge, action].repeat(links.counts)


def _to_homes(
    manager: TreeManager, edges: np.ndarray, layer: np.ndarray, outlook: Outlook
) -> tuple[np.ndarray, ...]:
    """The same where all of an edge's mass goes to its own node, or to its vector's home."""
    graph, policies = manager.graph, manager.policies
    follows, own = policies.edges.follows[edges, layer], manager.edges.own[edges]
    home = np.where(follows >= 0, policies.vectors.home[np.maximum(follows, 0)], NONE)
    first, second = (home, own) if outlook.by_policy else (own, home)
    node = np.where(first != NONE, first, second)
    going = np.flatnonzero(node != NONE)
    sites, index = np.unique(node[going] * graph.layers + layer[going], return_inverse=True)
    policy = follow_bounds(manager, sites, outlook)[index]
    row, action = np.nonzero(policy)
    edge = going[row]
    return (
        edge,
        node[edge] * graph.num_actions + action,
        policy[row, action] * graph.edges.mass[edges[edge]],
    )


def draw(rng: np.random.Generator, weights: np.ndarray, count: float) -> np.ndarray:
    """The indices of up to `count` positive weights, drawn in proportion to their squares."""
    index, count = np.flatnonzero(weights > 0), int(count)
    if len(index) <= count:
        return index
    key = weights[index] / np.sqrt(rng.exponential(size=len(index)))
    return np.sort(index[np.argpartition(-key, count)[:count]])
