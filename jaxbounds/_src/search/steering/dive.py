"""Adds nodes below the edges that hold most of the gap, step after step, and backs them up."""

import numpy as np

from jaxbounds._src.kernels.backup import decide
from jaxbounds._src.search.proof.graph import NONE
from jaxbounds._src.search.proof.upper import Sweeper
from jaxbounds._src.search.steering import flow, tuning
from jaxbounds._src.search.steering.flow import Outlook, Visits
from jaxbounds._src.search.steering.manager import TreeManager

_FEW_STATES = 8
"""Up to this width a node drops only traces."""


class Dive:
    """The upper bound gains most from breadth, so an optimistic dive spends its nodes early.

    A better policy may lie far away, so a cautious one is narrow, and a last path goes on for as
    long as the gap at its end would matter at the root.
    """

    def __init__(
        self, manager: TreeManager, outlook: Outlook, tolerance: float, rng: np.random.Generator
    ) -> None:
        self._manager, self._graph = manager, manager.graph
        self._outlook, self._tolerance, self._rng = outlook, tolerance, rng
        self._steps: list[
            tuple[Visits, np.ndarray]
        ] = []  # The grown edges, and their nodes' sites.
        self._sites = np.zeros(0, int)

    def run(self, edges: Visits, most: float) -> np.ndarray:
        """Makes about `most` nodes below some of the edges. Returns the sites that it reached."""
        graph, budget, outlook = self._graph, self._manager.budget, self._outlook
        last, (lower, upper) = budget.nodes + most, self._manager.root_bounds()
        deepest = (
            tuning.DEEP * min(graph.problem.steps, 200) if outlook.cautious else tuning.SHALLOW
        )
        last_new = 0
        for depth in range(graph.tails.top or int(deepest)):
            whole, removable = self._gaps(edges)
            if last - budget.nodes < most / 4:
                bar = tuning.THREAD * (upper - lower) * graph.edges.mass[edges.rows]
                removable *= (graph.discount**depth * whole > bar) & outlook.cautious
            beam = max(outlook.temper.beam * (last - budget.nodes), 2)
            chosen = flow.draw(self._rng, edges.visits * removable, beam)
            if not chosen.size or budget.spent or depth > last_new + tuning.IDLE:
                break
            nodes, edges = budget.nodes, self._step(edges.take(chosen))
            last_new = depth if budget.nodes > nodes else last_new
        self._climb()
        return self._sites

    def _gaps(self, edges: Visits) -> tuple[np.ndarray, np.ndarray]:
        """Each edge's gap, and the part of it that a new node could remove."""
        table, notes, rows = self._graph.edges, self._manager.edges, edges.rows
        whole, gap = flow.edge_gaps(self._manager, edges, self._outlook.trusts_links)
        # Where links cannot help, one node with all the states serves the lower bound.
        final = table.pooled[rows] | (edges.layer < self._graph.exact_layers)
        return whole, gap * (
            (gap > self._tolerance * table.mass[rows]) & ~(final & notes.exact[rows])
        )

    def _step(self, edges: Visits) -> Visits:
        """Grows the edges, and returns those that the flow takes from their nodes."""
        manager, graph, known = self._manager, self._graph, self._graph.edges.size
        child = manager.grow(edges.rows, edges.layer, self._keep_heavy_states)
        edges, child = edges.take(child != NONE), child[child != NONE]
        if not child.size:
            return edges
        sites, first, index = np.unique(child * graph.layers + edges.layer, True, True)
        reach = np.bincount(index, edges.visits * graph.edges.mass[edges.rows])
        credit = manager.nodes.credit.ravel()
        credit[sites] = np.maximum(credit[sites], reach)
        self._steps.append((edges, sites))
        self._open_contenders(sites, edges.take(first))

        fresh = ~np.isin(sites, self._sites)
        sites, self._sites = sites[fresh], np.append(self._sites, sites[fresh])
        if self._outlook.cautious:
            manager.policies.estimate(sites)
        policy = flow.follow_bounds(manager, sites, self._outlook)
        manager.open(*flow.taken_pairs(manager, sites, policy)[:2])
        if graph.layers > 1:
            policy += tuning.SPARE * manager.contenders(sites)
        edges = flow.edges_below(
            manager, flow.taken_pairs(manager, sites, reach[fresh, None] * policy)
        )
        manager.refresh(*edges.take(edges.rows < known)[:2])
        return edges

    def _open_contenders(self, sites: np.ndarray, parent: Visits) -> None:
        """Opens the actions that must come down before a node can better the edge that it is for,
        and the action of that edge's policy."""
        manager, graph, temper = self._manager, self._graph, self._outlook.temper
        lower, upper = manager.bounds(sites)
        before = decide(graph.edge_upper(parent.rows, parent.layer, graph.links_of(parent.rows)))
        before = np.minimum(before / graph.edges.mass[parent.rows], decide(upper))
        wanted = upper > (lower + temper.bar * np.maximum(before - lower, 0))[:, None]
        wanted[np.arange(len(sites)), manager.policies.actions(parent.rows, parent.layer)] = True
        pairs = flow.taken_pairs(manager, sites, wanted)
        manager.open(pairs.rows, pairs.layer, temper.least_mass)

    def _keep_heavy_states(self, belief: np.ndarray, grown: np.ndarray) -> np.ndarray:
        """Drops light states, far fewer each time the edge is grown again.

        A link's scale is set by the worst-matched state, so a sparse node links far better.
        """
        light = self._outlook.temper.light if belief.shape[1] > _FEW_STATES else 1e-9
        threshold = np.maximum(light ** (4.0 ** np.minimum(grown, 2)), 1e-18)
        return belief >= threshold[:, None] * belief.max(axis=1, keepdims=True)

    def _climb(self) -> None:
        """Backs up from the end, and lets each grown edge take up its node."""
        manager, graph, policies = self._manager, self._graph, self._manager.policies
        for edges, sites in reversed(self._steps):
            manager.budget.check()
            Sweeper(graph, graph.pairs_of(np.unique(sites // graph.layers))).once()
            if graph.layers == 1:  # With a horizon, the round ends by going through the layers.
                if self._outlook.cautious and not manager.budget.spent:
                    policies.restock()  # The vectors just made serve the sibling edges too.
                    manager.recheck(sites)
                policies.improve(sites, 0.0)
                policies.credit(sites, (1 - tuning.MEMORY) * manager.nodes.credit.ravel()[sites])
            manager.attach(edges.rows, edges.layer)
        if self._steps:
            manager.restock()
            manager.refresh(*Visits.join([edges for edges, _ in self._steps])[:2])
