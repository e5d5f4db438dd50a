"""One graph's search: it shares the work between growing the graph and improving the controller."""

import contextlib
from collections.abc import Callable

import numpy as np

from jaxbounds._src.search.budget import LimitReached
from jaxbounds._src.search.layout.tail_store import TailStore
from jaxbounds._src.search.proof.bounds import Proof
from jaxbounds._src.search.steering import tuning
from jaxbounds._src.search.steering.closing import Closer
from jaxbounds._src.search.steering.growth import GapGrowth
from jaxbounds._src.search.steering.manager import TreeManager
from jaxbounds._src.search.steering.paper_growth import PaperGrowth
from jaxbounds._src.search.steering.rounds import GrowthRule, Request

GROWTH_RULES: dict[str, Callable[[TreeManager], GrowthRule]] = {
    "gap": GapGrowth,
    "paper": PaperGrowth,
}
_BELOW, _ABOVE = 0, 1


class Search:
    """Work is counted and not timed, so that a run with no time limit is repeatable."""

    def __init__(self, manager: TreeManager, growth: str, proof: Proof) -> None:
        self.manager, self._proof = manager, proof
        self._graph, self._budget = manager.graph, manager.budget
        self._rule, self._closer = GROWTH_RULES[growth](manager), Closer(manager)
        self._gains, self._works = np.full(2, 1e-300), np.ones(2)  # Of each side, lately.
        self._due, self._round_seconds, self._harvest_seconds = -tuning.HEAD_START, 0.0, 0.0
        self._improvements, self._finishing = 0, False
        self._harvested = -np.inf
        self.within: TailStore | None = None
        self.times = [0, 0]
        manager.policies.improve_roots()
        proof.take_graph(self._graph)

    @property
    def hoped(self) -> float:
        """The lower bound that the vectors hold out, before they are closed into a controller."""
        policies = self.manager.policies
        return self._proof.below(policies.vectors.worth[policies.first]).value

    @property
    def own_gap(self) -> float:
        """The gap of the problem that the graph is laid out for, which may have no horizon."""
        best, graph = self._closer.best, self._graph
        upper = graph.upper(graph.roots, graph.tails.top).max(axis=1)
        gap = graph.problem.start_mass @ (upper - (best.first.max(axis=1) if best else -np.inf))
        return float(np.ldexp(gap, graph.problem.exponent))

    def round(self, request: Request) -> None:
        """Grows the graph, and then gives the controller its share."""
        proof, budget, clock = self._proof, self._budget, self._budget.clock
        share = min(budget.seconds_left / (1.3 * self._round_seconds + 1e-9), 1)
        start, work, upper = clock.work_seconds, self.manager.work, proof.upper.value
        self._rule.round(request._replace(share=share))
        proof.take_graph(self._graph)
        self._round_seconds = (clock.work_seconds - start) / max(share, 0.1)
        self.times[1] += clock.work_seconds - start
        start = clock.work_seconds
        work = self.manager.work - work
        self._note(_ABOVE, upper - proof.upper.value, work)

        rate = self._gains / self._works
        part = np.clip(rate[_BELOW] / rate.sum(), *tuning.CLOSER_SHARE)
        self._due += work * part / (1 - part)
        if (
            proof.upper.value - self.hoped - proof.beyond <= request.closed
            and self.hoped > self._harvested
        ):
            self._due = max(self._due, 1)
            self._finishing = True
        if self._is_ahead() and self._closer.best and self._due > -4 * work:
            self._close(request.closed)
        while self._due > 0 and not budget.spent:
            self._close(request.closed)
        self.times[0] += clock.work_seconds - start
        proving = self._round_seconds / 3 * (self._graph.layers > 1)
        budget.reserved = min(1.3 * self._harvest_seconds + proving, budget.seconds / 4)

    def finish(self, closed: float) -> None:
        """Takes what the vectors have gained since the last harvest, if there is time."""
        with contextlib.suppress(LimitReached):
            if self.hoped > max(self._harvested, self._proof.lower.value):
                self._finishing = True
                self._close(closed)

    def _is_ahead(self) -> bool:
        return self.hoped - max(self._proof.lower.value, self._harvested) > 0.2 * self._proof.gap

    def value_again(self) -> None:
        """Offers the controller to the proof."""
        if best := self._closer.best:
            self._closer.work -= best.chain.work
            self._proof.take_controller(best.chain, best.first, self.within)
            self._closer.work += best.chain.work

    def _close(self, closed: float) -> None:
        """A harvest if the vectors have run ahead of the controller, and else an improvement."""
        proof, closer, hoped = self._proof, self._closer, self.hoped
        work, lower, start = closer.work, proof.lower.value, self._budget.clock.work_seconds
        tolerance = max(1e-3 * (proof.upper.value - max(hoped + proof.beyond, lower)), closed / 100)
        tolerance = float(np.ldexp(tolerance, -self._graph.problem.exponent))
        if self._is_ahead() or self._finishing or not (closer.best and closer.improves):
            enough = np.ldexp(
                proof.upper.value - proof.beyond - closed, -self._graph.problem.exponent
            )
            closer.harvest(tolerance, enough)
            self._harvested, self._finishing = hoped, False
            self._harvest_seconds = self._budget.clock.work_seconds - start
        else:
            self._improvements += 1
            (closer.improve if self._improvements % tuning.HARVEST else closer.merge)(tolerance)
        self.value_again()
        self._due -= closer.work - work
        if proof.gap <= closed or not closer.improves or proof.lower.value <= lower:
            self._due = min(self._due, 0)
        self._note(_BELOW, proof.lower.value - lower, closer.work - work)

    def _note(self, side: int, gain: float, work: float) -> None:
        self._gains[side] = tuning.RECALL * self._gains[side] + gain + 1e-300
        self._works[side] = tuning.RECALL * self._works[side] + work + 1
