"""Keeps the controller: it closes the search's vectors into loops, and improves those as a whole."""

from typing import NamedTuple

import numpy as np

from jaxbounds._src.search.proof.controller import Chain, Controller
from jaxbounds._src.search.proof.graph import NONE
from jaxbounds._src.search.steering import tuning
from jaxbounds._src.search.steering.flow import draw
from jaxbounds._src.search.steering.improvement import Improver
from jaxbounds._src.search.steering.manager import TreeManager


class Valued(NamedTuple):
    """A controller, its chain, its proven `[C, W]` values, and the `[C]` vectors it stems from."""

    controller: Controller
    chain: Chain
    values: np.ndarray
    rows: np.ndarray

    @property
    def first(self) -> np.ndarray:
        """`[K, A]` the values of the first actions."""
        return self.values[self.controller.start, 0]


class Closer:
    """The controller's nodes have vectors of their own, so that the search can build on them.

    Attributes:
        best: the controller so far, or `None` before the first `harvest`.
        improves: whether `improve` may be used: it shares policies, and needs shared frames.
        work: about the nanoseconds that all this has taken, counted and not timed.
    """

    def __init__(self, manager: TreeManager) -> None:
        self._manager, self._graph, self._vectors = manager, manager.graph, manager.policies.vectors
        self._rng, self._boldness = np.random.default_rng(0), 0.3
        self._owned = np.zeros(0, int)
        self.improves = manager.shares_policies and manager.graph.frames.shared
        self.best: Valued | None = None
        self.work = 0.0

    def harvest(self, tolerance: float, enough: float) -> None:
        """Values what the vectors spell out, and takes it if it betters the controller.

        Closing the loops can lose much, so it gets some improvements first, unless it earns `enough`.
        """
        controller, rows = self._vectors.controller(self._manager.policies.first).reached()
        now = self._value(controller, self._vectors.values[rows], rows, tolerance)
        known = self._earned(self.best) if self.best else -np.inf
        for turn in range(tuning.REPAIRS * self.improves):
            if (before := self._earned(now)) >= enough or (turn and before > known):
                break
            now = self._improved(now, tolerance)
            if self._earned(now) - before < 0.1 * (known - before):
                break
        if self._earned(now) >= known:
            self._settle(now, tolerance)

    def merge(self, tolerance: float) -> None:
        """One step of improvement, with all that the vectors spell out to choose from."""
        assert self.best is not None
        first, known = self._manager.policies.first, self.best.rows[self.best.controller.start]
        both, rows = self._vectors.controller(first).reached(np.append(first, known))
        now = self._value(both, self._vectors.values[rows], rows, tolerance)
        old = np.searchsorted(rows, known)
        now.chain.controller = both._replace(
            start=np.where(now.first >= now.values[old, 0], both.start, old)
        )
        self._settle(
            self._improved(now._replace(controller=now.chain.controller), tolerance), tolerance
        )

    def _earned(self, now: Valued) -> float:
        return float(self._graph.problem.start_mass @ now.first.max(axis=1))

    def improve(self, tolerance: float) -> None:
        """One step of policy improvement."""
        assert self.best is not None
        self._settle(self._improved(self.best, tolerance), tolerance)

    def _improver(self, now: Valued) -> tuple[Improver, np.ndarray, np.ndarray]:
        best = np.arange(self._graph.num_actions) == now.first.argmax(axis=1)[:, None]
        start = self._graph.problem.start_mass[:, None] * (best + tuning.OTHER_STARTS)
        self.work -= now.chain.work
        visits = now.chain.visits(start)
        self.work += now.chain.work
        return Improver(self._manager, now.controller, now.values, visits), start, visits

    def _improved(self, now: Valued, tolerance: float) -> Valued:
        """Each change counts on the other nodes staying as they are. So only some are made at
        once, and fewer if those lose."""
        improver, start, visits = self._improver(now)
        credit = self._vectors.credit
        credit[now.rows] = np.maximum(credit[now.rows], visits.sum(axis=1))
        room = self._most_nodes() - self._size(now.controller, visits)
        graph = self._graph
        most = max(
            tuning.CHANGE_WORK / (graph.num_actions * graph.moves.most_edges * graph.width + 1),
            0.2 * len(now.rows),
            2,
        )
        changes = improver.changes(
            self._rng, min(tuning.SPLITS * len(now.rows) + 8, max(room, 0)), most
        )
        self.work += improver.work
        gain = changes.gain * (
            changes.gain > max(tuning.LEAST_CHANGE * changes.gain.max(), tolerance / 100)
        )
        for _ in range(3 * gain.any()):
            chosen = draw(
                self._rng, np.sqrt(np.abs(gain)), max(self._boldness * np.count_nonzero(gain), 1)
            )
            controller, stem = changes.apply(self._graph, now.controller, chosen)
            controller, kept = controller.reached()
            trial = self._value(controller, now.values[stem[kept]], now.rows[stem[kept]], tolerance)
            if (start * (trial.first - now.first)).sum() > 0:
                self._boldness = min(1.3 * self._boldness, 1)
                return trial
            self._boldness = max(self._boldness / 2.5, 0.01)
        controller, kept = now.controller.reached()
        return Valued(controller, Chain(self._graph, controller), now.values[kept], now.rows[kept])

    def _size(self, controller, visits=None) -> int:
        acting = controller.move != NONE
        if visits is not None:
            acting &= visits.any(axis=1)
        return int(np.count_nonzero(acting)) - controller.start.size

    def _most_nodes(self) -> int:
        """With no horizon, the policy is to have no more nodes than the graph."""
        graph = self._graph
        return (self._manager.budget.nodes - 1) * graph.layers

    def _settle(self, now: Valued, tolerance: float) -> None:
        """Prunes a controller that has grown too large, and makes it the best."""
        if not self.improves:
            self.best = now
            return
        if self._size(now.controller) > self._most_nodes():
            improver = self._improver(now)[0]
            controller, kept = improver.pruned(int(0.85 * self._most_nodes())).reached()
            now = self._value(controller, now.values[kept], now.rows[kept], tolerance)
        vectors, rows = self._vectors, now.rows.copy()
        # The first node that stems from one of the controller's own vectors keeps it.
        keeps = np.zeros(len(rows), bool)
        keeps[np.unique(rows, return_index=True)[1]] = True
        new = (now.controller.move != NONE) & ~(keeps & np.isin(rows, self._owned))
        rows[new] = vectors.add(
            now.controller.frame[new], now.controller.layer[new], vectors.home[rows[new]]
        )
        vectors.credit[rows[new]] = vectors.credit[now.rows[new]]
        self._owned = np.append(self._owned, rows[new])
        vectors.overwrite(rows, now.controller, now.values)
        self.best = now._replace(rows=rows)

    def _value(
        self, controller: Controller, guess: np.ndarray, rows: np.ndarray, tolerance: float
    ) -> Valued:
        chain = Chain(self._graph, controller)
        valued = Valued(controller, chain, chain.values(guess, tolerance), rows)
        self.work += chain.work + 5e5
        return valued
