"""The anytime loop: grow, back up, report, until the goal or a limit is reached."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jaxbounds._src.kernels.custom_tails import Tails
from jaxbounds._src.search import capacity
from jaxbounds._src.search.budget import Budget, LimitReached
from jaxbounds._src.search.capacity import Capacity
from jaxbounds._src.search.goal import Goal
from jaxbounds._src.search.layout.tail_store import TailStore
from jaxbounds._src.search.proof.bounds import Proof
from jaxbounds._src.search.steering import tuning
from jaxbounds._src.search.steering.manager import TreeManager
from jaxbounds._src.search.steering.search import Search

_UNLISTED = "no further node can help: the gap lies in observations that the model does not list"


class _Mark(NamedTuple):
    nodes: int
    gap: float


@dataclasses.dataclass(frozen=True)
class Settings:
    """The checked arguments of `certify` that steer the search, and any fixed `room` for nodes."""

    tails: str | Tails
    sharing: str
    growth: str
    room: Capacity | None = None


class Run:
    """One call of `certify`. `proof` is valid at every moment, whatever interrupts the run."""

    def __init__(self, goal: Goal, settings: Settings, budget: Budget) -> None:
        self.problem, self.goal, self.settings, self.budget = goal.problem, goal, settings, budget
        self.proof, self.tail_name = Proof(self.problem), "none"
        self._search: Search | None = None

    def run(self, report: Callable[[], None]) -> LimitReached:
        """Calls `report` whenever `proof` may have tightened, and returns what ended the run."""
        try:
            tails = self._make_tails(self._first_horizon())
            report()
            self._stop_at_goal()
            self.budget.check()
            self.problem.list_dynamics(tails.horizon)
            search = self._begin(tails, self.settings.room or Capacity.first(self.problem))
            while True:
                report()
                self._stop_at_goal()
                self._stop_at_limit(search)
                search.round(self.goal.request(self.proof))
                search = self._with_layers(search) or self._with_more_room(search) or search
        except LimitReached as end:
            return self._wind_up(end)

    def _first_horizon(self) -> int | None:
        """A horizon whose end hardly counts is first searched as if there were none."""
        is_far = self.problem.end_weight <= tuning.FAR
        return None if is_far and isinstance(self.settings.tails, str) else self.problem.horizon

    def _make_tails(self, horizon: int | None) -> TailStore:
        tails = TailStore(self.problem, horizon, self.settings.tails, self.budget)
        self.tail_name = tails.name
        self.proof.take_tails(tails)
        return tails

    def _begin(self, tails: TailStore, room: Capacity) -> Search:
        """Starts a search on a new graph."""
        self._capacity, self._began = room, self.budget.clock.work_seconds
        singles = self.settings.sharing == "all"
        folds = singles and self.settings.growth == "gap"
        graph = capacity.make_graph(self.problem, tails, room, self.budget, singles, folds)
        return self._go_on(TreeManager(graph, self.settings.sharing, self.budget))

    def _go_on(self, manager: TreeManager) -> Search:
        self._history: list[_Mark] = []
        self._search = Search(manager, self.settings.growth, self.proof)
        return self._search

    def _stop_at_goal(self) -> None:
        if self.goal.is_reached(self.proof):
            self.proof.settle()
            if self.goal.is_reached(self.proof):
                raise self.goal.verdict(self.proof)

    def _stop_at_limit(self, search: Search) -> None:
        self.budget.check()
        room, limit = search.manager.room()
        if room <= 0 or self.budget.spent:
            raise LimitReached("time_limit" if room > 0 else limit)

    def _with_layers(self, search: Search) -> Search | None:
        """Heeds the horizon's end once that is a good part of the gap.

        First the controller is valued for just the horizon. If that is not enough, each step is
        given values of its own.
        """
        manager, proof = search.manager, self.proof
        if manager.graph.tails.horizon == self.problem.horizon or self.goal.is_reached(proof):
            return None
        share = 1 - search.own_gap / proof.gap
        if share > tuning.END_SHARE / 3 and not search.within:
            search.within = TailStore(
                self.problem, self.problem.horizon, self.settings.tails, self.budget
            )
            search.offer()
            return search
        keeps = capacity.can_add_layers(manager)
        if not search.within or share < (tuning.END_SHARE if keeps else 0.8):
            return None
        self._leave(search)
        proof.take_tails(search.within)
        if not keeps:
            return self._begin(search.within, self._capacity)
        manager.change_tails(search.within)
        return self._go_on(manager)

    def _with_more_room(self, search: Search) -> Search | None:
        """Starts again with larger sets if the search has slowed for want of them."""
        budget, graph, history = self.budget, search.manager.graph, self._history
        history.append(_Mark(budget.nodes, self.proof.gap))
        if len(history) % tuning.PATIENCE or history[-1].gap < 0.9 * history[-tuning.PATIENCE].gap:
            return None
        first, last = history[-min(tuning.STUCK, len(history))], history[-1]
        stuck = len(history) >= tuning.STUCK and first.nodes == last.nodes
        stuck &= first.gap - last.gap <= 1e-6 * last.gap
        # Starting again is worth it only with more left than this graph has cost.
        affordable = budget.seconds_left > 1.5 * (budget.clock.work_seconds - self._began)
        affordable &= budget.max_nodes - budget.nodes > 3 * graph.nodes.size
        if stuck and self.settings.room:
            raise LimitReached("node_limit")
        if self.settings.room or not (stuck or affordable):
            return None
        wider, unlisted = self._capacity.widened(search.manager, 0.01 if stuck else 0.5)
        if wider and capacity.can_widen(graph, budget):
            self._leave(search)
            return self._begin(graph.tails, wider)
        if stuck and not wider and not unlisted:
            raise self.goal.verdict(self.proof)
        if stuck:
            raise LimitReached("memory_limit") if wider else LimitReached("node_limit", _UNLISTED)
        return None

    def _leave(self, search: Search) -> None:
        search.finish(self.goal.closed(self.proof))
        self.proof.settle()
        self._search = None

    def _wind_up(self, end: LimitReached) -> LimitReached:
        if end.status == "interrupted":
            self.budget.interrupt.handled()
        if self._search:
            self._leave(self._search)
        is_limit = end.status in ("time_limit", "node_limit", "memory_limit")
        return (
            self.goal.verdict(self.proof) if is_limit and self.goal.is_reached(self.proof) else end
        )
