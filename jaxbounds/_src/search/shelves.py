"""The nodes and policies that a group offers to its edges: those the root depends on most."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxbounds._src.base.tune import P
from jaxbounds._src.kernels.frames import anchor_rows
from jaxbounds._src.search.graph import Graph

_SIZES = (32, 128)


class Offer(NamedTuple):
    """`[B]` nodes and `[B]` vectors, -1 where there is none, and `survey`'s view of them."""

    nodes: np.ndarray
    vectors: np.ndarray
    anchors: np.ndarray
    gains: np.ndarray
    values: np.ndarray


class Shelf:
    """float32 copies of the best rows of a table, among those entered as members."""

    def __init__(self, width: int, convert: Callable[[np.ndarray], np.ndarray]) -> None:
        self._convert = convert
        self.members: list[int] = []
        self.ids = np.zeros(0, int)
        self.rows = np.zeros((0, width), np.float32)
        self._versions = np.zeros(0, int)
        self._stocked = (0, -1)

    def stock(
        self, size: int, turn: int, rows: np.ndarray, credit: np.ndarray, version: np.ndarray | None
    ) -> None:
        """Holds the `size` members of most credit, copying only the rows that changed."""
        if size != len(self.ids):
            self.ids, self._versions = np.full((2, size), -1)
            self.rows = _aligned_zeros(size, self.rows.shape[1])
        elif self._stocked == (len(self.members), turn) and version is None:
            return
        if self._stocked != (len(self.members), turn) or self.ids[0] < 0:
            self._choose(np.array(self.members, int), credit)
        self._stocked = (len(self.members), turn)
        current = 0 if version is None else version[self.ids]
        stale = np.flatnonzero((self._versions != current) & (self.ids >= 0))
        self.rows[stale] = self._convert(rows[self.ids[stale]])
        self._versions[:] = current

    def _choose(self, members: np.ndarray, credit: np.ndarray) -> None:
        size = len(self.ids)
        if len(members) <= size:
            ids = np.full(size, -1)
            ids[: len(members)] = members
            self._versions[ids != self.ids] = -1
            self.ids = ids
            return
        best = members[np.argpartition(-credit[members], size - 1)[:size]]
        leaving = ~np.isin(self.ids, best, kind="table")
        self.ids[leaving] = best[~np.isin(best, self.ids, kind="table")]
        self._versions[leaving] = -1


class Shelves:
    """A shelf of beliefs and a shelf of vectors for each group."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._shelves: dict[int, tuple[Shelf, Shelf]] = {}
        self.turn = 0
        self.nbytes = 0

    def enter_nodes(self, nodes: np.ndarray) -> None:
        """Offers these nodes for links."""
        self._enter(0, nodes, self._graph.nodes.group[nodes])

    def enter_vectors(self, vectors: np.ndarray) -> None:
        """Offers these policies."""
        self._enter(1, vectors, self._graph.vectors.group[vectors])

    def offer(self, group: int) -> Offer | None:
        """What the group has on its shelves, if anything."""
        graph = self._graph
        if group not in self._shelves:
            return None
        beliefs, vectors = self._shelves[group]
        count = max(len(beliefs.members), len(vectors.members))
        size = next((size for size in _SIZES if size >= count), P.shelf)
        self.nbytes += 8 * graph.width * (size - len(beliefs.ids))
        beliefs.stock(size, self.turn, graph.nodes.belief, graph.nodes.credit, None)
        table = graph.vectors
        vectors.stock(size, self.turn, table.values, table.credit, table.version)
        vectors.rows[vectors.ids < 0] = -1e30
        gains = np.ascontiguousarray(graph.gain(beliefs.ids).T * (beliefs.ids >= 0), np.float32)
        return Offer(beliefs.ids, vectors.ids, beliefs.rows, gains, vectors.rows)

    def _enter(self, kind: int, ids: np.ndarray, groups: np.ndarray) -> None:
        width = self._graph.width
        for member, group in zip(ids.tolist(), groups.tolist(), strict=True):
            if group not in self._shelves:
                self._shelves[group] = (Shelf(width, anchor_rows), Shelf(width, np.asarray))
            self._shelves[group][kind].members.append(member)


def _aligned_zeros(rows: int, width: int) -> np.ndarray:
    """float32 zeros on a 64-byte boundary, which a CPU kernel reads without copying."""
    spare = np.zeros(rows * width + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + rows * width].reshape(rows, width)
