"""The anytime loop: grow, back up, report, until the goal or a limit is reached."""

import dataclasses
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np

from jaxbounds._src.kernels.backup import choose
from jaxbounds._src.kernels.custom_tails import Tails
from jaxbounds._src.search.budget import Budget, LimitReached
from jaxbounds._src.search.capacity import Capacity, make_graph
from jaxbounds._src.search.growth import GapGrowth
from jaxbounds._src.search.manager import TreeManager
from jaxbounds._src.search.paper_growth import PaperGrowth
from jaxbounds._src.search.plans import Plans
from jaxbounds._src.search.problem import Problem
from jaxbounds._src.search.roots import Proof, RootBounds
from jaxbounds._src.search.rounds import GrowthRule, Request
from jaxbounds._src.search.tail_store import TailStore

GROWTH_RULES: dict[str, Callable[[TreeManager], GrowthRule]] = {
    "gap": GapGrowth,
    "paper": PaperGrowth,
}
_PATIENCE = 4
"""Every so many rounds, a search that has slowed asks whether it keeps too little."""
_STUCK = 24
"""After so many rounds with no new node and no gain, no node is left that could help."""


class _Mark(NamedTuple):
    nodes: int
    gap: float


@dataclasses.dataclass(frozen=True)
class Settings:
    """The checked arguments of `certify` that steer the search."""

    epsilon: float
    until: str
    tails: str | Tails
    sharing: str
    growth: str


class Run:
    """One call of `certify`. `proof` is valid at every moment, whatever interrupts the run."""

    def __init__(self, problem: Problem, settings: Settings, budget: Budget) -> None:
        self.problem, self.settings, self.budget = problem, settings, budget
        self.plans = Plans(problem.num_actions)
        self.proof = Proof.widen(problem, RootBounds.from_rewards(problem), problem.steps, 0)
        self.tail_name = "none"

    def rounds(self) -> Iterator[None]:
        """Yields whenever `proof` may have tightened. Only `LimitReached` ends it."""
        problem, budget = self.problem, self.budget
        tails = TailStore(problem, self.settings.tails, budget)
        self.tail_name = tails.name
        self.proof = Proof.widen(
            problem, RootBounds.from_tails(problem, tails), tails.value_bound, 0
        )
        yield
        budget.check_time()
        problem.list_dynamics()
        capacity = Capacity.first(problem)
        while True:
            capacity = yield from self._search(tails, capacity)

    def goal_reached(self) -> str | None:
        """The status, if the run has what it was asked for."""
        proof, epsilon = self.proof, self.settings.epsilon
        closed = max(epsilon, 3 * proof.margin)
        if self.settings.until == "value":
            return "converged" if proof.upper - proof.lower <= closed else None
        if choose(proof.action_lower, proof.action_upper)[1] <= epsilon:
            return "action_found"
        return None if self._contenders().any() else "converged"

    def _contenders(self) -> np.ndarray:
        """`[A]` the actions whose intervals still stand in the way of proving one best."""
        lower, upper = self.proof.action_lower, self.proof.action_upper
        return (upper > lower.max() + self.settings.epsilon) & (
            upper - lower > 3 * self.proof.margin
        )

    def _search(self, tails: TailStore, capacity: Capacity) -> Generator[None, None, Capacity]:
        """Runs rounds until what the nodes cannot keep is most of the gap; returns more room."""
        budget, clock = self.budget, self.budget.clock
        began = clock.work_seconds
        graph = make_graph(self.problem, tails, self.plans, capacity, budget)
        manager = TreeManager(graph, self.settings.sharing, budget, self.settings.growth == "gap")
        rule = GROWTH_RULES[self.settings.growth](manager)
        manager.expand_roots()
        history: list[_Mark] = []
        round_seconds = 0.0
        while True:
            self.proof = self.proof.tighten(
                Proof.widen(self.problem, manager.bounds, graph.tails.value_bound, graph.terms)
            )
            yield
            room, limit = manager.room()
            if not room or budget.seconds_left <= 0:
                raise LimitReached("time_limit" if room else limit)
            history.append(_Mark(budget.nodes, self.proof.upper - self.proof.lower))
            if len(history) % _PATIENCE == 0 and history[-1].gap > 0.9 * history[-_PATIENCE].gap:
                # Starting again is worth it only with more left than this graph has cost.
                affordable = (
                    budget.seconds_left > 1.5 * (clock.work_seconds - began)
                    and budget.max_nodes - budget.nodes > 3 * graph.nodes.size
                )
                if affordable and (wider := capacity.widened(graph, budget)):
                    return wider
                if history[-_STUCK:] == [history[-1]] * _STUCK:
                    raise LimitReached("node_limit")
            share = min(budget.seconds_left / (1.3 * round_seconds + 1e-9), 1)
            start = clock.work_seconds
            rule.round(self._request(share))
            round_seconds = (clock.work_seconds - start) / max(share, 0.1)

    def _request(self, share: float) -> Request:
        settled = max(self.settings.epsilon - 2 * self.proof.margin, self.proof.margin)
        tolerance = float(np.ldexp(settled, -self.problem.exponent)) / self.problem.steps / 4
        first_actions = self._contenders() if self.settings.until == "action" else None
        return Request(first_actions, tolerance, share)
