"""Steps on `[A * S, N]` sparse matrices, whose row `action * S + state` is a distribution."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import sparse

from jaxbounds._src.base.arrays import ranges
from jaxbounds._src.formats.limits import LOOKUPS, check_limit
from jaxbounds._src.models.validation import TOLERANCE

_CHUNK = 2**20


def by_action(rows: sparse.csr_array, num_states: int) -> list[sparse.csr_array]:
    """`A` matrices of `[S, N]`, as `tabular` takes them. They share the memory of `rows`."""
    matrices = []
    for first in range(0, rows.shape[0], num_states):
        starts = rows.indptr[first : first + num_states + 1]
        span = slice(starts[0], starts[-1])
        parts = (rows.data[span], rows.indices[span], starts - starts[0])
        matrices.append(sparse.csr_array(parts, (num_states, rows.shape[1])))
    return matrices


def entries_of(matrix: sparse.csr_array, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the entries of `[N]` rows are stored, and which of the `N` each belongs to."""
    starts = matrix.indptr[rows]
    return ranges(starts, matrix.indptr[rows + 1] - starts)


def first_bad_row(rows: sparse.csr_array) -> int | None:
    """The first row that is too far from summing to 1 to be renormalised."""
    with np.errstate(over="ignore"):
        bad = np.flatnonzero(np.abs(rows.sum(axis=1) - 1) > TOLERANCE * (1 + 1e-9))
    return int(bad[0]) if bad.size else None


def is_transposed(rows: sparse.csr_array, row: int, height: int) -> bool:
    """Whether the block of `height` rows around `row` would be sound if read column by column."""
    first = row - row % height
    block = rows[first : first + height].tocoo()
    written = block.row.astype(np.int64) * rows.shape[1] + block.col
    totals = np.bincount(written % height, block.data, height)
    return bool(np.all(np.abs(totals - 1) <= TOLERANCE))


def expected_reward(
    reward: Callable[[list[np.ndarray]], np.ndarray],
    moves: sparse.csr_array,
    emissions: sparse.csr_array | None,
) -> np.ndarray:
    """`[A * S]` the mean of a reward over what follows each action in each state.

    Args:
        reward: the values at `[actions, states, next states, observations]`, each `[N]`.
        moves: `[A * S, S]` transitions. Rows count as renormalised.
        emissions: `[A * S, Z]` likewise, or `None` if the reward ignores the observation.
    """
    num_rows, num_states = moves.shape
    row = np.repeat(np.arange(num_rows), np.diff(moves.indptr))
    arrival = row - row % num_states + moves.indices
    widths = np.ones(len(row), int) if emissions is None else np.diff(emissions.indptr)[arrival]
    before = np.concatenate([[0], np.cumsum(widths)])[moves.indptr]
    check_limit("outcomes with a reward", int(before[-1]), LOOKUPS)
    cuts = moves.indptr[np.searchsorted(before, np.arange(0, before[-1], _CHUNK))]

    means = np.zeros(num_rows)
    for start, stop in itertools.pairwise(np.unique([*cuts, len(row)])):
        span = slice(start, stop)
        values = _means_over_observations(reward, row[span], arrival[span], num_states, emissions)
        first, last = row[start], row[stop - 1]
        means[first : last + 1] = _means(values, moves.data[span], row[span] - first)
    return means


def _means_over_observations(
    reward: Callable[[list[np.ndarray]], np.ndarray],
    row: np.ndarray,
    arrival: np.ndarray,
    num_states: int,
    emissions: sparse.csr_array | None,
) -> np.ndarray:
    steps = [*np.divmod(row, num_states), arrival % num_states]
    if emissions is None:
        return reward([*steps, np.zeros_like(row)])
    entry, step = entries_of(emissions, arrival)
    values = reward([*(ids[step] for ids in steps), emissions.indices[entry]])
    return _means(values, emissions.data[entry], step, len(row))


def _means(values: np.ndarray, weights: np.ndarray, group: np.ndarray, size: int = 0) -> np.ndarray:
    """The weighted mean in each of the rising groups; 0 for an empty one."""
    # Rows that are no distribution give nonsense here, and are refused when the model is made.
    with np.errstate(all="ignore"):
        shares = weights / np.bincount(group, weights)[group]
        means = np.bincount(group, shares * values, size).astype(float)
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    # Clipping makes the mean of equal values exactly that value.
    least, most = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    means[group[starts]] = np.clip(means[group[starts]], least, most)
    return means
