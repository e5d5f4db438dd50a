"""Kernels over beliefs that are dense on a frame, a list of `W` states.

Each works on a chunk of fixed size, in float64.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds._src.base.arrays import Array
from jaxbounds._src.kernels.backup import backup, decide

TRACE_WEIGHT = 1e-100
"""Added to every predicted weight, so that an impossible branch still picks a sensible policy."""
_IN_BOUNDS = "promise_in_bounds"


class Step(NamedTuple):
    """`[..., E]` transitions from positions in one frame to positions in the next."""

    source: Array
    target: Array
    probability: Array


class Legs(NamedTuple):
    """`[L]` steps, each followed by a policy for each of `Z` observations.

    Attributes:
        node: whose action the leg is part of.
        step: `[L, E]` its transitions.
        likelihood: `[L, Z, W]` each observation's probability in each next state.
        vector: `[L, Z]` the policy that follows it.
    """

    node: Array
    step: Step
    likelihood: Array
    vector: Array


class Links(NamedTuple):
    """`[E]` edges, each of which sends `scale` times a node's belief through that node.

    Attributes:
        pair: the `node * A + action` that the edge leaves.
        tail: `[E, A]` the upper tail of the edge's whole weights, for each next action.
        node: the node it is linked to.
        scale: how much of that node's belief the weights hold.
    """

    pair: Array
    tail: Array
    node: Array
    scale: Array


def propagate(beliefs: Array, step: Step) -> Array:
    """Pushes `[N, W]` beliefs through their steps, to `[N, W]` weights before the observation.

    It runs on NumPy arrays too, which is faster than a kernel call for a small batch.
    """
    first = np.arange(0, beliefs.size, beliefs.shape[1])[:, None]
    moved = (step.probability * beliefs.ravel()[first + step.source]).ravel()
    target = (first + step.target).ravel()
    if isinstance(beliefs, np.ndarray):
        arrived: Array = np.bincount(target, moved, beliefs.size)
    else:
        arrived = jax.ops.segment_sum(moved, target, beliefs.size, mode=_IN_BOUNDS)
    return arrived.reshape(beliefs.shape) + TRACE_WEIGHT


propagate_chunk = jax.jit(propagate)


@functools.partial(jax.jit, static_argnames="most_sweeps")
def back_up_vectors(
    discount: jax.Array,
    sweeps: jax.Array,
    least: jax.Array,
    vectors: jax.Array,
    beliefs: jax.Array,
    values: jax.Array,
    base: jax.Array,
    legs: Legs,
    most_sweeps: int,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Replaces each of the first `N` vectors by its backup, wherever that is better at home.

    Args:
        discount: γ.
        sweeps: how often to do so, up to `most_sweeps`.
        least: the sweeps end early once none gains this much.
        vectors: `[V, W]` the values of policies.
        beliefs: `[N, W]` the homes of the first `N`.
        values: `[N]` their values there.
        base: `[N, W]` the reward of each one's action, with the tail of the states it drops.
        legs: what follows those actions.
        most_sweeps: sizes the record.

    Returns:
        The `[N, W]` vectors, their `[N]` values, and `[most_sweeps, N]` which sweeps were kept.
    """

    def sweep(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        index, _, vectors, values, kept = state
        after = _sum_slots(legs.likelihood * vectors.at[legs.vector].get(mode=_IN_BOUNDS))
        arrived = jnp.take_along_axis(after, legs.step.target, axis=1, mode=_IN_BOUNDS)
        where = legs.node[:, None] * base.shape[1] + legs.step.source
        later = jnp.zeros(base.size).at[where].add(legs.step.probability * arrived, mode=_IN_BOUNDS)
        new = backup(base, later.reshape(*base.shape, 1), discount)
        value = jnp.sum(new * beliefs, axis=1)
        better = value > values
        vectors = vectors.at[: len(new)].set(jnp.where(better[:, None], new, vectors[: len(new)]))
        gained = jnp.any(value > values + least)
        return index + 1, gained, vectors, jnp.maximum(value, values), kept.at[index].set(better)

    kept = jnp.zeros((most_sweeps, len(values)), bool)
    start: tuple[jax.Array, ...] = (jnp.zeros_like(sweeps), jnp.array(True), vectors, values, kept)
    *_, vectors, values, kept = jax.lax.while_loop(lambda s: s[1] & (s[0] < sweeps), sweep, start)
    return vectors[: len(values)], values, kept


def _sum_slots(terms: Array) -> Array:
    """Sums `[L, Z, W]` over `Z`. A short sum is faster written out."""
    slots = terms.shape[1]
    return terms.sum(axis=1) if slots > 4 else functools.reduce(jnp.add, jnp.unstack(terms, axis=1))


@jax.jit
def look_two_steps(
    discount: jax.Array, base: jax.Array, branches: jax.Array, weights: jax.Array
) -> jax.Array:
    """`[N, A]` action values of `[N, W]` weights with two decisions left, with no node between.

    Args:
        discount: γ.
        base: `[W, A]` the first rewards.
        branches: `[W, A, A, Z]` each state's part in the reward of a second action (axis 1) that
            follows a first action and an observation.
        weights: `[N, W]`.
    """
    second = jnp.matmul(weights, branches.reshape(len(base), -1), precision="highest")
    second = jnp.moveaxis(second.reshape(-1, *branches.shape[1:]), 1, -1)
    return backup(jnp.matmul(weights, base, precision="highest"), decide(second), discount)


@jax.jit
def back_up_links(
    discount: jax.Array,
    sweeps: jax.Array,
    least: jax.Array,
    upper: jax.Array,
    tail: jax.Array,
    base: jax.Array,
    links: Links,
) -> jax.Array:
    """Lowers `[N, A]` upper bounds by up to `sweeps` backups, until none gains `least`.

    Every iterate is valid. The linked mass and the rest share a history, and so take the same
    next action: an edge is worth its tail, less what the linked node has gained on its own
    `tail`, at the best action.
    """

    def sweep(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        upper, _, count = state
        gain = (tail - upper).at[links.node].get(mode=_IN_BOUNDS)
        edge = decide(links.tail - links.scale[:, None] * gain)
        children = jnp.zeros(upper.size).at[links.pair].add(edge, mode=_IN_BOUNDS)
        lowered = jnp.minimum(upper, backup(base, children.reshape(*upper.shape, 1), discount))
        return lowered, jnp.any(lowered < upper - least), count + 1

    start: tuple[jax.Array, ...] = (upper, jnp.array(True), jnp.zeros_like(sweeps))
    return jax.lax.while_loop(lambda s: s[1] & (s[2] < sweeps), sweep, start)[0]
