"""The gradient-free scripts in examples/."""

import runpy
from pathlib import Path

import numpy as np
import oracle
import pytest

import jaxbounds as jb
from jaxbounds import domains

EXAMPLES = Path(__file__).parents[2] / "examples"
pytestmark = pytest.mark.slow


def test_the_best_share_keeps_to_the_budget_and_beats_the_even_one():
    script, model = runpy.run_path(EXAMPLES / "share_a_budget.py"), domains.navigate()
    budgets = script["Budget"](18, 16), script["Budget"](6, 5)
    even, best = script["share_budget"](model, 3, *budgets, tails="uniform")
    assert (even.states, even.observations) == ([6, 6, 6], [3, 3])
    assert (sum(best.states), sum(best.observations)) == (18, 6)
    assert 0 < best.gap < 0.9 * even.gap


def test_brute_force_agrees_with_both_ends_of_the_sensor_bracket():
    script = runpy.run_path(EXAMPLES / "sensor_threshold.py")
    bracket = script["find_bracket"](jb.simplify(domains.tiger(), horizon=3))
    assert 0 < bracket.high - bracket.low < 1e-4
    even, rewards = np.full((2, 2), 0.5), np.array([[-1, -100, 10], [-1, 10, -100]])
    for accuracy, name in [(bracket.low, bracket.before), (bracket.high, bracket.after)]:
        heard = [[accuracy, 1 - accuracy], [1 - accuracy, accuracy]]
        tables = np.array([np.eye(2), even, even]), np.array([heard, even, even])
        q = oracle.optimal_q(oracle.Problem(*tables, rewards, script["BELIEF"], 0.95), 3)
        assert domains.tiger().action_names[np.argmax(q)] == name
    assert bracket.before != bracket.after
