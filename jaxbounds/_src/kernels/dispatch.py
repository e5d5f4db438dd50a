"""Runs a kernel in NumPy until it has done enough work to pay for compiling it."""

import collections
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxbounds._src.base.arrays import pad

_WORTH_COMPILING = 2**23
"""The entries that one shape of one kernel reads in NumPy in about the time of a compilation."""
_COMPILER_BYTES = 2**27
_CHUNK_ENTRIES = 2**18
"""About what the processor's cache holds."""


@functools.cache
def compiled(kernel: Callable[..., Any], **static: Hashable) -> Any:
    """The kernel under `jit`."""
    return jax.jit(functools.partial(kernel, **static))


class Dispatcher:
    """Counts the work of one run, so the same run makes the same choices and the same roundings."""

    def __init__(self, memory: float) -> None:
        """Nothing is compiled where the compiler would take much of the run's `memory`."""
        self._enough = _WORTH_COMPILING if memory > 4 * _COMPILER_BYTES else np.inf
        self._work: dict[Hashable, float] = collections.defaultdict(float)

    def map(
        self,
        kernel: Callable[..., Any],
        shared: tuple[np.ndarray, ...],
        rows: tuple[np.ndarray, ...],
        entries: float,
        **static: Hashable,
    ) -> np.ndarray:
        """`kernel(*shared, *rows, **static)`, for a kernel that treats its rows independently.

        Args:
            kernel: written over an array namespace. It must accept rows of zeros.
            shared: what every row reads.
            rows: arrays that share their first axis.
            entries: about how many numbers the kernel goes through for each row.
            static: its keyword arguments.
        """
        count, size = len(rows[0]), 2 ** int(np.clip(np.log2(_CHUNK_ENTRIES / entries), 3, 9))
        key = (kernel, *(x.shape for x in shared), *(x.shape[1:] for x in rows), *static.values())
        results = []
        for start in range(0, count, size):
            chunk = [x[start : start + size] for x in rows]
            if 4 * len(chunk[0]) >= size:  # A smaller one would be mostly padding.
                self._work[key] += len(chunk[0]) * entries
                if self._work[key] > self._enough:
                    chunk = [pad(x, size) for x in chunk]
                    results.append(compiled(kernel, **static)(*shared, *chunk))
                    continue
            with np.errstate(all="ignore"):
                results.append(kernel(*shared, *chunk, **static))
        return np.concatenate([np.asarray(result) for result in results])[:count]
