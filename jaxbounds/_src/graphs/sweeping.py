"""Sweeps a graph and its tails from no step left up to the horizon, or until little changes.

A sweep is monotone, and passes a constant through with a factor γ. So if the last one raised no
value by more than `d`, then `m` more raise none by more than `d Σ γ^k`, `k = 1 .. m`. The same
holds below, for the policy that keeps to the last sweep's choices.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbounds._src.base.arrays import Array
from jaxbounds._src.graphs import below, shares
from jaxbounds._src.graphs.above import Beliefs
from jaxbounds._src.graphs.arguments import GraphTails
from jaxbounds._src.graphs.shares import Split
from jaxbounds._src.graphs.steps import Steps, rounding_terms, split_start
from jaxbounds._src.kernels import rounding
from jaxbounds._src.kernels.backup import decide
from jaxbounds._src.kernels.tails import TailValues, advance, look_ahead, no_steps_left
from jaxbounds._src.models.model import Model
from jaxbounds._src.search.frozen import Graph

_SHORT = 128
"""A horizon up to this is swept to its end."""
_DOUBT = 0.01
"""A longer one is swept until more sweeps could close only this share of the gap, ..."""
_MOST_WORK, _SWEEP_OVERHEAD = 2**35, 2**15
"""... or until they have gone through so many weights."""
_LARGE = 2**20
"""With more weights, `vmap` takes its cases in turn, which is faster and needs far less memory."""
_MOST_TWO_STEP_ENTRIES = 2**23


class Swept(NamedTuple):
    """The fields of `Bounds` that a graph proves or explains, under the same names."""

    lower: jax.Array
    upper: jax.Array
    action_lower: jax.Array
    action_upper: jax.Array
    simplified: jax.Array
    gap_parts: jax.Array
    covered: jax.Array


class _State(NamedTuple):
    """After some sweeps.

    Attributes:
        count: how many.
        tails: with so many steps left.
        values: `[N, A]` above the beliefs' action values.
        vectors: `[N, W]` of the beliefs' policies.
        policy: `[C, W']` the controller's vectors.
        splits: of the beliefs' gaps in the last `D` sweeps. Sweep `n` is in row `n % D`.
        lower: `[K + 1, A + 1]` for each row of `Starts`, below each action's value and the best.
        upper: likewise above.
        doubt: about how much of the gap more sweeps could close.
    """

    count: Any
    tails: TailValues
    values: Any
    vectors: Any
    policy: Any
    splits: Split
    lower: Any
    upper: Any
    doubt: Any


def sweep_graph(
    model: Model, graph: Graph, belief: Array, tails: GraphTails, epsilon: float
) -> Swept:
    """Bounds the optimal value from an `[S]` belief. All the arrays must be JAX's."""
    large = _weights_per_sweep(graph) > _LARGE
    sweep = jax.custom_batching.sequential_vmap(_sweep_graph) if large else _sweep_graph
    return sweep(model, graph, belief, tails, epsilon)


def _sweep_graph(
    model: Model, graph: Graph, belief: Array, tails: GraphTails, epsilon: float
) -> Swept:
    sweeper = _Sweeper(model, graph, belief, tails)
    return sweeper.write_up(sweeper.run(epsilon))


def bytes_per_case(graph: Graph, tails: GraphTails) -> int:
    """About the memory that each case of a `vmap` takes, if they are not taken in turn."""
    edges, recurrence = graph.layout.beliefs.child.size, tails.recurrence
    tables = len(recurrence.transitions.row) + recurrence.reward.size
    return 8 * (4 * _weights_per_sweep(graph) + 2 * shares.MOST_DEPTHS * edges + 4 * tables)


def _weights_per_sweep(graph: Graph) -> int:
    """How many weights of edges one sweep goes through."""
    layout = graph.layout
    controller = layout.policy.child.size // len(layout.policy.child)
    return int(
        layout.beliefs.child.size * layout.frames.shape[1]
        + controller * layout.policy_frames.shape[1]
    )


class _Sweeper:
    def __init__(self, model: Model, graph: Graph, belief: Array, tails: GraphTails) -> None:
        self._model, self._graph, self._belief, self._tails = model, graph, belief, tails
        layout, horizon = graph.layout, graph.horizon
        self._starts = split_start(model, graph, belief)
        steps = Steps(model, graph, layout.frames, layout.beliefs, self._starts)
        self._beliefs = Beliefs(steps, layout)
        self._layers, self._controller = len(layout.policy.frame), self._controller_at(0)
        self._to_the_end = horizon is not None and (
            horizon <= _SHORT or self._layers > 1 or tails.cap is not None
        )
        entries = layout.frames.size * model.num_actions**2 * model.num_observations
        self._exact = None
        if graph.looks_two_steps and self._to_the_end and entries <= _MOST_TWO_STEP_ENTRIES:
            self._exact = self._beliefs.with_two_steps_left(model)

        self._depths = min(horizon or shares.MOST_DEPTHS, shares.MOST_DEPTHS)
        self._steps = 1 + self._later(1)
        terms = max(rounding_terms(model, part) for part in (steps, self._controller[0]))
        crowd = jnp.max(jax.vmap(_most_in_a_group)(layout.packing.group, layout.packing.node))
        # The sums over the belief and over the roots are taken once, not at every step.
        successors = jnp.count_nonzero(
            belief[tails.recurrence.transitions.row // model.num_actions]
        )
        once = 2 * successors / model.num_actions + len(self._starts.weights)
        value_bound = jnp.max(jnp.abs(tails.recurrence.reward)) * self._steps
        all_terms = terms + 2 * crowd + once / self._steps
        self._margin = rounding.rounding_margin(value_bound, self._steps, all_terms)

    def _controller_at(self, layer: Any) -> tuple[Steps, jax.Array, jax.Array]:
        """The steps of one of the controller's sheets, its nodes' visits, and where those go."""
        layout = self._graph.layout
        sheet = jax.tree.map(lambda field: field[layer], layout.policy)
        steps = Steps(self._model, self._graph, layout.policy_frames, sheet, self._starts)
        visits = sheet.belief.astype(float) * steps.kept_states
        return steps, visits, steps.push(visits)

    def _later(self, count: Any) -> jax.Array:
        """`Σ γ^k` from `k = 1`, over the steps that are left after so many sweeps."""
        discount, horizon = jnp.asarray(self._model.discount), self._graph.horizon
        if horizon is None:
            return discount / (1 - discount)
        left = float(min(horizon, 2**1000)) - count
        fading = -jnp.expm1(left * jnp.log(jnp.maximum(discount, 1e-300)))
        return jnp.where(discount < 1, discount * fading / (1 - discount), left)

    def run(self, epsilon: float) -> _State:
        graph, layout, reward = self._graph, self._graph.layout, self._tails.recurrence.reward
        horizon, nodes = graph.horizon, layout.beliefs.opened
        unknown = jnp.full((len(self._starts.weights), reward.shape[1] + 1), jnp.inf)
        first = _State(
            0,
            jax.tree.map(jnp.zeros_like, no_steps_left(reward)),
            jnp.zeros(nodes.shape),
            jnp.zeros(layout.beliefs.belief.shape),
            jnp.zeros(layout.policy.belief.shape[1:]),
            Split.empty(self._beliefs, self._depths),
            -unknown,
            unknown,
            jnp.inf,
        )
        if self._to_the_end:
            return jax.lax.scan(lambda state, _: (self._sweep(state), None), first, length=horizon)[
                0
            ]
        work = _weights_per_sweep(graph) + reward.size + _SWEEP_OVERHEAD
        most = max(_MOST_WORK // work, _SHORT)

        def goes_on(state: _State) -> jax.Array:
            gap = jnp.sum(state.upper[:, -1] - state.lower[:, -1])
            settled = state.doubt <= _DOUBT * gap + jnp.maximum(epsilon / 10, self._margin)
            useless = ~jnp.isfinite(self._margin)
            return (state.count == 0) | ~(
                settled | useless | (state.count >= min(horizon or most, most))
            )

        return jax.lax.while_loop(goes_on, self._sweep, first)

    def _advance(self, tails: TailValues, count: Any) -> TailValues:
        tails, cap = advance(self._tails.recurrence, tails), self._tails.cap
        if cap is None:
            return tails
        upper_q = jnp.minimum(tails.upper_q, cap[jnp.minimum(count, len(cap) - 1), :, None])
        return tails._replace(upper_q=upper_q, upper_v=decide(upper_q))

    def _sweep(self, old: _State) -> _State:
        beliefs, recurrence, count = self._beliefs, self._tails.recurrence, old.count + 1
        steps, tails = beliefs.steps, self._advance(old.tails, count)

        tail = beliefs.lowered_tail(old.tails.upper_q, old.values)
        best, savings = decide(tail), beliefs.savings(tail, old.values)
        if self._exact is not None:
            exact = (
                steps.see(beliefs.predicted, best[:, None])[..., 0] - self._exact
            ) * beliefs.counted
            savings = jnp.where(count == 3, exact, savings)
        base = look_ahead(recurrence, best[recurrence.transitions.next_state])
        values = beliefs.back_up(base, savings, tails.upper_q)

        both = old.tails, tails
        fresh = below.back_up(steps, beliefs.belief, beliefs.predicted, old.vectors, both)
        controller = self._controller
        if self._layers > 1:
            controller = self._controller_at(old.count)
        whole = self._graph.kept_states is None and self._graph.kept_observations is None
        # Layer by layer the visits are exact, so on its own model no change of child can lose.
        shops = whole and self._layers > 1
        given = below.back_up(*controller, old.policy, both, obeys=whole, shops=shops)

        step = shares.Step(
            values,
            fresh.values,
            savings + fresh.gains,
            best - old.tails.lower_v,
            base - tails.lower_q,
        )
        last = jax.tree.map(lambda rows: rows[old.count % self._depths], old.splits)
        split = shares.split(beliefs, recurrence.reward, step, last)
        splits = jax.tree.map(
            lambda rows, x: rows.at[count % self._depths].set(x), old.splits, split
        )
        upper = self._upper_at_roots(tails, values)
        lowers = [self._lower_at_roots(tails, side.values) for side in (given, fresh)]
        new = _State(
            count,
            tails,
            values,
            fresh.vectors,
            given.vectors,
            splits,
            jnp.maximum(*lowers),
            upper,
            old.doubt,
        )
        return new if self._to_the_end else self._to_the_horizon(old, new, lowers)

    def _upper_at_roots(self, tails: TailValues, values: jax.Array) -> jax.Array:
        weights, tail = self._starts.weights, self._beliefs.lowered_tail(tails.upper_q, values)
        table = (weights @ tail).at[:-1].min(values[: len(weights) - 1])
        # The states with no root may show different things, and so take different actions.
        return jnp.c_[table, decide(table).at[-1].set(weights[-1] @ decide(tail))]

    def _lower_at_roots(self, tails: TailValues, values: jax.Array) -> jax.Array:
        weights = self._starts.weights
        table = jnp.vstack([values[: len(weights) - 1], weights[-1] @ tails.blind_q])
        return jnp.c_[table, decide(table)]

    def _to_the_horizon(self, old: _State, new: _State, lowers: list[jax.Array]) -> _State:
        """Moves the bounds as far as the sweeps still to come can, and keeps the best so far."""
        change = jax.tree.map(jnp.subtract, new.tails, old.tails)
        real = self._beliefs.belief.any(axis=1)[:, None]
        sunk, rise = _range(
            (change.upper_q, True), (change.upper_v, True), (new.values - old.values, real)
        )
        if self._tails.cap is not None:  # A cap does not sink along with what it caps.
            rise = jnp.maximum(rise, 0.0)

        def drift(steps: Steps, moved: jax.Array) -> tuple[jax.Array, jax.Array]:
            worst = steps.on_frames(jnp.c_[change.lower_v, jnp.ones(len(change.lower_v))])
            worst, real = jnp.unstack(worst[steps.sheet.frame], axis=-1)
            return _range((change.blind_q, True), (change.lower_v, True), (moved + worst, real > 0))

        fall, climb = drift(self._controller[0], new.policy - old.policy)
        fresh_fall, _ = drift(self._beliefs.steps, new.vectors - old.vectors)
        later = self._later(new.count)
        weight = later * self._starts.weights.sum(axis=1, keepdims=True)
        lower = jnp.maximum(lowers[0] + weight * fall, lowers[1] + weight * fresh_fall)
        return new._replace(
            lower=jnp.maximum(old.lower, lower),
            upper=jnp.minimum(old.upper, new.upper + weight * rise),
            doubt=later * (rise - sunk + climb - fall),
        )

    def write_up(self, last: _State) -> Swept:
        valid = jnp.all(self._belief >= 0) & jnp.isfinite(self._margin)
        lower = jnp.where(valid, last.lower.sum(axis=0) - self._margin, -jnp.inf)
        upper = jnp.where(valid, last.upper.sum(axis=0) + self._margin, jnp.inf)
        gaps = jnp.maximum(last.upper[:, -1] - last.lower[:, -1], 0.0)
        order = (last.count - jnp.arange(self._depths)) % self._depths
        splits = jax.tree.map(lambda rows: rows[order], last.splits)
        mass = self._starts.weights[:-1].sum(axis=1)
        parts, covered = shares.by_depth(self._beliefs, splits, gaps[:-1], mass)
        parts = jnp.pad(parts, ((0, 0), (1, 0))).at[0, 0].set(gaps[-1])
        simplified = splits.simplified[0, : len(mass)].sum()
        return Swept(lower[-1], upper[-1], lower[:-1], upper[:-1], simplified, parts, covered)


def _range(*parts: tuple[Array, Any]) -> tuple[jax.Array, jax.Array]:
    """The least and the most of some arrays, each where its mask holds."""
    least = [jnp.min(values, where=jnp.asarray(mask), initial=jnp.inf) for values, mask in parts]
    most = [jnp.max(values, where=jnp.asarray(mask), initial=-jnp.inf) for values, mask in parts]
    return jnp.min(jnp.array(least)), jnp.max(jnp.array(most))


def _most_in_a_group(group: Array, node: Array) -> jax.Array:
    return jnp.max(jax.ops.segment_sum(jnp.asarray(node >= 0, int), group, len(group)))
