"""Tests, on a sample of states, of a model whose observations are too many to list."""

import functools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds._src.base.arrays import pad
from jaxbounds._src.models.model import Model, bare
from jaxbounds._src.models.survey import OBSERVATION_ROW, can_list_observations, name_row

_DRAWS = 2**19
"""Each round shares this many draws among its rows."""
_ROUND_ROWS = (8, 256, 8192)
"""Few rows show a small bias, and many rows show a fault that is in few of them."""
_CHUNK = 2**14
_SUMMED_TERMS = 2**27
_FALSE_ALARM = 1e-9


def spot_check(model: Model, rng: np.random.Generator) -> list[str]:
    """The first fault of the sums, and of the sampler. It needs x64 to be on."""
    tester = _Tester(model, rng)
    sums = () if can_list_observations(model) else tester.test_sums()
    return [fault for test in (sums, tester.test_sampler()) if (fault := next(iter(test), None))]


class _Tester:
    """A row is the distribution of the observation for one action and next state."""

    def __init__(self, model: Model, rng: np.random.Generator) -> None:
        self._model, self._rng = model, rng
        self._bare = jax.device_put(bare(model))
        self._num_rows = model.num_states * model.num_actions

    def test_sums(self) -> Iterator[str]:
        """Sums whole rows, a block of ids at a time, and compares the blocks with the sampler."""
        size = self._model.num_observations
        block = min(-(-size // 64), 2**20)
        for row in self._pick(max(min(_SUMMED_TERMS // size, 64), 1)):
            starts = range(0, size, block)
            mass = np.array([_block_mass(self._bare, row, first, block) for first in starts])
            if not abs(mass.sum() - 1) <= 1e-9:
                yield f"{self._name(row)} sums to {mass.sum():.12g}, not 1"
            drawn = self._draw(np.full(_CHUNK, row))[0].clip(0, size - 1)
            share = np.bincount(drawn // block, minlength=len(mass)) / _CHUNK
            for i in self._surprises(share, mass, _CHUNK):
                what = f"observations {starts[i]} to {min(starts[i] + block, size) - 1}"
                yield self._mismatch(row, what, share[i], mass[i])

    def test_sampler(self) -> Iterator[str]:
        """Compares how often each observation is drawn with its probability."""
        for count in sorted({min(count, self._num_rows) for count in _ROUND_ROWS}):
            draws = _DRAWS // count
            rows = np.repeat(self._pick(count), draws)
            drawn, probability = self._draw(rows)
            keys, first, times = np.unique(
                _keys(rows, drawn), return_index=True, return_counts=True
            )
            for i in self._surprises(times / draws, probability[first], draws):
                at = first[i]
                what = f"observation {drawn[at]}"
                yield self._mismatch(rows[at], what, times[i] / draws, probability[at])
            # A likely observation that is never drawn leaves no trace above.
            picked = rows[::draws]
            ids, likelihood = jax.device_get(_listed(self._bare, picked))
            missing = np.where(np.isin(_keys(picked[:, None], ids), keys), 0, likelihood).ravel()
            for i in self._surprises(np.zeros_like(missing), missing, draws):
                row = picked[i // ids.shape[1]]
                yield self._mismatch(row, f"observation {ids.flat[i]}", 0, missing[i])

    def _pick(self, count: int) -> np.ndarray:
        return self._rng.choice(self._num_rows, min(count, self._num_rows), replace=False)

    def _draw(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An observation from each row, and its declared probability."""
        chunks = pad(rows, -(-len(rows) // _CHUNK) * _CHUNK).reshape(-1, _CHUNK)
        parts = [_sample(self._bare, chunk, self._rng.random(_CHUNK)) for chunk in chunks]
        drawn, probability = (
            np.concatenate(part)[: len(rows)] for part in zip(*parts, strict=True)
        )
        return drawn, probability

    def _surprises(self, share: np.ndarray, probability: np.ndarray, draws: int) -> list[int]:
        """Where a share of the draws is too far from its probability, by Chernoff's bound."""
        tests = 2 * self._model.num_observations * min(self._num_rows, _ROUND_ROWS[-1])
        divergence = _entropy_term(share, probability) + _entropy_term(1 - share, 1 - probability)
        impossible = (share > 0) & ~(probability > 0)
        unlikely = draws * divergence > math.log(tests / _FALSE_ALARM)
        return np.flatnonzero(impossible | unlikely).tolist()

    def _name(self, row: int) -> str:
        state, action = divmod(int(row), self._model.num_actions)
        return name_row(self._model, OBSERVATION_ROW, action, state)

    def _mismatch(self, row: int, what: str, share: float, probability: float) -> str:
        return (
            f"sample_observation gave {what} in {share:.3g} of its draws, but "
            f"{self._name(row)} has the probability {probability:.3g}"
        )


def _keys(rows: np.ndarray, observations: np.ndarray) -> np.ndarray:
    return rows * 2**32 + observations.astype(np.uint32)


def _entropy_term(share: np.ndarray, probability: np.ndarray) -> np.ndarray:
    tiny = np.finfo(float).tiny
    return share * (np.log(np.maximum(share, tiny)) - np.log(np.maximum(probability, tiny)))


def _pair(model: Model, row: jax.Array) -> tuple[jax.Array, jax.Array]:
    state, action = jnp.divmod(row, model.num_actions)
    return action.astype(jnp.int32), state.astype(jnp.int32)


@jax.jit
def _sample(model: Model, rows: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    drawn = jax.vmap(model.sample_observation)(*_pair(model, rows), noise)
    return drawn, jax.vmap(model.observation_probability)(*_pair(model, rows), drawn)


@jax.jit
def _listed(model: Model, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(model.likely_observations)(*_pair(model, rows))


@functools.partial(jax.jit, static_argnames="size")
def _block_mass(model: Model, row: jax.Array, first: int, size: int) -> jax.Array:
    """The probability of `size` ids from `first`; not a number if one of them is negative."""
    ids = (first + jnp.arange(size)).astype(jnp.int32)
    values = jax.vmap(functools.partial(model.observation_probability, *_pair(model, row)))(ids)
    return jnp.sum(jnp.where(values < 0, jnp.nan, values))
