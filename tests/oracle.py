"""Random POMDPs and their values by brute force. Only `Problem.model` touches the library."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

import jaxbounds as jb


class Problem(NamedTuple):
    transition: np.ndarray  # [A, S, S]
    observation: np.ndarray  # [A, S, Z]
    reward: np.ndarray  # [S, A]
    prior: np.ndarray
    discount: float

    def model(self, **options):
        return jb.tabular(*self[:3], prior=self.prior, discount=self.discount, **options)

    def exact(self):
        """The same problem in fractions, each row summing to exactly 1."""
        to_fraction = np.vectorize(Fraction, otypes=[object])
        t, o, r, b = map(to_fraction, self[:4])
        t, o, b = (x / x.sum(axis=-1, keepdims=True) for x in (t, o, b))
        return Problem(t, o, r, b, Fraction(self.discount))


def random_rows(rng, shape, zeros):
    rows = rng.gamma(0.7, size=shape) + 1e-3
    keep = rng.random(shape) >= zeros
    np.put_along_axis(keep, rng.integers(shape[-1], size=(*shape[:-1], 1)), True, axis=-1)
    return rows * keep / (rows * keep).sum(axis=-1, keepdims=True)


def random_problem(seed, states=4, actions=3, observations=3, *, scale=None, discount=None):
    """Seeds cover discount 1, rewards of one sign, zeros, and huge and tiny scales."""
    rng = np.random.default_rng(seed)
    zeros = rng.choice([0, 0.3, 0.7])
    reward = rng.normal(size=(states, actions))
    reward = [reward, reward, np.abs(reward), -np.abs(reward)][rng.integers(4)]
    return Problem(
        random_rows(rng, (actions, states, states), zeros),
        random_rows(rng, (actions, states, observations), zeros),
        reward * (scale or rng.choice([1, 1, 1, 10, 1e-9, 1e12, 1e-200, 1e200])),
        random_rows(rng, (states,), zeros),
        float(rng.choice([1, 0.95, 0.9, 0.5])) if discount is None else discount,
    )


def optimal_q(problem, horizon, weights=None):
    """`[..., A]` optimal action values of `[..., S]` weights, over every history."""
    transition, observation, reward, prior, discount = problem
    weights = prior if weights is None else weights
    q = weights @ reward
    if horizon > 1:
        predicted = np.stack([weights @ matrix for matrix in transition], axis=-2)
        children = predicted[..., None, :] * observation.transpose(0, 2, 1)
        q = q + discount * optimal_q(problem, horizon - 1, children).max(axis=-1).sum(axis=-1)
    return q


def controller_value(problem, policy, seen=None):
    """The exact expected return of a `Policy`, reached through its public methods alone."""
    transition, observation, reward, prior, discount = problem
    nodes, following = [policy.start(seen)], []
    index = {nodes[0]: 0}
    for node in nodes:
        later = [policy.next(node, z) for z in range(observation.shape[2])]
        for successor in later:
            if successor not in index:
                index[successor] = len(nodes)
                nodes.append(successor)
        following.append([index[successor] for successor in later])
    action, following = np.array([policy.action(node) for node in nodes]), np.array(following)
    values = np.zeros((len(nodes), len(prior)))
    for _ in range(policy.horizon or int(np.log(1e-17) / np.log(max(discount, 1e-17))) + 1):
        after = np.einsum("nsz,nzs->ns", observation[action], values[following])
        for a, matrix in enumerate(transition):
            values[action == a] = reward[:, a] + discount * (matrix @ after[action == a].T).T
    return prior @ values[0]


def check_certificate(problem, cert, q):
    """Asserts all that a certificate promises, given the `[A]` optimal action values."""
    assert cert.lower <= q.max() <= cert.upper
    assert np.all(cert.action_lower <= q)
    assert np.all(q <= cert.action_upper)
    assert q.max() - q[cert.action] <= cert.regret
    assert np.all(np.diff(cert.trace.lower) >= 0)
    assert np.all(np.diff(cert.trace.upper) <= 0)
    assert (cert.trace.lower[-1], cert.trace.upper[-1]) == (cert.lower, cert.upper)
    assert cert.policy.action(cert.policy.start()) == cert.action
    assert controller_value(problem, cert.policy) >= cert.lower
