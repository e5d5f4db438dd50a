"""What `tabular` accepts, renormalises and refuses."""

import tracemalloc
import warnings

import jax
import numpy as np
import oracle
import pytest
from scipy import sparse

import jaxbounds as jb
from jaxbounds._src.models import listing


def make(**changes):
    arguments = {
        "transition": [[[0.5, 0.5], [0, 1]]],
        "observation": [[[1, 0], [0.25, 0.75]]],
        "reward": [[1], [2]],
        "state_names": ["p", "q"],
        "action_names": ["go"],
        "observation_names": ["dim", "lit"],
    }
    return jb.tabular(**arguments | changes)


def transition_table(model):
    row, next_state, probability = listing.list_transitions(model)
    table = np.zeros((model.num_states * model.num_actions, model.num_states))
    np.add.at(table, (row, next_state), probability)
    return table.reshape(model.num_states, model.num_actions, -1).swapaxes(0, 1)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.coo_array])
@pytest.mark.parametrize(("states", "observations"), [(4, 3), (20, 40)])
def test_the_functions_of_a_table_give_its_numbers(form, states, observations):
    problem = oracle.random_problem(3, states, 2, observations)
    sparse_rows = oracle.random_rows(np.random.default_rng(0), problem.observation.shape, 0.9)
    model = jb.tabular([*map(form, problem.transition)], [*map(form, sparse_rows)], problem.reward)
    a, s, z = np.indices(sparse_rows.shape).reshape(3, -1)
    with jax.enable_x64(True):
        seen = np.asarray(jax.jit(jax.vmap(model.observation_probability))(a, s, z))
    np.testing.assert_allclose(seen, sparse_rows.ravel(), rtol=1e-14)
    np.testing.assert_allclose(transition_table(model), problem.transition, rtol=1e-14)
    np.testing.assert_allclose(model.prior, 1 / states)


def test_a_model_keeps_its_own_copy():
    transition, reward = sparse.csr_array([[0.5, 0.50001], [0, 1]]), np.ones((2, 1))
    model = make(transition=[transition], reward=reward)
    reward[:] = 5
    assert transition[0, 1] == 0.50001
    assert jb.check(model).reward_range == (1, 1)


def test_a_row_within_1e_4_is_renormalised_quietly():
    with warnings.catch_warnings(action="error"):
        model = make(transition=[[[0.5, 0.5001], [0, 1]]], prior=[0.49995, 0.5])
    np.testing.assert_allclose(transition_table(model).sum(-1), 1, rtol=1e-15)
    assert model.prior.sum() == pytest.approx(1, abs=1e-15)
    assert len(model.notes) == 2


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"transition": [[[0.5, 0.5], [0, 0.98]]]}, "transition row for action 'go' and state 'q'"),
        ({"observation": [[[1.02, 0], [0, 1]]]}, "observation row .* next state 'p'"),
        ({"prior": [0.5, 0.49]}, "the prior summed to 0.99"),
    ],
)
def test_a_row_within_0_02_is_renormalised_with_a_warning(changes, named):
    with pytest.warns(jb.ModelWarning, match=named):
        make(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": [[[0.5, 0.47], [0, 1]]]}, "action 'go' and state 'p' sums to 0.97"),
        ({"transition": [[[1.5, -0.5], [0, 1]]]}, "next state 'q' the probability -0.5"),
        ({"transition": [sparse.csr_array((2, 2))]}, "sums to 0"),
        ({"transition": sparse.eye_array(2)}, "one matrix for each action"),
        ({"transition": [[[1, 0, 0], [1, 0, 0]]]}, r"transition .* not \(1, 2, 3\)"),
        ({"transition": [[[1, 0], [1]]]}, "transition must be an array"),
        ({"transition": np.eye(2)}, "three axes"),
        ({"transition": [np.eye(2) + 0j]}, "real numbers"),
        ({"observation": [[[np.nan, 1], [0, 1]]]}, "observation 'dim' the probability nan"),
        ({"observation": [[[1, 0]]]}, r"observation .* \(1, 2, 2\), not \(1, 1, 2\)"),
        ({"reward": [[1], [np.inf]]}, "state 'q' and action 'go' is inf"),
        ({"reward": [[1, 2]]}, r"reward .* \(2, 1\), not \(1, 2\)"),
        ({"reward": [["1"], ["2"]]}, "real numbers"),
        ({"prior": "uniform"}, "prior must be an array of real numbers: found the text 'uniform'"),
        ({"reward": [[1], ["high"]]}, "found the text 'high'"),
        ({"transition": [[[0.5, 0], [0.5, 1]]]}, "columns sum to 1, .* transposed"),
        ({"observation": [[[1, 0.25], [0, 0.75]]]}, "columns sum to 1, .* next state and the obs"),
        ({"transition": np.eye(2)[..., None]}, r"shape \(1, 2, 2\), not \(2, 2, 1\); its axes"),
        ({"transition": np.eye(2)[:, None]}, r"shape \(1, 2, 2\), not \(2, 1, 2\); its axes"),
        ({"observation": np.ones((1, 3, 2))}, r"shape \(1, 2, 2\), not \(1, 3, 2\); its axes"),
        ({"prior": [0, 0]}, "prior sums to 0"),
        ({"prior": [1]}, r"prior must have shape \(2,\)"),
        ({"prior": [2, -1]}, "state 'q' the probability -1"),
        ({"discount": 1.5}, "discount .* 1.5"),
        ({"discount": np.nan}, "discount .* nan"),
        ({"state_names": ["p", "p"]}, "'p' is used twice"),
        ({"state_names": "pq"}, "list of names"),
        ({"action_names": ["go", "stay"]}, "1 actions but 2"),
        ({"initial_observation": [0, -1]}, "whole numbers"),
    ],
)
def test_a_bad_table_is_refused_with_the_entry(changes, message):
    with pytest.raises(jb.ModelError, match=message):
        make(**changes)


def test_a_wide_table_takes_little_room_to_check_and_none_to_hand_to_jax():
    sensor = np.full((1, 100, 20_000), 1 / 20_000)
    tracemalloc.start()
    table = jb.tabular([np.eye(100)], sensor, np.zeros((100, 1))).params.likelihood
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * sensor.nbytes
    with jax.enable_x64(True):
        on_cpu = jax.device_put(table, jax.devices("cpu")[0])
    assert on_cpu.unsafe_buffer_pointer() == table.ctypes.data


def test_numbers_past_float64_are_no_crash():
    model = jb.tabular([np.eye(2)], np.ones((1, 2, 1)), np.zeros((2, 1)))
    assert jb.simplify(model, horizon=1, memory_limit=10**400).num_nodes == 1
    with pytest.raises(jb.ModelError, match="from 0 to 1"):
        model.with_discount(10**400)
