"""Models given as functions, and `check`."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest

import jaxbounds as jb
from jaxbounds._src.models.model import draw

PROBLEM = oracle.random_problem(11, scale=1, discount=0.9)
TABLES = {
    "next": np.broadcast_to(np.arange(4), (3, 4, 4)),
    "transition": PROBLEM.transition,
    "likely": np.broadcast_to(np.arange(3), (3, 4, 3)),
    "observation": np.broadcast_to([0.5, 0.3, 0.2], (3, 4, 3)),
    "sampled": np.broadcast_to([0.5, 0.3, 0.2], (3, 4, 3)),
    "reward": PROBLEM.reward,
}
FUNCTIONS = {
    "successors": lambda p, s, a: (p["next"][a, s], p["transition"][a, s]),
    "reward": lambda p, s, a: p["reward"][s, a],
    "observation_probability": lambda p, a, s, z: p["observation"][a, s, z],
    "likely_observations": lambda p, a, s: p["likely"][a, s],
}
SAMPLER = {"sample_observation": lambda p, a, s, noise: draw(p["sampled"][a, s], noise)}


def tables(**rows):
    """`TABLES`, with the entry [1, 2] of some replaced."""
    changed = {name: table.copy() for name, table in TABLES.items()}
    for name, row in rows.items():
        changed[name][1, 2] = row
    return changed


def make(params=TABLES, **changes):
    sizes = {"prior": PROBLEM.prior, "num_actions": 3, "num_observations": 3, "discount": 0.9}
    return jb.functional(params=params, **FUNCTIONS | sizes | changes)


def row_sums(model):
    with jax.enable_x64(True):
        rows = jax.jit(lambda s, a: (model.successors(s, a), model.likely_observations(a, s)))(2, 1)
        return [np.sum(np.asarray(probabilities)) for _, probabilities in rows]


def test_params_stay_on_the_host_and_can_be_indexed_by_traced_ids():
    model = make(tables() | {"reward": jnp.asarray(PROBLEM.reward)})
    assert all(type(leaf) is np.ndarray for leaf in jax.tree.leaves(model.params))
    assert model.params["reward"].dtype == np.float64
    with jax.enable_x64(True):
        rewards = np.asarray(jax.vmap(model.reward, (0, None))(np.arange(4), 1))
    np.testing.assert_allclose(rewards, PROBLEM.reward[:, 1], rtol=1e-6)
    assert not jax.config.jax_enable_x64


def test_a_second_model_of_the_same_functions_compiles_nothing(compilations):
    make()
    with compilations() as events:
        model = make(tables(reward=7), action_names=["a", "b", "c"])
    assert not events
    assert model.notes == ()


def test_a_changed_global_is_not_hidden_by_an_earlier_compilation():
    def reward(params, state, action):
        return jnp.asarray(prizes)[state]

    for prizes in (np.arange(4.0), np.arange(4.0) + 2**-40):
        assert jb.check(make(reward=reward)).reward_range == (prizes[0], prizes[3])


@pytest.mark.slow
@pytest.mark.parametrize(("listed", "options"), [(3, {}), (2, SAMPLER)])
def test_every_kind_of_bound_holds_for_functions(listed, options):
    numbers = {"observation": PROBLEM.observation, "likely": TABLES["likely"][..., :listed]}
    model, value = make(TABLES | numbers, **options), oracle.optimal_q(PROBLEM, 3).max()
    grid = jb.sweep(model, horizon=3, states=[1, 4], observations=[1, 3])
    for bounds in (jb.certify(model, horizon=3), grid):
        assert np.all((bounds.lower <= value) & (value <= bounds.upper))
        assert listed < 3 or np.min(bounds.gap) < 1e-6


@pytest.mark.parametrize("options", [{}, SAMPLER])
def test_nearly_right_rows_are_renormalised(options):
    with warnings.catch_warnings(action="error"):
        quiet = make(tables(transition=0.25001, observation=0.33333), **options)
    with pytest.warns(jb.ModelWarning, match="action 1 and (next )?state 2 summed to (1.01|0.99)"):
        loud = make(tables(transition=0.2525, observation=0.33), **options)
    assert row_sums(quiet) + row_sums(loud) == pytest.approx([1] * 4, abs=1e-15)
    assert len(quiet.notes) == 2


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"next": [0, 1, 2, 4]}, "transition row for action 1 and state 2 lists the id 4"),
        ({"next": [0, 1, 2, -1]}, "lists the id -1"),
        ({"transition": 0.2}, "sums to 0.8"),
        ({"transition": [1.5, -0.5, 0, 0]}, "probability -0.5"),
        ({"transition": np.nan}, "probability nan"),
        ({"likely": [0, 1, 1]}, "lists observation 1 twice"),
        ({"likely": [0, 1, 3]}, "lists the id 3"),
        ({"likely": [0, 1, -1]}, "probability 0.2 outside likely_observations"),
        ({"observation": 0.5}, "next state 2 sums to 1.5"),
        ({"reward": np.inf}, "reward for action 2 and state 1 is inf"),
        ({"reward": np.nan, "transition": 0}, "is nan.*; .* sums to 0"),
    ],
)
def test_wrong_numbers_are_refused_with_the_place(rows, message):
    with pytest.raises(jb.ModelError, match=message):
        make(tables(**rows))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reward": lambda p, s, a: 1.0 if s else 0.0}, "reward must be a pure JAX function"),
        ({"reward": lambda p, s, a: p["reward"][s]}, r"one number, not float64\[3\]"),
        ({"reward": 3}, "reward must be a pure JAX function"),
        ({"successors": lambda p, s, a: s}, "tuple of 2"),
        ({"successors": lambda p, s, a: (jnp.ones(1), jnp.ones(1))}, "integer ids"),
        ({"successors": lambda p, s, a: (s[None], jnp.ones(2))}, r"\[K\] probabilities"),
        ({"sample_observation": lambda p, a, s, noise: noise}, "one integer id"),
        ({"num_actions": 0}, "num_actions"),
        ({"num_observations": 2**31}, "int32"),
        ({"num_observations": 2**30, "likely_observations": None}, "give likely_observations"),
        ({"prior": 1}, "one entry a state"),
        ({"reward_range": (1, 0)}, "reward_range"),
        ({"params": {"name": "text"}}, "real numbers"),
    ],
)
def test_wrong_functions_and_arguments_are_refused(changes, message):
    with pytest.raises(jb.ModelError, match=message):
        make(**changes)


def wide(share, **changes):
    """Ten million observations, each of probability `share`, of which two are listed."""
    return make(
        num_observations=10**7,
        observation_probability=lambda p, a, s, z: share,
        likely_observations=lambda p, a, s: jnp.arange(2),
        **changes,
    )


def test_a_list_that_claims_to_be_whole_is_made_so():
    with jax.enable_x64(True):
        probabilities = jax.vmap(wide(0.5).observation_probability, (None, None, 0))
        assert probabilities(0, 0, np.arange(4)).tolist() == [0.5, 0.5, 0, 0]


def test_part_of_a_row_may_not_sum_above_1():
    with pytest.raises(jb.ModelError, match="above 1"):
        wide(0.5001, **SAMPLER)


def test_check_describes_a_right_model():
    health = jb.check(make(tables(likely=[2, -1, -1]), reward_range=(-9, 9), **SAMPLER))
    assert health.ok
    assert (health.num_states, health.num_actions, health.discount) == (4, 3, 0.9)
    assert health.reward_range == (PROBLEM.reward.min(), PROBLEM.reward.max())
    assert "none found" in str(health)


@pytest.mark.parametrize("sampled", [[0.47, 0.33, 0.2], [0, 0, 1]])
def test_check_reports_every_fault(sampled):
    model = make(tables(reward=10, sampled=sampled), reward_range=(-9, 9), **SAMPLER)
    reward, sampler = jb.check(model).faults
    assert "action 2 and state 1 is 10.0, outside the declared range" in reward
    assert "sample_observation gave" in sampler
    assert "action 1 and next state 2" in sampler


def test_check_finds_a_rare_impossible_draw_and_a_missing_one():
    rare = make(tables(observation=[0.5, 0.5, 0], sampled=[0.5, 0.499, 0.001]), **SAMPLER)
    assert "observation 2" in jb.check(rare).faults[0]
    missing = make(tables(observation=[0.5, 0.497, 0.003], sampled=[0.5, 0.5, 0]), **SAMPLER)
    assert "observation 2 in 0 of its draws" in jb.check(missing).faults[0]


@pytest.mark.slow
def test_check_sums_observations_that_are_too_many_to_list():
    def sampler(count):
        return lambda p, a, s, noise: (noise * count).astype(int)

    assert "sums to 2" in jb.check(wide(2e-7, sample_observation=sampler(10**7))).faults[0]
    assert "observations 0 to" in jb.check(wide(1e-7, sample_observation=sampler(10**6))).faults[0]


def test_check_sees_numbers_that_were_replaced_later():
    with pytest.warns(jb.ModelWarning):
        health = jb.check(dataclasses.replace(make(), params=tables(transition=0.251)))
    assert "summed to 1.004" in health.faults[0]
