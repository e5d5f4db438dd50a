"""The one model interface: pure JAX functions over integer ids, and the numbers they read."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxbounds._src.base.arrays import Array, is_traced
from jaxbounds._src.models.validation import check_discount, distribution

NO_OBSERVATION = -1
"""Pads a list of observations."""


@dataclasses.dataclass(frozen=True)
class Dynamics:
    """A model's functions. Each takes the model's `params` first; `functional` describes them."""

    successors: Callable[..., tuple[jax.Array, jax.Array]]
    reward: Callable[..., jax.Array]
    observation_probability: Callable[..., jax.Array]
    likely_observations: Callable[..., jax.Array]
    sample_observation: Callable[..., jax.Array] | None

    @property
    def lists_all_observations(self) -> bool:
        """Whether `likely_observations` leaves out none that is possible."""
        return self.sample_observation is None


@dataclasses.dataclass(frozen=True)
class About:
    """What a person knows of a model and no kernel reads. `None` leaves a space numbered."""

    states: tuple[str, ...] | None = None
    actions: tuple[str, ...] | None = None
    observations: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    """What was changed on the way in: rows renormalised, costs negated."""
    reward_range: tuple[float, float] | None = None
    """As declared by the author of a model given as functions. No bound relies on it."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A discrete POMDP with `S` states, `A` actions and `Z` observations.

    Make one with `tabular`, `functional` or `load`, which check it. It is a pytree whose leaves
    are its numbers, so models of one shape share their compilations and can be stacked for `vmap`.
    The methods that take ids are pure, handle one id each, and need x64 to be on.

    Attributes:
        params: the pytree of numbers that the model's functions read.
        prior: `[S]` the distribution of the first state.
        discount: a scalar in [0, 1].
        initial_observation: `[S]` what is seen of each first state before the first action, or
            `None` if nothing is.
    """

    params: Any
    prior: Array
    discount: Array | float
    initial_observation: Array | None
    num_actions: int = dataclasses.field(metadata={"static": True})
    num_observations: int = dataclasses.field(metadata={"static": True})
    _dynamics: Dynamics = dataclasses.field(metadata={"static": True})
    _about: About = dataclasses.field(metadata={"static": True})

    @property
    def num_states(self) -> int:
        """`S`."""
        return self.prior.shape[-1]

    @property
    def state_names(self) -> tuple[str, ...]:
        """`[S]` names; the ids as text if none were given."""
        return self._about.states or tuple(map(str, range(self.num_states)))

    @property
    def action_names(self) -> tuple[str, ...]:
        """`[A]` names; the ids as text if none were given."""
        return self._about.actions or tuple(map(str, range(self.num_actions)))

    @property
    def notes(self) -> tuple[str, ...]:
        """What was changed when the model was made, such as rows renormalised."""
        return self._about.notes

    def observation_name(self, observation: int) -> str:
        """One observation's name. There may be too many to list."""
        names = self._about.observations
        return names[observation] if names else str(observation)

    def with_discount(self, discount: float) -> "Model":
        """The same model under another discount."""
        return dataclasses.replace(self, discount=check_discount(discount))

    def reward(self, state: ArrayLike, action: ArrayLike) -> jax.Array:
        """The expected reward for taking `action` in `state`."""
        return jnp.asarray(self._dynamics.reward(self.params, state, action), float)

    def successors(self, state: ArrayLike, action: ArrayLike) -> tuple[jax.Array, jax.Array]:
        """`[K]` next states and `[K]` probabilities. An id may repeat, or have probability 0."""
        ids, probabilities = self._dynamics.successors(self.params, state, action)
        return jnp.asarray(ids, jnp.int32), jnp.asarray(probabilities, float)

    def observation_probability(
        self, action: ArrayLike, next_state: ArrayLike, observation: ArrayLike
    ) -> jax.Array:
        """`O(observation | action, next_state)`; 0 for an id that the model lacks."""
        known = (jnp.asarray(observation) >= 0) & (jnp.asarray(observation) < self.num_observations)
        probability = self._dynamics.observation_probability(
            self.params, action, next_state, jnp.where(known, observation, 0)
        )
        return jnp.where(known, jnp.asarray(probability, float), 0.0)

    def likely_observations(
        self, action: ArrayLike, next_state: ArrayLike
    ) -> tuple[jax.Array, jax.Array]:
        """`[M]` distinct observations, padded with -1, and their `[M]` probabilities."""
        ids = self._dynamics.likely_observations(self.params, action, next_state)
        ids = jnp.asarray(ids, jnp.int32)
        return ids, jax.vmap(lambda z: self.observation_probability(action, next_state, z))(ids)

    def sample_successor(self, state: ArrayLike, action: ArrayLike, noise: ArrayLike) -> jax.Array:
        """The next state that `noise`, uniform on [0, 1), selects."""
        ids, probabilities = self.successors(state, action)
        return ids[draw(probabilities, noise)]

    def sample_observation(
        self, action: ArrayLike, next_state: ArrayLike, noise: ArrayLike
    ) -> jax.Array:
        """The observation that `noise`, uniform on [0, 1), selects."""
        if sample := self._dynamics.sample_observation:
            return jnp.asarray(sample(self.params, action, next_state, noise), jnp.int32)
        ids, probabilities = self.likely_observations(action, next_state)
        return ids[draw(probabilities, noise)]

    def __repr__(self) -> str:
        return (
            f"Model(states={self.num_states}, actions={self.num_actions}, "
            f"observations={self.num_observations}, discount={self.discount})"
        )


def draw(weights: Array, noise: ArrayLike) -> jax.Array:
    """The index that uniform `noise` selects from `[N]` weights; never one of weight 0."""
    total = jnp.cumsum(weights)
    return jnp.argmax((total > noise * total[-1]) & (weights > 0))


def bare(model: Model) -> Model:
    """Strips the names, which are part of a compilation's key. Kernels take bare models."""
    return dataclasses.replace(model, _about=About())


def annotate(model: Model, *notes: str) -> Model:
    """Adds to the model's notes."""
    about = dataclasses.replace(model._about, notes=(*model.notes, *notes))
    return dataclasses.replace(model, _about=about)


def lists_all_observations(model: Model) -> bool:
    """Whether `likely_observations` leaves out none that is possible."""
    return model._dynamics.lists_all_observations


def check_model(model: object) -> Model:
    """Returns `model`, if it is one and still has its numbers in float64."""
    if not isinstance(model, Model):
        raise ValueError(
            f"model must come from tabular, functional, load or domains, not {type(model).__name__}"
        )
    if is_traced(model) and jnp.result_type(float) != np.float64:
        return model  # Whatever can be traced says itself that x64 is off.
    for leaf in jax.tree.leaves(model):
        dtype = getattr(leaf, "dtype", np.float64)
        if jnp.issubdtype(dtype, jnp.floating) and dtype != np.float64:
            raise ValueError(
                f"the model's numbers were rounded to {dtype}, and bounds need float64: hand it to "
                "JAX only with x64 on, as under `jax.enable_x64(True)`"
            )
    return model


def check_belief(model: Model, belief: object) -> np.ndarray:
    """`[S]` the caller's belief, checked and renormalised like a prior; the prior for `None`."""
    if belief is None:
        return np.asarray(model.prior, float)
    return distribution("belief", belief, model.num_states, model._about.states, ValueError)[0]


def split_by_initial_observation(model: Model, belief: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each thing that may be seen before the first action, with the states that show it.

    Where nothing is seen, the one entry is `NO_OBSERVATION` with the belief's whole support.
    """
    support = np.flatnonzero(belief)
    if model.initial_observation is None:
        return [(NO_OBSERVATION, support)]
    seen = np.asarray(model.initial_observation)[support]
    order = np.argsort(seen, kind="stable")
    labels, starts = np.unique(seen[order], return_index=True)
    return list(zip(labels.tolist(), np.split(support[order], starts[1:]), strict=True))
