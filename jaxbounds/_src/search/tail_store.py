"""Tails for any number of steps left, computed within a budget of time and memory."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds._src.kernels import custom_tails, rounding
from jaxbounds._src.kernels.custom_tails import Tails
from jaxbounds._src.kernels.tails import (
    Recurrence,
    TailValues,
    advance,
    make_recurrence,
    no_steps_left,
)
from jaxbounds._src.search.budget import Budget
from jaxbounds._src.search.problem import Problem

ENDLESS = -1
"""The steps left where there is no horizon."""
_TIME_SHARE = 0.6
_MEMORY_SHARE = 0.15
"""How much of the budget the tails may take."""
_MOST_STEPS = 200_000
_CHEAP_WORK = 5e6
"""Up to this many multiplications the recurrence runs to the last digit."""
_ROUGH_SLACK = 2e-3
"""Past it, the recurrence stops once what it may still gain is this share of the tails' gap."""


class Columns:
    """Where each tail stands in a row of `2 A + 2` columns."""

    def __init__(self, num_actions: int) -> None:
        self.upper_q = slice(0, num_actions)
        self.blind_q = slice(num_actions, 2 * num_actions)
        self.upper_v = 2 * num_actions
        self.lower_v = 2 * num_actions + 1


class TailStore:
    """The tails for `0 .. N` steps left, and a bound on how they can go on from there.

    The recurrence is monotone and passes a constant through with a factor γ. So if its last step
    raised no value by more than `d`, then `m` more steps raise none by more than `d Σ γ^k`,
    `k = 1 .. m`; likewise below. That serves a long horizon, no horizon and a run cut short.

    Attributes:
        name: the tail that ran.
        value_bound: at least the size of any return and any tail.
    """

    def __init__(self, problem: Problem, tails: str | Tails, budget: Budget) -> None:
        self._problem, self._custom = problem, isinstance(tails, Tails)
        self.columns = Columns(problem.num_actions)
        name = tails if isinstance(tails, str) else "mdp"
        recurrence = make_recurrence(problem.model, name, budget.scratch_entries)
        recurrence = dataclasses.replace(recurrence, reward=problem.reward[: problem.num_states])
        self.name = recurrence.name
        self.value_bound = float(np.abs(problem.reward).max()) * problem.steps
        self._unroll(jax.device_put(recurrence), budget)
        if isinstance(tails, Tails):
            self._replace(recurrence, tails)

    @property
    def nbytes(self) -> int:
        """The memory of the rows kept."""
        return len(self._rows) * self._rows[self._last].nbytes

    def at(self, steps_left: int, states: np.ndarray | slice = slice(None)) -> np.ndarray:
        """`[..., 2 A + 2]` the tails of `states`. `Problem.nowhere` takes the last state's."""
        table = self._rows.get(steps_left, self._rows[self._last])
        values = table[states] if isinstance(states, slice) else table.take(states, 0, mode="clip")
        if steps_left in self._rows:
            return values
        return values + self._drift * self._steps_beyond(steps_left)

    def _steps_beyond(self, steps_left: int) -> float:
        """`Σ γ^k` over the steps that lie beyond the last row."""
        more = None if steps_left == ENDLESS else max(steps_left - self._last, 0)
        discount = self._problem.discount
        return discount * float(rounding.discounted_steps(discount, more))

    def _unroll(self, recurrence: Recurrence, budget: Budget) -> None:
        problem = self._problem
        tails = jax.device_put(no_steps_left(recurrence.reward))
        self._rows: dict[int, np.ndarray] = {
            0: np.zeros((problem.num_states, 2 * problem.num_actions + 2))
        }
        self._last = 0
        work = len((recurrence.branches or recurrence).transitions.row) * problem.num_actions
        while self._last < (problem.horizon or _MOST_STEPS):
            # With no horizon only the last row is wanted, so a call makes several steps.
            count = 1 if problem.horizon else min(max(self._last // 2, 1), 12)
            tails, table = _advance(recurrence, tails, np.int32(count))
            if problem.horizon is None:
                self._rows.clear()
            self._last += count
            self._rows[self._last], least, most = map(np.asarray, table)
            settled = self._set_drift(least, most, rough=self._last * work > _CHEAP_WORK)
            late = budget.clock.work_seconds > _TIME_SHARE * budget.seconds
            if settled or late or self.nbytes > _MEMORY_SHARE * budget.memory:
                break

    def _set_drift(self, least: np.ndarray, most: np.ndarray, rough: bool) -> bool:
        """Takes each column's range of change in the last step; tells if more steps are moot."""
        problem, columns = self._problem, self.columns
        rise = max(most[columns.upper_q].max(), most[columns.upper_v])
        self._drift = least.copy()
        self._drift[columns.upper_q] = self._drift[columns.upper_v] = rise
        upper_slack, blind_slack = rise - least[columns.upper_v], (most - least)[columns.blind_q]
        self._worst_spread = (most - least)[columns.lower_v]
        if self._custom:  # These tails check the user's, so the worst policy's value matters too.
            return max(upper_slack, blind_slack.max(), self._worst_spread) <= 1e-14
        if not rough:
            return self._last > 1 and max(upper_slack, blind_slack.max()) <= 1e-14
        start = problem.start_mass @ (problem.starts @ self._rows[self._last])
        gap = start[columns.upper_q].max() - start[columns.blind_q].max()
        slack = max(upper_slack, blind_slack[start[columns.blind_q].argmax()])
        left = problem.horizon and problem.horizon - self._last
        return slack * rounding.discounted_steps(problem.discount, left) <= _ROUGH_SLACK * gap

    def _replace(self, recurrence: Recurrence, tails: Tails) -> None:
        """Takes the user's tails, once the MDP's do not contradict them."""
        problem, columns = self._problem, self.columns
        steps = [ENDLESS] if problem.horizon is None else list(range(problem.horizon + 1))
        shape = (
            (problem.num_states,) if problem.horizon is None else (len(steps), problem.num_states)
        )
        tails = custom_tails.check_shape(tails, shape)
        known = np.array([self.at(n) for n in steps])
        # Beyond the last row the worst policy's value is known only to within this.
        doubt = np.array([[self._worst_spread * self._steps_beyond(n)] for n in steps])
        limits = (known[..., columns.lower_v] + doubt, known[..., columns.blind_q].max(axis=-1))
        custom_tails.check_against(
            tails, *(np.ldexp(x, problem.exponent).reshape(shape) for x in limits)
        )

        # No return lies beyond `value_bound`, and a looser tail would only widen the margin.
        bound = np.ldexp(self.value_bound, problem.exponent)
        sides = (np.clip(side, -bound, bound) for side in (tails.upper, tails.lower))
        tails = Tails(*(np.ldexp(side, -problem.exponent) for side in sides))
        tables = np.array(_side_by_side(custom_tails.complete(recurrence, tails))).reshape(
            known.shape
        )
        tables[..., columns.blind_q] = known[..., columns.blind_q]
        self._rows = dict(zip(steps, tables, strict=True))
        self._rows[0] = np.zeros(known.shape[1:])
        self._last = steps[-1]
        self.value_bound *= 2
        self.name = "custom"


def _side_by_side(tails: TailValues) -> jax.Array:
    values = (tails.upper_q, tails.blind_q, tails.upper_v[..., None], tails.lower_v[..., None])
    return jnp.concatenate(values, axis=-1)


@jax.jit
def _advance(
    recurrence: Recurrence, tails: TailValues, count: jax.Array
) -> tuple[TailValues, tuple[jax.Array, ...]]:
    """The tails `count` steps on; and their columns, with each one's range of last change."""

    def step(_: jax.Array, pair: tuple[TailValues, TailValues]) -> tuple[TailValues, TailValues]:
        return pair[1], advance(recurrence, pair[1])

    before, after = jax.lax.fori_loop(0, count, step, (tails, tails))
    table = _side_by_side(after)
    change = table - _side_by_side(before)
    return after, (table, change.min(axis=0), change.max(axis=0))
