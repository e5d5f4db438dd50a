"""Sparse models and models given as functions, where a node's cost follows its kept states."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import trajectories as brute
from trajectories import TAILS, make_tails, random_masks, tolerance

import jaxbounds as jb
from jaxbounds import domains
from jaxbounds._src.kernels import propagate

S, H = 40, 3


def successors(params, state, action):
    return params["next"][state, action], params["chance"][state, action]


def reward(params, state, action):
    return params["reward"][state, action]


def observation_probability(params, action, state, observation):
    return params["emission"][action, state, observation]


def likely_observations(params, action, state):
    return jnp.argmax(params["emission"][action, state])[None]


def sample_observation(params, action, state, noise):
    return jnp.sum(jnp.cumsum(params["emission"][action, state])[:-1] <= noise)


def sparse_problem(seed):
    """Two successors a state, which may be the same, and only one observation of three listed."""
    problem, rng = oracle.random_problem(seed, S, 2, 3), np.random.default_rng(seed)
    ids, chance = rng.integers(6, size=(S, 2, 2)) * 7, oracle.random_rows(rng, (S, 2, 2), 0.2)
    transition = np.einsum("sak,sakt->ast", chance, ids[..., None] == np.arange(S))
    model = jb.functional(
        successors=successors,
        reward=reward,
        observation_probability=observation_probability,
        likely_observations=likely_observations,
        sample_observation=sample_observation,
        params={
            "next": ids,
            "chance": chance,
            "reward": problem.reward,
            "emission": problem.observation,
        },
        prior=problem.prior,
        num_actions=2,
        num_observations=3,
        discount=problem.discount,
    )
    return problem._replace(transition=transition), model


@pytest.mark.parametrize(
    "name", [pytest.param(t, marks=() if t == "informed" else pytest.mark.slow) for t in TAILS]
)
def test_lists_of_successors_give_sound_bounds_that_close(name):
    for seed in range(12):
        (problem, model), rng = sparse_problem(seed), np.random.default_rng(seed)
        assert not propagate.uses_matrices(model)
        value, tails = oracle.optimal_q(problem, H).max(), make_tails(name, problem, H)
        tree = jb.simplify(model, horizon=H, states=[None, 6, 6])
        assert jb.evaluate(model, tree, tails=tails).gap <= tolerance(problem)
        states = tuple(np.int32(rng.integers(-1, 7, ids.shape) * 7) for ids in tree.states)
        for damaged in (random_masks(tree, seed), dataclasses.replace(tree, states=states)):
            bounds = jb.evaluate(model, damaged, tails=tails)
            assert bounds.lower <= value <= bounds.upper


@pytest.mark.slow
def test_a_given_policy_and_its_risk_on_lists_of_successors():
    for seed in range(8):
        (problem, model), policy = sparse_problem(seed), brute.random_policy(seed, 2)
        sizes = {"horizon": H, "states": [20, 3, 3], "observations": 2}
        bounds = jb.evaluate(model, jb.simplify(model, policy=policy, **sizes))
        assert bounds.lower <= brute.policy_value(problem, policy, H) <= bounds.upper
        lower, upper = jb.risk(model, policy, [7, 8], **sizes)
        assert lower <= brute.policy_risk(problem, policy, [7, 8], H) <= upper < lower + 0.6


@pytest.mark.parametrize(("count", "size"), [(5, 9), (40, 50), (200, 5000)])
def test_locate_finds_the_first_copy_by_each_method(count, size):
    rng = np.random.default_rng(0)
    ids = rng.integers(-3, min(size + 3, 300), (2, count), np.int32)
    wanted = rng.integers(min(size, 400), size=(2, 60), dtype=np.int32)
    match = wanted[:, :, None] == ids[:, None]
    found = jax.jit(propagate.locate, static_argnums=2)(ids, wanted, size)
    np.testing.assert_array_equal(found, np.where(match.any(-1), match.argmax(-1), count))


def test_all_of_a_large_space_is_the_states_that_have_mass():
    tree = jb.simplify(domains.rock_sample(), horizon=3)
    assert [ids.shape[1] for ids in tree.states] == [8, 8, 8]


@pytest.mark.slow
def test_laser_tag_meets_its_known_values():
    model = domains.laser_tag()
    grid = jb.sweep(model, horizon=5, states=[1, 16], observations=[1], tails="mdp")
    assert np.all((grid.lower <= -3.867236) & (grid.upper >= -4.329887))
    assert np.all((grid.lower >= -4.524382) & (grid.upper <= -3.867235))
    with pytest.raises(ValueError, match="the observations"):
        jb.simplify(model, horizon=3, states=4)
