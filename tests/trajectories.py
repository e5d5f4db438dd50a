"""Values and the paper's formulas by enumerating trajectories, for the tests of trees.

A trajectory is a (state, probability) pair at a history. None are merged, and nothing here touches
the library but to read a tree's ids.
"""

import dataclasses
import zlib

import numpy as np

import jaxbounds as jb

TAILS = ("uniform", "mdp", "informed", "custom")


def start(problem):
    return [(state, p) for state, p in enumerate(problem.prior) if p]


def step(problem, paths, action, observation):
    transition, emission = problem.transition[action], problem.observation[action, :, observation]
    return [
        (after, p * transition[state, after] * emission[after])
        for state, p in paths
        for after in np.flatnonzero(transition[state] * emission)
    ]


def reach(problem, history):
    paths = start(problem)
    for action, observation in history:
        paths = step(problem, paths, action, observation)
    return paths


def policy_q(problem, policy, left, history, paths, action):
    """The mass-weighted return of `action` and then `policy`."""
    total = sum(p * problem.reward[state, action] for state, p in paths)
    for seen in range(problem.observation.shape[2] if left > 1 else 0):
        if later := step(problem, paths, action, seen):
            after = (*history, (action, seen))
            total += problem.discount * policy_q(
                problem, policy, left - 1, after, later, policy(after)
            )
    return total


def policy_value(problem, policy, horizon):
    return policy_q(problem, policy, horizon, (), start(problem), policy(()))


def policy_risk(problem, policy, bad, left, history=(), paths=None):
    paths = start(problem) if paths is None else paths
    total = sum(p for state, p in paths if state in bad)
    safe = [(state, p) for state, p in paths if state not in bad]
    for seen in range(problem.observation.shape[2] if left and safe else 0):
        action = policy(history)
        later = step(problem, safe, action, seen)
        total += policy_risk(problem, policy, bad, left - 1, (*history, (action, seen)), later)
    return total


def random_policy(seed, num_actions):
    return lambda history: zlib.crc32(repr((seed, history)).encode()) % num_actions


def extreme_policy(problem, horizon, pick):
    """The best policy for `pick=max`, and the worst for `min`."""
    actions = range(problem.reward.shape[1])

    def q(weights, left, action):
        total = weights @ problem.reward[:, action]
        for emission in problem.observation[action].T if left > 1 else ():
            later = weights @ problem.transition[action] * emission
            total += problem.discount * pick(q(later, left - 1, a) for a in actions)
        return total

    def policy(history):
        weights = problem.prior
        for action, seen in history:
            weights = weights @ problem.transition[action] * problem.observation[action, :, seen]
        return pick(actions, key=lambda a: q(weights, horizon - len(history), a))

    return policy


def mdp_values(problem, horizon, pick):
    """`[H + 1, S]` the values of the best (`np.max`) or worst (`np.min`) policy that sees all."""
    values = [np.zeros(len(problem.prior))]
    for _ in range(horizon):
        q = problem.reward + problem.discount * (problem.transition @ values[-1]).T
        values.append(pick(q, axis=1))
    return np.array(values)


def make_tails(name, problem, horizon, seed=0):
    """The name itself, or for "custom" the MDP's values, loosened unevenly."""
    if name != "custom":
        return name
    rng, scale = np.random.default_rng(seed), np.abs(problem.reward).max()
    slack = scale * (1e-12 + rng.random((2, horizon + 1, len(problem.prior))) ** 4)
    slack[:, 0] = 0
    best, worst = mdp_values(problem, horizon, np.max), mdp_values(problem, horizon, np.min)
    return jb.Tails(upper=best + slack[0], lower=worst - slack[1])


def random_masks(tree, seed):
    rng = np.random.default_rng(seed)
    shares = rng.choice([0.3, 0.6, 0.9, 1], size=2)
    states, observations = (
        tuple(rng.random(ids.shape) < share for ids in part)
        for part, share in zip((tree.states, tree.observations), shares, strict=True)
    )
    return dataclasses.replace(tree, state_masks=states, observation_masks=observations)


def paper_bound(problem, tree, sign, *, dropped_prior=True, short=0, discount_twice=False):
    """The paper's root bound, Theorem 2 or its optimal form, above for `sign=1` and below for -1.

    The options give the tempting forms that are not sound.
    """
    gamma, largest = problem.discount, np.abs(problem.reward).max()

    def tail(left):
        return sign * largest * sum(gamma**k for k in range(left - short))

    def keep(depth, node, paths):
        kept = set(tree.states[depth][node][tree.state_masks[depth][node]].tolist())
        return [(state, p) for state, p in paths if state in kept]

    def mass(paths):
        return sum(p for _, p in paths)

    def action_bound(depth, node, paths, action):
        total, dropped = sum(p * problem.reward[state, action] for state, p in paths), mass(paths)
        if depth == tree.horizon - 1:
            return total
        _, branches, width = tree.observations[depth].shape
        branch = action % branches
        for m in np.flatnonzero(tree.observation_masks[depth][node, branch]):
            child, seen = (
                (node * branches + branch) * width + m,
                tree.observations[depth][node, branch, m],
            )
            later = keep(depth + 1, child, step(problem, paths, action, seen) if seen >= 0 else [])
            total, dropped = total + gamma * bound(depth + 1, child, later), dropped - mass(later)
        weight = gamma ** (depth + 1) if discount_twice else gamma
        return total + weight * dropped * tail(tree.horizon - depth - 1)

    def bound(depth, node, paths):
        actions = [tree.actions[depth][node]] if tree.actions else range(problem.reward.shape[1])
        return max(action_bound(depth, node, paths, action) for action in actions)

    kept = keep(0, 0, start(problem))
    return bound(0, 0, kept) + dropped_prior * (1 - mass(kept)) * tail(tree.horizon)


def tolerance(problem):
    return 1e-9 * np.abs(problem.reward).max()
