"""The pass down a tree: each node's weights, and what they and the mass they drop are worth.

Observation masks are not read here, so a sweep does this once for all its observation sizes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbounds._src.base.arrays import Array
from jaxbounds._src.kernels import propagate
from jaxbounds._src.kernels.backup import decide
from jaxbounds._src.kernels.propagate import Edges, Step, clamp, distinct
from jaxbounds._src.kernels.tails import TailValues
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
    branching: Branching | None


def descend(
    model: Model, tree: Tree, belief: jax.Array, tails: TailValues, name: str
) -> tuple[list[Layer], Rootless]:
    """Weighs each depth. Also returns what the mass that has no root is worth."""
    horizon = tree.horizon
    charges = [_charges(tails, name, horizon - d, tree.actions is None) for d in range(horizon)]
    states = [clamp(ids, model.num_states) for ids in tree.states]
    steps = propagate.make_steps(model, [_edges(model, tree, d) for d in range(horizon - 1)])
    weights, arriving, rootless = _enter(model, tree, belief, charges[0])
    layers = [_weigh(model, tree, 0, weights, arriving, charges[0])]
    for depth, step in enumerate(steps):
        parent, later = layers.pop(), charges[depth + 1]
        valid = distinct(tree.observations[depth], model.num_observations)
        tail = TailValues(*(jnp.asarray(table)[horizon - depth] for table in tails))
        upper = _dot(parent.weights, tail.upper_q[states[depth]])
        share = _dot(parent.weights, _upper_share(step, tails, name, horizon - depth - 1, later))
        if later.takeover.shape[1] > 1:
            blind = _dot(parent.weights, step.expect(later.takeover))
            takeover = parent.reward[..., None] + model.discount * blind
        else:
            takeover = _dot(parent.weights, tail.lower_q[states[depth]])[..., None]
        layers.append(parent._replace(branching=Branching(upper, share, takeover, valid)))
        weights = step.push(parent.weights, tree.states[depth + 1].reshape(*valid.shape, -1))
        weights = jnp.where(valid[..., None], weights, 0.0).reshape(valid.size, -1)
        arriving = _arrive(step, parent.weights, valid, later)
        layers.append(_weigh(model, tree, depth + 1, weights, arriving, later))
    return layers, rootless


def ends_exactly(name: str) -> bool:
    """Whether the named tails for one step left are the rewards themselves."""
    return name in ("mdp", "informed")


def _charges(tails: TailValues, name: str, left: int, optimum: bool) -> Charges:
    upper_v, lower_v = tails.upper_v[left][:, None], tails.lower_v[left][:, None]
    mass = jnp.ones_like(upper_v)
    if name == "uniform":
        return Charges(upper_v, lower_v, lower_v, mass)
    if left == 1 and ends_exactly(name):
        # One array for all three lets XLA weigh the widest depth once.
        upper = lower = blind = tails.upper_q[1]
    else:
        # A user's V may be tighter than the Q that follows from their V of a step later.
        upper = jnp.minimum(tails.upper_q[left], upper_v)
        lower = jnp.maximum(tails.lower_q[left], lower_v)
        blind = jnp.maximum(tails.blind_q[left], lower_v)
    # A given policy goes on acting where the tree ends, so no blind policy can stand in for it.
    return Charges(*map(jnp.asarray, (upper, lower, blind if optimum else lower_v, mass)))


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
    sums = _each(charges, lambda f: jax.ops.segment_sum(belief[:, None] * f, root, num_roots + 1))
    upper_v = jnp.sum(jnp.where(root == num_roots, belief * decide(charges.upper), 0.0))
    rootless = Rootless(upper_v, sums.upper[-1], sums.takeover[-1])
    return jnp.where(owned, belief[ids], 0.0), _each(sums, lambda f: f[:-1]), rootless


def _weigh(
    model: Model, tree: Tree, depth: int, weights: jax.Array, arriving: Charges, charges: Charges
) -> Layer:
    states = clamp(tree.states[depth], model.num_states)
    weights = jnp.where(tree.state_masks[depth], weights, 0.0)
    actions = jnp.arange(model.num_actions, dtype=jnp.int32)
    reward = _dot(weights, jnp.vectorize(model.reward)(states[..., None], actions))
    dropped_lower = arriving.lower - _dot(weights, charges.lower[states])
    dropped_upper = arriving.upper - _dot(weights, charges.upper[states])
    return Layer(weights, arriving, reward, dropped_lower, dropped_upper, None)


def _arrive(step: Step, weights: jax.Array, valid: jax.Array, charges: Charges) -> Charges:
    def total(values: jax.Array) -> jax.Array:
        seen = jnp.where(valid[:, None, ..., None], step.expect_seen(values), 0.0)
        return _dot(weights, seen).reshape(valid.size, -1)

    return _each(charges, total)


def _upper_share(step: Step, tails: TailValues, name: str, left: int, later: Charges) -> jax.Array:
    """`[N, K, B, M]` at most what the upper tail of a state and action counts for each branch."""
    if name == "informed":
        # This tail chose one next action a branch, so it counted less than V there.
        return jnp.max(step.expect_seen(later.upper), axis=-1)
    return step.expect_seen(jnp.asarray(tails.upper_v[left])[:, None])[..., 0]


def _each(charges: Charges, function: Callable[[jax.Array], jax.Array]) -> Charges:
    return Charges(*map(function, charges))


def _dot(weights: jax.Array, values: Array) -> jax.Array:
    """Sums `[N, K, ...]` values over each node's `[N, K]` weights."""
    return jnp.einsum("nk,nk...->n...", weights, values)
