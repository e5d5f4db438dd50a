"""Every bounded planner's intervals, against brute force."""

import dataclasses
from fractions import Fraction

import numpy as np
import oracle
import pytest

import jaxbounds as jb
from jaxbounds.planning import Agent, Planner

HORIZON = 4
TAILS = ("uniform", "mdp", "informed")
ROOMY = [
    Planner(name, stop_when_proven=False, scenarios=20, regularization=0, capacity=900)
    for name in ("db-pomcp", "rb-pomcp", "db-despot")
]
CRAMPED = [dataclasses.replace(planner, capacity=7) for planner in ROOMY]
ROLLOUTS = [dataclasses.replace(planner, rollouts=True) for planner in ROOMY[:2]]


def assert_sound(decision, q):
    assert all(Fraction(x) <= y for x, y in zip(decision.action_lower, q, strict=True))
    assert all(Fraction(x) >= y for x, y in zip(decision.action_upper, q, strict=True))
    assert decision.lower <= max(q) <= decision.upper
    assert max(q) - q[decision.action] <= decision.regret
    assert not decision.pruned[np.argmax(q)]


def decide(agent, iterations):
    """Plans with a smaller budget in the agent's tables, so that one compilation serves all."""
    budget = agent._decider._budget
    agent._decider._budget = dataclasses.replace(budget, iterations=iterations)
    return agent.plan()


def check_seeds(planner, seeds):
    for seed in seeds:
        problem = oracle.random_problem(seed)
        options = {"planner": planner, "iterations": 300, "tails": TAILS[seed % 3], "seed": seed}
        agent = Agent(problem.model(), horizon=HORIZON, **options)
        agent.steps_left = left = (4, 4, 3, 2, 1)[seed % 5]
        q = oracle.optimal_q(problem.exact() if left < 4 else problem, left)
        last = None
        for iterations in (1, 2, 3, 10, 50, 300):
            decision = decide(agent, iterations)
            assert_sound(decision, q)
            assert last is None or last.lower <= decision.lower <= decision.upper <= last.upper
            last = decision


@pytest.mark.parametrize("planner", ROOMY, ids=lambda p: p.name)
def test_intervals_hold_after_any_number_of_iterations(planner):
    check_seeds(planner, range(60))


@pytest.mark.slow
@pytest.mark.parametrize("planner", ROOMY, ids=lambda p: p.name)
def test_intervals_hold_on_many_models(planner):
    check_seeds(planner, range(60, 300))


@pytest.mark.slow
@pytest.mark.parametrize(
    "planner", CRAMPED[1:] + ROLLOUTS[:1], ids=lambda p: f"{p.name}-{p.capacity}"
)
def test_intervals_hold_with_full_tables_and_with_rollouts(planner):
    check_seeds(planner, range(60))


@pytest.mark.parametrize("planner", ROOMY, ids=lambda p: p.name)
def test_search_tightens_the_tails(planner):
    problem = oracle.random_problem(3, scale=1, discount=0.95)
    agent = Agent(
        problem.model(), horizon=HORIZON, planner=planner, iterations=300, tails="uniform"
    )
    agent.steps_left = 2
    unsearched = 2 * 0.95 * np.abs(problem.reward).max()
    assert agent.plan().gap < 0.1 * unsearched


@pytest.mark.parametrize("planner", ROOMY, ids=lambda p: p.name)
def test_bounds_that_meet_before_any_search_still_give_an_action(planner):
    problem = oracle.random_problem(1, scale=1)
    planner = dataclasses.replace(planner, stop_when_proven=True)
    level = problem._replace(reward=np.ones_like(problem.reward))
    decision = jb.plan(level.model(), horizon=HORIZON, planner=planner, iterations=300)
    assert (decision.iterations, decision.proven) == (0, True)
    assert decision.action in range(3)
    assert decision.gap < 1e-9


def test_custom_tails_are_used():
    problem = oracle.random_problem(5, scale=1, discount=1.0)
    wide = np.outer(np.arange(HORIZON + 1), np.full(4, 50.0))
    options = {"horizon": HORIZON, "planner": ROOMY[1], "iterations": 300}
    loose = jb.plan(problem.model(), tails=jb.Tails(wide, -wide), **options)
    assert_sound(loose, oracle.optimal_q(problem, HORIZON))
    assert loose.gap > jb.plan(problem.model(), **options).gap


@pytest.mark.slow
def test_certified_intervals_hold():
    for seed in range(12):
        problem = oracle.random_problem(seed)
        options = {"planner": "certified", "iterations": 1 + 3 * seed, "tails": TAILS[seed % 3]}
        decision = jb.plan(problem.model(), horizon=HORIZON, **options)
        assert_sound(decision, oracle.optimal_q(problem, HORIZON))
