"""Laser Tag, against published values and a plain enumeration of its readings."""

import functools
import itertools
import math

import jax
import numpy as np
import pytest
from scipy import stats

import jaxbounds as jb
from jaxbounds import domains
from jaxbounds._src.kernels.custom_tails import resolve_tails

BEAMS = [(0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1)]
CELLS = [(x, y) for y in (1, 2, 3) for x in (1, 2, 3, 4)]
OBSTACLE = (2, 2)


def readings(distance, count):
    """P(max(0, floor(distance - |e|)) = k) for k below `count`."""
    at_least = stats.halfnorm(scale=2.5).cdf(distance - np.arange(1, count + 1))
    return -np.diff([1, *at_least])


def observation_row(robot, opponent):
    beams = []
    for (dx, dy), count in zip(BEAMS, [3, 5, 4, 5] * 2, strict=True):
        ray = ((robot[0] + m * dx, robot[1] + m * dy) for m in itertools.count(1))
        stops = (cell not in CELLS or cell in (OBSTACLE, opponent) for cell in ray)
        steps = next(m for m, stop in enumerate(stops, 1) if stop)
        beams.append(readings(steps * math.hypot(dx, dy), count))
    return np.append(robot == opponent, (robot != opponent) * functools.reduce(np.kron, beams))


@pytest.fixture(scope="module")
def small():
    return domains.laser_tag(width=4, height=3, obstacles=[OBSTACLE], listed_observations=6)


def test_a_range_of_3_reads_as_published():
    assert readings(3, 3) == pytest.approx([0.42371, 0.26545, 0.31084], abs=1e-5)


def test_observations_match_an_enumeration_and_the_listed_are_the_likeliest(small):
    ids = np.arange(small.num_observations)
    with jax.enable_x64(True):
        row = jax.jit(jax.vmap(small.observation_probability, (None, None, 0)))
        listed = jax.jit(small.likely_observations)
        for state, pair in list(enumerate(itertools.product(CELLS, CELLS)))[::3]:
            expected = observation_row(*pair)
            np.testing.assert_allclose(row(0, state, ids), expected, atol=1e-15)
            np.testing.assert_allclose(listed(0, state)[1], -np.sort(-expected)[:6], atol=1e-15)


def test_the_sampler_follows_the_probabilities(small):
    assert jb.check(small).faults == ()


def test_the_values_of_the_full_problem():
    model = domains.laser_tag()
    assert (model.num_states, model.num_actions, model.notes) == (5930, 5, ())
    with jax.enable_x64(True):
        tails = jax.device_get(resolve_tails(model, 5, "mdp").values)
    assert model.prior @ tails.upper_v[5] == pytest.approx(-3.204732, abs=1e-6)
    assert max(model.prior @ tails.upper_q[5]) == pytest.approx(-3.867236, abs=1e-6)
    assert max(model.prior @ tails.blind_q[5]) == pytest.approx(-4.524381, abs=1e-6)


@pytest.mark.slow
def test_the_full_problem_is_healthy():
    assert jb.check(domains.laser_tag()).faults == ()
