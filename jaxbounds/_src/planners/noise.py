"""Hashes, and random numbers addressed by a counter.

A search draws three numbers at every step of every simulation, and on a CPU `jax.random` would
cost more than the step. SplitMix64 is a few multiplications, and any of its numbers can be read
without the others, so a result depends on neither the batch nor the device that it ran in.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = ((30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB)))


def stream(seed: ArrayLike, index: ArrayLike) -> jax.Array:
    """The `index`th 64 bits of the stream `seed`. They can seed another stream."""
    bits = jnp.asarray(seed, jnp.uint64) + (jnp.asarray(index).astype(jnp.uint64) + 1) * _GOLDEN
    for shift, factor in _ROUNDS:
        bits = (bits ^ (bits >> shift)) * factor
    return bits ^ (bits >> 31)


def uniform(seed: ArrayLike, index: ArrayLike) -> jax.Array:
    """The `index`th number of the stream `seed`, uniform on [0, 1)."""
    return (stream(seed, index) >> 11).astype(jnp.int64) * 2.0**-53


def sample_states(cumulative: jax.Array, noise: ArrayLike) -> jax.Array:
    """The states that uniform `noise` selects from a belief's `[S]` running sum."""
    method = "compare_all" if len(cumulative) <= 32 else "scan"
    found = jnp.searchsorted(cumulative, noise * cumulative[-1], side="right", method=method)
    return jnp.minimum(found, len(cumulative) - 1)
