"""Tails: bounds, state by state, on the return of mass that leaves a tree."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds._src.base.arguments import check_choice
from jaxbounds._src.base.arrays import Array, bucket, is_traced, pad
from jaxbounds._src.kernels.backup import backup, decide
from jaxbounds._src.kernels.namespace import namespace, sum_by
from jaxbounds._src.kernels.sparse import Sparse
from jaxbounds._src.models import listing
from jaxbounds._src.models.listing import Transitions
from jaxbounds._src.models.model import Model, lists_all_observations

TAIL_NAMES = ("uniform", "mdp", "informed")
_MOST_BRANCH_TERMS = 2**26
"""`informed` gives way to `mdp` when a step of it would multiply more numbers than this."""
_MOST_PARTIAL_BRANCHES = 2**19
"""Where observations are only partly listed anyway, the first few of each list are summed."""


class TailValues(NamedTuple):
    """Tails for one number of steps left, or stacked along a first axis for `0 .. H` steps.

    Attributes:
        upper_q: `[S, A]` at least the return of any policy that starts with the action. For
            `informed` it is below `r + γ T upper_v`, so what a tree drops must be charged
            directly, never as `w · upper_q` less the children's tails.
        upper_v: `[S]` at least the return of any policy.
        lower_q: `[S, A]` at most the return of any policy that starts with the action.
        lower_v: `[S]` at most the return of any policy, the worst included.
        blind_q: `[S, A]` at most the return of repeating the action. It bounds only the optimum,
            and only where it takes over a whole history: never dropped states.
    """

    upper_q: Array
    upper_v: Array
    lower_q: Array
    lower_v: Array
    blind_q: Array


class Branches(NamedTuple):
    """Transitions split by observation, for the fast informed bound.

    Attributes:
        transitions: `[B, S]` from each branch, weighted by its observation.
        row: `[B]` each branch's row, `state * A + action`.
        unlisted: `[E]` the part of each transition whose observation is not listed.
    """

    transitions: Sparse
    row: Array
    unlisted: Array | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Recurrence:
    """What `advance` needs of a model. `name` is the tail that runs, after any fallback."""

    reward: Array
    discount: Array | float
    transitions: Transitions
    branches: Branches | None
    name: str = dataclasses.field(metadata={"static": True})
    deterministic: bool = dataclasses.field(metadata={"static": True})


def make_recurrence(model: Model, name: str, most_branches: float = math.inf) -> Recurrence:
    """Lists the model for the named tail. It can be traced, but is leaner when it is not.

    `informed` also gives way to `mdp` if it has more than `most_branches` entries to list.
    """
    name = check_choice("tails", name, TAIL_NAMES)
    transitions = listing.list_transitions(model)
    branches, deterministic = None, listing.list_widths(model)[0] == 1
    # With one successor a state, the informed bound is the MDP's.
    if name == "informed" and not deterministic:
        branches = _split_by_observation(model, transitions, most_branches)
        name = "mdp" if branches is None else name
    reward = listing.list_rewards(model)
    return Recurrence(reward, model.discount, transitions, branches, name, deterministic)


def no_steps_left(reward: Array) -> TailValues:
    """The tails at the horizon, for `[S, A]` rewards."""
    q, v = np.zeros(reward.shape), np.zeros(reward.shape[0])
    return TailValues(q, v, q, v, q)


def look_ahead(recurrence: Recurrence, entry_values: Array) -> jax.Array:
    """`[S, A]` values `r + γ T v`, from the `[E]` values of the transitions' next states."""
    row, _, probability = recurrence.transitions
    if recurrence.deterministic:  # The probability may still be 0, where a caller removes mass.
        return _collect(recurrence, (probability * entry_values)[: recurrence.reward.size])
    return _collect(recurrence, sum_by(row, probability * entry_values, recurrence.reward.size))


def advance(recurrence: Recurrence, tails: TailValues) -> TailValues:
    """The tails for one more step left. NumPy arrays get NumPy answers."""
    reward, discount = recurrence.reward, recurrence.discount
    row, next_state, _ = recurrence.transitions
    xp = namespace(reward, discount, row, tails.upper_v)
    tails = TailValues(*map(xp.asarray, tails))
    if recurrence.name == "uniform":
        after = tails.upper_v[0]
        upper_v = xp.full_like(tails.upper_v, xp.max(xp.abs(reward)) + discount * after)
        lower_q = xp.asarray(reward - discount * after)
        return TailValues(reward + discount * after, upper_v, lower_q, -upper_v, lower_q)
    if recurrence.branches is None:
        upper_q = look_ahead(recurrence, tails.upper_v[next_state])
    else:
        upper_q = _informed(recurrence, recurrence.branches, tails)
    lower_q = look_ahead(recurrence, tails.lower_v[next_state])
    blind_q = look_ahead(recurrence, tails.blind_q[next_state, row % reward.shape[1]])
    return TailValues(upper_q, decide(upper_q), lower_q, -decide(-lower_q), blind_q)


@functools.partial(jax.jit, static_argnames="horizon")
def unroll(recurrence: Recurrence, horizon: int) -> TailValues:
    """The tails for `0 .. horizon` steps left, stacked."""

    def step(tails: TailValues, _: None) -> tuple[TailValues, TailValues]:
        return advance(recurrence, tails), tails

    return jax.lax.scan(step, no_steps_left(recurrence.reward), length=horizon + 1)[1]


def _collect(recurrence: Recurrence, expected: Array) -> jax.Array:
    reward = recurrence.reward
    return backup(reward, expected.reshape(*reward.shape, 1), recurrence.discount)


def _informed(recurrence: Recurrence, branches: Branches, tails: TailValues) -> jax.Array:
    """Lets the next action depend on the state before the move and on the observation."""
    seen = branches.transitions @ tails.upper_q
    expected = sum_by(branches.row, decide(seen), recurrence.reward.size)
    if branches.unlisted is not None:
        # Unlisted observations may each call for another action, so they are charged at V.
        row, next_state, _ = recurrence.transitions
        expected += sum_by(row, branches.unlisted * tails.upper_v[next_state], len(expected))
    return _collect(recurrence, expected)


def _split_by_observation(model: Model, transitions: Transitions, most: float) -> Branches | None:
    """Groups (transition, observation) pairs by row and observation, unless they are too many."""
    num_actions, num_observations = model.num_actions, model.num_observations
    listed, complete = listing.list_widths(model)[1], lists_all_observations(model)
    if not complete:
        listed = min(listed, _MOST_PARTIAL_BRANCHES // len(transitions.row))
    size = len(transitions.row) * listed
    if not 0 < size * num_actions <= _MOST_BRANCH_TERMS or size > most:
        return None
    ids, likelihood = (table[..., :listed] for table in listing.list_observations(model))
    traced = is_traced(transitions, likelihood)
    xp = jnp if traced else np
    row, next_state, probability = map(xp.asarray, transitions)
    where = (row % num_actions, next_state)
    ids, likelihood = xp.asarray(ids)[where], xp.asarray(likelihood)[where]
    unlisted = None
    if not complete:
        unlisted = probability * xp.maximum(1 - likelihood.sum(axis=1), 0)
    key = (row.astype(xp.int64)[:, None] * num_observations + xp.maximum(ids, 0)).ravel()
    weight = (probability[:, None] * likelihood).ravel()
    next_state = xp.repeat(next_state, ids.shape[1])
    if (num_keys := model.num_states * num_actions * num_observations) <= size and (
        traced or size <= 4096
    ):
        keys, branch = np.arange(num_keys), key
    elif traced:
        keys, branch = jnp.unique(key, return_inverse=True, size=size, fill_value=0)
    else:
        possible = weight > 0
        keys, branch = np.unique(key[possible], return_inverse=True)
        size = bucket(len(branch))
        keys, branch = pad(keys, bucket(len(keys))), pad(branch, size)
        next_state, weight = pad(next_state[possible], size), pad(weight[possible], size)
    entries = Sparse(branch.astype(xp.int32), next_state, weight, (len(keys), model.num_states))
    return Branches(entries, (keys // num_observations).astype(xp.int32), unlisted)
