"""What several domains are built from."""

import math
import numbers
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from jaxbounds._src.base.arguments import check_count

Cell = tuple[int, int]
"""`(x, y)`, counted from 1. North is +y."""

COMPASS = {"north": (0, 1), "east": (1, 0), "south": (0, -1), "west": (-1, 0)}

erf = np.vectorize(math.erf, otypes=[float])  # scipy.special would slow down every start.


class Grid:
    """A rectangle of cells, numbered `(y - 1) * width + x - 1`."""

    def __init__(self, width: int, height: int) -> None:
        self.width = check_count("the grid's width", width)
        self.height = check_count("the grid's height", height)
        self.cells = np.arange(self.width * self.height)
        self.x, self.y = self.cells % self.width + 1, self.cells // self.width + 1

    def __len__(self) -> int:
        return len(self.cells)

    def find(self, what: str, cell: Cell) -> int:
        """The number of a cell that the caller gave."""
        pair = tuple(cell) if isinstance(cell, Iterable) else ()
        if len(pair) == 2 and all(isinstance(v, numbers.Integral) for v in pair):
            for number in np.flatnonzero((self.x == pair[0]) & (self.y == pair[1])):
                return int(number)
        raise ValueError(
            f"{what} must be a cell from (1, 1) to ({self.width}, {self.height}), not {cell!r}"
        )

    def find_all(self, what: str, cells: Iterable[Cell]) -> np.ndarray:
        """The numbers of different cells that the caller gave."""
        if not isinstance(cells, Iterable):
            raise ValueError(f"{what} must be a list of (x, y) cells, not {cells!r}")
        found = [self.find(f"each of {what}", cell) for cell in cells]
        if len(set(found)) < len(found):
            raise ValueError(f"{what} must be in different cells")
        return np.array(found, int)

    def step(self, dx: int, dy: int) -> np.ndarray:
        """`[cells]` where a step leads. One off the grid stays put."""
        x, y = self.x + dx, self.y + dy
        inside = (x >= 1) & (x <= self.width) & (y >= 1) & (y <= self.height)
        return np.where(inside, (y - 1) * self.width + x - 1, self.cells)


def certain(outcome: np.ndarray, num_outcomes: int) -> sparse.csr_array:
    """The `[N, num_outcomes]` table in which row `i` gives `outcome[i]` for certain."""
    rows = np.arange(len(outcome) + 1, dtype=np.int32)
    entries = (np.ones(len(outcome)), outcome.astype(np.int32), rows)
    return sparse.csr_array(entries, shape=(len(outcome), num_outcomes))


def check_positive(name: str, value: float) -> float:
    """Returns `value`, if it is a number above 0."""
    if not isinstance(value, numbers.Real) or not value > 0:
        raise ValueError(f"{name} must be a number above 0, not {value!r}")
    return float(value)
