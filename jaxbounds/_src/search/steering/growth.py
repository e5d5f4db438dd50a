"""The default growth rule."""

import numpy as np

from jaxbounds._src.kernels.backup import decide
from jaxbounds._src.search.proof.graph import NONE
from jaxbounds._src.search.proof.upper import Sweeper
from jaxbounds._src.search.steering import flow, tuning
from jaxbounds._src.search.steering.dive import Step, dive
from jaxbounds._src.search.steering.flow import Outlook, Visits, draw
from jaxbounds._src.search.steering.manager import TreeManager
from jaxbounds._src.search.steering.rounds import Request
from jaxbounds._src.search.storage import groups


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
        self._open_singles()

    def round(self, request: Request) -> None:
        """Finds the flow, refreshes along it, dives from it, and backs up."""
        manager, graph = self._manager, self._graph
        before = self._root_bounds()
        lower_share = float(np.clip(self._gains[0] / self._gains.sum(), *tuning.LOWER_SHARE))
        cautious = self._caution_due >= 1
        self._caution_due += lower_share - cautious
        outlook, quota = Outlook.draw(self._rng, cautious), self._quota() * request.share

        pairs = self._find_flow(request, outlook, quota)
        self._open(pairs, quota)
        edges = flow.edges_below(manager, pairs)
        self._credit(pairs, edges)
        edges = self._refresh(edges, quota, outlook)

        beam, made = max(int(quota / self._nodes_per_beam[cautious]), 1), manager.budget.nodes
        steps = dive(manager, edges, outlook, beam, 2 * quota, request.tolerance, self._rng)
        if steps and len(steps[0].edges.rows) > beam / 2:
            made = max(manager.budget.nodes - made, beam / 2)
            self._nodes_per_beam[cautious] = (self._nodes_per_beam[cautious] + made / beam) / 2

        least = tuning.LEAST_GAIN * (before[1] - before[0]) / graph.problem.steps
        self._climb(steps, least)
        self._back_up_upper(quota, least)
        self._back_up_lower(steps, quota, least, lower_share)
        self._gains = tuning.MEMORY * self._gains + np.abs(self._root_bounds() - before) + 1e-300

    def _root_bounds(self) -> np.ndarray:
        graph, site = self._graph, (self._graph.roots, self._graph.tails.top)
        sides = [self._manager.policies.nodes.lower[site], decide(graph.upper(*site))]
        return np.array(sides) @ graph.problem.start_mass

    def _edges_per_node(self) -> float:
        counted = np.count_nonzero(self._manager.nodes.counted[: self._graph.nodes.size])
        return max(self._graph.edges.size / counted, 1)

    def _quota(self) -> float:
        """How many nodes to add: enough to hide the fixed cost of a round."""
        graph, edges = self._graph, self._edges_per_node()
        least = max(tuning.ROUND_WORK / (edges * (graph.width + tuning.EDGE_OVERHEAD)), 4)
        # With a horizon, that cost grows with the number of layers.
        least *= max(min(graph.tails.top, 20 * graph.problem.steps) / tuning.LAYERS, 1)
        return max(least, tuning.ROUND_GROWTH * graph.edges.size / edges)

    def _open_singles(self) -> None:
        """Where that is cheap, opens all the single states at once."""
        graph = self._graph
        singles = np.arange(len(graph.roots), graph.nodes.size)
        pairs = (singles[:, None] * graph.num_actions + np.arange(graph.num_actions)).ravel()
        work = (
            len(singles) * self._edges_per_node() * (graph.width + graph.layers * graph.num_actions)
        )
        if work <= tuning.EAGER_SINGLES and 4 * len(singles) <= self._manager.room()[0]:
            self._manager.open(pairs, np.full_like(pairs, graph.tails.top))

    def _warm_pairs(self, quota: float) -> np.ndarray:
        """The open pairs that the root has lately depended on most."""
        graph, notes = self._graph, self._manager.nodes
        rows = slice(graph.nodes.size)
        weight = notes.flow[rows] + tuning.OTHER_ACTIONS * notes.credit[rows].sum(
            axis=1, keepdims=True
        )
        weight = (weight + 1e-30) * (graph.nodes.move[rows] != NONE)
        weight[graph.roots] = np.inf
        per_node = np.count_nonzero(weight) * self._edges_per_node() / max(graph.edges.size, 1)
        return draw(
            self._rng,
            weight.ravel(),
            tuning.WARM * quota * per_node + graph.roots.size * graph.num_actions,
        )

    def _find_flow(self, request: Request, outlook: Outlook, quota: float) -> Visits:
        manager, graph = self._manager, self._graph
        policy = flow.follow_bounds(manager, graph.roots * graph.layers + graph.tails.top, outlook)
        if request.first_actions is not None:
            policy[:] = request.first_actions / request.first_actions.sum()
        start = graph.problem.start_mass[:, None] * policy
        return flow.find_flow(manager, start, self._warm_pairs(quota), outlook, self._rng)

    def _open(self, pairs: Visits, quota: float) -> None:
        """Opens the pairs at which most of the flow's gap ends."""
        manager, graph = self._manager, self._graph
        pairs = pairs.take(graph.nodes.move.ravel()[pairs.rows] == NONE)
        gap = manager.gaps(pairs.rows // graph.num_actions * graph.layers + pairs.layer)
        pairs = pairs.take(draw(self._rng, pairs.visits * gap, 2 * quota))
        manager.open(pairs.rows, pairs.layer)

    def _credit(self, pairs: Visits, edges: Visits) -> None:
        manager, graph = self._manager, self._graph
        sites = pairs.rows // graph.num_actions * graph.layers + pairs.layer
        follows = manager.policies.edges.follows[edges.rows, edges.layer]
        carried = edges.visits * graph.edges.mass[edges.rows] * (follows >= 0)
        for table, name, index, visits in (
            (manager.nodes, "credit", sites, pairs.visits),
            (manager.nodes, "flow", pairs.rows, pairs.visits),
            (manager.policies.vectors, "credit", np.maximum(follows, 0), carried),
        ):
            credit = getattr(table, name)[: table.size].reshape(-1)
            credit += (1 - tuning.MEMORY) * (np.bincount(index, visits, len(credit)) - credit)
        manager.restock()

    def _refresh(self, edges: Visits, quota: float, outlook: Outlook) -> Visits:
        """Refreshes the edges that matter most, and returns them."""
        manager, graph = self._manager, self._graph
        count = tuning.RELINKED * quota * self._edges_per_node()
        mass = graph.edges.mass[edges.rows]
        edges = edges.take(
            draw(
                self._rng,
                edges.visits * mass * (edges.layer > (graph.layers > 1) * 2 - 1),
                8 * count,
            )
        )
        gap, unexplained = flow.edge_gaps(manager, edges, outlook.cautious)
        score = edges.visits * (np.maximum(unexplained, 0) + tuning.LINKED * gap)
        edges = edges.take(draw(self._rng, score, count))
        manager.refresh(edges.rows, edges.layer)
        return edges

    def _climb(self, steps: list[Step], least: float) -> None:
        """Backs up a dive from its end, and lets each grown edge take up its node."""
        manager, graph = self._manager, self._graph
        for edges, sites in reversed(steps):
            Sweeper(graph, graph.pairs_of(np.unique(sites // graph.layers))).once()
            manager.policies.improve(sites, least)
            vector = manager.policies.nodes.vector.ravel()[sites]
            manager.policies.vectors.credit[vector[vector != NONE]] += manager.nodes.credit.ravel()[
                sites[vector != NONE]
            ] * (1 - tuning.MEMORY)
            manager.attach(edges.rows, edges.layer)
        if steps:
            manager.restock()
            grown = Visits.join([step.edges for step in steps])
            manager.refresh(grown.rows, grown.layer)

    def _repeats(self, edges: float) -> int:
        """With a discount near 1 values creep, so a small graph is swept many times over."""
        return max(int(min(self._graph.problem.steps / 20, 2**15 / max(edges, 256))), 1)

    def _back_up_upper(self, quota: float, least: float) -> None:
        graph = self._graph
        sweeper = Sweeper(graph, self._warm_pairs(quota))
        sweeper.sweep(tuning.UPPER_SWEEPS, least)
        if graph.layers == 1 and sweeper.work < 2**17:
            sweeper.solve(
                tuning.UPPER_SWEEPS * 4 * self._repeats(graph.edges.size),
                least * graph.problem.steps,
            )

    def _back_up_lower(self, steps: list[Step], quota: float, least: float, share: float) -> None:
        """Backs up the most visited sites, and the homes of the most followed vectors."""
        manager, graph, policies = self._manager, self._graph, self._manager.policies
        credit = manager.nodes.credit[: graph.nodes.size].ravel()
        vector = policies.nodes.vector[: graph.nodes.size].ravel()
        followed = policies.vectors.credit[vector] * (vector != NONE)
        sites = np.flatnonzero(credit + followed)
        gaps = manager.gaps(sites)
        quota *= max(graph.layers / 10, 1)
        hot = [
            sites[draw(self._rng, credit[sites] * gaps, tuning.HOT * quota)],
            sites[draw(self._rng, followed[sites] * gaps, tuning.HOMES * share * quota)],
            *(step.sites for step in steps),
        ]
        sites = np.unique(np.concatenate(hot))
        if graph.layers == 1:
            policies.improve(sites, least, 1 + int(tuning.LOWER_SWEEPS * share))
        else:
            policies.restock()
            for rows in groups(sites % graph.layers):
                if manager.budget.spent:
                    break
                policy = flow.follow_bounds(manager, sites[rows], Outlook(1.0, 0.3, False))
                edges = flow.edges_below(manager, flow.taken_pairs(manager, sites[rows], policy))
                manager.refresh(edges.rows, edges.layer, relink=False)
                policies.improve(sites[rows], least)
            edges = graph.edges_of(graph.pairs_of(graph.roots))[0]
            manager.refresh(edges, np.full_like(edges, graph.tails.top - 1), relink=False)
        policies.improve_roots()
