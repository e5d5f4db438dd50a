"""The online loop, over many episodes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxbounds._src.base.arguments import check_count
from jaxbounds._src.base.arrays import in_float64, pad
from jaxbounds._src.base.clock import Stopwatch
from jaxbounds._src.base.memory import format_bytes, safe_memory
from jaxbounds._src.base.progress import progress_bar
from jaxbounds._src.kernels.custom_tails import Tails
from jaxbounds._src.models.model import Model, bare, check_belief, check_model
from jaxbounds._src.planners.belief import belief_step, condition, impossible
from jaxbounds._src.planners.deciders import Decider, make_decider
from jaxbounds._src.planners.results import Simulation
from jaxbounds._src.planners.settings import Planner, check_budget, check_planner

_BYTES_PER_STEP = 160
"""What the records of one step of one episode take while they are gathered."""


class Steps(NamedTuple):
    """`[B]` records of one step, or `[B, H]` of whole episodes; see `Simulation`."""

    states: np.ndarray
    actions: np.ndarray
    observations: np.ndarray
    rewards: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    regret: np.ndarray
    iterations: np.ndarray


@in_float64
def simulate(
    model: Model,
    *,
    horizon: int,
    planner: str | Planner = "rb-pomcp",
    episodes: int = 100,
    iterations: int | None = None,
    time_limit: float | None = None,
    tails: str | Tails = "informed",
    seed: int = 0,
    belief: ArrayLike | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Runs episodes of plan, act, observe, with an exact belief and a horizon that shrinks.

    Episodes run in batches of bounded size, spread over the local devices. Under one seed every
    planner meets the same first states and the same random numbers in the world.

    Args:
        model: the POMDP.
        horizon: the steps of an episode.
        planner: as for `plan`; or a certificate's `policy`, which is run as it is.
        episodes: how many.
        iterations: each decision's budget, as for `plan`.
        time_limit: each decision's seconds. Timed decisions are made one at a time.
        tails: `uniform`, `mdp`, `informed`, or your own `Tails`.
        seed: with no `time_limit`, one seed gives one result, on any number of devices.
        belief: `[S]` the distribution of the first state; the prior by default.
        progress: whether to show a bar on standard error; by default, on a terminal.

    Returns:
        The `mean` discounted return with its `stderr`, and `[E, H]` records of every step, each
        decision's bounds included.
    """
    with Stopwatch() as clock:
        start = check_belief(check_model(model), belief)
        horizon, episodes = check_count("horizon", horizon), check_count("episodes", episodes)
        random = np.random.default_rng(check_count("seed", seed, 0))
        if (size := _BYTES_PER_STEP * episodes * horizon) > safe_memory():
            raise ValueError(f"the records would take {format_bytes(size)}; run fewer episodes")
        budget, settings = check_budget(iterations, time_limit), check_planner(planner)
        decider = make_decider(model, horizon, settings, budget, tails, episodes)
        runner = _Runner(model, start, decider)
        with progress_bar(progress, total=episodes * horizon, unit="step") as bar:
            sizes = np.diff([*range(0, episodes, decider.batch), episodes])
            chunks = [runner.run(random.random((n, horizon + 1, 3)), bar.update) for n in sizes]
        steps = Steps(*map(np.concatenate, zip(*chunks, strict=True)))
    return Simulation(
        planner=settings.name,
        tails=decider.tails,
        returns=np.sum(steps.rewards * float(model.discount) ** np.arange(horizon), axis=1),
        proven=steps.regret <= settings.epsilon,
        simulations=decider.work,
        seconds=clock.seconds,
        compile_seconds=clock.compile_seconds,
        planning_seconds=runner.planning_seconds,
        **steps._asdict(),
    )


class _Runner:
    """Plays batches of episodes."""

    def __init__(self, model: Model, start: np.ndarray, decider: Decider) -> None:
        self.planning_seconds = 0.0
        self._model, self._start, self._decider = model, start, decider
        self._world = jax.device_put(bare(model))

    def run(self, noise: np.ndarray, report: Callable[[int], object]) -> Steps:
        """Episodes from `[B, H + 1, 3]` uniform numbers: the first state's, then each step's."""
        count, horizon = len(noise), noise.shape[1] - 1
        total = np.cumsum(self._start)
        states = np.searchsorted(total / total[-1], noise[:, 0, 0], side="right").astype(np.int32)
        beliefs = np.tile(self._start, (count, 1))
        if (shown := self._model.initial_observation) is not None:
            beliefs = condition(self._model, self._start, np.asarray(shown)[states])
        steps = []
        for time in range(horizon):
            seeds = (noise[:, time + 1, 2] * 2.0**53).astype(np.uint64)
            with Stopwatch() as clock:
                choice = self._decider.decide(beliefs, horizon - time, seeds)
            self.planning_seconds += clock.work_seconds
            actions = np.asarray(choice.action, np.int32)
            rewards, after, seen, beliefs = self._step(states, beliefs, actions, noise[:, time + 1])
            bounds = (choice.lower, choice.upper, choice.regret, choice.iterations)
            steps.append(Steps(states, actions, seen, rewards, *map(np.asarray, bounds)))
            states = after
            report(count)
        return Steps(*(np.stack(field, axis=1) for field in zip(*steps, strict=True)))

    def _step(self, *rows: np.ndarray) -> list[np.ndarray]:
        """`step_world`, padded so that the last batch compiles nothing."""
        padded = tuple(pad(field, self._decider.batch) for field in rows)
        *fields, possible = (np.asarray(f)[: len(rows[0])] for f in step_world(self._world, padded))
        for episode in np.flatnonzero(~possible)[:1]:
            raise impossible(self._model, int(rows[2][episode]), int(fields[2][episode]))
        return fields


@jax.jit
def step_world(model: Model, episodes: tuple[ArrayLike, ...]) -> tuple[jax.Array, ...]:
    """Takes one step in `[B]` episodes, from their states, beliefs, actions and uniform noise.

    Returns:
        Their rewards, next states, observations and beliefs, and `belief_step`'s flag.
    """

    def step(episode: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        state, belief, action, noise = episode
        after = model.sample_successor(state, action, noise[0])
        seen = model.sample_observation(action, after, noise[1])
        return model.reward(state, action), after, seen, *belief_step(model, belief, action, seen)

    # An update lists every state's successors, so one at a time keeps the memory flat.
    return jax.lax.map(step, episodes)
