"""Growing tables on the host, and the index arithmetic that reads them."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np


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

    def reshape(self, **shapes: tuple[int, ...]) -> None:
        """Gives columns a new shape of row, and fills them with zeros."""
        for name, shape in shapes.items():
            setattr(self, name, np.zeros((self._capacity, *shape), getattr(self, name).dtype))

    @property
    def nbytes(self) -> int:
        """The memory of the rows in use."""
        return self.size * sum(getattr(self, name).strides[0] for name in self._names)


def slices(count: int, size: float) -> Iterator[slice]:
    """Cuts `count` rows into pieces of at most `size`, and at least one, each."""
    step = max(int(size), 1)
    return (slice(start, start + step) for start in range(0, count, step))


def groups(keys: np.ndarray) -> list[np.ndarray]:
    """The indices of each set of equal keys."""
    order = np.argsort(keys, kind="stable")
    starts = [*runs(keys[order])[0].tolist(), len(keys)]
    return [order[start:stop] for start, stop in itertools.pairwise(starts)]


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


def reachable(successor: np.ndarray, start: np.ndarray, most: float = np.inf) -> np.ndarray:
    """In order, the rows of `[N, B]` successors below `start`, or about the `most` nearest.

    A successor of -1 is none.
    """
    seen = np.arange(len(successor) + 1) == len(successor)
    frontier = np.unique(start)
    while frontier.size and most > 0:
        seen[frontier], most = True, most - len(frontier)
        below = successor[frontier].ravel()
        frontier = np.unique(below[~seen[below]])
    return np.flatnonzero(seen[:-1])
