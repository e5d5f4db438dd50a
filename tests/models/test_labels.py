"""pandas and xarray labels are matched with the model's names."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxbounds as jb
from jaxbounds import planning
from jaxbounds._src.models.model import check_belief, check_model

STATES, ACTIONS, SEEN = ["dry", "wet"], ["wait", "water"], ["dust", "mud"]
NAMES = {"state_names": STATES, "action_names": ACTIONS, "observation_names": SEEN}
MOVES = xr.DataArray(
    [[[1, 0], [0.25, 0.75]], [[0.5, 0.5], [0, 1]]], {"a": ACTIONS, "s": STATES, "t": STATES}
)
SENSOR = pd.DataFrame([[0.9, 0.1], [0.3, 0.7]], STATES, SEEN)
REWARD = pd.DataFrame([[0, -1], [4, 2]], STATES, ACTIONS)
PRIOR = pd.Series([0.875, 0.125], STATES)


def make(**changes):
    tables = {"transition": MOVES, "observation": [SENSOR] * 2, "reward": REWARD, "prior": PRIOR}
    return jb.tabular(**tables | NAMES | changes)


@pytest.mark.parametrize("names", [NAMES, dict.fromkeys(NAMES)])
def test_tables_are_put_in_one_order(names):
    model = make(
        transition=MOVES[:, :, ::-1],
        observation=[SENSOR, SENSOR.iloc[::-1, ::-1]],
        reward=REWARD.iloc[::-1, ::-1],
        prior=PRIOR[::-1].to_xarray(),
        initial_observation=pd.Series({"wet": 1, "dry": 0}),
        **names,
    )
    assert (model.state_names, model.action_names) == (tuple(STATES), tuple(ACTIONS))
    assert model.params.probability.tolist() == [1, 0, 0.5, 0.5, 0.25, 0.75, 0, 1]
    assert model.params.likelihood.tolist() == [SENSOR.values.tolist()] * 2
    assert model.params.reward.tolist() == REWARD.values.tolist()
    assert (model.prior.tolist(), model.initial_observation.tolist()) == ([0.875, 0.125], [0, 1])


def test_priors_beliefs_and_masks_are_aligned():
    model, backward = make(prior=None), PRIOR[::-1]
    for prior in (
        model.with_prior(backward).prior,
        check_model(dataclasses.replace(model, prior=backward)).prior,
        check_belief(model, backward),
    ):
        assert prior.tolist() == [0.875, 0.125]
    after = planning.update_belief(model, pd.Series({"wet": 0, "dry": 1}), 0, 0)
    assert after.tolist() == [1, 0]
    for beliefs in (backward.to_frame().T, [backward]):
        grid = jb.sweep(model, horizon=1, states=2, observations=1, belief=beliefs)
        assert grid.upper.item() == pytest.approx(0.5)
    assert jb.risk(model, [0], backward < 0.5, horizon=1, belief=PRIOR).upper == pytest.approx(
        0.125
    )


def test_a_function_model_aligns_its_prior_and_params():
    model = jb.functional(
        successors=lambda p, s, a: (s[None], jnp.ones(1)),
        reward=lambda p, s, a: p[s, a],
        observation_probability=lambda p, a, s, z: 0.5,
        params=REWARD.iloc[::-1, ::-1],
        prior=PRIOR[::-1],
        num_actions=2,
        num_observations=2,
        **NAMES,
    )
    assert (model.prior.tolist(), model.params.tolist()) == ([0.875, 0.125], [[0, -1], [4, 2]])
    edited = dataclasses.replace(model, params=2 * REWARD.iloc[::-1])
    assert check_model(edited).params.tolist() == [[0, -2], [8, 4]]
    with pytest.raises(jb.ModelError, match="'damp', which names no state"):
        model.with_params(REWARD.rename({"wet": "damp"}))


def test_an_edited_table_is_aligned():
    model = make()
    edited = dataclasses.replace(model.params, reward=REWARD.iloc[::-1, ::-1] + 1)
    checked = check_model(dataclasses.replace(model, params=edited))
    assert checked.params.reward.tolist() == [[1, 0], [5, 3]]


def test_the_pure_belief_step_takes_labels_and_names():
    with jax.enable_x64(True):
        after, _ = planning.belief_step(make(), pd.Series({"wet": 0, "dry": 1}), "water", "dust")
    np.testing.assert_allclose(after, [0.75, 0.25])


def test_subsets_take_names():
    tree = jb.simplify(
        make(), horizon=2, state_subsets=lambda _: ["wet"], observation_subsets=[["mud"]]
    )
    assert all(np.all(ids == 1) for ids in (*tree.states, *tree.observations))


def test_numbers_as_labels():
    assert make(prior=pd.Series([1.0, 0])).prior.tolist() == [1, 0]
    assert make(prior=xr.DataArray([1.0, 0])).prior.tolist() == [1, 0]
    plain = jb.tabular(MOVES.values, np.ones((2, 2, 1)), REWARD.values)
    assert plain.with_prior(pd.Series({1: 0.75, 0: 0.25})).prior.tolist() == [0.25, 0.75]
    assert plain.with_prior(pd.Series({"1": 0.75, "0": 0.25})).prior.tolist() == [0.25, 0.75]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prior": pd.Series({"dry": 0.5, "damp": 0.5})}, "'damp', which names no state"),
        ({"prior": pd.Series({"dry": 1})}, "no label for the state 'wet'"),
        ({"prior": pd.Series({1: 0.75, 0: 0.25})}, "'1', which names no state"),
        ({"reward": REWARD.T}, "action names where the states belong"),
        ({"reward": REWARD.T, "state_names": None, "action_names": None}, "transposed"),
        ({"transition": MOVES.transpose("s", "a", "t")}, "out of order"),
    ],
)
def test_labels_that_conflict_are_refused(changes, message):
    with pytest.raises(jb.ModelError, match=message):
        make(**changes)
