"""The lower bound: each node's policy is valued from every state that it keeps.

A *vector* is such a value, less the worst policy's. So a state that is dropped holds 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbounds._src.base.arrays import Array
from jaxbounds._src.graphs.steps import Steps
from jaxbounds._src.kernels.backup import backup, decide
from jaxbounds._src.kernels.tails import TailValues

_SHELF = 64
"""How many of the children most in use an edge may choose from."""


class Earned(NamedTuple):
    """One backup of a sheet's policies.

    Attributes:
        vectors: `[N, W]`.
        values: `[N, A]` what each node's belief earns after each action.
        gains: `[B, R, M]` what each edge's weights earn above the worst policy.
    """

    vectors: jax.Array
    values: jax.Array
    gains: jax.Array


def back_up(
    steps: Steps,
    belief: jax.Array,
    predicted: jax.Array,
    vectors: jax.Array,
    tails: tuple[TailValues, TailValues],
    obeys: bool = False,
    shops: bool = False,
) -> Earned:
    """One more step. Each choice is made for the node's belief, and valued for all its states.

    Args:
        steps: along the sheet.
        belief: `[N, W]`.
        predicted: `[B, R, W]` where that goes.
        vectors: `[N, W]` of the children, with one step fewer left.
        tails: with one step fewer left, and with this many.
        obeys: whether to follow a child even where repeating one action seems to earn more.
        shops: whether an edge may leave its child for one of the children most in use.
    """
    (before, now), sheet = tails, steps.sheet
    child = _best_children(steps, predicted, vectors) if shops else sheet.child
    after, gains = _follow_edges(steps, predicted, vectors, child, before, obeys)
    table = jnp.hstack([now.lower_q, now.blind_q])
    base, blind = jnp.split(steps.weigh(belief, table), 2, axis=1)
    values = backup(base, steps.by_pair(gains)[..., None], steps.discount)
    branches = sheet.opened & (obeys | (values >= blind))
    action = jnp.argmax(jnp.where(branches, values, blind), axis=1)
    action = jnp.where(sheet.action >= 0, sheet.action, action)

    branching = jnp.take_along_axis(branches, action[:, None], axis=1)
    column = jnp.where(branching[:, 0], action, action + blind.shape[1])
    first = steps.on_frames(table - now.lower_v[:, None]).swapaxes(1, 2)[sheet.frame, column]
    later = (
        jnp.zeros(first.shape)
        .at[sheet.node]
        .add(steps.pull(after) * steps.taken(action)[..., None])
    )
    earned = backup(first, later[..., None], steps.discount) * steps.kept_states
    return Earned(jnp.where(branching, earned, first), jnp.maximum(values, blind), gains)


def _best_children(steps: Steps, predicted: jax.Array, vectors: jax.Array) -> jax.Array:
    """`[B, R, M]` each edge's child, or one of those most in use if that earns more there."""
    sheet, size = steps.sheet, len(vectors)
    use = jnp.zeros(size, jnp.float32).at[sheet.child].add(1 / jnp.float32(1 + sheet.edge_rank))
    shelf = jax.lax.top_k(use.at[-1].set(0), min(_SHELF, size))[1]
    frame = jnp.full(size, -1).at[sheet.child].max(steps.target[:, None, None]).at[-1].set(-1)
    fits = (frame[shelf] == steps.target[:, None])[:, None]

    def of_slot(slot: tuple[jax.Array, jax.Array]) -> jax.Array:
        likelihood, child = slot
        weights = predicted * likelihood[:, None]
        offers = jnp.where(fits, weights @ vectors[shelf].T, -jnp.inf)
        better = offers.max(axis=-1) > jnp.sum(weights * vectors[child], axis=-1)
        return jnp.where(better, shelf[offers.argmax(axis=-1)], child)

    slots = steps.likelihood.swapaxes(0, 1), jnp.moveaxis(sheet.child, -1, 0)
    return jnp.moveaxis(jax.lax.map(of_slot, slots), 0, -1)


def _follow_edges(
    steps: Steps,
    predicted: jax.Array,
    vectors: jax.Array,
    child: Array,
    tails: TailValues,
    obeys: bool,
) -> tuple[jax.Array, jax.Array]:
    """The `[B, R, W]` vectors that await each row's next states, and each edge's `[B, R, M]` gain.

    A kept edge follows its child or repeats its own best action. All the others repeat one action.
    """
    blind, kept = tails.blind_q - tails.lower_v[:, None], steps.kept_edges
    offers = steps.see(predicted, blind)
    pooled = jnp.sum(offers * ~kept[..., None], axis=2, keepdims=True)
    action = jnp.argmax(jnp.where(kept[..., None], offers, pooled), axis=-1)
    offer = decide(offers, action)
    repeating = steps.on_frames(blind).swapaxes(1, 2)
    child = jnp.where(kept, child, -1)

    # A slot at a time, so that no array has a row of weights for every edge.
    def add_slot(after: jax.Array, slot: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        likelihood, child, action, offer = slot
        gain = jnp.sum(predicted * likelihood[:, None] * vectors[child], axis=-1)
        follows = (child >= 0) & (obeys | (gain >= offer))
        chosen = jnp.where(
            follows[..., None], vectors[child], repeating[steps.target[:, None], action]
        )
        return after + likelihood[:, None] * chosen, jnp.where(follows, gain, offer)

    slots = (jnp.moveaxis(table, -1, 0) for table in (child, action, offer))
    after, gains = jax.lax.scan(
        add_slot, jnp.zeros(predicted.shape), (steps.likelihood.swapaxes(0, 1), *slots)
    )
    return after, jnp.moveaxis(gains, 0, -1)
