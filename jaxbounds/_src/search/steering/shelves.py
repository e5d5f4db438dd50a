"""The nodes and the vectors that are on offer to an edge: those that the root depends on most."""

from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

import numpy as np

from jaxbounds._src.base.arrays import ranges
from jaxbounds._src.kernels.ranking import best_vector
from jaxbounds._src.search.proof.graph import NONE, Graph
from jaxbounds._src.search.steering import tuning
from jaxbounds._src.search.storage import groups, rank_within

_T = TypeVar("_T")


class Shelves(Generic[_T]):
    """A shelf for each key, with the rows of most credit, as they stood when it was first asked.

    Args:
        rows: `[N]` what may be offered.
        keys: `[N]` the shelf that each belongs on.
        credit: `[N]`.
        size: the most rows on a shelf.
        fewest: a shelf with fewer is not worth asking.
        prepare: turns a shelf's rows into what a kernel reads.
    """

    def __init__(
        self,
        rows: np.ndarray,
        keys: np.ndarray,
        credit: np.ndarray,
        size: int,
        fewest: int,
        prepare: Callable[[np.ndarray], _T],
    ) -> None:
        kept = np.flatnonzero(rank_within(keys, credit) < size)
        kept = kept[np.argsort(keys[kept], kind="stable")]
        self.rows, self._keys, self._fewest = rows[kept], keys[kept], fewest
        self._prepare = prepare
        self._offers: dict[int, _T] = {}

    def find(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each key's shelf begins in `rows`, and how many it holds that are worth asking."""
        first = self._keys.searchsorted(keys)
        counts = self._keys.searchsorted(keys, "right") - first
        return first, counts * (counts >= self._fewest)

    def offers(
        self, first: np.ndarray, counts: np.ndarray, part: np.ndarray | int = 0
    ) -> Iterator[tuple[np.ndarray, _T]]:
        """The indices of equal shelves, and of equal parts among them, with what those hold."""
        asking = np.flatnonzero(counts)
        for group in groups((first + part * len(self._keys))[asking]) if asking.size else ():
            index = asking[group]
            if (start := int(first[index[0]])) not in self._offers:
                self._offers[start] = self._prepare(self.rows[start : start + counts[index[0]]])
            yield index, self._offers[start]


def shelf_size(most: int, width: int) -> int:
    """How many rows a shelf of a frame so wide may hold: a power of two."""
    return min(most, 2 ** max(int(np.log2(2**18 / width)), 6))


class VectorShelves(Shelves[tuple[np.ndarray, np.ndarray]]):
    """Shelves of some rows of `[V, W]` values, for each frame and layer."""

    def __init__(
        self,
        graph: Graph,
        rows: np.ndarray,
        keys: np.ndarray,
        credit: np.ndarray,
        values: np.ndarray,
        most: int = 0,
    ) -> None:
        self._values, size = values, most or shelf_size(tuning.VECTOR_SHELF, graph.width)
        super().__init__(rows, keys, credit, size, 1 if graph.frames.shared else 2, self._stack)

    def _stack(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = self._values[ids]
        # What the vectors have in common would use up float32's digits.
        table -= table.max(axis=0)
        return ids, to_float32(table / (1e-300 - table.min()))

    def best(self, keys: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The row on each key's shelf that is worth most under the `[E, W]` weights, or `NONE`."""
        best, (first, counts) = np.full(len(keys), NONE), self.find(keys)
        # Where a shelf has little to do, one matrix product for each would cost more than it saves.
        light = np.bincount(first)[first] * counts * weights.shape[1] <= 2**13
        if (rows := np.flatnonzero(light & (counts > 0))).size:
            entry, owner = ranges(first[rows], counts[rows])
            ids, starts = self.rows[entry], counts[rows].cumsum() - counts[rows]
            worth = np.einsum("nw,nw->n", self._values.take(ids, 0), weights.take(rows[owner], 0))
            wins = worth == np.maximum.reduceat(worth, starts)[owner]
            best[rows[owner[wins]][::-1]] = ids[wins][::-1]
        for index, (ids, table) in self.offers(first, counts * ~light):
            best[index] = ids[best_vector(table, to_shares(weights[index]))]
        return best


def to_shares(weights: np.ndarray) -> np.ndarray:
    """`[E, W]` weights, normalised and in float32."""
    scale = 1 / (weights @ np.ones((weights.shape[1], 1)) + 1e-300)
    return to_float32(weights * scale)


def to_float32(values: np.ndarray) -> np.ndarray:
    """A mere trace becomes 0, and not a subnormal number that would slow every product."""
    rounded = (values + 1e-10).astype(np.float32)
    rounded -= np.float32(1e-10)
    return rounded
