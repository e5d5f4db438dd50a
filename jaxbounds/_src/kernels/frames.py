"""Kernels over beliefs that are dense on a frame, a list of `W` states.

Each is written for one instance and mapped over a chunk. float32 only proposes; what enters a
bound is worked out again in float64.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxbounds._src.base.tune import P

from jaxbounds._src.base.arrays import Array
from jaxbounds._src.kernels.backup import backup, decide

TRACE_WEIGHT = 1e-100
"""Added to every predicted weight, so that an impossible branch still picks a sensible policy."""
_IN_BOUNDS = "promise_in_bounds"
_NARROW = P.narrow
_FLOOR = 3e-7
_SHIFT = 1e34
"""With these, the ninth power of a belief and the inverse eighth of a weight both fit float32."""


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


@jax.jit
@jax.vmap
def propagate(belief: jax.Array, step: Step) -> jax.Array:
    """Pushes `[N, W]` beliefs through their steps, to `[N, W]` weights before the observation."""
    moved = step.probability * belief[step.source]
    return jnp.full_like(belief, TRACE_WEIGHT).at[step.target].add(moved)


@functools.partial(jax.jit, static_argnames="most_sweeps")
def back_up_vectors(
    discount: jax.Array,
    sweeps: jax.Array,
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
        vectors: `[V, W]` the values of policies.
        beliefs: `[N, W]` the homes of the first `N`.
        values: `[N]` their values there.
        base: `[N, W]` the reward of each one's action, with the tail of the states it drops.
        legs: what follows those actions.
        most_sweeps: sizes the record.

    Returns:
        The `[N, W]` vectors, their `[N]` values, and `[most_sweeps, N]` which sweeps were kept.
    """

    def sweep(index: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        vectors, values, kept = state
        after = _sum_slots(legs.likelihood * vectors.at[legs.vector].get(mode=_IN_BOUNDS))
        after = jax.lax.optimization_barrier(after)  # Or each transition would sum it afresh.
        arrived = jnp.take_along_axis(after, legs.step.target, axis=1, mode=_IN_BOUNDS)
        where = legs.node[:, None] * base.shape[1] + legs.step.source
        later = jnp.zeros(base.size).at[where].add(legs.step.probability * arrived, mode=_IN_BOUNDS)
        new = backup(base, later.reshape(*base.shape, 1), discount)
        value = jnp.sum(new * beliefs, axis=1)
        better = value > values
        vectors = vectors.at[: len(new)].set(jnp.where(better[:, None], new, vectors[: len(new)]))
        return vectors, jnp.maximum(value, values), kept.at[index].set(better)

    start = (vectors, values, jnp.zeros((most_sweeps, len(values)), bool))
    vectors, values, kept = jax.lax.fori_loop(0, sweeps, sweep, start)
    return vectors[: len(values)], values, kept


def _sum_slots(terms: jax.Array) -> jax.Array:
    """Sums `[L, Z, W]` over `Z`. A short sum is faster written out."""
    slots = terms.shape[1]
    return terms.sum(axis=1) if slots > 4 else functools.reduce(jnp.add, jnp.unstack(terms, axis=1))


def anchor_rows(beliefs: np.ndarray) -> np.ndarray:
    """`[B, W]` beliefs in the form that `survey` reads, to be stored in float32."""
    if beliefs.shape[1] <= _NARROW:
        return beliefs
    floored = np.maximum(beliefs, _FLOOR) * (beliefs > 0)
    cube = floored * floored * floored * _SHIFT ** (1 / 3)
    return cube * cube * cube


def _guess_scales(shares: jax.Array, anchors: jax.Array) -> jax.Array:
    """`[N, B]` about `min m / b`, for `[N, W]` normalised weights `m` and `anchor_rows` of `b`.

    Over a wide frame the largest `b / m` is estimated by its eighth-power mean under `b`. That
    is exact for equal beliefs, ranks the others well, and is one matrix product.
    """
    if shares.shape[1] <= _NARROW:
        inverse = 1 / jnp.maximum(shares, 1e-30)
        return 1 / jnp.maximum(decide(inverse[:, None] * anchors[None]), 1)
    floored = jnp.where(shares > 1e-30, jnp.maximum(shares, _FLOOR), _FLOOR / 100)
    mean = (_SHIFT**-0.125 / floored) ** 8 @ anchors.T
    return jax.lax.rsqrt(jax.lax.rsqrt(jax.lax.rsqrt(jnp.clip(mean, 1, 1e30))))


@jax.jit
def survey(
    tails: jax.Array, anchors: jax.Array, gains: jax.Array, vectors: jax.Array, weights: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Values edges by the tails, and scores the nodes and policies on offer to them.

    Args:
        tails: `[W, C]` tail columns, the `A` upper action values first.
        anchors: `[B, W]` float32 `anchor_rows` of the nodes on offer.
        gains: `[A, B]` float32, how far each one's action values lie below its tails.
        vectors: `[B, W]` float32 values of the policies on offer.
        weights: `[N, W]` what enters each edge.

    Returns:
        `[N, C]` tail values, and float32 guesses at the `[N, B]` upper bound through each node
        and the `[N, B]` value of each policy.
    """
    values = jnp.matmul(weights, tails, precision="highest")
    inverse_mass = 1 / jnp.maximum(jnp.sum(weights, axis=1, keepdims=True), 1e-290)
    shares = (weights * inverse_mass).astype(jnp.float32)
    upper = (values[:, : len(gains)] * inverse_mass).astype(jnp.float32)
    scale = jax.lax.optimization_barrier(_guess_scales(shares, anchors))
    linked = [upper[:, a, None] - scale * gain for a, gain in enumerate(gains)]
    return values, functools.reduce(jnp.maximum, linked), shares @ vectors.T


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
    """Lowers `[N, A]` upper bounds by up to `sweeps` backups, until none gains `least`. Every iterate is valid.

    The linked mass and the rest share a history, and so take the same next action: an edge is
    worth its tail, less what the linked node has gained on its own `tail`, at the best action.
    """

    def sweep(state: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
        upper, _, count = state
        gain = (tail - upper).at[links.node].get(mode=_IN_BOUNDS)
        edge = decide(links.tail - links.scale[:, None] * gain)
        children = jnp.zeros(upper.size).at[links.pair].add(edge, mode=_IN_BOUNDS)
        lowered = jnp.minimum(upper, backup(base, children.reshape(*upper.shape, 1), discount))
        return lowered, jnp.any(lowered < upper - least), count + 1

    start = (upper, jnp.array(True), jnp.zeros_like(sweeps))
    return jax.lax.while_loop(lambda s: s[1] & (s[2] < sweeps), sweep, start)[0]
