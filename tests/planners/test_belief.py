"""The exact belief update."""

import jax
import numpy as np
import oracle
import pytest

import jaxbounds as jb
from jaxbounds.planning import belief_step, update_belief


@pytest.fixture(scope="module")
def alarm():
    """The alarm rings once in a million in one state, and the siren never sounds."""
    seen = [[[1 - 1e-6, 1e-6, 0], [1 - 3e-6, 3e-6, 0]]]
    names = {"observation_names": ("quiet", "alarm", "siren"), "action_names": ("wait",)}
    return jb.tabular([np.eye(2)], seen, np.zeros((2, 1)), **names)


def test_it_is_bayes_rule():
    for seed in range(30):
        problem, (action, seen) = oracle.random_problem(seed), divmod(seed % 9, 3)
        joint = problem.prior @ problem.transition[action] * problem.observation[action, :, seen]
        if joint.any():
            after = update_belief(problem.model(), problem.prior, action, seen)
            np.testing.assert_allclose(after, joint / joint.sum(), rtol=1e-12)


def test_a_rare_observation_gives_the_exact_posterior(alarm):
    np.testing.assert_allclose(update_belief(alarm, [0.5, 0.5], 0, 1), [0.25, 0.75], rtol=1e-12)


@pytest.mark.parametrize(
    ("action", "seen", "message"),
    [
        (0, 2, "observation 'siren' is impossible after action 'wait'"),
        (0, 3, "got observation 3, but"),
        (-1, 0, "got action -1, but"),
        (0, "bell", "'bell', which is no observation of the model; it has 'quiet', 'alarm'"),
        ("wait", "siren", "'siren' is impossible"),
    ],
)
def test_what_cannot_happen_is_named(alarm, action, seen, message):
    with pytest.raises(ValueError, match=message):
        update_belief(alarm, [0.5, 0.5], action, seen)


def test_under_jit_it_is_a_flag(alarm):
    with jax.enable_x64(True):
        step = jax.jit(jax.vmap(belief_step, (None, None, 0, 0)))
        after, possible = step(alarm, alarm.prior, np.array([0, 0, 0, 1]), np.array([1, 2, 7, 0]))
    assert np.asarray(possible).tolist() == [True, False, False, False]
    np.testing.assert_allclose(after, [[0.25, 0.75], [0, 0], [0, 0], [0, 0]])


def test_the_pure_step_refuses_float32(alarm):
    with pytest.raises(ValueError, match="float64"):
        belief_step(alarm, alarm.prior, 0, 0)
