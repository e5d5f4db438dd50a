"""A table written as both formats write it: with wildcards, and later entries winning.

Entries are stored as they come, grouped by the axes that they fix. A wildcard is expanded only
where it leaves a probability above zero, and never for a reward.
"""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from jaxbounds._src.base.errors import ModelError
from jaxbounds._src.formats.limits import LOOKUPS, check_entries, check_limit

ANY = -1
"""In an index, every position on that axis."""


class Overlay:
    """An array of zeros under a pile of assignments, each of which remembers its line.

    An assignment's number is its place in the pile, so the largest that covers a cell wins.
    Number 0 is the zeros.
    """

    def __init__(self, what: str, shape: Sequence[int]) -> None:
        if math.prod(shape) >= 2**63:
            raise ModelError(f"{what} is past the limit of 2^63 cells, zeros included")
        self.what, self.shape = what, tuple(shape)
        self._strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        self._values, self._lines = array("d", [0.0]), array("q", [0])
        # For each tuple of fixed axes: the first cell that each assignment covers, and its number.
        self._groups: dict[tuple[int, ...], tuple[array[int], array[int]]] = defaultdict(
            lambda: (array("q"), array("q"))
        )
        self._settled: list[tuple[tuple[int, ...], np.ndarray, np.ndarray]] | None = None

    def set(self, index: Sequence[int], value: float, line: int) -> None:
        """Assigns one value to all the cells that `index` covers."""
        fixed, cell = self._split(index)
        cells, numbers = self._groups[fixed]
        cells.append(cell)
        numbers.append(len(self._values))
        self._values.append(value)
        self._lines.append(line)

    def set_each(self, indices: np.ndarray, values: np.ndarray, lines: np.ndarray) -> None:
        """`set`, in turn, for `[N, axes]` indices with their `[N]` values and lines."""
        is_fixed = indices != ANY
        cells = np.where(is_fixed, indices, 0) @ np.array(self._strides, np.int64)
        numbers = self._append(values, lines)
        patterns = is_fixed @ (1 << np.arange(len(self.shape)))
        for pattern in set(patterns.tolist()):
            alike = np.flatnonzero(patterns == pattern)
            fixed = tuple(np.flatnonzero(is_fixed[alike[0]]).tolist())
            self._file(fixed, cells[alike], numbers[alike])

    def set_block(
        self, index: Sequence[int], axes: Sequence[int], values: np.ndarray, lines: np.ndarray
    ) -> None:
        """Lays `[N]` values along `axes`, the last fastest. `index` is `ANY` on those axes."""
        self.set(index, 0.0, int(lines[0]))
        kept = np.flatnonzero(values)
        positions = np.unravel_index(kept, [self.shape[axis] for axis in axes])
        offsets = sum(p * self._strides[axis] for p, axis in zip(positions, axes, strict=True))
        self._scatter(index, axes, np.asarray(offsets), values[kept], lines[kept])

    def set_row(
        self, index: Sequence[int], columns: np.ndarray, values: np.ndarray, line: int
    ) -> None:
        """Assigns `[N]` values at `[N]` positions on the last axis, and 0 at the others."""
        self.set(index, 0.0, line)
        self._scatter(index, [len(index) - 1], columns, values, np.full(len(values), line))

    def set_identity(self, index: Sequence[int], pairs: list[tuple[int, int]], line: int) -> None:
        """Assigns 1 where the two axes of each pair agree, and 0 elsewhere."""
        self.set(index, 0.0, line)
        offsets = _grid([(self.shape[i], self._strides[i] + self._strides[j]) for i, j in pairs])
        axes = [axis for pair in pairs for axis in pair]
        self._scatter(index, axes, offsets, np.ones(offsets.size), np.full(offsets.size, line))

    def depends_on(self, axis: int) -> bool:
        """Whether any assignment tells the positions on `axis` apart."""
        return any(axis in fixed for fixed in self._groups)

    def at(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        """The values at some cells, given one array an axis. The arrays broadcast together."""
        return np.frombuffer(self._values)[self._latest(coordinates)]

    def dense(self) -> np.ndarray:
        """Every value, in a flat array."""
        return np.frombuffer(self._values)[self._latest_in_rows(len(self.shape))]

    def rows(self, row_axes: int) -> sparse.csr_array:
        """The table as a sparse matrix whose rows run over the first `row_axes` axes."""
        values, width = np.frombuffer(self._values), math.prod(self.shape[row_axes:])
        ground = self._latest_in_rows(row_axes)
        filled = np.flatnonzero(values[ground])
        groups = [group for group in self._settle() if group[0] and group[0][-1] >= row_axes]
        covered = sum(len(cells) * self._spread(fixed) for fixed, cells, _ in groups)
        check_entries(f"entries of {self.what}", len(filled) * width + covered)

        cells = [(filled[:, None] * width + np.arange(width)).ravel()]
        numbers = [np.repeat(ground[filled], width)]
        for cell, number in self._expand(groups):
            live = number > ground[cell // width]
            cells.append(cell[live])
            numbers.append(number[live])
        cell, number = _keep_latest(np.concatenate(cells), np.concatenate(numbers))
        del cells, numbers
        kept = values[number] != 0
        row, column = np.divmod(cell[kept], width)
        starts = np.concatenate([[0], np.cumsum(np.bincount(row, minlength=len(ground)))])
        return sparse.csr_array((values[number[kept]], column, starts), (len(ground), width))

    def locate(self, row: Sequence[int]) -> str:
        """The lines that gave one row its values, as the start of a message; empty if none did."""
        start, width = self._split(row)[1], math.prod(self.shape[len(row) :])
        cells = np.unravel_index(np.arange(start, start + width), self.shape)
        numbers = np.unique(self._latest(cells))
        numbers = numbers[numbers > 0]
        positive = numbers[np.frombuffer(self._values)[numbers] != 0]
        lines = sorted({self._lines[n] for n in (positive if positive.size else numbers)})
        named = [f"line {line}" for line in lines]
        if len(named) > 6:
            named[3:-2] = ["..."]
        return f"{', '.join(named)}: " if named else ""

    def _split(self, index: Sequence[int]) -> tuple[tuple[int, ...], int]:
        fixed, cell = [], 0
        for axis, position in enumerate(index):
            if position != ANY:
                fixed.append(axis)
                cell += position * self._strides[axis]
        self._settled = None
        return tuple(fixed), cell

    def _scatter(
        self,
        index: Sequence[int],
        axes: Sequence[int],
        offsets: np.ndarray,
        values: np.ndarray,
        lines: np.ndarray,
    ) -> None:
        fixed, cell = self._split(index)
        self._file(tuple(sorted((*fixed, *axes))), cell + offsets, self._append(values, lines))

    def _append(self, values: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """Puts `[N]` assignments on the pile, and returns their numbers."""
        first = len(self._values)
        check_entries(f"entries of {self.what}", first + len(values))
        self._values.frombytes(values.tobytes())
        self._lines.frombytes(lines.astype(np.int64).tobytes())
        return np.arange(first, first + len(values))

    def _file(self, fixed: tuple[int, ...], cells: np.ndarray, numbers: np.ndarray) -> None:
        for stored, added in zip(self._groups[fixed], (cells, numbers), strict=True):
            stored.frombytes(added.astype(np.int64).tobytes())
        self._settled = None

    def _settle(self) -> list[tuple[tuple[int, ...], np.ndarray, np.ndarray]]:
        """Each group's fixed axes, its distinct first cells in order, and their numbers."""
        if self._settled is None:
            self._settled = [
                (fixed, *_keep_latest(np.array(cells), np.array(numbers, np.int32)))
                for fixed, (cells, numbers) in self._groups.items()
                if cells
            ]
        return self._settled

    def _latest(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        """The winning numbers, among assignments that fix none but the axes given."""
        latest = np.zeros(np.broadcast(np.zeros(()), *coordinates).shape, np.int32)
        check_limit(f"look-ups in {self.what}", latest.size * len(self._groups), LOOKUPS)
        for fixed, cells, numbers in self._settle():
            if not fixed or fixed[-1] < len(coordinates):
                cell = sum(coordinates[axis] * np.int64(self._strides[axis]) for axis in fixed)
                found = np.minimum(np.searchsorted(cells, cell), len(cells) - 1)
                np.maximum(latest, np.where(cells[found] == cell, numbers[found], 0), out=latest)
        return latest

    def _latest_in_rows(self, row_axes: int) -> np.ndarray:
        check_entries(f"rows of {self.what}", math.prod(self.shape[:row_axes]))
        return self._latest(np.indices(self.shape[:row_axes], sparse=True)).ravel()

    def _spread(self, fixed: tuple[int, ...]) -> int:
        return math.prod(size for axis, size in enumerate(self.shape) if axis not in fixed)

    def _expand(
        self, groups: list[tuple[tuple[int, ...], np.ndarray, np.ndarray]]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        steps = list(zip(self.shape, self._strides, strict=True))
        for fixed, cells, numbers in groups:
            offsets = _grid([step for axis, step in enumerate(steps) if axis not in fixed])
            yield (cells[:, None] + offsets).ravel(), np.repeat(numbers, len(offsets))


def _grid(steps: list[tuple[int, int]]) -> np.ndarray:
    """Every offset that some axes reach, given the size and the stride of each."""
    offsets = np.zeros(1, np.int64)
    for size, stride in steps:
        offsets = (offsets[:, None] + np.arange(size) * stride).ravel()
    return offsets


def _keep_latest(cells: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct cells in order, and the largest number of each."""
    order = np.argsort(cells, kind="stable")
    cells, numbers = cells[order], numbers[order]
    del order
    first = np.ones(len(cells), bool)
    first[1:] = cells[1:] != cells[:-1]
    if first.all():
        return cells, numbers
    return cells[first], np.maximum.reduceat(numbers, np.flatnonzero(first))
