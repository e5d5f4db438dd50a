"""AR-DESPOT and DB-DESPOT: trials over a tree of scenarios, with regularisation and blocking."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbounds._src.base.arrays import Array
from jaxbounds._src.kernels.backup import backup, decide
from jaxbounds._src.models.model import Model
from jaxbounds._src.planners import noise, scenarios, sums
from jaxbounds._src.planners.scenarios import (
    BRANCH,
    COUNT,
    DEFAULT,
    HIGH,
    LEAF,
    LOW,
    MU,
    Branches,
    Nodes,
    Particles,
    Pools,
    Scenarios,
    Tuning,
)
from jaxbounds._src.planners.settings import Planner
from jaxbounds._src.planners.task import (
    Choice,
    Root,
    Task,
    act_on,
    act_on_bounds,
    open_root,
    tighten,
)
from jaxbounds._src.planners.trie import LOST, ROOT

_MOST_PARTICLES = 2**23
_PARTICLES_PER_LEVEL = 16
"""By default a trial may step this many scenarios at each level, on average."""
_CLOSED = 1e-9
"""The scenarios' gap, relative to the largest return, at which no trial can change anything."""


class Tree(NamedTuple):
    """One search. `unsampled` is the `[2, 2, A]` sums of the belief that no scenario began in."""

    root: Root
    fixed: Scenarios
    pools: Pools
    unsampled: jax.Array | None


class Trial(NamedTuple):
    """A descent.

    Attributes:
        nodes: `[H + 1]` the path, then `LOST`.
        actions: `[H + 1]` the action taken at each node but the last.
        depth: of the last node.
        going: whether to descend from it.
        blocked: whether an ancestor blocks it.
    """

    nodes: jax.Array
    actions: jax.Array
    depth: jax.Array
    going: jax.Array
    blocked: jax.Array


@dataclasses.dataclass(frozen=True)
class Despot:
    """The shape of a search of the DESPOT family; see `Search`. `rows` are its pools' sizes."""

    bounded: bool
    horizon: int
    scenarios: int
    rows: tuple[int, int, int]
    # Trials differ a hundredfold in cost, and in lockstep each would pay for the dearest.
    lanes: int = 1

    def start(self, task: Task, belief: jax.Array, seed: jax.Array) -> Tree:
        count, left = self.scenarios, task.steps_left
        seeds = noise.stream(seed, jnp.arange(count))
        states = noise.sample_states(jnp.cumsum(belief), noise.uniform(seeds, 0))
        states = jax.lax.sort(states, is_stable=False)
        distinct = scenarios.begins_run(states)
        blind = task.tuning.blind_q[left]
        fixed = Scenarios(seeds, jnp.argmax(belief @ blind))
        default, upper = (
            blind[states, fixed.default_action],
            task.charges.tails.upper_v[left, states],
        )
        values = scenarios.leaf_values(task, jnp.mean(default), jnp.mean(upper))
        ids = jnp.stack([jnp.arange(count), states, distinct], axis=-1)
        particles = Particles(ids, belief[states] if self.bounded else None)
        bounds = jnp.zeros((1, 2)) if self.bounded else None
        pools = self._first_pools(
            task, particles, Nodes(jnp.array([[0, count, LEAF]]), values[None], bounds)
        )
        if not self.bounded:
            return Tree(open_root(task, None), fixed, pools, None)
        root = open_root(task, sums.root_sums(task.charges, left, belief))
        return Tree(
            root, fixed, pools, sums.root_sums(task.charges, left, belief.at[states].set(0))
        )

    def iterate(self, task: Task, tree: Tree) -> Tree:
        pools, trial = self._descend(task, tree.fixed, tree.pools)
        pools = _back_up(task, pools, trial)
        values = pools.nodes.values[ROOT]
        closed = values[MU] - values[LOW] <= _CLOSED * task.charges.value_bound
        done = closed | ~self._has_room(pools)
        root = tree.root._replace(iterations=tree.root.iterations + 1, done=done)
        if pools.branches.sums is not None:
            updates = root.iterations + 2 * self.scenarios
            root = tighten(task, root, pools.branches.sums[ROOT] + tree.unsampled, updates)
        return tree._replace(root=root, pools=pools)

    def finish(self, task: Task, tree: Tree) -> Choice:
        if self.bounded:
            return act_on_bounds(task, tree.root)
        return act_on(jnp.argmax(tree.pools.branches.values[ROOT, LOW]), tree.root)

    def _first_pools(self, task: Task, particles: Particles, root: Nodes) -> Pools:
        """Pools that hold the root alone, each with a spare block for one expansion."""
        actions = task.model.num_actions
        block = actions * self.scenarios

        def pool(rows: NamedTuple, size: int) -> NamedTuple:
            def zeros(row: jax.Array) -> jax.Array:
                kind = float if jnp.issubdtype(row.dtype, jnp.floating) else jnp.int32
                return jnp.zeros((size, *row.shape[1:]), kind)

            return scenarios.append(jax.tree.map(zeros, rows), jnp.int32(0), rows)

        own = jnp.zeros((1, 2, 2, actions)) if self.bounded else None
        branches = Branches(jnp.zeros((1, actions + 1), int), jnp.zeros((1, 3, actions)), own)
        return Pools(
            pool(particles, self.rows[0] + block + self.scenarios),
            pool(root, self.rows[1] + block),
            pool(branches, self.rows[2] + 1),
            jnp.array([self.scenarios, 1, 0]),
        )

    def _has_room(self, pools: Pools) -> jax.Array:
        return jnp.all(pools.sizes <= jnp.array(self.rows))

    def _descend(self, task: Task, fixed: Scenarios, pools: Pools) -> tuple[Pools, Trial]:
        """Follows the largest `ρ + Σ μ` and the largest excess, expanding leaves on the way."""
        widths = sorted({-(-self.scenarios // share) for share in (64, 8, 1)})

        def step(carry: tuple[Pools, Trial]) -> tuple[Pools, Trial]:
            pools, trial = carry
            node = trial.nodes[trial.depth]
            # Deep nodes hold few scenarios, so the narrowest kernel that fits does the work. A
            # loop of one turn writes in place, where a conditional would copy the pools.
            for width in widths:
                grow = functools.partial(
                    scenarios.expand, task, fixed, node=node, depth=trial.depth, width=width
                )
                pools = jax.lax.while_loop(functools.partial(_fits, node, width), grow, pools)
            return pools, self._follow(task, pools, trial)

        nodes = jnp.full(self.horizon + 1, LOST).at[0].set(ROOT)
        trial = Trial(nodes, jnp.zeros_like(nodes), jnp.int64(0), jnp.bool(True), jnp.bool(False))
        return jax.lax.while_loop(lambda carry: carry[1].going, step, (pools, trial))

    def _follow(self, task: Task, pools: Pools, trial: Trial) -> Trial:
        """Lengthens a trial by one node."""
        links, values, _ = pools.nodes
        branch = links[trial.nodes[trial.depth], BRANCH]
        action = jnp.argmax(pools.branches.values[branch, MU])
        first, end = (pools.branches.children[branch, action + i] for i in range(2))
        most = min(task.model.num_observations, self.scenarios)
        rows = jax.lax.dynamic_slice_in_dim(values, first, most)
        share = jax.lax.dynamic_slice_in_dim(links, first, most)[:, COUNT] / self.scenarios
        allowed = task.tuning.xi * share * (values[ROOT, MU] - values[ROOT, LOW])
        excess = rows[:, MU] - rows[:, LOW] - allowed
        excess = jnp.where(jnp.arange(most) < end - first, excess, -jnp.inf)
        depth = trial.depth + 1
        steps_remain = depth < task.steps_left
        nodes = trial.nodes.at[depth].set(jnp.where(steps_remain, first + jnp.argmax(excess), LOST))
        wanted = steps_remain & (jnp.max(excess) > 0)
        blocked = wanted & _blocked(task, _read(values, nodes))[depth]
        going = wanted & ~blocked & self._has_room(pools)
        return Trial(nodes, trial.actions.at[trial.depth].set(action), depth, going, blocked)


def make_despot(
    model: Model, horizon: int, planner: Planner, trials: int, blind_q: Array
) -> tuple[Despot, Tuning]:
    """A search with room for about `trials`, and its numbers."""
    count, actions = planner.scenarios, model.num_actions
    scenarios.check_sort_keys(model, count)
    wanted = horizon * (2 * count * actions + _PARTICLES_PER_LEVEL * trials)
    particles = planner.capacity or min(wanted, _MOST_PARTICLES)
    branches = min(trials * horizon, particles)
    nodes = min(particles, 1 + branches * actions * min(model.num_observations, count))
    search = Despot(planner.bounded, horizon, count, (particles, nodes, branches))
    return search, Tuning(float(planner.regularization), float(planner.xi), blind_q)


def _fits(node: jax.Array, width: int, pools: Pools) -> jax.Array:
    """Whether the node is a leaf of at most `width` scenarios."""
    links = pools.nodes.links[node]
    return (links[BRANCH] == LEAF) & (links[COUNT] <= width)


def _read(array: jax.Array, rows: jax.Array) -> jax.Array:
    return array.at[rows].get(mode="fill", fill_value=0)


def _blocked(task: Task, values: jax.Array) -> jax.Array:
    """Which nodes of a path with `[H + 1, 4]` values an ancestor blocks.

    It does so when all that it can gain over the default policy would not pay for the path.
    """
    cost = task.tuning.regularization * jnp.arange(len(values))
    affordable = jax.lax.cummin(values[:, HIGH] - values[:, DEFAULT] + cost)
    return jnp.concatenate([jnp.zeros(1, bool), affordable[:-1] <= cost[1:]])


def _back_up(task: Task, pools: Pools, trial: Trial) -> Pools:
    """Updates a trial's path, and gives its blocked end to the default policy."""
    depth = jnp.arange(len(trial.nodes))
    inner = depth < trial.depth
    branch = jnp.where(inner, _read(pools.nodes.links, trial.nodes)[:, BRANCH], LOST)
    before, action_values = (
        _read(pools.nodes.values, trial.nodes),
        _read(pools.branches.values, branch),
    )
    carry_up = functools.partial(_carry_up, before, action_values, trial.actions, inner)
    # Blocking leaves U alone, so one pass finds how far up it spreads and a second applies it.
    holds = ~inner | _blocked(task, carry_up(jnp.zeros_like(inner))[0])
    highest_free = jnp.max(jnp.where(holds, 0, depth))
    values, action_values = carry_up(trial.blocked & (depth > highest_free))
    nodes = pools.nodes._replace(values=pools.nodes.values.at[trial.nodes].set(values, mode="drop"))
    branches = pools.branches._replace(
        values=pools.branches.values.at[branch].set(action_values, mode="drop")
    )
    if nodes.bounds is not None and branches.sums is not None:
        rows = jnp.where(inner, trial.nodes, LOST)
        old, held = _read(nodes.bounds, rows), _read(branches.sums, branch)
        held = sums.back_up_path(old, held, trial.actions, task.model.discount)
        new = decide(sums.action_bounds(held))
        nodes = nodes._replace(bounds=nodes.bounds.at[rows].set(new, mode="drop"))
        branches = branches._replace(sums=branches.sums.at[branch].set(held, mode="drop"))
    return pools._replace(nodes=nodes, branches=branches)


def _carry_up(
    values: jax.Array,
    action_values: jax.Array,
    actions: jax.Array,
    inner: jax.Array,
    defaulted: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """A path's new `[H + 1, 4]` values and `[H + 1, 3, A]` action values."""

    def step(change: jax.Array, node: tuple[jax.Array, ...]) -> tuple[jax.Array, tuple]:
        old, q, action, is_inner, is_default = node
        q = jnp.where(jnp.arange(q.shape[1]) == action, backup(q, change[:, None, None], 1.0), q)
        best = jnp.where(is_inner, decide(q), old[:DEFAULT])
        regularized = jnp.where(is_default, old[DEFAULT], jnp.maximum(best, old[DEFAULT]))
        new = jnp.where(jnp.arange(DEFAULT) == HIGH, best, regularized)
        return new - old[:DEFAULT], (jnp.append(new, old[DEFAULT]), q)

    nodes = (values, action_values, actions, inner, defaulted)
    return jax.lax.scan(step, jnp.zeros(DEFAULT), nodes, reverse=True)[1]
