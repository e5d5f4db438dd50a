"""A sparse matrix that multiplies under `jit`, in SciPy, or in NumPy where it is small."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxbounds._src.base.arrays import Array
from jaxbounds._src.kernels.namespace import namespace

_WORTH_SCIPY = 2**13
"""NumPy multiplies about so many entries while SciPy checks a new matrix."""


@jax.tree_util.register_pytree_node_class
class Sparse:
    """Entries `value` at `row` and `column`. Equal places add up."""

    def __init__(self, row: Any, column: Any, value: Any, shape: tuple[int, int]) -> None:
        self.column, self.value, self.shape = column, value, shape
        self._work = 0
        self.counts: Any = None  # The entries of each row, if they are given row by row.
        if row is not None:
            self.row = row

    @classmethod
    def by_rows(
        cls, counts: np.ndarray, column: np.ndarray, value: np.ndarray, width: int
    ) -> "Sparse":
        """A matrix whose rows have `counts` entries each, given one row after another."""
        matrix = cls(None, column, value, (len(counts), width))
        matrix.counts = counts
        return matrix

    @functools.cached_property
    def row(self) -> Any:
        """`[E]` each entry's."""
        return np.arange(self.shape[0]).repeat(self.counts)

    def __matmul__(self, values: Array) -> Any:
        """The product with `[N]` or `[N, F]` values."""
        if namespace(self.value, self.column, values) is jnp:
            weight = self.value if values.ndim == 1 else self.value[:, None]
            return jax.ops.segment_sum(
                weight * jnp.asarray(values)[self.column], self.row, self.shape[0]
            )
        if self._is_heavy(values):
            return self._scipy @ values
        if values.ndim == 1:
            return _sum_by(self.row, self.value * values[self.column], self.shape[0])
        count = values.shape[1]
        place = self.row[:, None] * count + np.arange(count)
        terms = self.value[:, None] * values[self.column]
        return _sum_by(place.ravel(), terms.ravel(), self.shape[0] * count).reshape(
            self.shape[0], count
        )

    def push(self, weights: np.ndarray) -> np.ndarray:
        """The product of the transposed matrix with a vector."""
        if self._is_heavy(weights):
            return self._transposed @ weights
        return _sum_by(self.column, self.value * weights[self.row], self.shape[1])

    def compressed(self) -> "Sparse":
        """The same matrix by rows and without zeros, which is quicker to multiply many times."""
        if len(self.value) < _WORTH_SCIPY // 8:
            return self
        kept = self.value != 0
        matrix = sparse.coo_array(
            (self.value[kept], (self.row[kept], self.column[kept])), self.shape
        )
        matrix.has_canonical_format = True  # Equal places need not be added up, which is slow.
        matrix = matrix.tocsr()
        result = Sparse.by_rows(np.diff(matrix.indptr), matrix.indices, matrix.data, self.shape[1])
        result._scipy, result._work = matrix, _WORTH_SCIPY
        return result

    def _is_heavy(self, values: Array) -> bool:
        self._work += len(self.value) * (values.shape[1] if values.ndim > 1 else 1)
        return self._work > _WORTH_SCIPY

    @functools.cached_property
    def _scipy(self) -> Any:
        if self.counts is None:
            return sparse.coo_array((self.value, (self.row, self.column)), self.shape)
        index = np.int32 if max(len(self.value), self.shape[1]) < 2**31 else np.int64
        starts = np.zeros(self.shape[0] + 1, index)
        np.cumsum(self.counts, out=starts[1:])
        return sparse.csr_array(
            (self.value, self.column.astype(index, copy=False), starts), self.shape
        )

    @functools.cached_property
    def _transposed(self) -> Any:
        return self._scipy.T

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[int, int]]:
        """For JAX."""
        return (self.row, self.column, self.value), self.shape

    @classmethod
    def tree_unflatten(cls, shape: tuple[int, int], entries: tuple[Any, Any, Any]) -> "Sparse":
        """For JAX."""
        matrix = cls(*entries, shape)
        matrix.row = entries[0]  # JAX may put `None` in a leaf's place.
        return matrix


def _sum_by(index: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    return np.bincount(index, values, size) if len(index) else np.zeros(size)
