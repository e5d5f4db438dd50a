"""Kernels over beliefs that are dense on a frame, a list of `W` states.

Each is written for one instance and mapped over a chunk. float32 only proposes; what enters a
bound is worked out again in float64.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbounds._src.base.arrays import Array
from jaxbounds._src.kernels.backup import backup, decide

TRACE_WEIGHT = 1e-100
"""Added to every predicted weight, so that an impossible branch still picks a sensible policy."""


class Step(NamedTuple):
    """`[..., E]` transitions from positions in one frame to positions in the next."""

    source: Array
    target: Array
    probability: Array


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


@jax.jit
def back_up_vectors(
    discount: jax.Array, base: jax.Array, step: Step, likelihood: jax.Array, vectors: jax.Array
) -> jax.Array:
    """`[N, W]` values of acting, then following the `[N, Z, W]` policy of each observation."""

    def expected(step: Step, likelihood: jax.Array, vectors: jax.Array) -> jax.Array:
        after = jnp.sum(likelihood * vectors, axis=0)
        return jnp.zeros_like(after).at[step.source].add(step.probability * after[step.target])

    return backup(base, jax.vmap(expected)(step, likelihood, vectors)[..., None], discount)


@jax.jit
def survey(
    tails: jax.Array, beliefs: jax.Array, gains: jax.Array, vectors: jax.Array, weights: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Values edges by the tails, and proposes a node and a policy for each.

    Args:
        tails: `[W, C]` tail columns, the `A` upper action values first.
        beliefs: `[B, W]` float32 beliefs of the nodes on offer.
        gains: `[A, B]` float32, how far each one's action values lie below its tails.
        vectors: `[B, W]` float32 values of the policies on offer.
        weights: `[N, W]` what enters each edge.

    Returns:
        `[N, C]` tail values, and the `[N]` best belief and `[N]` best vector.
    """
    values = jnp.matmul(weights, tails, precision="highest")
    mass = jnp.maximum(jnp.sum(weights, axis=1, keepdims=True), 1e-290)
    shares = (weights / mass).astype(jnp.float32)
    inverse = 1 / jnp.maximum(shares, 1e-30)
    scale = 1 / jnp.maximum(jnp.max(inverse[:, None] * beliefs[None], axis=2), 1)
    upper = (values[:, : len(gains)] / mass).astype(jnp.float32)
    linked = jnp.max(upper.T[:, :, None] - scale * gains[:, None], axis=0)
    return values, _first_largest(-linked), _first_largest(shares @ vectors.T)


@jax.jit
@jax.vmap
def settle(
    weights: jax.Array, belief: jax.Array, vectors: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The `[N]` largest multiples of beliefs that weights hold, and `[N, V]` vectors' values."""
    kept = belief > 0
    scale = jnp.min(jnp.where(kept, weights / jnp.where(kept, belief, 1), 1))
    return scale, jnp.sum(vectors * weights, axis=1)


@jax.jit
def back_up_links(
    discount: jax.Array,
    sweeps: jax.Array,
    upper: jax.Array,
    tail: jax.Array,
    base: jax.Array,
    links: Links,
) -> jax.Array:
    """Lowers `[N, A]` upper bounds by repeated backups. Every iterate is valid.

    The linked mass and the rest share a history, and so take the same next action: an edge is
    worth its tail, less what the linked node has gained on its own `tail`, at the best action.
    """

    def sweep(state: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
        upper, _, count = state
        edge = decide(links.tail - links.scale[:, None] * (tail - upper)[links.node])
        children = jax.ops.segment_sum(edge, links.pair, upper.size).reshape(*upper.shape, 1)
        lowered = jnp.minimum(upper, backup(base, children, discount))
        return lowered, jnp.any(lowered < upper), count + 1

    start = (upper, jnp.array(True), jnp.zeros_like(sweeps))
    return jax.lax.while_loop(lambda s: s[1] & (s[2] < sweeps), sweep, start)[0]


def _first_largest(scores: jax.Array) -> jax.Array:
    """`argmax` along rows, as two plain reductions, which run several times faster on a CPU."""
    size = scores.shape[1]
    best = scores >= jnp.max(scores, axis=1, keepdims=True)
    return jnp.min(jnp.where(best, jnp.arange(size, dtype=jnp.int32), size - 1), axis=1)
