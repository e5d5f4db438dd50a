"""How a tabular model stores its numbers.

The kernels take the tables packed, without their zeros. A user holds small tables spread out,
zeros and all, so that their shapes depend on the model's sizes alone and they stack for `vmap`.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxbounds._src.base.arrays import Array, aligned_zeros, bucket, pad, ranges
from jaxbounds._src.base.errors import ModelError
from jaxbounds._src.base.memory import format_bytes, safe_memory
from jaxbounds._src.models.model import NO_OBSERVATION

# Up to these sizes packed tables keep their zeros too, so that more models share a compilation.
_DENSE_STATES = 16
_DENSE_OBSERVATIONS = 8
_MOST_SPREAD = 2**17
"""The entries of a small table, zeros included."""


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


def pack(moves: sparse.csr_array, emissions: sparse.csr_array, reward: np.ndarray) -> Tables:
    """Packs `[A * S, S]` transitions, `[A * S, Z]` observations and `[S, A]` rewards."""
    num_states, num_actions = reward.shape
    moves = moves[np.arange(reward.size).reshape(num_actions, num_states).T.ravel()]
    return Tables(
        reward=reward,
        **_transition_fields(moves, num_states <= _DENSE_STATES),
        **_observation_fields(emissions, num_actions),
    )


def spread(tables: Tables, num_observations: int) -> Tables:
    """Writes out the zeros of each table that is small."""
    num_states = len(tables.reward)
    if num_states > _DENSE_STATES and _is_small(tables, num_states):
        tables = dataclasses.replace(tables, **_transition_fields(_moves(tables), True))
    return _unlisted(tables, num_observations) if _is_small(tables, num_observations) else tables


def repack(tables: Tables) -> Tables:
    """Undoes `spread`."""
    num_states, num_actions = tables.reward.shape
    if num_states > _DENSE_STATES and _is_small(tables, num_states):
        tables = dataclasses.replace(tables, **_transition_fields(_moves(tables), False))
    width = tables.likelihood.shape[2]
    if tables.observation is None and width > _DENSE_OBSERVATIONS and _is_small(tables, width):
        emissions = sparse.csr_array(tables.likelihood.reshape(-1, width))
        tables = dataclasses.replace(tables, **_observation_fields(emissions, num_actions))
    return tables


def pad_alike(group: list[Tables], num_observations: int) -> list[Tables]:
    """Pads the tables of models of one size to the shapes of the largest. Sparse stays sparse."""
    if any(tables.observation is None for tables in group):
        group = [_unlisted(tables, num_observations) for tables in group]
    entries = max(len(tables.row) for tables in group)
    listed = max(tables.likelihood.shape[2] for tables in group)
    width = max(tables.width for tables in group)

    def padded(tables: Any) -> Tables:
        ids = tables.observation
        return dataclasses.replace(
            tables,
            row=pad(tables.row, entries, tables.reward.size - 1),
            next_state=pad(tables.next_state, entries),
            probability=pad(tables.probability, entries),
            observation=None if ids is None else pad(ids, listed, NO_OBSERVATION, axis=2),
            likelihood=pad(tables.likelihood, listed, axis=2),
            width=width,
        )

    return list(map(padded, group))


def _is_small(tables: Tables, columns: int) -> bool:
    return tables.reward.size * columns <= _MOST_SPREAD


def _moves(tables: Tables) -> sparse.csr_array:
    """`[S * A, S]` the possible transitions."""
    shape = (tables.reward.size, len(tables.reward))
    moves = sparse.csr_array((tables.probability, (tables.row, tables.next_state)), shape)
    moves.eliminate_zeros()
    return moves


def _transition_fields(moves: sparse.csr_array, with_zeros: bool) -> dict[str, Any]:
    num_rows, num_states = moves.shape
    if with_zeros:
        counts = np.full(num_rows, num_states)
        next_state = np.tile(np.arange(num_states), num_rows)
        probability = moves.toarray().ravel()
    else:
        counts, next_state, probability = np.diff(moves.indptr), moves.indices, moves.data
    size = bucket(len(probability))
    return {
        "row_start": np.concatenate([[0], np.cumsum(counts)]).astype(np.int32),
        "row": pad(np.repeat(np.arange(num_rows, dtype=np.int32), counts), size, num_rows - 1),
        "next_state": pad(next_state.astype(np.int32), size),
        "probability": pad(probability, size),
        "width": min(bucket(counts.max()), num_states),
    }


def _observation_fields(emissions: sparse.csr_array, num_actions: int) -> dict[str, Any]:
    counts = np.diff(emissions.indptr)
    num_rows, num_observations = emissions.shape
    width, shape = int(counts.max()), (num_actions, num_rows // num_actions, -1)
    if (size := 16 * num_rows * width) > safe_memory():
        raise ModelError(
            f"the observation table needs {format_bytes(size)}, since one row has {width} "
            "entries; define this model with `functional`"
        )
    if num_observations <= _DENSE_OBSERVATIONS or 2 * width > num_observations:
        likelihood = emissions.toarray(out=aligned_zeros(emissions.shape))
        return {"observation": None, "likelihood": likelihood.reshape(shape)}
    column, row = ranges(np.zeros_like(counts), counts)
    observation = np.full((num_rows, width), NO_OBSERVATION, np.int32)
    likelihood = aligned_zeros((num_rows, width))
    observation[row, column] = emissions.indices
    likelihood[row, column] = emissions.data
    return {"observation": observation.reshape(shape), "likelihood": likelihood.reshape(shape)}


def _unlisted(tables: Tables, num_observations: int) -> Tables:
    """The tables with a column for every observation."""
    if tables.observation is None:
        return tables
    listed = np.nonzero(np.asarray(tables.observation) >= 0)
    likelihood = np.zeros((*tables.likelihood.shape[:2], num_observations))
    likelihood[*listed[:2], tables.observation[listed]] = tables.likelihood[listed]
    return dataclasses.replace(tables, observation=None, likelihood=likelihood)


def successors(tables: Tables, state: jax.Array, action: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`[width]` next states and probabilities."""
    row = state * tables.reward.shape[1] + action
    row_start = jnp.asarray(tables.row_start)
    entry = row_start[row] + jnp.arange(tables.width)
    inside = entry < row_start[row + 1]
    entry = jnp.where(inside, entry, row_start[row])
    probability = jnp.where(inside, jnp.asarray(tables.probability)[entry], 0.0)
    return jnp.asarray(tables.next_state)[entry], probability


def reward(tables: Tables, state: jax.Array, action: jax.Array) -> jax.Array:
    """The expected reward."""
    return jnp.asarray(tables.reward)[state, action]


def likely_observations(tables: Tables, action: jax.Array, next_state: jax.Array) -> jax.Array:
    """`[M]` ids, padded with -1."""
    if tables.observation is None:
        return jnp.arange(tables.likelihood.shape[2])
    return jnp.asarray(tables.observation)[action, next_state]


def observation_probability(
    tables: Tables, action: jax.Array, next_state: jax.Array, observation: jax.Array
) -> jax.Array:
    """The observation's probability."""
    likelihood = jnp.asarray(tables.likelihood)
    if tables.observation is None:
        return likelihood[action, next_state, observation]
    listed = likely_observations(tables, action, next_state)
    return jnp.sum(jnp.where(listed == observation, likelihood[action, next_state], 0.0))
