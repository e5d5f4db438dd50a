"""The pass back up a tree, and the bounds at its root."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbounds._src.base.arrays import Array
from jaxbounds._src.kernels import propagate, rounding
from jaxbounds._src.kernels.backup import backup, choose, decide
from jaxbounds._src.kernels.tails import TailValues
from jaxbounds._src.models import listing
from jaxbounds._src.models.model import Model
from jaxbounds._src.trees.bounds import Bounds, Nodes
from jaxbounds._src.trees.descent import Charges, Layer, Rootless, descend, ends_exactly
from jaxbounds._src.trees.tree import Tree


class _Values(NamedTuple):
    """One depth, backed up. The first five are `[N, A]`, and the gaps are by cause."""

    lower: jax.Array
    upper: jax.Array
    simplified: jax.Array
    state_gap: jax.Array
    observation_gap: jax.Array
    policy: Array | None

    @property
    def action(self) -> jax.Array:
        return jnp.argmax(self.upper, axis=-1) if self.policy is None else jnp.asarray(self.policy)


@functools.partial(jax.jit, static_argnames=("name", "nodes"))
def bound_tree(
    model: Model,
    tree: Tree,
    belief: jax.Array,
    tails: TailValues,
    value_bound: Array,
    epsilon: float,
    name: str,
    nodes: bool = False,
) -> Bounds:
    """Bounds one tree for `[S]` weights that sum to at most 1, given the tails called `name`."""
    layers, rootless = descend(model, tree, belief, tails, name)
    values = _ascend(model, tree, layers, name)
    depths = _follow(tree, layers, values)
    margin = tree_margin(model, tree, belief, value_bound)
    root = values[0]
    lower = jnp.sum(decide(root.lower, root.policy)) + jnp.max(rootless.takeover) - margin
    upper = jnp.sum(decide(root.upper, root.policy)) + rootless.upper_v + margin
    action_lower = jnp.sum(root.lower, axis=0) + rootless.takeover - margin
    action_upper = jnp.sum(root.upper, axis=0) + rootless.upper_q + margin
    action, regret = choose(action_lower, action_upper)
    return Bounds(
        lower=lower,
        upper=upper,
        action_lower=action_lower,
        action_upper=action_upper,
        action=action,
        regret=regret,
        proven=regret <= epsilon,
        pruned=action_upper < decide(action_lower),
        simplified=jnp.sum(decide(root.simplified, root.action)),
        gap_parts=_split_gap(model, values, depths, rootless),
        covered=jnp.stack([jnp.sum(d.followed * jnp.sum(d.weights, axis=-1)) for d in depths]),
        nodes=tuple(depths) if nodes else None,
        tails=name,
    )


def tree_margin(model: Model, tree: Tree, belief: Array, value_bound: Array) -> Array:
    """The rounding margin. It is infinite where traced input turns out to be no valid input."""
    successors, listed = listing.list_widths(model)
    states = max(ids.shape[-1] for ids in tree.states)
    branches = max((ids.shape[-1] for ids in tree.observations), default=0)
    into_a_state = 2 * model.num_states if propagate.uses_matrices(model) else states * successors
    in_the_tails = successors + min(model.num_observations, successors * listed)
    steps = rounding.discounted_steps(model.discount, tree.horizon)
    # The sums over the belief and over the roots are taken once, not at every step.
    at_the_root = (jnp.count_nonzero(belief) + len(tree.roots)) / steps
    terms = states + branches + into_a_state + in_the_tails + at_the_root
    valid = jnp.all(belief >= 0)
    for actions in tree.actions or ():
        valid &= jnp.all((actions >= 0) & (actions < model.num_actions))
    return jnp.where(valid, rounding.rounding_margin(value_bound, steps, terms), jnp.inf)


def _ascend(model: Model, tree: Tree, layers: list[Layer], name: str) -> list[_Values]:
    policy = tree.actions or (None,) * tree.horizon
    values = [_last_step(layers[-1], policy[-1], name)]
    for depth in reversed(range(tree.horizon - 1)):
        mask, below = tree.observation_masks[depth], layers[depth + 1].arriving
        values.append(_back_up(model, layers[depth], policy[depth], mask, below, values[-1]))
    return values[::-1]


def _last_step(layer: Layer, policy: Array | None, name: str) -> _Values:
    zero = jnp.zeros_like(layer.reward)
    if ends_exactly(name):
        return _Values(layer.arriving.lower, layer.arriving.upper, layer.reward, zero, zero, policy)
    return _add_dropped_states(layer, layer.reward, layer.reward, layer.reward, zero, policy)


def _back_up(
    model: Model, layer: Layer, policy: Array | None, mask: Array, arriving: Charges, below: _Values
) -> _Values:
    assert layer.branching is not None
    upper, upper_share, takeover, valid = layer.branching
    kept = valid & mask
    if policy is not None and kept.shape[1] < model.num_actions:
        kept = kept & _one_hot(policy, model.num_actions)[..., None]

    def branches(values: jax.Array) -> jax.Array:
        return jnp.where(kept, values.reshape(valid.shape), 0.0)

    discount = model.discount
    base_upper = backup(upper, -branches(upper_share), discount)
    # Below, all dropped observations count as one, after which the best fallback takes over.
    shares = jax.vmap(branches, in_axes=-1, out_axes=-2)(arriving.takeover)
    base_lower = decide(backup(takeover, -shares, discount))
    return _add_dropped_states(
        layer,
        backup(base_lower, branches(decide(below.lower, below.policy)), discount),
        backup(base_upper, branches(decide(below.upper, below.policy)), discount),
        backup(layer.reward, branches(decide(below.simplified, below.action)), discount),
        base_upper - base_lower,
        policy,
    )


def _add_dropped_states(
    layer: Layer,
    lower: jax.Array,
    upper: jax.Array,
    simplified: jax.Array,
    observation_gap: jax.Array,
    policy: Array | None,
) -> _Values:
    """Extends bounds on the kept mass to all that arrives, unless its tails do better alone."""
    lower = jnp.maximum(lower + layer.dropped_lower, layer.arriving.takeover)
    upper = jnp.minimum(upper + layer.dropped_upper, layer.arriving.upper)
    state_gap = jnp.broadcast_to(layer.dropped_upper - layer.dropped_lower, lower.shape)
    return _Values(lower, upper, simplified, state_gap, observation_gap, policy)


def _follow(tree: Tree, layers: list[Layer], values: list[_Values]) -> list[Nodes]:
    kept = followed = jnp.ones(len(tree.roots), bool)
    depths = []
    for depth, (layer, value) in enumerate(zip(layers, values, strict=True)):
        arriving = layer.arriving.mass[:, 0]
        depths.append(Nodes(kept, followed, arriving, layer.weights, value.action, *value[:3]))
        if layer.branching is not None:
            branches = layer.branching.valid & tree.observation_masks[depth]
            taken = _one_hot(value.action, branches.shape[1]) | (branches.shape[1] == 1)
            kept = (kept[:, None, None] & branches).ravel()
            followed = ((followed[:, None] & taken)[..., None] & branches).ravel()
    return depths


def _split_gap(
    model: Model, values: list[_Values], depths: list[Nodes], rootless: Rootless
) -> jax.Array:
    """The gap equation, unrolled along the followed policy."""
    parts = jnp.zeros((len(depths), 3))
    for depth, (value, nodes) in enumerate(zip(values, depths, strict=True)):
        weight = nodes.followed * model.discount**depth
        states = jnp.sum(weight * decide(value.state_gap, nodes.action))
        parts = parts.at[depth, min(depth, 1)].set(states)
        if depth + 1 < len(depths):
            observations = jnp.sum(weight * decide(value.observation_gap, nodes.action))
            parts = parts.at[depth + 1, 2].set(observations)
    parts = parts.at[0, 0].add(rootless.upper_v - jnp.max(rootless.takeover))
    return jnp.maximum(parts, 0.0)


def _one_hot(action: Array, size: int) -> jax.Array:
    return jnp.arange(size) == action[:, None]
