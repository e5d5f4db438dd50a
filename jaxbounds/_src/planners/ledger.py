"""Algorithm A: a record of the distinct trajectories that a search visited, and their bounds.

These functions handle one tree. A search calls `visit` at each step, which only reads, and then
`record` once for the whole trajectory.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxbounds._src.kernels.backup import decide
from jaxbounds._src.models.model import Model
from jaxbounds._src.planners import sums
from jaxbounds._src.planners.sums import Charges
from jaxbounds._src.planners.trie import LOST, ROOT, Entry, Trie, find, id_after, insert, is_new


class Ledger(NamedTuple):
    """The bounds of a tree of up to `C` histories.

    Attributes:
        trajectories: numbers each history together with the states along it.
        sums: `[C, 2, 2, A]` by history.
        updates: how many trajectories have added mass.
    """

    trajectories: Trie
    sums: jax.Array
    updates: jax.Array


class Visit(NamedTuple):
    """One point of a trajectory; stacked along a first axis, a path of `H` points.

    Attributes:
        action: the action that led here; meaningless at the root.
        observation: likewise.
        state: the state here.
        history: the actions and observations so far.
        trajectory: those and the states. At the root its id is the state.
    """

    action: jax.Array
    observation: jax.Array
    state: jax.Array
    history: Entry
    trajectory: Entry


def largest_capacity(model: Model) -> int:
    """The most ids for which every key fits in 63 bits."""
    room, states = 2**63 - 1, model.num_states
    branches = model.num_actions * model.num_observations
    return min(math.isqrt(room // states), room // states**2, room // branches, LOST - 1)


def open_ledger(
    charges: Charges, steps_left: ArrayLike, belief: jax.Array, trajectories: Trie
) -> Ledger:
    """A ledger with no trajectory in it."""
    root = sums.root_sums(charges, steps_left, belief)
    table = jnp.zeros((len(trajectories.keys), *root.shape)).at[ROOT].set(root)
    return Ledger(trajectories, table, jnp.int64(0))


def visit(
    model: Model,
    histories: Trie,
    ledger: Ledger | None,
    depth: jax.Array,
    last: Visit,
    step: tuple[jax.Array, jax.Array, jax.Array],
) -> Visit:
    """Looks up where an (action, observation, next state) leads from `last`, to `depth`."""
    action, observation, state = (jnp.asarray(part, jnp.int64) for part in step)
    parent = last.history.id
    key = (parent * model.num_actions + action) * model.num_observations + observation
    history = _find_unless(parent == LOST, histories, depth, key, id_after(histories, parent))
    if ledger is None:
        return Visit(action, observation, state, history, last.trajectory)
    trie, parent = ledger.trajectories, last.trajectory.id
    key = (parent * len(histories.keys) + history.id) * model.num_states + state
    lost = (history.id == LOST) | (parent == LOST)
    next_id = id_after(trie, jnp.where(depth == 1, ROOT, parent))
    return Visit(action, observation, state, history, _find_unless(lost, trie, depth, key, next_id))


def walk(
    horizon: int,
    steps_left: ArrayLike,
    length: ArrayLike,
    state: jax.Array,
    advance: Callable[[jax.Array, Visit], Visit],
) -> Visit:
    """The path from `state` at the root through `length` calls of `advance(depth, last)`.

    It has `horizon + 1` points. Those past its end are `LOST`, and so is one with no step left,
    where there is nothing to learn.
    """
    zero, state = jnp.int64(0), jnp.asarray(state, jnp.int64)
    first = Visit(zero, zero, state, Entry(zero + ROOT, zero, zero), Entry(state, zero, zero))
    lost = Entry(zero + LOST, zero, zero)
    # One row a point makes a step one write, where a write a field would cost nine.
    layout = jax.tree.structure(first)

    def pack(point: Visit) -> jax.Array:
        return jnp.stack(jax.tree.leaves(point))

    def step(depth: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        last, rows = carry
        row = pack(advance(depth, layout.unflatten(last)))
        return row, jax.lax.dynamic_update_index_in_dim(rows, row, depth, 0)

    rows = jnp.tile(pack(Visit(zero, zero, zero, lost, lost)), (horizon + 1, 1))
    start = (pack(first), rows.at[0].set(pack(first)))
    path = layout.unflatten(jax.lax.fori_loop(1, length + 1, step, start)[1].T)
    depth = jnp.arange(horizon + 1)
    history = jnp.where(depth < steps_left, path.history.id, LOST)
    # The root holds its whole belief from the start, so no trajectory is recorded there.
    trajectory = jnp.where((depth > 0) & (depth < steps_left), path.trajectory.id, LOST)
    return path._replace(
        history=path.history._replace(id=history),
        trajectory=path.trajectory._replace(id=trajectory),
    )


def step_probability(
    model: Model, state: jax.Array, action: jax.Array, observation: jax.Array, next_state: jax.Array
) -> jax.Array:
    """`T(next_state | state, action) O(observation | action, next_state)`."""
    ids, probabilities = model.successors(state, action)
    moved = jnp.sum(jnp.where(ids == next_state, probabilities, 0.0))
    return moved * model.observation_probability(action, next_state, observation)


def record(
    model: Model,
    charges: Charges,
    steps_left: ArrayLike,
    belief: jax.Array,
    ledger: Ledger,
    path: Visit,
) -> Ledger:
    """Adds the mass of each part of a path that is new, and updates the bounds along it."""
    left = jnp.maximum(steps_left - jnp.arange(len(path.state)), 0)
    state, action, observation = (
        part.astype(jnp.int32) for part in (path.state, path.action, path.observation)
    )
    steps = jax.vmap(step_probability, (None, 0, 0, 0, 0))(
        model, state[:-1], action[1:], observation[1:], state[1:]
    )
    probability = jnp.cumprod(jnp.concatenate([belief[state[:1]], steps]))
    new = is_new(ledger.trajectories, path.trajectory.id)
    mass = jnp.where(new, probability, 0.0)
    before = ledger.sums.at[path.history.id].get(mode="fill", fill_value=0)
    after = before + mass[:, None, None, None] * sums.unit_sums(charges, left, state)
    counted = decide(sums.action_bounds(before)) + mass[:, None] * sums.unit_tail(
        charges, left, state
    )
    after = sums.back_up_path(counted, after, jnp.roll(action, -1), model.discount)
    return Ledger(
        insert(ledger.trajectories, path.trajectory),
        ledger.sums.at[path.history.id].set(after, mode="drop"),
        ledger.updates + jnp.any(new),
    )


def _find_unless(
    lost: jax.Array, trie: Trie, depth: jax.Array, key: jax.Array, next_id: jax.Array
) -> Entry:
    """A key made from a `LOST` id may have overflowed into another's, so it finds nothing."""
    entry = find(trie, depth, key, next_id)
    return entry._replace(id=jnp.where(lost, LOST, entry.id))
