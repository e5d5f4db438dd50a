"""DESPOT's tree: nodes that hold the scenarios reaching them, and how a leaf is expanded.

Every record is a pool of rows that only grows. A node's scenarios are one run of rows, and so are
an action's children. DESPOT's own values are weighted by `γ^t` and by the share of the scenarios.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbounds._src.base.arrays import Array
from jaxbounds._src.kernels.backup import backup, decide
from jaxbounds._src.models.listing import list_widths
from jaxbounds._src.models.model import Model
from jaxbounds._src.planners import noise, sums
from jaxbounds._src.planners.ledger import step_probability
from jaxbounds._src.planners.task import Task

LEAF = -1
FIRST, COUNT, BRANCH = 0, 1, 2
"""A node's links: its first particle, how many it has, and its row of branches or `LEAF`."""
LOW, MU, HIGH, DEFAULT = 0, 1, 2, 3
"""A node's values: DESPOT's `l`, `μ`, `U` and `l0`. An action has the first three."""


class Tuning(NamedTuple):
    """DESPOT's numbers.

    Attributes:
        regularization: `λ`.
        xi: `ξ`.
        blind_q: `[H + 1, S, A]` the return of repeating an action, which is the default policy.
    """

    regularization: float
    xi: float
    blind_q: Array


class Scenarios(NamedTuple):
    """What stays fixed in one search.

    Attributes:
        seeds: `[K]` each scenario's stream of random numbers.
        default_action: the best to repeat for the root's belief. It sees no scenario's state.
    """

    seeds: jax.Array
    default_action: jax.Array


class Particles(NamedTuple):
    """`[P]` scenarios at a node. Those that came by the same states lie side by side.

    Attributes:
        ids: `[P, 3]` the scenario, its state, and 1 if it is the first of its trajectory.
        probability: the trajectory's true probability; `None` without bounds.
    """

    ids: jax.Array
    probability: jax.Array | None


class Nodes(NamedTuple):
    """`[N, 3]` links, `[N, 4]` values and, unless `None`, `[N, 2]` deterministic bounds."""

    links: jax.Array
    values: jax.Array
    bounds: jax.Array | None


class Branches(NamedTuple):
    """`[E]` expanded nodes.

    Attributes:
        children: `[E, A + 1]` where each action's children begin, and where the last one's end.
        values: `[E, 3, A]` `ρ + Σ l`, `ρ + Σ μ` and the actions' `U`.
        sums: `[E, 2, 2, A]` of the deterministic bounds, or `None`.
    """

    children: jax.Array
    values: jax.Array
    sums: jax.Array | None


class Pools(NamedTuple):
    """The tree. `sizes` counts the `[3]` pools' rows in use, in this order."""

    particles: Particles
    nodes: Nodes
    branches: Branches
    sizes: jax.Array


def check_sort_keys(model: Model, scenarios: int) -> None:
    """Refuses a number of scenarios for which `expand` could not sort by one 63-bit key."""
    branches = model.num_actions * model.num_observations * list_widths(model)[0]
    if scenarios > (most := math.isqrt((2**63 - 1) // branches)):
        raise ValueError(f"scenarios must be at most {most} for this model, not {scenarios}")


def append(pool: NamedTuple, start: jax.Array, rows: NamedTuple) -> NamedTuple:
    """Writes rows into a pool from `start` on."""

    def write(array: jax.Array, block: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_slice_in_dim(array, block.astype(array.dtype), start, 0)

    return jax.tree.map(write, pool, rows)


def leaf_values(task: Task, default: jax.Array, upper: jax.Array) -> jax.Array:
    """`[..., 4]` values of new nodes, from their `[...]` weighted `L0` and `U0`."""
    regularized = jnp.maximum(default, upper - task.tuning.regularization)
    return jnp.stack([default, regularized, upper, default], axis=-1)


def expand(
    task: Task, fixed: Scenarios, pools: Pools, node: jax.Array, depth: jax.Array, width: int
) -> Pools:
    """Steps a leaf's scenarios, `width` at most, under every action, and adds its children.

    The node's own values are left for the backup.
    """
    first, count, _ = pools.nodes.links[node]
    held = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, first, width), pools.particles)
    real = jnp.arange(width) < count
    action, child, moved = _step(task, fixed, held, real, depth)
    particle_base, node_base, branch = pools.sizes
    left, size = task.steps_left - depth, len(child)

    def by_child(rows: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(rows, child, size, indices_are_sorted=True)

    scale = task.model.discount**depth / len(fixed.seeds)
    state = moved.ids[:, 1]
    tails = (
        task.tuning.blind_q[left - 1, state, fixed.default_action],
        task.charges.tails.upper_v[left - 1, state],
    )
    totals = by_child(jnp.stack([*tails, jnp.ones(size), action], axis=-1))
    counts = totals[:, 2].astype(jnp.int32)
    # The row of a child that does not exist belongs to no action.
    owner = jnp.where(counts > 0, totals[:, 3] / jnp.maximum(counts, 1), -1)
    member = owner.round() == jnp.arange(task.model.num_actions)[:, None]
    values = leaf_values(task, *(scale * task.model.discount * totals[:, :2].T))
    starts = particle_base + jnp.cumsum(counts) - counts
    links = jnp.stack([starts, counts, jnp.full_like(counts, LEAF)], axis=-1)

    every = jnp.arange(task.model.num_actions, dtype=jnp.int32)
    rewards = jax.vmap(jax.vmap(task.model.reward, (0, None)), (None, 0))(held.ids[:, 1], every)
    earned = scale * jnp.sum(jnp.where(real, rewards, 0.0), axis=-1)
    base = earned - task.tuning.regularization * jnp.array([[1.0], [1.0], [0.0]])
    action_values = backup(base, jnp.where(member, values.T[:DEFAULT, None], 0.0), 1.0)
    ends = jnp.cumsum(jnp.concatenate([node_base[None], jnp.sum(member, axis=-1)]))

    bounds = own = None
    if held.probability is not None:
        bounds, own = _bound(task, left, held, real, moved, child, member)
    # Children with no step left are never looked at again, so the next rows overwrite them.
    stored = left > 1
    grown = jnp.stack([stored * count * len(every), stored * (ends[-1] - node_base), 1])
    nodes = append(pools.nodes, node_base, Nodes(links, values, bounds))
    row = jax.tree.map(lambda a: a[None], Branches(ends, action_values, own))
    return Pools(
        append(pools.particles, particle_base, moved),
        nodes._replace(links=nodes.links.at[node, BRANCH].set(branch.astype(jnp.int32))),
        append(pools.branches, branch, row),
        pools.sizes + grown,
    )


def _step(
    task: Task, fixed: Scenarios, held: Particles, real: jax.Array, depth: jax.Array
) -> tuple[jax.Array, jax.Array, Particles]:
    """`[A * W]` actions, children and particles after one step, sorted by child and trajectory.

    Padding comes last, and its child is out of range.
    """
    model, width = task.model, len(real)
    scenario, state, distinct = held.ids.T
    seeds = fixed.seeds[scenario]
    move, see = noise.uniform(seeds, 2 * depth + 1), noise.uniform(seeds, 2 * depth + 2)
    successors = list_widths(model)[0]

    def step(
        action: jax.Array, state: jax.Array, twins: jax.Array, move: jax.Array, see: jax.Array
    ) -> tuple[jax.Array, ...]:
        after = model.sample_successor(state, action, move)
        seen = model.sample_observation(action, after, see)
        position = jnp.argmax(model.successors(state, action)[0] == after)
        branch = action.astype(jnp.int64) * model.num_observations + seen
        key = (branch * width + twins) * successors + position
        return key, after, step_probability(model, state, action, seen, after)

    every = jnp.arange(model.num_actions, dtype=jnp.int32)
    keys, after, chance = jax.vmap(jax.vmap(step, (None, 0, 0, 0, 0)), (0, None, None, None, None))(
        every, state, jnp.cumsum(distinct) - 1, move, see
    )
    # Sorting bare integers is several times faster than sorting them with a payload.
    padding = jnp.iinfo(jnp.int64).max
    keys = jnp.where(real, keys * width + jnp.arange(width), padding)
    keys = jax.lax.sort(keys.ravel(), is_stable=False)
    trajectory, source = keys // width, keys % width
    branch = trajectory // (width * successors)
    action = jnp.where(keys < padding, branch // model.num_observations, 0)
    child = jnp.where(keys < padding, jnp.cumsum(begins_run(branch)) - 1, len(keys))
    ids = jnp.stack([scenario[source], after[action, source], begins_run(trajectory)], axis=-1)
    if held.probability is None:
        return action, child, Particles(ids, None)
    return action, child, Particles(ids, held.probability[source] * chance[action, source])


def begins_run(keys: jax.Array) -> jax.Array:
    """Which of the sorted `[N]` keys differ from the one before."""
    return jnp.concatenate([jnp.ones(1, bool), keys[1:] != keys[:-1]])


def _bound(
    task: Task,
    left: jax.Array,
    held: Particles,
    real: jax.Array,
    moved: Particles,
    child: jax.Array,
    member: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The `[A * W, 2]` deterministic bounds of a node's new children, and its own sums."""
    charges, state = task.charges, moved.ids[:, 1]
    mass = (moved.probability * moved.ids[:, 2])[:, None, None]
    # A leaf has only its direct tails; the parent's tail rides along as one more column.
    direct = sums.unit_sums(charges, left - 1, state)[:, sums.DIRECT]
    columns = jnp.concatenate([direct, sums.unit_tail(charges, left - 1, state)[..., None]], -1)
    totals = jax.ops.segment_sum(mass * columns, child, len(child), indices_are_sorted=True)
    bounds = decide(totals[..., :-1])
    changes = jnp.where(member, (bounds - totals[..., -1]).T[:, None], 0.0)
    own_mass = jnp.where(real, held.probability * held.ids[:, 2], 0.0)[:, None, None, None]
    own = jnp.sum(own_mass * sums.unit_sums(charges, left, held.ids[:, 1]), axis=0)
    through = backup(own[sums.THROUGH], changes, task.model.discount)
    return bounds, own.at[sums.THROUGH].set(through)
