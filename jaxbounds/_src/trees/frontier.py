"""The weights of one depth while a tree is built, on the host.

They only rank states and observations, and never enter a bound. The model is asked about the ids
in hand and no others, in chunks of one size, so that no tree causes a compilation of its own.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxbounds._src.base.arrays import pad
from jaxbounds._src.models import listing
from jaxbounds._src.models.model import Model, bare, lists_all_observations
from jaxbounds._src.trees.tree import NOTHING

_CHUNK = 2**15
"""About how many numbers one call of the model returns."""
_SHORTLIST = 4
"""Where a model lists only likely observations, this many times the size are ranked exactly."""


class Weighted(NamedTuple):
    """`[R, C]` distinct ids, padded with -1, and their `[R, C]` weights."""

    ids: np.ndarray
    weights: np.ndarray

    def at(self, columns: np.ndarray) -> "Weighted":
        """Each row's entries at `[R, J]` columns."""
        flat = columns + np.arange(len(columns))[:, None] * self.ids.shape[1]
        return Weighted(self.ids.take(flat), self.weights.take(flat))

    def of(self, ids: np.ndarray) -> "Weighted":
        """The weights of `[R, J]` other ids, which are 0 for those that are not here."""
        rows = np.arange(len(ids))[:, None]
        table = _to_matrix(self, max(self.ids.max(), ids.max()) + 2)
        weights = table[np.broadcast_to(rows, ids.shape).ravel(), ids.ravel()].reshape(ids.shape)
        return Weighted(ids, np.where(ids == NOTHING, 0.0, weights))


def from_matrix(matrix: sparse.csr_array) -> Weighted:
    """Each row's entries, padded to the longest row."""
    counts = np.diff(matrix.indptr)
    filled = np.arange(max(counts.max(), 1)) < counts[:, None]
    rows = Weighted(np.full(filled.shape, NOTHING, np.int32), np.zeros(filled.shape))
    rows.ids[filled], rows.weights[filled] = matrix.indices, matrix.data
    return rows


def _to_matrix(rows: Weighted, size: int) -> sparse.csr_array:
    filled = (rows.weights > 0) & (rows.ids >= 0)
    starts = np.concatenate([[0], np.cumsum(np.count_nonzero(filled, axis=1))])
    entries = (rows.weights[filled], rows.ids[filled], starts)
    return sparse.csr_array(entries, shape=(len(filled), size))


def heaviest(rows: Weighted, size: int, rng: np.random.Generator | None = None) -> Weighted:
    """Each row's `size` heaviest entries in order, or with `rng` a draw without replacement."""
    width = rows.ids.shape[1]
    scores = rows.weights if rng is None else rows.weights / rng.exponential(size=rows.ids.shape)
    # Positive floats order as their bits do. Writing the column into the last bits makes this a
    # plain sort, which is several times faster than a stable argsort.
    low = (1 << width.bit_length()) - 1
    keys = ~np.abs(scores).view(np.int64) & ~low | np.arange(width)
    keys.sort(axis=1)
    ids, weights = rows.at(keys[:, :size] & low)
    ids[weights == 0] = NOTHING
    return Weighted(pad(ids, size, NOTHING, axis=1), pad(weights, size, axis=1))


def fill_up(rows: Weighted) -> Weighted:
    """Replaces the padding of `[R, C]` ids with the rest of `range(C)`."""
    missing = np.ones((len(rows.ids), rows.ids.shape[1] + 1), bool)
    np.put_along_axis(missing, rows.ids, False, axis=1)
    ids = rows.ids.copy()
    ids[ids == NOTHING] = np.nonzero(missing[:, :-1])[1]
    return Weighted(ids, rows.weights)


class Frontier:
    """Moves weights through one model."""

    def __init__(self, model: Model) -> None:
        self._model = jax.device_put(bare(model))
        self._successors, self._listed = listing.list_widths(model)

    def predict(self, states: Weighted, actions: np.ndarray) -> Weighted:
        """`[N * B, C]` next states, from `[N, K]` states and `[N, B]` actions."""
        rows = Weighted(*(np.repeat(part, actions.shape[1], axis=0) for part in states))
        return self._through(
            _successors, self._successors, self._model.num_states, rows, actions.ravel()
        )

    def observations(self, predicted: Weighted, actions: np.ndarray, size: int) -> Weighted:
        """`[R, C]` candidates for the `size` likeliest observations after `[R]` actions."""
        model = self._model
        listed = self._through(_listed, self._listed, model.num_observations, predicted, actions)
        if lists_all_observations(model):
            return listed
        # A state that does not list an observation may still produce it.
        ids = heaviest(listed, min(_SHORTLIST * size, listed.ids.shape[1])).ids
        totals = [self.observe(predicted, actions, z[:, None]).weights.sum(axis=1) for z in ids.T]
        return Weighted(ids, np.stack(totals, axis=1))

    def observe(self, predicted: Weighted, actions: np.ndarray, seen: np.ndarray) -> Weighted:
        """`[R * M, C]` the weights that arrive with `[R, M]` observations."""
        ids, weights = (np.repeat(part, seen.shape[1], axis=0) for part in predicted)
        taken = np.repeat(actions, seen.shape[1])[:, None]
        asked = np.broadcast_arrays(taken, ids.clip(0), seen.reshape(-1, 1))
        return Weighted(ids, weights * listing.list_likelihoods(self._model, *asked))

    def _through(
        self, ask: Callable[..., Any], width: int, size: int, rows: Weighted, actions: np.ndarray
    ) -> Weighted:
        """Multiplies the rows by a matrix of the model's, listing each (action, state) once."""
        num_states = self._model.num_states
        pairs = actions.astype(np.int64)[:, None] * num_states + np.maximum(rows.ids, 0)
        pairs, index = _unique(pairs, self._model.num_actions * num_states)
        ids, probabilities = self._ask(ask, width, *np.divmod(pairs, num_states))
        targets, columns = _unique(np.clip(ids, 0, size - 1), size)
        left = _to_matrix(Weighted(index, rows.weights), len(pairs))
        product = left @ _to_matrix(Weighted(columns, probabilities), len(targets))
        product.sort_indices()
        columns, weights = from_matrix(product)
        return Weighted(np.append(targets, NOTHING).astype(np.int32)[columns], weights)

    def _ask(self, ask: Callable[..., Any], width: int, *ids: np.ndarray) -> list[np.ndarray]:
        size, chunk = len(ids[0]), max(_CHUNK // width, 1)
        padded = [pad(i.astype(np.int32), size + -size % chunk).reshape(-1, chunk) for i in ids]
        answers = [ask(self._model, *part) for part in zip(*padded, strict=True)]
        return [np.concatenate(parts)[:size] for parts in zip(*answers, strict=True)]


def _unique(ids: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ids out of `range(size)`, and the place of each id among them."""
    if size > 8 * ids.size:
        return np.unique(ids, return_inverse=True)
    present = np.zeros(size, bool)
    present[ids] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[ids]


def _kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles a function of a model and single ids, for vectors of ids."""
    return jax.jit(lambda model, *ids: jax.vmap(functools.partial(function, model))(*ids))


@_kernel
def _successors(model: Model, action: jax.Array, state: jax.Array) -> tuple[jax.Array, ...]:
    return model.successors(state, action)


@_kernel
def _listed(model: Model, action: jax.Array, state: jax.Array) -> tuple[jax.Array, ...]:
    return model.likely_observations(action, state)
