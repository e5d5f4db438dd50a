"""How many states and observations a node may keep, and the graph that fits that."""

from typing import NamedTuple

import numpy as np

from jaxbounds._src.models.model import lists_all_observations
from jaxbounds._src.search import flow
from jaxbounds._src.search.budget import Budget, LimitReached
from jaxbounds._src.search.frames import FixedFrames, Frames, HeaviestStates
from jaxbounds._src.search.graph import Graph
from jaxbounds._src.search.moves import Moves
from jaxbounds._src.search.partition import find_frames
from jaxbounds._src.search.plans import Plans
from jaxbounds._src.search.problem import FEW_STATES, Problem
from jaxbounds._src.search.tail_store import TailStore

_GROWTH = 4
_LEAST_NODES = 16
"""A wider graph is not begun unless about this many of its nodes fit in memory."""
_WIDE_FRAME = 2048
"""Frames up to this wide beat state sets of any size, since their nodes share bounds."""


class Capacity(NamedTuple):
    """The most states in a frame, unless the model has frames of its own, and slots in a leg."""

    states: int
    observations: int

    @classmethod
    def first(cls, problem: Problem) -> "Capacity":
        """Room for the start belief, and for as many observations as keep a node cheap."""
        states = max(int(np.diff(problem.starts.indptr).max()), 64)
        return cls(states, min(max(2**19 // states, 8), 128))

    def widened(self, graph: Graph, budget: Budget) -> "Capacity | None":
        """The next step for whichever set costs most, if what is dropped is most of the gap."""
        states, observations = flow.dropped_shares(graph)
        legs = graph.legs
        if legs.slots[: legs.size].max() < self.observations:
            observations = 0  # What is pooled is what the model does not list.
        if states + observations <= 0.5:
            return None
        size = _root_bytes(graph.problem, graph.width, legs.likelihood.shape[1])
        if budget.fits(graph.problem.nbytes + graph.tails.nbytes, _GROWTH * size) < _LEAST_NODES:
            return None
        if states >= observations:
            return Capacity(_GROWTH * self.states, self.observations)
        return Capacity(self.states, _GROWTH * self.observations)


def make_graph(
    problem: Problem, tails: TailStore, plans: Plans, capacity: Capacity, budget: Budget
) -> Graph:
    """An empty graph. Raises `LimitReached` if not even its roots would fit in memory."""
    frames = _make_frames(problem, capacity.states, budget)
    slots = min(capacity.observations, problem.model.num_observations)
    root_bytes = _root_bytes(problem, frames.width, slots)
    if not budget.fits(problem.nbytes + tails.nbytes + plans.nbytes, root_bytes):
        raise LimitReached("memory_limit")
    return Graph(Moves(problem, tails, frames, capacity.observations), plans, budget.check_time)


def _root_bytes(problem: Problem, width: int, slots: int) -> int:
    """About what the roots' moves and edges take."""
    per_action = width * (slots + 8) + 4 * slots * problem.num_actions
    return 8 * len(problem.start_mass) * problem.num_actions * per_action


def _make_frames(problem: Problem, states: int, budget: Budget) -> Frames:
    widest = max(_WIDE_FRAME, _GROWTH * states)
    if problem.num_states > FEW_STATES:
        observed = lists_all_observations(problem.model)
        if (part := find_frames(problem, observed, widest, budget)) is not None:
            part = part[: problem.num_states]
            sizes = np.bincount(part[part >= 0])
            if sizes.sum() <= 2 * sizes.max(initial=0):
                part = np.minimum(part, 0)  # One frame is hardly wider, and takes one leg a move.
            return FixedFrames(problem, part)
    if problem.alive.sum() <= widest:
        return FixedFrames(problem, np.where(problem.alive, 0, -1))
    return HeaviestStates(problem, states)
