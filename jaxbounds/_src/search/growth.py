"""The default growth rule. Its constants were tuned together on public models of all kinds."""

import numpy as np

from jaxbounds._src.search import flow, upper
from jaxbounds._src.search.dive import dive
from jaxbounds._src.search.flow import Flow, Outlook, draw
from jaxbounds._src.search.manager import TreeManager
from jaxbounds._src.search.rounds import Request

_ROUND_WORK = 2**17  # Weights that a round's new nodes hold, while the graph is small.
_EDGE_OVERHEAD = 64  # What an edge costs beyond its weights, in weights.
_DEEP = 20  # Beyond this many discounted horizons, layers no longer matter.
_LAYERS = 50  # The depth that such a round is sized for.
_ROUND_GROWTH = 0.08  # The share by which a large graph grows in a round.
# For each new node, a round takes so many old ones ...
_RELINKED = 1  # ... to relink,
_HOT = 5  # ... to back up on both sides,
_HOMES = 16  # ... to back up below because their policies are much used,
_WARM = 30  # ... and to back up above, which is far cheaper.
_UPPER_SWEEPS = 30
_LOWER_SWEEPS = 40
_LOWER_SHARE = (0.15, 0.5)  # The least and the most effort that the lower bound gets.
_LEAST_GAIN = 1e-3  # A backup that would gain less than this share of the gap is not made.
_OTHER_ACTIONS = 0.2  # How much the actions not taken count in relinking.
_LINKED = 0.003  # And how much an edge counts whose link already explains its gap.
_MEMORY = 0.75  # How much of past rounds' visits and gains is remembered.


class GapGrowth:
    """Grows and refreshes, in batches, wherever visits times gap is largest.

    Rounds are of two kinds. An optimistic one follows the upper bound, which is what lowers it.
    A cautious one follows the best policy known, with some optimism mixed in, and so finds the
    beliefs where that policy can be bettered. The side that has lately gained more gets more.
    """

    def __init__(self, manager: TreeManager) -> None:
        self._manager, self._graph = manager, manager.graph
        self._rng = np.random.default_rng(0)
        self._gains = np.full(2, 1e-300)  # Of the lower and the upper bound, lately.
        self._caution_due = 0.0
        self._nodes_per_beam = {False: 1.0, True: 1.0}  # For each kind of round.

    def round(self, request: Request) -> None:
        """Finds the flow, relinks along it, dives from it, and backs up."""
        manager, graph = self._manager, self._graph
        before = self._root_bounds()
        lower_share = float(np.clip(self._gains[0] / self._gains.sum(), *_LOWER_SHARE))
        cautious = self._caution_due >= 1
        self._caution_due += lower_share - cautious
        outlook = Outlook.draw(self._rng, cautious)
        quota = self._quota() * request.share

        policy = flow.follow_bounds(graph, slice(graph.nodes.size), outlook)
        if request.first_actions is not None:
            policy[manager.roots] = request.first_actions / request.first_actions.sum()
        found = flow.find_flow(graph, policy, outlook)
        hot, urgency = self._hot_nodes(found, quota, lower_share)
        self._relink(hot, urgency[hot], policy[hot], quota)

        beam = max(int(quota / self._nodes_per_beam[cautious]), 1)
        layers = dive(manager, found, outlook, beam, 2 * quota, request.tolerance, self._rng)
        if layers and len(layers[0]) > beam / 2:
            made = sum(map(len, layers)) / beam
            self._nodes_per_beam[cautious] = (self._nodes_per_beam[cautious] + made) / 2

        least = _LEAST_GAIN * (before[1] - before[0]) / graph.problem.steps
        hot = np.concatenate([hot, *layers])
        warm = np.union1d(hot, draw(self._rng, urgency, int(_WARM * quota)))
        self._back_up_upper(warm, least)
        self._back_up_lower(hot, layers, least, 1 + int(_LOWER_SWEEPS * lower_share))
        manager.back_up_roots()
        self._gains = _MEMORY * self._gains + np.abs(self._root_bounds() - before) + 1e-300

    def _root_bounds(self) -> np.ndarray:
        bounds = self._manager.bounds
        return np.max([bounds.lower, bounds.upper], axis=2) @ self._graph.problem.start_mass

    def _quota(self) -> float:
        """How many nodes to add: enough to hide the fixed cost of a round."""
        graph = self._graph
        node_work = max(graph.edges.size / graph.nodes.size, 1) * (graph.width + _EDGE_OVERHEAD)
        least = max(_ROUND_WORK / node_work, 4)
        # With a horizon, that cost grows with the number of layers.
        least *= max(min(graph.problem.horizon or 0, _DEEP * graph.problem.steps) / _LAYERS, 1)
        return max(least, _ROUND_GROWTH * graph.nodes.size)

    def _hot_nodes(
        self, found: Flow, quota: float, lower_share: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Credits the flow. Returns the nodes to work on, and how much every node's gap matters."""
        graph, roots = self._graph, self._manager.roots
        nodes, vectors = graph.nodes, graph.vectors
        carried = found.edge_visits * graph.edges.mass[found.edges]
        used = np.bincount(graph.edges.vector[found.edges], carried, vectors.size)
        for credit, visits in ((nodes.credit, found.visits), (vectors.credit, used)):
            credit[: len(visits)] += (1 - _MEMORY) * (visits - credit[: len(visits)])
        self._manager.shelves.restock()

        gaps = flow.node_gaps(graph, slice(nodes.size))
        visited = (nodes.credit[: nodes.size] + found.visits + 1e-12) * gaps
        followed = lower_share * vectors.credit[nodes.vector[: nodes.size]] * gaps
        chosen = (
            roots,
            draw(self._rng, visited, int(_HOT * quota)),
            draw(self._rng, followed, int(_HOMES * lower_share * quota)),
        )
        return np.unique(np.concatenate(chosen)), visited + followed

    def _relink(
        self, hot: np.ndarray, urgency: np.ndarray, policy: np.ndarray, quota: float
    ) -> None:
        """Relinks some edges of the hot nodes, mostly those of the actions taken."""
        graph = self._graph
        policy = policy + _OTHER_ACTIONS * flow.contenders(graph, hot)
        edges, index, share = flow.taken_edges(graph, hot, policy)
        gaps = flow.node_gaps(graph, hot)[index] + 1e-300
        mass = graph.edges.mass[edges]
        open_share = np.clip(flow.unexplained_gaps(graph, edges), 0, 1e3 * mass * gaps) / gaps
        weight = urgency[index] * share * (open_share + _LINKED * mass)
        weight *= graph.groups.steps_left[graph.edges.group[edges]] != 1  # Its tails are exact.
        count = int(_RELINKED * quota * graph.edges.size / graph.nodes.size)
        self._manager.relink(edges[draw(self._rng, weight, count)])

    def _back_up_upper(self, warm: np.ndarray, least: float) -> None:
        """With a horizon, deepest first, in bands of as many layers as one call sweeps."""
        graph = self._graph
        band = graph.nodes.depth[warm] // _UPPER_SWEEPS * bool(graph.problem.horizon)
        sweeps = _UPPER_SWEEPS * self._repeats(warm)
        for level in np.unique(band)[::-1]:
            upper.back_up(graph, warm[band == level], sweeps, least)

    def _back_up_lower(
        self, hot: np.ndarray, layers: list[np.ndarray], least: float, sweeps: int
    ) -> None:
        """Deepest first. With no horizon there are cycles too, so sweeps follow."""
        manager, graph = self._manager, self._graph
        if graph.problem.horizon:
            depth = graph.nodes.depth[hot]
            layers = [hot[depth == level] for level in np.unique(depth)]
        for layer in reversed(layers):
            manager.improve_policies(layer, least)
        for _ in range(0 if graph.problem.horizon else self._repeats(hot)):
            if not manager.improve_policies(hot, least, sweeps):
                break

    def _repeats(self, nodes: np.ndarray) -> int:
        """With a discount near 1 values creep, so a small graph is swept many times over."""
        graph = self._graph
        edges = len(nodes) * graph.edges.size / graph.nodes.size
        return max(int(min(graph.problem.steps / 50, _ROUND_WORK / 8 / max(edges, 256))), 1)
