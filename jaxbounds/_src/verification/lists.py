"""Look-ups by id for the checker. Nothing here does arithmetic on a value or a probability."""

import numpy as np

from jaxbounds._src.base.arrays import ranges

MISSING = -1
_TABLE_FACTOR = 16
"""A table of all possible keys beats a sort unless it is this many times as long as the work."""
_PIECE = 2**19


class Lists:
    """For each of `size` owners, its entries: the rows of some columns that name it as `owner`."""

    def __init__(self, size: int, owner: np.ndarray, *columns: np.ndarray) -> None:
        order = np.argsort(owner, kind="stable")
        self.counts = np.bincount(owner, minlength=size)
        self.first = self.counts.cumsum() - self.counts
        self.longest = int(self.counts.max(initial=0))
        self.owner, self.columns = owner[order].astype(int), [x[order] for x in columns]

    def of(self, owners: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each entry of the given owners: its owner's place among them, and its columns."""
        entry, place = ranges(self.first[owners], self.counts[owners])
        return place, *(column[entry] for column in self.columns)


def distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different keys in order, and each key's place among them. None is negative."""
    if (size := keys.max(initial=0) + 1) > _TABLE_FACTOR * len(keys):
        return np.unique(keys, return_inverse=True)
    present, place = np.zeros(size, bool), np.empty(size, int)
    present[keys] = True
    found = np.flatnonzero(present)
    place[found] = np.arange(len(found))
    return found, place[keys]


def find(keys: np.ndarray, wanted: np.ndarray, answers: np.ndarray | None = None) -> np.ndarray:
    """The answer of a key that equals each wanted one, by default its place; or `MISSING`."""
    answers = np.append(np.arange(len(keys)) if answers is None else answers, MISSING)
    size = max(keys.max(initial=0), wanted.max(initial=0)) + 1
    if size <= _TABLE_FACTOR * len(wanted):
        table = np.full(size, MISSING)
        table[keys] = answers[:-1]
        return table[wanted]
    order = np.append(np.argsort(keys, kind="stable"), len(keys))
    keys = np.append(keys, size)[order]
    place = np.searchsorted(keys, wanted)
    return np.where(keys[place] == wanted, answers[order][place], MISSING)


def pieces(items: np.ndarray, work: np.ndarray) -> list[np.ndarray]:
    """Cuts items into runs, each with a bounded sum of the `work` that its items take."""
    cuts = np.flatnonzero(np.diff(np.cumsum(work, dtype=float) // _PIECE)) + 1
    return np.split(items, cuts) if len(items) else []
