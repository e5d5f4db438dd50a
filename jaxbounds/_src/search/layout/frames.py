"""State sets. A frame lists the `W` states over which a belief or a policy's value is dense.

This is the seam between the two kinds of model. `FixedFrames` serve one whose beliefs stay on
a few small sets: many nodes share each frame, and no state is lost. `HeaviestStates` serve any
other: each step keeps its heaviest states, so a node's cost does not follow the model's size.
"""

import numpy as np

from jaxbounds._src.search.layout.problem import Problem
from jaxbounds._src.search.storage import Table, rank_within

DROPPED = -1
_WIDTH_STEP = 8


class Frames(Table):
    """The frames made so far. The first `K` each hold one start state.

    Attributes:
        states: `[F, W]` padded with `Problem.nowhere`.
        shared: whether a step's frames depend only on the frame and the action it starts from.
    """

    states: np.ndarray
    shared: bool

    def __init__(self, problem: Problem, width: int) -> None:
        self.width = int(width + -width % _WIDTH_STEP)
        self._nowhere = problem.nowhere
        super().__init__(states=(np.int32, self.width))
        starts = self.append(len(problem.start_states), states=problem.nowhere)
        self.states[starts, 0] = problem.start_states

    def place(
        self, move: np.ndarray, next_state: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The frame, or `DROPPED`, and the position where each weighted transition arrives."""
        raise NotImplementedError


class FixedFrames(Frames):
    """A partition of the states, given as `[S]` parts with -1 for a state never reached."""

    shared = True

    def __init__(self, problem: Problem, part: np.ndarray) -> None:
        states = np.flatnonzero(part >= 0)
        _, label, sizes = np.unique(part[states], return_inverse=True, return_counts=True)
        super().__init__(problem, sizes.max(initial=1))
        self._frame, self._position = np.full((2, len(part)), DROPPED)
        self._frame[states] = self.append(len(sizes), states=problem.nowhere)[label]
        self._position[states] = rank_within(label, -states)
        self.states[self._frame[states], self._position[states]] = states

    def place(
        self, move: np.ndarray, next_state: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._frame[next_state], self._position[next_state]


class HeaviestStates(Frames):
    """A frame for each step, of its heaviest next states. Equal sets are one frame."""

    shared = False

    def __init__(self, problem: Problem, width: int) -> None:
        super().__init__(problem, width)
        self._known: dict[bytes, int] = {}

    def place(
        self, move: np.ndarray, next_state: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        arrivals, index = np.unique(move * self._nowhere + next_state, return_inverse=True)
        owner, state = np.divmod(arrivals, self._nowhere)
        kept = rank_within(owner, np.bincount(index, weight)) < self.width
        position = np.zeros(len(kept), int)
        position[kept] = rank_within(owner[kept], -state[kept])
        rows = np.full((move.max(initial=0) + 1, self.width), self._nowhere, np.int32)
        rows[owner[kept], position[kept]] = state[kept]
        frame = np.array([self._intern(row) for row in rows])
        return np.where(kept, frame[owner], DROPPED)[index], position[index]

    def _intern(self, states: np.ndarray) -> int:
        if (key := states.tobytes()) not in self._known:
            self._known[key] = int(self.append(1, states=states)[0])
        return self._known[key]
