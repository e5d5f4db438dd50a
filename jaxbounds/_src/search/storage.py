"""Growing tables on the host, and their way to the device in chunks of a fixed size."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbounds._src.base.arrays import pad


class Table:
    """Parallel arrays that grow together. Rows from `size` on hold nothing yet."""

    def __init__(self, **columns: tuple[Any, ...]) -> None:
        """Each column is given as its dtype followed by the shape of one row."""
        self.size = 0
        self._names = tuple(columns)
        self._capacity = 0
        for name, (dtype, *shape) in columns.items():
            setattr(self, name, np.zeros((0, *shape), dtype))

    def append(self, count: int, **values: Any) -> np.ndarray:
        """Adds rows, zero in the columns not given, and returns their ids."""
        start, stop = self.size, self.size + count
        if stop > self._capacity:
            # Untouched pages cost nothing, so large steps only make the copies rare.
            self._capacity = max(4 * stop, 256)
            for name in self._names:
                old = getattr(self, name)
                new = np.zeros((self._capacity, *old.shape[1:]), old.dtype)
                new[:start] = old[:start]
                setattr(self, name, new)
        for name, value in values.items():
            getattr(self, name)[start:stop] = value
        self.size = stop
        return np.arange(start, stop)

    @property
    def nbytes(self) -> int:
        """The memory of the rows in use."""
        return self.size * sum(getattr(self, name).strides[0] for name in self._names)


def rows_per_chunk(row_size: int, elements: int = 2**16, most: int = 256) -> int:
    """A power of two that makes a chunk large enough to hide the cost of a call."""
    return min(1 << max((elements // row_size).bit_length() - 1, 0), most)


def start_chunks(
    kernel: Callable[..., Any],
    size: int,
    shared: tuple,
    *rows: Any,
    on_host: Callable[..., Any] | None = None,
) -> list[Any]:
    """Starts `kernel(*shared, *chunk)` on each chunk of `size` rows, without waiting.

    The rows left over are padded to a chunk, or handed to `on_host` while the kernel works.
    """
    leaves, structure = jax.tree.flatten(rows)
    results = []
    for start in range(0, len(leaves[0]), size):
        chunk = [leaf[start : start + size] for leaf in leaves]
        if on_host and len(chunk[0]) < size:
            results.append(on_host(*shared, *jax.tree.unflatten(structure, chunk)))
        else:
            padded = [pad(leaf, size) for leaf in chunk]
            results.append(kernel(*shared, *jax.tree.unflatten(structure, padded)))
    return results


def join_chunks(results: list[Any]) -> np.ndarray:
    """Waits for the results of `start_chunks`, and returns them as one array."""
    return np.concatenate(results) if len(results) > 1 else np.asarray(results[0])


def row_max(values: np.ndarray) -> np.ndarray:
    """`values.max(axis=1)`, several times faster for many short rows."""
    return np.ascontiguousarray(values.T).max(axis=0)


def runs(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of equal keys starts, and the run that each key is in."""
    first = np.empty(len(keys), bool)
    first[:1], first[1:] = True, keys[1:] != keys[:-1]
    return first.nonzero()[0], first.cumsum() - 1


def rank_within(owner: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each element's place among those of its owner, heaviest first."""
    order = np.lexsort((-weight, owner))
    starts, run = runs(owner[order])
    rank = np.empty(len(order), int)
    rank[order] = np.arange(len(order)) - starts[run]
    return rank
