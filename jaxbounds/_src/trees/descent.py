"""The pass down a tree: each node's weights, and what they and the mass they drop are worth.

Observation masks are not read here, so a sweep does this once for all its observation sizes.
A branch that is not valid gets weights too, which the pass back up ignores.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds._src.base.arrays import Array
from jaxbounds._src.kernels import propagate
from jaxbounds._src.kernels.backup import decide
from jaxbounds._src.kernels.propagate import Edges, Step, clamp, distinct
from jaxbounds._src.kernels.tails import TailValues
from jaxbounds._src.models import listing
from jaxbounds._src.models.model import NO_OBSERVATION, Model
from jaxbounds._src.trees.tree import Tree


class Charges(NamedTuple):
    """What mass is worth outside the tree, for each state or summed over a node's arriving mass.

    The last axis runs over the next action, or has length 1 where the action makes no difference.

    Attributes:
        upper: at least the return of any policy.
        lower: at most the return of any policy, so it suits states that share a kept history.
        takeover: at most the return of a policy that we are free to adopt for a whole history.
        mass: 1, so that its sum is the mass.
    """

    upper: jax.Array
    lower: jax.Array
    takeover: jax.Array
    mass: jax.Array


class Rootless(NamedTuple):
    """The tails of the belief's mass whose initial observation has no root in the tree.

    It may span several such observations, each with its own best action, so its value is bounded
    by `upper_v` and not by the largest `upper_q`.
    """

    upper_v: jax.Array
    upper_q: jax.Array
    takeover: jax.Array


class Branching(NamedTuple):
    """What a depth's kept mass is worth with no children, and each branch's share in that.

    Attributes:
        upper: `[N, A]` the upper tail of the kept mass.
        upper_share: `[N, B, M]` at most what `upper` counts for the branch, one step later.
        takeover: `[N, A, F]` its reward, and then the children's `Charges.takeover`.
        valid: `[N, B, M]` whether the branch is an observation that exists and is not a repeat.
    """

    upper: jax.Array
    upper_share: jax.Array
    takeover: jax.Array
    valid: jax.Array


class Layer(NamedTuple):
    """One depth, weighed.

    Attributes:
        weights: `[N, K]` the kept mass.
        arriving: `[N, ...]` the charges of all the mass that reaches each node.
        reward: `[N, A]` the reward of the kept mass.
        dropped_lower: `[N, A or 1]` the lower tail of the states that the node drops.
        dropped_upper: `[N, A or 1]` their upper tail.
        branching: `None` at the last depth.
    """

    weights: jax.Array
    arriving: Charges
    reward: jax.Array
    dropped_lower: jax.Array
    dropped_upper: jax.Array
    branching: Branching | None = None


def descend(
    model: Model, tree: Tree, belief: jax.Array, tails: TailValues, name: str
) -> tuple[list[Layer], Rootless]:
    """Weighs each depth. Also returns what the mass that has no root is worth."""
    horizon, reward = tree.horizon, jnp.asarray(listing.list_rewards(model))
    here = [TailValues(*(table[horizon - d] for table in tails)) for d in range(horizon)]
    charges = [_charges(tail, name, tree.actions is None) for tail in here]
    if ends_exactly(name):
        charges[-1] = _last_charges(here[-1], tree.actions is None)
    steps = propagate.make_steps(model, [_edges(model, tree, d) for d in range(horizon - 1)])
    weights, arriving, rootless = _enter(model, tree, belief, charges[0])
    layers = []
    for depth, charge in enumerate(charges):
        states = clamp(tree.states[depth], model.num_states)
        weights = jnp.where(tree.state_masks[depth], weights, 0.0)
        layer = _weigh(states, weights, arriving, reward, charge)
        if depth < horizon - 1:
            step, later, children = steps[depth], charges[depth + 1], tree.states[depth + 1]
            valid = distinct(tree.observations[depth], model.num_observations)
            upper, takeover = _without_children(model, step, states, layer, here[depth], later)
            share, arriving = _arrive(step, weights, name, here[depth + 1], later)
            layer = layer._replace(branching=Branching(upper, share, takeover, valid))
            weights = step.push(weights, children.reshape(*valid.shape, -1)).reshape(children.shape)
        layers.append(layer)
    return layers, rootless


def ends_exactly(name: str) -> bool:
    """Whether the named tails for one step left are the rewards themselves."""
    return name in ("mdp", "informed")


def _charges(tail: TailValues, name: str, optimum: bool) -> Charges:
    upper_v, lower_v = jnp.expand_dims(tail.upper_v, 1), jnp.expand_dims(tail.lower_v, 1)
    mass = jnp.ones_like(upper_v)
    if name == "uniform":
        return Charges(upper_v, lower_v, lower_v, mass)
    # A given policy goes on acting where the tree ends, so no blind policy can stand in for it.
    takeover = jnp.maximum(tail.blind_q, lower_v) if optimum else lower_v
    # A user's V may be tighter than the Q that follows from their V of a step later.
    upper, lower = jnp.minimum(tail.upper_q, upper_v), jnp.maximum(tail.lower_q, lower_v)
    return Charges(upper, lower, takeover, mass)


def _last_charges(tail: TailValues, optimum: bool) -> Charges:
    """One array for all that equal the reward, so that the widest depth is weighed only once."""
    reward, worst = jnp.asarray(tail.upper_q), jnp.expand_dims(tail.lower_v, 1)
    return Charges(reward, reward, reward if optimum else worst, jnp.ones_like(worst))


def _edges(model: Model, tree: Tree, depth: int) -> Edges:
    observations = clamp(tree.observations[depth], model.num_observations)
    actions = jnp.indices(observations.shape[:2], jnp.int32)[1]
    if tree.actions is not None and observations.shape[1] == 1:
        actions = clamp(tree.actions[depth], model.num_actions)[:, None]
    return Edges(clamp(tree.states[depth], model.num_states), actions, observations)


def _enter(
    model: Model, tree: Tree, belief: jax.Array, charges: Charges
) -> tuple[jax.Array, Charges, Rootless]:
    """Shares the belief among the roots, by what each state shows before the first action."""
    num_roots, ids = len(tree.roots), clamp(tree.states[0], model.num_states)
    shown = model.initial_observation
    shown = jnp.full(model.num_states, NO_OBSERVATION) if shown is None else shown
    root = propagate.locate(tree.roots, shown, None)
    owned = distinct(tree.states[0], model.num_states) & (
        root[ids] == jnp.arange(num_roots)[:, None]
    )
    sums = _together(
        lambda values: jax.ops.segment_sum(belief[:, None] * values, root, num_roots + 1),
        jnp.expand_dims(decide(charges.upper), 1),
        *charges,
    )
    upper_v, upper_q, _, takeover, _ = (total[-1] for total in sums)
    arriving = Charges(*(total[:-1] for total in sums[1:]))
    return jnp.where(owned, belief[ids], 0.0), arriving, Rootless(upper_v[0], upper_q, takeover)


def _weigh(
    states: jax.Array, weights: jax.Array, arriving: Charges, reward: jax.Array, charges: Charges
) -> Layer:
    earned, lower, upper = _together(
        lambda values: _dot(weights, values[states]), reward, charges.lower, charges.upper
    )
    return Layer(weights, arriving, earned, arriving.lower - lower, arriving.upper - upper)


def _without_children(
    model: Model, step: Step, states: jax.Array, layer: Layer, tail: TailValues, later: Charges
) -> tuple[jax.Array, jax.Array]:
    """`Branching.upper` and `Branching.takeover`."""
    upper, lower = _together(
        lambda values: _dot(layer.weights, values[states]), tail.upper_q, tail.lower_q
    )
    if later.takeover.shape[1] == 1:
        return upper, lower[..., None]
    blind = _dot(layer.weights, step.expect(later.takeover))
    return upper, layer.reward[..., None] + model.discount * blind


def _arrive(
    step: Step, weights: jax.Array, name: str, tail: TailValues, charges: Charges
) -> tuple[jax.Array, Charges]:
    """`Branching.upper_share`, and the sums of the children's charges."""

    def total(values: jax.Array) -> jax.Array:
        return _dot(weights, step.expect_seen(values))

    if name == "informed":
        # This tail chose one next action for each branch, so it counted less than V there.
        share = _dot(weights, step.best_seen(charges.upper))
        sums = _together(total, *charges)
    else:
        share, *sums = _together(total, jnp.expand_dims(tail.upper_v, 1), *charges)
        share = share[..., 0]
    return share, Charges(*(values.reshape(share.size, -1) for values in sums))


def _together(linear: Callable[[jax.Array], jax.Array], *tables: Array) -> list[jax.Array]:
    """Applies a map of columns to several tables as to one, and to a repeated table once."""
    unique = {id(table): table for table in tables}
    ends = np.cumsum([table.shape[-1] for table in unique.values()])
    parts = jnp.split(linear(jnp.concatenate([*unique.values()], axis=-1)), ends[:-1], axis=-1)
    results = dict(zip(unique, parts, strict=True))
    return [results[id(table)] for table in tables]


def _dot(weights: jax.Array, values: jax.Array) -> jax.Array:
    """Sums `[N, K, ...]` values over each node's `[N, K]` weights."""
    return jnp.einsum("nk,nk...->n...", weights, values)
