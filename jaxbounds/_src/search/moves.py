"""What an action does to a frame, tabulated when it is first needed.

A *move* is an action taken from a frame. It has one *leg* for each frame that it leads into, and
a leg has one *slot* for each observation that it keeps. The legs of a move share no observation.
"""

import jax
import numpy as np

from jaxbounds._src.base.arrays import bucket, pad
from jaxbounds._src.kernels.frames import Step
from jaxbounds._src.models.model import Model, bare, lists_all_observations
from jaxbounds._src.search.frames import DROPPED, Frames
from jaxbounds._src.search.problem import Problem
from jaxbounds._src.search.storage import Table, rank_within, runs
from jaxbounds._src.search.tail_store import TailStore

POOLED = -1
"""The observation of a slot that stands for all those without a slot of their own."""


class Legs(Table):
    """`Step`'s `[L, E]` columns, the `[L]` frame reached, and `[L, Z]` slots, `slots` in use."""

    source: np.ndarray
    target: np.ndarray
    probability: np.ndarray
    frame: np.ndarray
    slots: np.ndarray
    observation: np.ndarray
    likelihood: np.ndarray

    def __init__(self, width: int) -> None:
        super().__init__(
            source=(np.uint32, 0),
            target=(np.uint32, 0),
            probability=(float, 0),
            frame=(int,),
            slots=(int,),
            observation=(np.int32, 0),
            likelihood=(float, 0, width),
        )

    def step(self, legs: np.ndarray) -> Step:
        """The transitions of the given legs."""
        return Step(self.source[legs], self.target[legs], self.probability[legs])

    def widen(self, names: tuple[str, ...], size: int) -> None:
        """Makes room for `size` entries a leg in the named columns."""
        for name in names:
            old = getattr(self, name)
            if old.shape[1] < size:
                new = np.zeros((len(old), size, *old.shape[2:]), old.dtype)
                new[: self.size, : old.shape[1]] = old[: self.size]
                setattr(self, name, new)


class Moves(Table):
    """The moves made so far.

    Attributes:
        upper_base: `[M, W]` the reward, plus the upper tail of the next states that are dropped.
        lower_base: likewise with the worst policy's value: dropped states follow the tree's policy.
        first_leg: `[M]`.
        num_legs: `[M]` at least one, which is empty if nothing goes on.
    """

    upper_base: np.ndarray
    lower_base: np.ndarray
    first_leg: np.ndarray
    num_legs: np.ndarray

    def __init__(self, problem: Problem, tails: TailStore, frames: Frames, most_slots: int) -> None:
        width = frames.width
        super().__init__(
            upper_base=(float, width), lower_base=(float, width), first_leg=(int,), num_legs=(int,)
        )
        self.problem, self.tails, self.frames = problem, tails, frames
        self.legs = Legs(width)
        self.most_slots = most_slots
        self._known = np.full((frames.size, problem.num_actions), -1)

    @property
    def nbytes(self) -> int:
        return super().nbytes + self.legs.nbytes + 2 * self.frames.nbytes

    def find(
        self, frame: np.ndarray, action: np.ndarray, belief: np.ndarray, steps_after: np.ndarray
    ) -> np.ndarray:
        """The move for each action from a `[N, W]` belief, with `steps_after` it still to go."""
        if not self.frames.shared:
            return self._tabulate(frame, action, belief, steps_after)
        return self.of_frames(frame, action)

    def of_frames(self, frame: np.ndarray, action: np.ndarray) -> np.ndarray:
        """The move for each action from each shared frame."""
        if (missing := self._known[frame, action] < 0).any():
            new, every = np.unique(frame[missing]), np.arange(self.problem.num_actions)
            if self._known.size * self.frames.width <= 2**16:
                new = np.arange(self.frames.size)  # All at once, so the shapes never change.
            froms, actions = np.repeat(new, len(every)), np.tile(every, len(new))
            even = np.ones((len(froms), self.frames.width))
            self._known[froms, actions] = self._tabulate(froms, actions, even, actions[:0])
        return self._known[frame, action]

    def _tabulate(
        self, frame: np.ndarray, action: np.ndarray, belief: np.ndarray, steps_after: np.ndarray
    ) -> np.ndarray:
        problem, count = self.problem, len(frame)
        states = self.frames.states[frame]
        move, source = np.nonzero(states != problem.nowhere)
        owner, next_state, probability = problem.successors(states[move, source], action[move])
        move, source = move[owner], source[owner]
        weight = belief[move, source] * probability
        child, target = self.frames.place(move, next_state, weight)

        bases = np.stack([problem.reward[states, action[:, None]]] * 2)
        lost = np.flatnonzero(child == DROPPED)
        for steps in np.unique(steps_after[move[lost]]):
            now = lost[steps_after[move[lost]] == steps]
            tails = (
                self.tails.at(steps, next_state[now]) * problem.discount * probability[now, None]
            )
            np.add.at(bases[0], (move[now], source[now]), tails[:, self.tails.columns.upper_v])
            np.add.at(bases[1], (move[now], source[now]), tails[:, self.tails.columns.lower_v])

        kept = np.flatnonzero(child != DROPPED)
        key = move[kept] * self.frames.size + child[kept]
        order = np.argsort(key, kind="stable")
        kept, key = kept[order], key[order]
        idle = np.flatnonzero(np.bincount(move[kept], minlength=count) == 0)
        keys = np.sort(np.concatenate([key[runs(key)[0]], idle * self.frames.size]))
        leg_move, leg_frame = np.divmod(keys, self.frames.size)
        leg = np.searchsorted(keys, key)
        legs = self._add_legs(leg_frame, leg, Step(source[kept], target[kept], probability[kept]))
        self._add_slots(
            legs,
            action[leg_move],
            np.bincount(leg_move)[leg_move] == 1,
            leg,
            target[kept],
            weight[kept],
        )
        return self.append(
            count,
            upper_base=bases[0],
            lower_base=bases[1],
            first_leg=legs[runs(leg_move)[0]],
            num_legs=np.bincount(leg_move),
        )

    def _add_legs(self, frame: np.ndarray, leg: np.ndarray, step: Step) -> np.ndarray:
        """Adds a leg for each `frame`, given its transitions sorted by `leg`."""
        starts, run = runs(leg)
        column = np.arange(len(leg)) - starts[run]
        width = self.frames.width
        needed = column.max(initial=0) + 1
        # A tiny frame gets room for every transition, so its shapes depend on its size alone.
        needed = width * width if width <= 8 else width * bucket(-(-needed // width))
        self.legs.widen(Step._fields, needed)
        legs = self.legs.append(len(frame), frame=frame)
        for name, values in zip(Step._fields, step, strict=True):
            getattr(self.legs, name)[legs[leg], column] = values
        return legs

    def _add_slots(
        self,
        legs: np.ndarray,
        action: np.ndarray,
        alone: np.ndarray,
        leg: np.ndarray,
        target: np.ndarray,
        weight: np.ndarray,
    ) -> None:
        """Gives each leg its likeliest observations, and pools the others in one last slot.

        Only a leg that is `alone` in its move may pool: a policy has one answer for "any other".
        """
        model, width = self.problem.model, self.frames.width
        states = self.frames.states[self.legs.frame[legs]]
        arrives = np.zeros((len(legs), width), bool)
        arrives[leg, target] = True
        predicted = np.bincount(leg * width + target, weight, arrives.size)[arrives.ravel()]
        leg, position = np.nonzero(arrives)
        owner, seen, likelihood = self.problem.observations(action[leg], states[leg, position])
        leg, position = leg[owner], position[owner]
        keys, index = np.unique(leg * model.num_observations + seen, return_inverse=True)
        slot_leg, observation = np.divmod(keys, model.num_observations)
        slot = rank_within(slot_leg, np.bincount(index, predicted[owner] * likelihood))

        complete = lists_all_observations(model)
        slots = np.bincount(slot_leg, minlength=len(legs))
        pooled = (slots > self.most_slots) & alone if complete else arrives.any(axis=1)
        slots = np.where(pooled, np.minimum(slots, self.most_slots - 1), slots)
        self.legs.widen(("observation", "likelihood"), bucket((slots + pooled).max(), 2))
        own = slot < slots[slot_leg]
        self.legs.observation[legs[slot_leg[own]], slot[own]] = observation[own]
        if complete:
            at = own[index]
            self.legs.likelihood[legs[leg[at]], slot[index[at]], position[at]] = likelihood[at]
        for i in np.flatnonzero(pooled):
            rows = self.legs.likelihood[legs[i]]
            if not complete:
                # A policy that branches on an observation meets it from every state that can
                # give it, listed there or not.
                ids = pad(self.legs.observation[legs[i], : slots[i]], len(rows), -1)
                inside = np.where(arrives[i], states[i], 0)
                rows[:] = np.asarray(_likelihoods(bare(model), action[i], inside, ids)) * arrives[i]
            rows[slots[i]] = np.maximum(1 - rows.sum(axis=0), 0) * arrives[i]
            self.legs.observation[legs[i], slots[i]] = POOLED
        self.legs.slots[legs] = slots + pooled


@jax.jit
def _likelihoods(model: Model, action: jax.Array, states: jax.Array, ids: jax.Array) -> jax.Array:
    over_states = jax.vmap(model.observation_probability, (None, 0, None))
    return jax.vmap(over_states, (None, None, 0))(action, states, ids)
