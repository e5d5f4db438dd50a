"""Models given as pure JAX functions."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds._src.base.arguments import check_count
from jaxbounds._src.base.arrays import in_float64
from jaxbounds._src.base.errors import ModelError, ModelWarning
from jaxbounds._src.models import validation
from jaxbounds._src.models.adoption import adopt
from jaxbounds._src.models.model import About, Dynamics, Model, annotate
from jaxbounds._src.models.survey import can_list_observations, survey

_LARGEST_ID = 2**31 - 1
_MOST_LISTED = 2**30
"""The most `(action, state, observation)` triples that are listed without being asked for."""


@in_float64
def functional(
    *,
    successors: Callable[..., tuple[jax.Array, jax.Array]],
    reward: Callable[..., jax.Array],
    observation_probability: Callable[..., jax.Array],
    prior: Any,
    num_actions: int,
    num_observations: int,
    params: Any = None,
    discount: float = 0.95,
    likely_observations: Callable[..., jax.Array] | None = None,
    sample_observation: Callable[..., jax.Array] | None = None,
    reward_range: tuple[float, float] | None = None,
    state_names: Iterable[str] | None = None,
    action_names: Iterable[str] | None = None,
    observation_names: Iterable[str] | None = None,
) -> Model:
    """Makes a model from pure JAX functions over integer ids, and checks it.

    Each function takes `params` and scalar ids, and must work under `jit` and `vmap`. All are run
    once here on every state and action, and rows are renormalised or refused as by `tabular`.
    Where the observations are too many to sum, it is taken on trust that their probabilities sum
    to 1; `check` tests that, and the sampler, on a sample of states.

    Args:
        successors: `(params, state, action)` to `[K]` next states and their `[K]` probabilities.
            A state may repeat, or have probability 0.
        reward: `(params, state, action)` to the expected reward.
        observation_probability: `(params, action, next_state, observation)` to its probability.
        prior: `[S]` the distribution of the first state. Its length is the number of states.
        num_actions: `A`.
        num_observations: `Z`, which must fit int32.
        params: a pytree of the numbers that the functions read. Models with the same functions
            and shapes share their compilations.
        discount: from 0 to 1.
        likely_observations: `(params, action, next_state)` to `[M]` different observations,
            padded with -1. By default all `Z` are listed.
        sample_observation: `(params, action, next_state, noise)` to the observation that `noise`,
            uniform on [0, 1), selects. Give it when `likely_observations` leaves out some that
            are possible; without it, the listed probabilities must sum to 1.
        reward_range: the least and greatest reward, for `check` to test. No bound relies on it.
        state_names: `[S]` different names, for messages and reports.
        action_names: `[A]` likewise.
        observation_names: `[Z]` likewise.

    Raises:
        ModelError: naming each kind of fault found, with its first state and action.
    """
    num_actions = _check_size("num_actions", num_actions)
    num_observations = _check_size("num_observations", num_observations)
    prior = validation.real_array("the prior", prior)
    if prior.ndim != 1 or not prior.size:
        raise ModelError(f"the prior must have one entry a state, not shape {prior.shape}")
    states = validation.check_names("state", state_names, prior.size)
    actions = validation.check_names("action", action_names, num_actions)
    observations = validation.check_names("observation", observation_names, num_observations)
    prior, notes = validation.distribution("the prior", prior, prior.size, states)
    if likely_observations is None:
        if prior.size * num_actions * num_observations > _MOST_LISTED:
            raise ModelError(
                f"{num_observations} observations are too many to list for every state and "
                "action; give likely_observations"
            )
        likely_observations = _EveryObservation(num_observations)
    params = jax.tree.map(_host_numbers, params)
    functions = Dynamics(
        successors, reward, observation_probability, likely_observations, sample_observation
    )
    model = Model(
        params=params,
        prior=prior,
        discount=validation.check_discount(discount),
        initial_observation=None,
        num_actions=num_actions,
        num_observations=num_observations,
        _dynamics=adopt(functions, params),
        _about=About(states, actions, observations, tuple(notes), _check_range(reward_range)),
    )
    return _renormalise(model)


# These wrappers compare by value, so that equal functions give equal compilation keys.


@dataclasses.dataclass(frozen=True)
class _EveryObservation:
    count: int

    def __call__(self, *_: Any) -> jax.Array:
        return jnp.arange(self.count, dtype=jnp.int32)


@dataclasses.dataclass(frozen=True)
class _NormalisedSuccessors:
    successors: Callable[..., tuple[jax.Array, jax.Array]]

    def __call__(self, *arguments: Any) -> tuple[jax.Array, jax.Array]:
        ids, weights = self.successors(*arguments)
        weights = jnp.asarray(weights, float)
        return ids, weights / jnp.sum(weights)


@dataclasses.dataclass(frozen=True)
class _NormalisedObservations:
    """Scales the listed observations to sum to 1, and gives the others probability 0."""

    probability: Callable[..., jax.Array]
    listed: Callable[..., jax.Array]

    def __call__(self, params: Any, action: Any, next_state: Any, observation: Any) -> jax.Array:
        def weight(z: jax.Array) -> jax.Array:
            value = self.probability(params, action, next_state, jnp.maximum(z, 0))
            return jnp.where(z >= 0, jnp.asarray(value, float), 0.0)

        ids = jnp.asarray(self.listed(params, action, next_state), jnp.int32)
        share = weight(observation) / jnp.sum(jax.vmap(weight)(ids))
        if isinstance(self.listed, _EveryObservation):
            return share
        return jnp.where(jnp.any(ids == observation), share, 0.0)


def _renormalise(model: Model) -> Model:
    """Refuses a faulty model, and makes the rows of a nearly right one sum to 1."""
    found = survey(model)
    if found.faults:
        raise ModelError("; ".join(found.faults))
    dynamics = model._dynamics
    if found.transition_miss:
        successors = _NormalisedSuccessors(dynamics.successors)
        dynamics = dataclasses.replace(dynamics, successors=successors)
    # A bound may ask one state for another's observation. So where the survey could not try them
    # all, a list that claims to be whole is made so.
    summed = can_list_observations(model)
    if found.observation_miss or (dynamics.lists_all_observations and not summed):
        every = _EveryObservation(model.num_observations)
        listed = every if summed else dynamics.likely_observations
        probability = _NormalisedObservations(dynamics.observation_probability, listed)
        dynamics = dataclasses.replace(dynamics, observation_probability=probability)
    model = dataclasses.replace(model, _dynamics=dynamics)
    for miss in filter(None, (found.transition_miss, found.observation_miss)):
        model = annotate(model, note := f"renormalised: {miss.description}")
        if miss.size > validation.QUIET_TOLERANCE * (1 + 1e-8):
            warnings.warn(note, ModelWarning, stacklevel=4)
    return model


def _check_size(name: str, value: object) -> int:
    try:
        size = check_count(name, value)
    except ValueError as cause:
        raise ModelError(str(cause)) from None
    if size > _LARGEST_ID:
        raise ModelError(f"{name} must be at most {_LARGEST_ID}, since ids are int32, not {size}")
    return size


def _check_range(reward_range: object) -> tuple[float, float] | None:
    if reward_range is None:
        return None
    ends = validation.real_array("reward_range", reward_range)
    if ends.shape != (2,) or not ends[0] <= ends[1]:
        raise ModelError(f"reward_range must be (least, greatest), not {reward_range!r}")
    return float(ends[0]), float(ends[1])


def _host_numbers(leaf: Any) -> np.ndarray:
    """A copy that later changes to the caller's array cannot reach, with floats in float64."""
    array = np.array(leaf)
    if array.dtype.kind not in "biuf":
        raise ModelError(f"params must hold real numbers only, not {type(leaf).__name__}")
    return array.astype(float, copy=False) if array.dtype.kind == "f" else array
