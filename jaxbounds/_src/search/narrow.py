"""Grows a graph whose nodes keep few states and observations, since each is to be swept often."""

import math

import numpy as np

from jaxbounds._src.base import interrupts
from jaxbounds._src.base.arguments import check_amount, check_choice, check_count
from jaxbounds._src.base.clock import Stopwatch
from jaxbounds._src.base.progress import progress_bar
from jaxbounds._src.kernels.custom_tails import Tails
from jaxbounds._src.kernels.tails import TAIL_NAMES
from jaxbounds._src.models.model import Model, lists_all_observations
from jaxbounds._src.search.budget import Budget
from jaxbounds._src.search.capacity import Capacity
from jaxbounds._src.search.freezing import freeze_later
from jaxbounds._src.search.frozen import Graph
from jaxbounds._src.search.goal import Goal
from jaxbounds._src.search.layout.problem import Problem
from jaxbounds._src.search.run import Run, Settings

_MANY_STATES, _MANY_OBSERVATIONS = 64, 7
"""What "all" means for a model that does not list all its observations."""


def _room(model: Model, states: int, observations: int) -> Capacity | None:
    if lists_all_observations(model):
        return None
    states = states if states < model.num_states else _MANY_STATES
    observations = observations if observations < model.num_observations else _MANY_OBSERVATIONS
    return Capacity(states, observations + 1)  # One more slot pools the others.


def grow_for_masks(
    model: Model,
    belief: np.ndarray,
    horizon: int,
    largest: tuple[int, int],
    tails: str | Tails,
    epsilon: float,
    limits: tuple[float | None, int, float],
    progress: bool | None,
) -> Graph:
    """The graph that `certify` would grow, unless the model lists only some observations.

    `certify` gives each node of such a model all the room it can, and so makes few. Here a node
    gets the room of the largest mask.

    Args:
        model: a checked one.
        belief: `[S]`, checked.
        horizon: the number of decisions.
        largest: the most states and observations that any mask keeps.
        tails: as for `certify`, as are `epsilon` and `progress`.
        limits: its `time_limit`, `max_nodes` and `memory_limit`.
    """
    seconds, nodes, memory = limits
    seconds = math.inf if seconds is None else check_amount("time_limit", seconds)
    nodes, memory = check_count("max_nodes", nodes), check_amount("memory_limit", memory)
    tails = tails if isinstance(tails, Tails) else check_choice("tails", tails, TAIL_NAMES)
    goal = Goal(Problem(model, belief, check_count("horizon", horizon)), epsilon, "value")
    with (
        interrupts.deferred() as interrupt,
        Stopwatch() as clock,
        progress_bar(progress, bar_format="{elapsed} {desc}") as bar,
    ):
        budget = Budget(clock, interrupt, seconds, nodes, memory)
        run = Run(goal, Settings(tails, "all", "gap", _room(model, *largest)), budget)

        def report() -> None:
            bar.set_description_str(f"gap {run.proof.gap:.3g} with {budget.nodes:,} nodes", False)
            bar.update()

        if run.run(report).status == "interrupted":
            raise KeyboardInterrupt
    return freeze_later(run, belief)()
