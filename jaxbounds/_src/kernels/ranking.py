"""Scores the nodes and policies on offer to an edge, in float32.

Scores only propose. What enters a bound is worked out again in float64.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds._src.base.arrays import Array

_NARROW = 16
"""Up to this width the exact ratio is as cheap as its estimate."""
_FLOOR = 3e-7
_SHIFT = 1e34
"""With these, the ninth power of a belief and the inverse eighth of a weight both fit float32."""


def anchor_columns(beliefs: np.ndarray) -> np.ndarray:
    """`[B, W]` beliefs in the form that `score` reads, to be stored in float32."""
    if beliefs.shape[1] <= _NARROW:
        return beliefs
    floored = np.maximum(beliefs, _FLOOR) * (beliefs > 0)
    cube = floored * floored * floored * _SHIFT ** (1 / 3)
    return cube * cube * cube


def score(
    anchors: Array, gains: Array, vectors: Array, shares: Array, tail: Array
) -> tuple[Array, Array]:
    """Guesses each edge's `[N, B]` upper bound through each node, and value under each policy.

    It runs on NumPy arrays too, which is faster than a kernel call for a handful of edges.

    Args:
        anchors: `[W, B]` the transposed `anchor_columns` of the nodes on offer.
        gains: `[A, B]` how far each one's action values lie below its tails.
        vectors: `[W, B]` the values of the policies on offer.
        shares: `[N, W]` the edges' normalised weights.
        tail: `[N, A]` their upper tails.
    """
    if isinstance(shares, np.ndarray):
        with np.errstate(all="ignore"):
            linked = tail.T[:, :, None] - _guess_scales(np, shares, anchors) * gains[:, None]
            return linked.max(axis=0), shares @ vectors
    scale = _guess_scales(jnp, shares, anchors)
    by_action = [tail[:, a, None] - scale * gains[a] for a in range(len(gains))]
    return functools.reduce(jnp.maximum, by_action), shares @ vectors


score_chunk = jax.jit(score)


def _guess_scales(xp: Any, shares: Array, anchors: Array) -> Array:
    """`[N, B]` about `min m / b`, the multiple of each belief `b` that each edge's `m` holds.

    Over a wide frame the largest `b / m` is estimated by its eighth-power mean under `b`. That
    is exact for equal beliefs, ranks the others well, and is one matrix product.
    """
    if len(anchors) <= _NARROW:
        inverse = 1 / xp.maximum(shares, 1e-30)
        ratios = [inverse[:, x, None] * anchors[x] for x in range(len(anchors))]
        return 1 / xp.maximum(functools.reduce(xp.maximum, ratios), 1)
    inverse = _SHIFT**-0.125 / xp.where(shares > 1e-30, xp.maximum(shares, _FLOOR), _FLOOR / 100)
    mean = xp.square(xp.square(xp.square(inverse))) @ anchors
    return 1 / xp.sqrt(xp.sqrt(xp.sqrt(xp.maximum(mean, 1))))
