"""The nodes and policies that a group offers to its edges: those the root depends on most."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxbounds._src.kernels.ranking import anchor_columns
from jaxbounds._src.search.graph import Graph
from jaxbounds._src.search.storage import rows_per_chunk

_SIZES = (32, 128, 256)
_MOST_ENTRIES = 2**20


class Offer(NamedTuple):
    """`[B]` nodes and `[B]` vectors, -1 where there is none, and `score`'s view of them."""

    nodes: np.ndarray
    vectors: np.ndarray
    anchors: np.ndarray
    gains: np.ndarray
    values: np.ndarray


class Shelf:
    """float32 copies of the best rows of a table, among those entered as members, as columns."""

    def __init__(
        self, width: int, convert: Callable[[np.ndarray], np.ndarray], empty: float
    ) -> None:
        self.members: list[int] = []
        self.ids = np.zeros(0, int)
        self.columns = np.zeros((width, 0), np.float32)
        self._convert, self._empty = convert, empty
        self._versions = np.zeros(0, int)

    def stock(
        self, size: int, rows: np.ndarray, credit: np.ndarray, version: np.ndarray | None
    ) -> None:
        """Holds the `size` members of most credit, copying only the rows that changed."""
        if size != len(self.ids):
            self.ids, self._versions = np.full((2, size), -1)
            self.columns = _aligned(len(self.columns), size, self._empty)
        self._choose(np.array(self.members, int), credit)
        current = 0 if version is None else version[self.ids]
        stale = np.flatnonzero((self._versions != current) & (self.ids >= 0))
        self.columns[:, stale] = self._convert(rows[self.ids[stale]]).T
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
        self._offers: dict[int, Offer | None] = {}
        self.nbytes = 0

    def enter_nodes(self, nodes: np.ndarray) -> None:
        """Offers these nodes for links."""
        self._enter(0, nodes, self._graph.nodes.group[nodes])

    def enter_vectors(self, vectors: np.ndarray) -> None:
        """Offers these policies."""
        self._enter(1, vectors, self._graph.vectors.group[vectors])

    def restock(self) -> None:
        """Lets the shelves take up what has changed. Until then each keeps offering the same."""
        self._offers.clear()

    def offer(self, group: int) -> Offer | None:
        """What the group has on its shelves, if anything."""
        if group not in self._offers:
            shelves = self._shelves.get(group)
            # Where each step makes its own frame, a group's only node is known to its only edge.
            alone = 0 if self._graph.moves.frames.shared else 1
            worthwhile = shelves and max(len(shelf.members) for shelf in shelves) > alone
            self._offers[group] = self._stock(*shelves) if shelves and worthwhile else None
        return self._offers[group]

    def _stock(self, beliefs: Shelf, policies: Shelf) -> Offer:
        graph, vectors = self._graph, self._graph.vectors
        count = max(len(beliefs.members), len(policies.members))
        size = next((size for size in _SIZES if size >= count), _SIZES[-1])
        size = min(size, rows_per_chunk(graph.width, _MOST_ENTRIES))
        self.nbytes += 8 * graph.width * (size - len(beliefs.ids))
        beliefs.stock(size, graph.nodes.belief, graph.nodes.credit, None)
        policies.stock(size, vectors.values, vectors.credit, vectors.version)
        gains = np.ascontiguousarray(graph.gain(beliefs.ids).T * (beliefs.ids >= 0), np.float32)
        return Offer(beliefs.ids, policies.ids, beliefs.columns, gains, policies.columns)

    def _enter(self, kind: int, ids: np.ndarray, groups: np.ndarray) -> None:
        width = self._graph.width
        for member, group in zip(ids.tolist(), groups.tolist(), strict=True):
            if group not in self._shelves:
                self._shelves[group] = (
                    Shelf(width, anchor_columns, 0),
                    Shelf(width, np.asarray, -1e30),
                )
            self._shelves[group][kind].members.append(member)


def _aligned(rows: int, columns: int, fill: float) -> np.ndarray:
    """A float32 array on a 64-byte boundary, which a CPU kernel reads without copying."""
    spare = np.full(rows * columns + 16, fill, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + rows * columns].reshape(rows, columns)
