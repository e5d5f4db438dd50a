"""Models given as tables."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxbounds._src.base.arrays import Array, bucket, pad, ranges
from jaxbounds._src.base.errors import ModelError
from jaxbounds._src.base.memory import format_bytes, safe_memory
from jaxbounds._src.models import validation
from jaxbounds._src.models.model import NO_OBSERVATION, About, Dynamics, Model
from jaxbounds._src.models.validation import label

# Up to these sizes zeros are stored too, so that a model's shapes depend on its sizes alone.
_DENSE_STATES = 16
_DENSE_OBSERVATIONS = 8

Locate = Callable[[str, int, int], str]
"""Given a table's name, an action and a state, text that says where that row came from."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Tables:
    """The `params` of a tabular model. Transitions are sparse rows, numbered `state * A + action`.

    Attributes:
        reward: `[S, A]`.
        row_start: `[S * A + 1]` where each row's entries begin.
        row: `[E]` each entry's row, in rising order. Padding has probability 0.
        next_state: `[E]`.
        probability: `[E]`.
        observation: `[A, S, M]` ids padded with -1, or `None` where they are `0 .. Z - 1`.
        likelihood: `[A, S, M]` their probabilities.
        width: at least the length of the longest row.
    """

    reward: Array
    row_start: Array
    row: Array
    next_state: Array
    probability: Array
    observation: Array | None
    likelihood: Array
    width: int = dataclasses.field(metadata={"static": True})


def tabular(
    transition: Any,
    observation: Any,
    reward: Any,
    *,
    prior: Any = None,
    discount: float = 0.95,
    state_names: Iterable[str] | None = None,
    action_names: Iterable[str] | None = None,
    observation_names: Iterable[str] | None = None,
    initial_observation: Any = None,
) -> Model:
    """Makes a model from tables, and checks it.

    A row or prior within 1e-4 of summing to 1 is renormalised quietly, and one within 0.02 with
    a `ModelWarning`. Every bound is about the renormalised model.

    Args:
        transition: `[A, S, S]` P(next state | action, state), or a list of `A` sparse matrices.
        observation: `[A, S, Z]` P(observation | action, next state), or such a list.
        reward: `[S, A]` the expected reward for an action in a state.
        prior: `[S]` the distribution of the first state; uniform by default.
        discount: from 0 to 1.
        state_names: `[S]` different names, for messages and reports.
        action_names: `[A]` likewise.
        observation_names: `[Z]` likewise.
        initial_observation: `[S]` whole numbers from 0: what is seen of the first state before
            the first action. By default nothing is.

    Raises:
        ModelError: naming the first entry or shape that is wrong.
    """
    names = (state_names, action_names, observation_names)
    return from_tables(transition, observation, reward, prior, discount, names, initial_observation)


def from_tables(
    transition: Any,
    observation: Any,
    reward: Any,
    prior: Any,
    discount: float,
    names: tuple[Iterable[str] | None, Iterable[str] | None, Iterable[str] | None],
    initial_observation: Any = None,
    locate: Locate = lambda table, action, state: "",
) -> Model:
    """`tabular`, for a file reader that can `locate` a row of "transition", "observation" or
    "prior". What it returns, such as `"line 12: "`, goes before that row in messages."""
    moves, num_actions = _stack("transition", transition)
    emissions, observed_actions = _stack("observation", observation)
    num_states, num_observations = moves.shape[1], emissions.shape[1]
    rewards = validation.real_array("reward", reward)
    found = (observed_actions, emissions.shape[0] // observed_actions, num_observations)
    _check_shape(
        "transition [A, S, S]",
        (num_actions, moves.shape[0] // num_actions, num_states),
        (num_actions, num_states, num_states),
    )
    _check_shape("observation [A, S, Z]", found, (num_actions, num_states, num_observations))
    _check_shape("reward [S, A]", rewards.shape, (num_states, num_actions))
    states = validation.check_names("state", names[0], num_states)
    actions = validation.check_names("action", names[1], num_actions)
    observations = validation.check_names("observation", names[2], num_observations)

    def name_row(table: str, role: str) -> Callable[[int], str]:
        def name(row: int) -> str:
            action, state = divmod(int(row), num_states)
            return (
                f"{locate(table, action, state)}the {table} row for action "
                f"{label(actions, action)} and {role} {label(states, state)}"
            )

        return name

    notes = validation.normalise_rows(
        moves, name_row("transition", "state"), lambda s: f"next state {label(states, s)}"
    )
    notes += validation.normalise_rows(
        emissions,
        name_row("observation", "next state"),
        lambda z: f"observation {label(observations, z)}",
    )
    for state, action in np.argwhere(~np.isfinite(rewards))[:1]:
        raise ModelError(
            f"the reward for state {label(states, state)} and action {label(actions, action)} "
            f"is {rewards[state, action]}; it must be finite"
        )
    start, prior_notes = validation.distribution(
        f"{locate('prior', 0, 0)}the prior",
        np.full(num_states, 1 / num_states) if prior is None else prior,
        num_states,
        states,
    )
    return Model(
        params=_pack(moves, emissions, rewards),
        prior=start,
        discount=validation.check_discount(discount),
        initial_observation=_check_initial_observation(initial_observation, num_states),
        num_actions=num_actions,
        num_observations=num_observations,
        _dynamics=_DYNAMICS,
        _about=About(states, actions, observations, (*notes, *prior_notes)),
    )


def _stack(what: str, table: Any) -> tuple[sparse.csr_array, int]:
    """Copies one matrix an action into a `[A * S, N]` sparse matrix; also returns `A`."""
    if isinstance(table, list | tuple) and any(map(sparse.issparse, table)):
        parts = [m if sparse.issparse(m) else validation.real_array(what, m) for m in table]
        shapes = sorted({m.shape for m in parts})
        if len(shapes) > 1 or len(shapes[0]) != 2 or 0 in shapes[0]:
            raise ModelError(f"the {what} matrices must share one 2-D shape, not {shapes}")
        if any(m.dtype.kind == "c" for m in parts):
            raise ModelError(f"{what} must hold real numbers, not complex ones")
        rows = sparse.vstack([sparse.csr_array(m, dtype=float) for m in parts], format="csr").copy()
        rows.sum_duplicates()
        rows.eliminate_zeros()
        return rows, len(parts)
    if sparse.issparse(table):
        raise ModelError(f"a sparse {what} must be a list with one matrix for each action")
    dense = validation.real_array(what, table)
    if dense.ndim != 3 or 0 in dense.shape:
        raise ModelError(f"{what} must have three axes, none empty, not shape {dense.shape}")
    return sparse.csr_array(dense.reshape(-1, dense.shape[2])), len(dense)


def _check_shape(what: str, found: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if found != expected:
        raise ModelError(f"{what} must have shape {expected}, not {found}")


def _check_initial_observation(values: Any, num_states: int) -> np.ndarray | None:
    if values is None:
        return None
    seen = validation.real_array("initial_observation", values)
    _check_shape("initial_observation [S]", seen.shape, (num_states,))
    if not np.all((seen >= 0) & (seen < 2**31) & (seen == np.floor(seen))):
        raise ModelError("initial_observation must hold whole numbers from 0")
    return seen.astype(np.int32)


def _pack(moves: sparse.csr_array, emissions: sparse.csr_array, reward: np.ndarray) -> Tables:
    num_states, num_actions = reward.shape
    moves = moves[np.arange(reward.size).reshape(num_actions, num_states).T.ravel()]
    if num_states <= _DENSE_STATES:
        counts = np.full(reward.size, num_states)
        next_state = np.tile(np.arange(num_states), reward.size)
        probability = moves.toarray().ravel()
    else:
        counts, next_state, probability = np.diff(moves.indptr), moves.indices, moves.data
    size = bucket(len(probability))
    observation, likelihood = _pack_observations(emissions)
    shape = (num_actions, num_states, -1)
    return Tables(
        reward=reward,
        row_start=np.concatenate([[0], np.cumsum(counts)]).astype(np.int32),
        row=pad(np.repeat(np.arange(reward.size, dtype=np.int32), counts), size, reward.size - 1),
        next_state=pad(next_state.astype(np.int32), size),
        probability=pad(probability, size),
        observation=None if observation is None else observation.reshape(shape),
        likelihood=likelihood.reshape(shape),
        width=min(bucket(counts.max()), num_states),
    )


def _pack_observations(emissions: sparse.csr_array) -> tuple[np.ndarray | None, np.ndarray]:
    counts = np.diff(emissions.indptr)
    num_rows, num_observations = emissions.shape
    width = int(counts.max())
    if (size := 16 * num_rows * width) > safe_memory():
        raise ModelError(
            f"the observation table needs {format_bytes(size)}, since one row has {width} "
            "entries; define this model with `functional`"
        )
    if num_observations <= _DENSE_OBSERVATIONS or 2 * width > num_observations:
        return None, emissions.toarray()
    column, row = ranges(np.zeros_like(counts), counts)
    observation = np.full((num_rows, width), NO_OBSERVATION, np.int32)
    likelihood = np.zeros((num_rows, width))
    observation[row, column] = emissions.indices
    likelihood[row, column] = emissions.data
    return observation, likelihood


def _successors(tables: Tables, state: jax.Array, action: jax.Array) -> tuple[jax.Array, jax.Array]:
    row = state * tables.reward.shape[1] + action
    row_start = jnp.asarray(tables.row_start)
    entry = row_start[row] + jnp.arange(tables.width)
    inside = entry < row_start[row + 1]
    entry = jnp.where(inside, entry, row_start[row])
    probability = jnp.where(inside, jnp.asarray(tables.probability)[entry], 0.0)
    return jnp.asarray(tables.next_state)[entry], probability


def _reward(tables: Tables, state: jax.Array, action: jax.Array) -> jax.Array:
    return jnp.asarray(tables.reward)[state, action]


def _likely_observations(tables: Tables, action: jax.Array, next_state: jax.Array) -> jax.Array:
    if tables.observation is None:
        return jnp.arange(tables.likelihood.shape[2])
    return jnp.asarray(tables.observation)[action, next_state]


def _observation_probability(
    tables: Tables, action: jax.Array, next_state: jax.Array, observation: jax.Array
) -> jax.Array:
    likelihood = jnp.asarray(tables.likelihood)
    if tables.observation is None:
        return likelihood[action, next_state, observation]
    listed = _likely_observations(tables, action, next_state)
    return jnp.sum(jnp.where(listed == observation, likelihood[action, next_state], 0.0))


_DYNAMICS = Dynamics(_successors, _reward, _observation_probability, _likely_observations, None)
