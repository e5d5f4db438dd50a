"""`policies.shrink`."""

import dataclasses
import itertools

import numpy as np
import oracle
import pytest
from controllers import random_policy

import jaxbounds as jb
from jaxbounds import domains, policies
from jaxbounds._src.controllers import shrinking


@pytest.fixture(autouse=True)
def few_trades(request, monkeypatch):
    if "corpus" not in request.fixturenames:
        monkeypatch.setattr(shrinking, "_PATIENCE", 2)


def test_tigers_policy_becomes_the_five_nodes_that_are_optimal():
    model = domains.tiger()
    # It counts what it hears, and waits for a lead of 5 before it opens a door.
    large = dataclasses.replace(
        random_policy(0, nodes=11, observations=2),
        actions=np.array([1, *[0] * 9, 2]),
        branch_start=np.arange(12),
        branch_observation=np.zeros(11, int),
        branch_node=np.array([5, *range(2, 11), 5]),
        otherwise=np.array([5, *range(9), 5]),
        start_node=np.array([5]),
    )
    assert 0 < policies.value(model, large).upper < 15
    small = policies.shrink(model, large, max_nodes=5)
    assert len(small.actions) == 5
    assert policies.value(model, small).lower == pytest.approx(19.371368, abs=1e-6)
    assert policies.value(domains.tiger(accuracy=0.7), small).upper < 0


@pytest.mark.parametrize("seed", range(4))
def test_the_result_is_a_repeatable_policy_of_the_model(seed, tmp_path):
    problem = oracle.random_problem(seed, discount=0.8)
    model, horizon, size = problem.model(), [None, 4][seed % 2], [1, 3][seed // 2]
    large = random_policy(seed, nodes=12, horizon=horizon)
    small, again = (policies.shrink(model, large, size) for _ in range(2))
    assert len(small.actions) <= size
    assert (small.horizon, str(small)) == (horizon, str(again))
    value, margin = oracle.controller_value(problem, small), 1e-9 * np.abs(problem.reward).max()
    blind = (policies.value(model, [a] * (horizon or 200)).lower for a in range(3))
    assert value >= max(blind) - margin
    jb.save_result(small, tmp_path / "small.json")
    assert str(jb.load_result(tmp_path / "small.json", model)) == str(small)


def test_a_policy_that_is_small_enough_keeps_its_nodes():
    model, policy = oracle.random_problem(0, discount=0.5).model(), random_policy(1)
    assert str(policies.shrink(model, policy, 3)) == str(policy)


def test_each_first_observation_keeps_a_start_even_with_no_time():
    problem = oracle.random_problem(0, scale=1, discount=0.5)._replace(prior=np.full(4, 0.25))
    model = problem.model(initial_observation=[7, 2, 7, 5])
    starts = {"start_observation": np.array([2, 5, 7]), "start_node": np.arange(3)}
    large = dataclasses.replace(random_policy(1, nodes=20), **starts)
    for size, seconds in itertools.product([1, 4], [0, 10]):
        small = policies.shrink(model, large, size, time_limit=seconds)
        assert small.start_observation.tolist() == [2, 5, 7]
        assert len(small.actions) <= size
    assert policies.value(model, small).lower > policies.value(model, large).upper


@pytest.mark.slow
def test_hallway_keeps_most_of_its_value(corpus):
    model = jb.load(corpus / "Hallway.pomdp")
    cert = jb.certify(model, max_nodes=1000, time_limit=20)
    for size, share in ((100, 0.98), (30, 0.94)):
        small = policies.shrink(model, cert.policy, size, time_limit=60)
        assert len(small.actions) <= size
        assert policies.value(model, small).lower >= share * cert.lower
