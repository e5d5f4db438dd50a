"""What lets a kernel be written once, and run on NumPy arrays or under `jit`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds._src.base.arrays import Array

_T = TypeVar("_T")


def namespace(*arrays: Any) -> Any:
    """`numpy` if none of the arrays is JAX's, and otherwise `jax.numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def repeat(xp: Any, count: int, step: Callable[[Any, _T], tuple[_T, Any]], state: _T) -> _T:
    """Applies `step(turn, state)` up to `count` times, while its second result is true."""
    if xp is np:
        for turn in range(count):
            state, going = step(turn, state)
            if not going:
                break
        return state
    return jax.lax.while_loop(
        lambda loop: (loop[0] < count) & loop[2],
        lambda loop: (loop[0] + 1, *step(loop[0], loop[1])),
        (0, state, True),
    )[1]


def put(array: Array, index: Any, values: Any) -> Array:
    """The array with `values` at `index`. A NumPy array is changed in place."""
    if isinstance(array, np.ndarray):
        array[index] = values
        return array
    return array.at[index].set(values)


def sum_by(index: Array, values: Array, size: int) -> Any:
    """`[size]` sums of the `[E]` values that share an index."""
    if namespace(index, values) is np:
        return np.bincount(index, values, size)
    return jax.ops.segment_sum(values, index, size)
