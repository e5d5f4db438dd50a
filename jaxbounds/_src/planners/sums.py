"""The deterministic bounds of a tree of sampled trajectories, as running sums.

A node's mass is the set of distinct trajectories that reached it, each with its true probability.
For each side and action it keeps two sums over them, in an array `[2, 2, A]`:

- `THROUGH`: `base(h, a) + γ Σ B(haz)`. A trajectory adds its `Q` here, and takes `γ V` of its last
  state away from its parent's, whose tail had covered it.
- `DIRECT`: the tail of the node's own mass, which for the lower bound is a blind policy's value.

The action's bound is the better of the two. A blind policy thus takes over a whole history or
none of it, and mass that no child holds is charged at the worst policy's value. No action is ever
left out of an inner node's maximum, because its mass may still grow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxbounds._src.base.arrays import Array
from jaxbounds._src.kernels.backup import backup, choose, decide
from jaxbounds._src.kernels.custom_tails import Tails, complete, resolve_tails
from jaxbounds._src.kernels.rounding import discounted_steps, rounding_margin
from jaxbounds._src.kernels.tails import TailValues, make_recurrence
from jaxbounds._src.models.listing import list_widths
from jaxbounds._src.models.model import Model

THROUGH, DIRECT = 0, 1
UPPER, LOWER = 0, 1


class Charges(NamedTuple):
    """What a unit of mass in each state adds to the sums, for `0 .. H` steps left.

    Attributes:
        tails: stacked by steps left.
        step_q: `[H + 1, S, A]` exactly `r + γ T upper_v`, from which a child's tail can be taken
            away. The informed `upper_q` is smaller, so it serves `DIRECT` alone.
        value_bound: for the rounding margin.
        steps: likewise.
        terms: likewise, before any update.
    """

    tails: TailValues
    step_q: Array
    value_bound: Array
    steps: Array
    terms: int


class Verdict(NamedTuple):
    """What the root's intervals say of the decision."""

    action: jax.Array
    regret: jax.Array
    settled: jax.Array
    """Whether the action is proven, or only rounding stands in the way."""


def make_charges(model: Model, horizon: int, tails: str | Tails) -> tuple[Charges, str]:
    """Works out a `tails` argument; also returns the name of the tail that ran."""
    values, value_bound, name = resolve_tails(model, horizon, tails)
    step_q = values.upper_q
    if name == "informed":
        own = Tails(values.upper_v, values.lower_v)
        step_q = complete(make_recurrence(model, "mdp"), own).upper_q
    terms = model.num_states + sum(list_widths(model))
    steps = discounted_steps(model.discount, horizon)
    return Charges(values, step_q, value_bound, steps, terms), name


def unit_sums(charges: Charges, steps_left: ArrayLike, state: ArrayLike) -> jax.Array:
    """`[2, 2, A]` the sums of a unit of mass in one state."""
    rows = [jnp.asarray(table)[steps_left, state] for table in _tables(charges)]
    return jnp.stack(rows).reshape(2, 2, -1)


def unit_tail(charges: Charges, steps_left: ArrayLike, state: ArrayLike) -> jax.Array:
    """`[2]` what a parent charged for that unit while no child held it."""
    tables = (charges.tails.upper_v, charges.tails.lower_v)
    return jnp.stack([jnp.asarray(table)[steps_left, state] for table in tables])


def root_sums(charges: Charges, steps_left: ArrayLike, belief: jax.Array) -> jax.Array:
    """`[2, 2, A]` the root's sums. It holds the whole belief, sampled or not."""
    rows = [belief @ jnp.asarray(table)[steps_left] for table in _tables(charges)]
    return jnp.stack(rows).reshape(2, 2, -1)


def _tables(charges: Charges) -> tuple[Array, ...]:
    return charges.step_q, charges.tails.lower_q, charges.tails.upper_q, charges.tails.blind_q


def action_bounds(sums: jax.Array) -> jax.Array:
    """`[..., 2, A]` bounds from `[..., 2, 2, A]` sums."""
    upper, lower = jnp.min(sums[..., UPPER, :], axis=-2), jnp.max(sums[..., LOWER, :], axis=-2)
    return jnp.stack([upper, lower], axis=-2)


def node_bounds(sums: jax.Array) -> jax.Array:
    """`[2]` a node's bounds from its `[2, 2, A]` sums."""
    return decide(action_bounds(sums))


def pass_up(
    sums: jax.Array, action: ArrayLike, change: jax.Array, discount: ArrayLike
) -> jax.Array:
    """A node's `[2, 2, A]` sums after the `[2]` bounds of one action's children have changed.

    This is the incremental update: it costs `O(A)` however many children there are.
    """
    taken = (jnp.arange(2) == THROUGH)[:, None, None] & (jnp.arange(sums.shape[-1]) == action)
    return jnp.where(taken, backup(sums, change[:, None, None], discount), sums)


def margin(charges: Charges, updates: ArrayLike) -> Array:
    """How far rounding can have moved a root that `updates` additions have reached."""
    return rounding_margin(charges.value_bound, charges.steps, charges.terms + jnp.asarray(updates))


def root_intervals(sums: jax.Array, slack: ArrayLike, known: jax.Array | None = None) -> jax.Array:
    """`[2, A]` the root's bounds widened by `slack`, and no wider than those already `known`."""
    intervals = action_bounds(sums) + jnp.array([[1.0], [-1.0]]) * slack
    return intervals if known is None else action_bounds(jnp.stack([intervals, known]))


def judge(intervals: jax.Array, slack: ArrayLike, epsilon: ArrayLike) -> Verdict:
    """Takes the largest lower bound; of those that only rounding parts, the largest upper."""
    upper, lower = intervals[UPPER], intervals[LOWER]
    best = jnp.argmax(jnp.where(lower >= jnp.max(lower) - slack, upper, -jnp.inf))
    action, regret = choose(jnp.where(jnp.arange(len(lower)) == best, lower, -jnp.inf), upper)
    return Verdict(action, regret, regret <= jnp.maximum(epsilon, 3 * slack))
