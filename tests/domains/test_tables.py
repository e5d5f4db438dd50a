"""The domains that are tables, against published values and their rules."""

import numpy as np
import oracle
import pytest
from scipy import stats

from jaxbounds import domains
from jaxbounds._src.models import listing


def as_problem(model):
    """The model's dense tables."""
    states, actions = model.num_states, model.num_actions
    row, next_state, probability = listing.list_transitions(model)
    transition = np.zeros((actions, states, states))
    np.add.at(transition, (row % actions, row // actions, next_state), probability)
    ids, likelihood = listing.list_observations(model)
    observation = np.zeros((actions, states, model.num_observations))
    np.add.at(observation, (*np.indices(ids.shape)[:2], ids), likelihood)
    reward = listing.list_rewards(model)
    return oracle.Problem(transition, observation, reward, model.prior, model.discount)


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("light_dark", (122, 5, 21)),
        ("navigate", (25, 5, 25)),
        ("rock_sample", (1801, 8, 3)),
        ("rock_sample_7_8", (12545, 13, 3)),
        pytest.param("rock_sample_11_11", (247809, 16, 3), marks=pytest.mark.slow),
    ],
)
def test_sizes(name, sizes):
    model = getattr(domains, name)(discount=0.5)
    assert (model.num_states, model.num_actions, model.num_observations) == sizes
    assert (model.discount, model.notes) == (0.5, ())


@pytest.mark.parametrize(
    ("model", "horizon", "value"),
    [
        (domains.tiger(), 5, 2.763096),
        (domains.tiger(discount=1), 5, 3.609150),
        (domains.baby(), 5, -5.094567),
        (domains.navigate(), 3, 1.309917),
    ],
)
def test_optimal_values_by_brute_force(model, horizon, value):
    assert oracle.optimal_q(as_problem(model), horizon).max() == pytest.approx(value, abs=1e-6)


def test_light_dark_follows_its_rules():
    transition, observation, reward, prior, _ = as_problem(domains.light_dark())
    assert transition[:, 115].argmax(-1).tolist() == [105, 114, 121, 116, 120]
    assert transition[:, 121, 121].all()
    assert reward[[60, 61, 121]].tolist() == [
        [-1, -1, 100, -1, -1],
        [-1, -1, -100, -1, -1],
        [0] * 5,
    ]
    assert np.flatnonzero(prior).tolist() == list(range(30, 91))
    below = stats.norm(3, 7.0001).cdf(np.arange(20) + 0.5)
    np.testing.assert_allclose(observation[0, 63], np.diff([0, *below, 1]), atol=1e-15)
    assert observation[0, 70, 10] == observation[0, 121, 0] == 1


@pytest.mark.parametrize(("distance", "away"), [("manhattan", 3), ("euclidean", 5**0.5)])
def test_rock_sample_follows_its_rules(distance, away):
    model = domains.rock_sample(size=3, rocks=[(1, 1), (3, 2)], distance=distance)
    transition, observation, reward, prior, _ = as_problem(model)
    assert prior[:4].tolist() == [0.25] * 4
    both_good, east_edge, terminal = 3, 2 * 4, 36
    assert transition[:, both_good].argmax(-1).tolist() == [15, 7, 3, 3, 2, 3, 3]
    assert reward[both_good] == pytest.approx([-0.1] * 4 + [9.9, -0.2, -0.2])
    assert reward[[2, 7], 4] == pytest.approx([-10.1, -0.1])
    assert (transition[1, east_edge, terminal], reward[east_edge, 1]) == (1, 9.9)
    assert not reward[terminal].any()
    right = (1 + 2 ** (-away / 20)) / 2
    assert observation[6, 2] == pytest.approx([right, 1 - right, 0])
    assert observation[5, 2].tolist() == [0, 1, 0]
    assert observation[:5, :, 2].all()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("rock_sample", {"size": 3}, r"cell from \(1, 1\) to \(3, 3\), not \(4, 4\)"),
        ("rock_sample", {"rocks": [(1, 1), (1, 1)]}, "different cells"),
        ("rock_sample", {"rocks": 3}, "list of"),
        ("rock_sample", {"rocks": [(x, y) for x in range(1, 9) for y in range(1, 9)]}, "fewer"),
        ("navigate", {"goal": (0, 0)}, "goal"),
        ("navigate", {"move_accuracy": 1.5}, "not negative"),
        ("light_dark", {"least_noise": 0}, "above 0"),
        ("laser_tag", {"listed_observations": 0}, "at least 1"),
        ("tiger", {"discount": 2}, "discount"),
    ],
)
def test_bad_parameters_are_refused(name, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(domains, name)(**options)
