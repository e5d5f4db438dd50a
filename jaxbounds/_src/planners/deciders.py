"""The planners behind one face, for the agent and the simulator."""

from typing import Protocol

import numpy as np

from jaxbounds._src.base.arguments import check_choice
from jaxbounds._src.kernels.custom_tails import Tails
from jaxbounds._src.kernels.tails import TAIL_NAMES
from jaxbounds._src.models.model import Model
from jaxbounds._src.planners.certified import Certified
from jaxbounds._src.planners.sampler import Sampler
from jaxbounds._src.planners.settings import Budget, Planner
from jaxbounds._src.planners.task import Choice


class Decider(Protocol):
    """A planner, set up for one model and horizon. It needs x64 to be on.

    Attributes:
        batch: the most beliefs that `decide` takes at a time.
        tails: the name of the tail that runs, if any.
        work: the iterations that have run.
    """

    batch: int
    tails: str | None
    work: int

    def decide(self, beliefs: np.ndarray, steps_left: int, seeds: np.ndarray) -> Choice:
        """`[B]` decisions, in NumPy, for `[B, S]` beliefs and `[B]` 64-bit seeds."""


def make_decider(
    model: Model, horizon: int, planner: Planner, budget: Budget, tails: str | Tails, episodes: int
) -> Decider:
    """Sets a planner up for `episodes` side by side."""
    if not isinstance(tails, Tails):
        check_choice("tails", tails, TAIL_NAMES)
    kind = Certified if planner.name == "certified" else Sampler
    return kind(model, horizon, planner, budget, tails, episodes)
