"""`certify`: checks its arguments, drives a run, and writes up the result."""

import math

import numpy as np
from numpy.typing import ArrayLike

from jaxbounds._src.base.arguments import check_amount, check_choice, check_count
from jaxbounds._src.base.arrays import in_float64
from jaxbounds._src.base.clock import Stopwatch
from jaxbounds._src.base.memory import safe_memory
from jaxbounds._src.base.progress import progress_bar
from jaxbounds._src.kernels.backup import choose
from jaxbounds._src.kernels.custom_tails import Tails
from jaxbounds._src.kernels.tails import TAIL_NAMES
from jaxbounds._src.models.digest import model_digest
from jaxbounds._src.models.model import Model, check_belief, check_model
from jaxbounds._src.search.budget import Budget, LimitReached
from jaxbounds._src.search.certificate import TRACE_FIELDS, Certificate
from jaxbounds._src.search.manager import SHARING
from jaxbounds._src.search.policy import Policy
from jaxbounds._src.search.problem import Problem
from jaxbounds._src.search.run import GROWTH_RULES, Run, Settings


@in_float64
def certify(
    model: Model,
    *,
    horizon: int | None = None,
    belief: ArrayLike | None = None,
    epsilon: float = 1e-6,
    until: str = "value",
    time_limit: float | None = 10.0,
    max_nodes: int | None = None,
    memory_limit: float | None = None,
    tails: str | Tails = "informed",
    sharing: str = "all",
    growth: str = "gap",
    progress: bool | None = None,
) -> Certificate:
    """Proves bounds on the optimal value, and tightens them until a goal or a limit is reached.

    However it stops, Ctrl-C included, `lower <= optimal value <= upper`, each action's optimal
    value lies in its interval, and `policy` earns at least `lower`.

    Args:
        model: the POMDP.
        horizon: the number of decisions. `None` means no end, and needs a discount below 1.
        belief: `[S]` the distribution of the first state; the model's prior by default.
        epsilon: the absolute gap, or regret, that counts as closed.
        until: `"value"` runs until the gap is closed, `"action"` until one action is proven best.
        time_limit: in seconds, compilation left out. `None` means no limit.
        max_nodes: the most beliefs to make.
        memory_limit: the bytes that the search may take, beyond the model and JAX itself; half of
            what is free by default.
        tails: what bounds the mass that leaves the tree: `"informed"`, `"mdp"`, the paper's
            `"uniform"`, or your own `Tails`.
        sharing: `"none"` is the paper's plain tree. `"merge"` joins equal beliefs, `"policies"`
            also shares policies below (alpha vectors), and `"all"` also links like beliefs above.
        growth: `"gap"` grows in batches where the gap is largest. `"paper"` is the paper's
            deterministic exploration, one path and one state a step at a time.
        progress: whether a long run shows progress; by default on a terminal only.

    Raises:
        ValueError: naming the argument that is wrong.
    """
    model = check_model(model)
    if horizon is not None:
        horizon = check_count("horizon", horizon)
    elif model.discount >= 1:
        raise ValueError("with discount 1 the return has no bound: give a horizon")
    settings = Settings(
        check_amount("epsilon", epsilon),
        check_choice("until", until, ("value", "action")),
        tails if isinstance(tails, Tails) else check_choice("tails", tails, TAIL_NAMES),
        check_choice("sharing", sharing, SHARING),
        check_choice("growth", growth, GROWTH_RULES),
    )
    with Stopwatch() as clock:
        budget = Budget(
            clock,
            math.inf if time_limit is None else check_amount("time_limit", time_limit),
            math.inf if max_nodes is None else check_count("max_nodes", max_nodes),
            safe_memory() if memory_limit is None else check_amount("memory_limit", memory_limit),
        )
        start = check_belief(model, belief)
        run = Run(Problem(model, start, horizon), settings, budget)
        digest = model_digest(model)
        status, trace = _drive(run, progress)
        return _write_up(run, status, trace, digest, start)


def _drive(run: Run, progress: bool | None) -> tuple[str, list[tuple]]:
    """Runs to the end, and returns the status and the trace."""
    trace = []

    def record() -> None:
        budget, proof = run.budget, run.proof
        trace.append((budget.clock.work_seconds, budget.nodes, proof.lower, proof.upper))

    try:
        with progress_bar(progress, bar_format="{elapsed} {desc}") as bar:
            rounds = run.rounds()
            status = None
            while not status:
                next(rounds)
                record()
                _, nodes, lower, upper = trace[-1]
                bar.set_description_str(f"gap {upper - lower:.3g} with {nodes:,} nodes", False)
                bar.update()
                status = run.goal_reached()
            return status, trace
    except LimitReached as limit:
        status = limit.status
    except KeyboardInterrupt:
        status = "interrupted"
    record()
    return status, trace


def _write_up(
    run: Run, status: str, trace: list[tuple], digest: str, belief: np.ndarray
) -> Certificate:
    problem, proof, clock = run.problem, run.proof, run.budget.clock
    action, regret = choose(proof.action_lower, proof.action_upper)
    policy = Policy(
        **run.plans.controller(proof.start_plans),
        start_observation=problem.start_observation,
        num_observations=problem.model.num_observations,
        horizon=problem.horizon,
        model_digest=digest,
        action_names=problem.model._about.actions,
        observation_names=problem.model._about.observations,
    )
    return Certificate(
        lower=proof.lower,
        upper=proof.upper,
        action=int(action),
        action_lower=proof.action_lower,
        action_upper=proof.action_upper,
        regret=float(regret),
        status=status,
        nodes=run.budget.nodes,
        trace=np.array(trace, TRACE_FIELDS).view(np.recarray),
        policy=policy,
        seconds=clock.seconds,
        compile_seconds=clock.compile_seconds,
        margin=proof.margin,
        epsilon=run.settings.epsilon,
        horizon=problem.horizon,
        discount=problem.discount,
        tails=run.tail_name,
        action_names=problem.model.action_names,
        model_digest=digest,
        belief=belief.copy(),
        state_names=problem.model._about.states,
    )
