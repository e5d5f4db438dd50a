"""Beliefs that cannot underflow: each state's probability has a binary exponent of its own.

A long run of like readings takes a probability below float64's range, and contrary evidence can
bring it back. Scaling by a power of two is exact, so this is as accurate as the plain update.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import bitcast_convert_type
from jax.typing import ArrayLike

from jaxbounds._src.base.arrays import Array
from jaxbounds._src.models.model import Model
from jaxbounds._src.models.tables import Tables

_FRACTION_BITS, _BIAS = 52, 1023
_IMPOSSIBLE = -(2**60)
"""An exponent below any that an episode can reach."""


class Tracked(NamedTuple):
    """`[..., S]` probabilities `fraction * 2**exponent`. The fraction is 0 only if impossible."""

    fraction: Array
    exponent: Array


def track(belief: np.ndarray) -> Tracked:
    """Starts from a `[..., S]` belief."""
    fraction, exponent = np.frexp(belief)
    return Tracked(fraction, exponent.astype(np.int64))


def advance(
    model: Model, before: Tracked, action: ArrayLike, observation: ArrayLike
) -> tuple[Tracked, jax.Array]:
    """Bayes' rule. It needs x64 to be on.

    Returns:
        The posterior, and the same as `[S]` plain numbers, in which a possible state has at least
        the least normal float64. Those are all 0 if the observation was impossible.
    """
    states = jnp.arange(model.num_states, dtype=jnp.int32)
    ids, probabilities = jax.vmap(model.successors, (0, None))(states, action)
    moves = _times(Tracked(before.fraction[:, None], before.exponent[:, None]), probabilities)
    largest = jnp.full(model.num_states, _IMPOSSIBLE).at[ids].max(moves.exponent)
    arrived = jnp.zeros(model.num_states).at[ids].add(_relative(moves, largest[ids]))
    joint = _times(Tracked(arrived, largest), _likelihoods(model, action, observation))
    fraction, carry = _split(joint.fraction)
    exponent = joint.exponent + carry
    exponent -= jnp.max(exponent)
    total = jnp.sum(_relative(Tracked(fraction, exponent), 0))
    possible = fraction > 0
    after = Tracked(jnp.where(possible, fraction / total, 0.0), jnp.where(possible, exponent, 0))
    return after, jnp.where(possible, jnp.maximum(_relative(after, 0), np.finfo(float).tiny), 0.0)


def _likelihoods(model: Model, action: ArrayLike, observation: ArrayLike) -> jax.Array:
    """`[S]` the observation's probability in each next state."""
    if isinstance(tables := model.params, Tables) and tables.observation is not None:
        # The model sums over its list, which would flush a subnormal entry. Integers keep it.
        bits = bitcast_convert_type(jnp.asarray(tables.likelihood)[action], jnp.int64)
        listed = jnp.asarray(tables.observation)[action] == observation
        return bitcast_convert_type(jnp.sum(bits * listed, axis=-1), jnp.float64)
    states = jnp.arange(model.num_states, dtype=jnp.int32)
    return jax.vmap(model.observation_probability, (None, 0, None))(action, states, observation)


def _times(weights: Tracked, probabilities: jax.Array) -> Tracked:
    factor = _split(probabilities)
    fraction = jnp.asarray(weights.fraction * factor.fraction)
    exponent = weights.exponent + factor.exponent
    return Tracked(fraction, jnp.where(fraction > 0, exponent, _IMPOSSIBLE))


def _split(values: Array) -> Tracked:
    """Reads the bits, since arithmetic takes a subnormal number for 0. A fraction is below 2."""
    bits = jnp.maximum(bitcast_convert_type(values, jnp.int64), 0)
    field, digits = bits >> _FRACTION_BITS, bits & (2**_FRACTION_BITS - 1)
    fraction = (digits + (field > 0) * 2**_FRACTION_BITS) * 2.0**-_FRACTION_BITS
    return Tracked(fraction, jnp.maximum(field, 1) - _BIAS)


def _relative(weights: Tracked, exponent: ArrayLike) -> jax.Array:
    """The weights as plain multiples of `2**exponent`, which is at least their own."""
    field = jnp.maximum(weights.exponent - jnp.asarray(exponent) + _BIAS, 0)
    return bitcast_convert_type(field << _FRACTION_BITS, jnp.float64) * weights.fraction
