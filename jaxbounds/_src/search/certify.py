"""`certify`: checks its arguments, drives a run, and writes up the result."""

import math

import numpy as np
from numpy.typing import ArrayLike

from jaxbounds._src.base import interrupts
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
from jaxbounds._src.search.freezing import freeze_later
from jaxbounds._src.search.goal import Goal
from jaxbounds._src.search.layout.problem import Problem
from jaxbounds._src.search.policy import Policy
from jaxbounds._src.search.proof.export import policy_arrays
from jaxbounds._src.search.run import Run, Settings
from jaxbounds._src.search.steering.manager import SHARING
from jaxbounds._src.search.steering.search import GROWTH_RULES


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
        max_nodes: the most beliefs to make. A single state counts once it is expanded.
        memory_limit: the bytes that the search may take, beyond the model and JAX itself; half of
            what is free by default.
        tails: what bounds the mass that leaves the tree: `"informed"`, `"mdp"`, the paper's
            `"uniform"`, or your own `Tails`.
        sharing: `"none"` is the paper's plain tree. `"merge"` joins equal beliefs, `"policies"`
            also shares policies below (alpha vectors), and `"all"` also links each edge to several
            nodes above.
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
    epsilon = check_amount("epsilon", epsilon)
    until = check_choice("until", until, ("value", "action"))
    settings = Settings(
        tails if isinstance(tails, Tails) else check_choice("tails", tails, TAIL_NAMES),
        check_choice("sharing", sharing, SHARING),
        check_choice("growth", growth, GROWTH_RULES),
    )
    with interrupts.deferred() as interrupt, Stopwatch() as clock:
        budget = Budget(
            clock,
            interrupt,
            math.inf if time_limit is None else check_amount("time_limit", time_limit),
            math.inf if max_nodes is None else check_count("max_nodes", max_nodes),
            safe_memory() if memory_limit is None else check_amount("memory_limit", memory_limit),
        )
        start = check_belief(model, belief)
        run = Run(Goal(Problem(model, start, horizon), epsilon, until), settings, budget)
        digest = model_digest(model)
        end, trace = _drive(run, progress)
        if interrupt.pending:  # It came as the run was ending anyway.
            interrupt.handled()
            end = LimitReached("interrupted")
        return _write_up(run, end, trace, digest, start)


def _drive(run: Run, progress: bool | None) -> tuple[LimitReached, np.recarray]:
    """Runs to the end, and returns what ended it and the trace."""
    rows, budget, proof = [], run.budget, run.proof
    with progress_bar(progress, bar_format="{elapsed} {desc}") as bar:

        def record() -> None:
            rows.append(
                (budget.clock.work_seconds, budget.nodes, proof.lower.value, proof.upper.value)
            )
            bar.set_description_str(f"gap {proof.gap:.3g} with {budget.nodes:,} nodes", False)
            bar.update()

        end = run.run(record)
        record()
    trace = np.array(rows, TRACE_FIELDS).view(np.recarray)
    # No row claims more than the final graph proves.
    trace.upper = np.maximum.accumulate(trace.upper[::-1])[::-1]
    return end, trace


def _write_up(
    run: Run, end: LimitReached, trace: np.recarray, digest: str, belief: np.ndarray
) -> Certificate:
    problem, proof, clock = run.problem, run.proof, run.budget.clock
    assert proof.gap >= 0
    action, regret = choose(proof.lower.actions, proof.upper.actions)
    policy = Policy(
        **policy_arrays(proof.controller, proof.moves, proof.start_nodes),
        start_observation=problem.start_observation,
        num_observations=problem.model.num_observations,
        horizon=problem.horizon,
        model_digest=digest,
        action_names=problem.model._about.actions,
        observation_names=problem.model._about.observations,
    )
    return Certificate(
        lower=proof.lower.value,
        upper=proof.upper.value,
        action=int(action),
        action_lower=proof.lower.actions,
        action_upper=proof.upper.actions,
        regret=float(regret),
        status=end.status,
        reason=end.reason,
        nodes=run.budget.nodes,
        trace=trace,
        policy=policy,
        seconds=clock.seconds,
        compile_seconds=clock.compile_seconds,
        margin=proof.margin,
        epsilon=run.goal.epsilon,
        horizon=problem.horizon,
        discount=problem.discount,
        tails=run.tail_name,
        action_names=problem.model.action_names,
        model_digest=digest,
        belief=belief.copy(),
        state_names=problem.model._about.states,
        graph=freeze_later(run, belief),  # type: ignore[arg-type]
    )
