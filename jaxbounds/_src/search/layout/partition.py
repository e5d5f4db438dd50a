"""Finds the frames of a sparse model: the sets of states that a belief can be spread over."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxbounds._src.models.listing import list_widths
from jaxbounds._src.search.budget import Budget
from jaxbounds._src.search.layout.problem import Problem

_MOST_PASSES = 256


def find_frames(problem: Problem, observed: bool, widest: int, budget: Budget) -> np.ndarray | None:
    """Partitions the reachable states so that an action and an observation lead into one part.

    It starts from the start states and unites whatever one part can reach under one action and
    observation, until nothing changes.

    Args:
        problem: the model.
        observed: whether observations tell parts apart. They do only if all are listed.
        widest: the search gives up once a part is larger.
        budget: it also gives up before a pass that is too large for this.

    Returns:
        `[S + K]` each state's part, -1 if it cannot be reached; or `None` if it gave up.
    """
    size, num_actions = problem.nowhere, problem.num_actions
    listed = list_widths(problem.model)[1] if observed else 1
    leader = np.arange(size)  # One state stands for each part.
    reached = np.zeros(size, bool)
    states = problem.start_states
    reached[states] = True
    for _ in range(_MOST_PASSES):
        budget.check()
        state, action = np.divmod(np.arange(len(states) * num_actions), num_actions)
        pair, next_state, _ = problem.successors(states[state], action)
        outcome = leader[states[state[pair]]] * num_actions + action[pair]
        if listed > 4:  # Worth a sort, since a dense model repeats each arrival many times.
            once = np.unique(outcome * size + next_state, return_index=True)[1]
            pair, next_state, outcome = pair[once], next_state[once], outcome[once]
        if len(pair) * listed > budget.scratch_entries:
            break
        if observed:
            arrival, observation, _ = problem.observations(action[pair], next_state)
            outcome = outcome[arrival] * problem.model.num_observations + observation
            next_state = next_state[arrival]
        _, first, index = np.unique(outcome, return_index=True, return_inverse=True)
        a, b = leader[next_state], leader[next_state[first]][index]
        joins = sparse.coo_array(
            (np.ones((a != b).sum(), bool), (a[a != b], b[a != b])), (size,) * 2
        )
        count, part = csgraph.connected_components(joins, directed=False)
        changed = np.zeros(count, bool)
        changed[part[a[(a != b) | ~reached[next_state]]]] = True
        reached[next_state] = True
        part = part[leader]
        spokesman = np.empty(count, int)
        spokesman[part] = np.arange(size)
        leader = spokesman[part]
        states = np.flatnonzero(changed[part])
        if np.bincount(leader[states]).max(initial=0) > widest:
            break
        if not states.size:
            labels = np.unique(leader[reached], return_inverse=True)[1]
            leader[reached], leader[~reached] = labels, -1
            return leader
    return None
