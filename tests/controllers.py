"""Random controllers, and their values and risks in fractions. Only `Policy` is the library's."""

import itertools
from fractions import Fraction

import numpy as np

import jaxbounds as jb


def random_policy(seed, nodes=3, actions=3, observations=3, horizon=None):
    """Seeds cover loops, nodes with no branch, repeated branches, and controllers with no loop."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(observations + 2, size=nodes)
    least = np.minimum(np.arange(nodes) + 1, nodes - 1) * (seed % 3 == 0)
    return jb.Policy(
        actions=rng.integers(actions, size=nodes),
        branch_start=np.r_[0, counts.cumsum()],
        branch_observation=rng.integers(observations, size=counts.sum()),
        branch_node=rng.integers(least.repeat(counts), nodes),
        otherwise=rng.integers(least, nodes),
        start_observation=np.array([-1]),
        start_node=np.array([0]),
        num_observations=observations,
        horizon=horizon,
        model_digest="",
    )


def exact_chain(problem, policy):
    """The step between pairs of a node and a state, and their rewards."""
    transition, observation, reward, prior, _ = problem
    size, nodes = len(prior), len(policy.actions)
    step = np.full((nodes, size, nodes, size), Fraction(0))
    for node, seen in itertools.product(range(nodes), range(observation.shape[2])):
        action = policy.action(node)
        step[node, :, policy.next(node, seen)] += transition[action] * observation[action, :, seen]
    return step.reshape(nodes * size, -1), reward[:, policy.actions].T.ravel()


def total(step, reward, horizon):
    """The summed rewards from each pair; with no horizon, by Gauss-Jordan elimination."""
    values = reward * 0
    for _ in range(horizon or 0):
        values = reward + step @ values
    if horizon is not None:
        return values
    live = reward != 0
    for _ in reward:
        live = live | (step[:, live] != 0).any(axis=1)
    rows = np.column_stack([np.eye(live.sum(), dtype=int) - step[live][:, live], reward[live]])
    for pivot in range(len(rows)):
        row = rows[pivot] / rows[pivot, pivot]
        rows = rows - np.outer(rows[:, pivot], row)
        rows[pivot] = row
    values[live] = rows[:, -1]
    return values


def exact_values(problem, policy, horizon):
    """`[N, S]` expected returns."""
    problem = problem.exact()
    step, reward = exact_chain(problem, policy)
    return total(problem.discount * step, reward, horizon).reshape(len(policy.actions), -1)


def exact_risk(problem, policy, bad, horizon):
    problem = problem.exact()
    step, _ = exact_chain(problem, policy)
    is_bad = np.isin(np.arange(len(problem.prior)), bad)
    pairs = np.tile(is_bad, len(policy.actions))
    later = total(step * ~pairs, step @ pairs.astype(int), horizon).reshape(-1, len(is_bad))
    return problem.prior @ np.where(is_bad, 1, later[policy.start()])
