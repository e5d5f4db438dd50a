"""The gradient-free scripts in examples/."""

import functools
import runpy
from pathlib import Path

import numpy as np
import pytest

import jaxbounds as jb
from jaxbounds import domains

EXAMPLES = Path(__file__).parents[2] / "examples"
pytestmark = pytest.mark.slow


def tiger_q(left, right, belief, horizon):
    """Tiger's optimal action values, by recursion over what was heard since a door was opened."""

    @functools.cache
    def q(first, lefts, rights, steps):
        if not steps:
            return np.zeros(3)
        odds = np.array([first, 1 - first]) * [left, 1 - right] ** np.array(lefts)
        odds *= [1 - left, right] ** np.array(rights)
        p = odds[0] / odds.sum()
        heard_left = p * left + (1 - p) * (1 - right)
        listen = heard_left * q(first, lefts + 1, rights, steps - 1).max()
        listen += (1 - heard_left) * q(first, lefts, rights + 1, steps - 1).max()
        anew = q(0.5, 0, 0, steps - 1).max()
        return np.array([-1, 10 - 110 * p, 110 * p - 100]) + 0.95 * np.array([listen, anew, anew])

    return q(belief, 0, 0, horizon)


def test_the_best_share_keeps_to_the_budget_and_beats_the_even_one():
    script, model = runpy.run_path(EXAMPLES / "share_a_budget.py"), domains.navigate()
    graph = jb.certify(model, horizon=15, max_nodes=12, time_limit=None).graph
    even, best = script["share_budget"](model, graph, *[script["Budget"](12, 25)] * 2, 2)
    assert even.states == even.observations == [3, 3, 3, 3]
    assert sum(best.states) == sum(best.observations) == 12
    assert 0 < best.gap < even.gap


def test_brute_force_agrees_with_both_ends_of_the_sensor_bracket():
    script = runpy.run_path(EXAMPLES / "sensor_threshold.py")
    bracket = script["find_bracket"](script["grow"](), generations=10)
    assert 0 < bracket.high - bracket.low < 1e-2
    for accuracy, name in [(bracket.low, bracket.before), (bracket.high, bracket.after)]:
        q = tiger_q(accuracy, accuracy, script["BELIEF"][0], 15)
        assert domains.tiger().action_names[np.argmax(q)] == name
    assert bracket.before != bracket.after


def test_brute_force_finds_no_sensor_much_worse_than_the_worst():
    script = runpy.run_path(EXAMPLES / "worst_sensor.py")
    worst = script["find_worst"](generations=12)

    def value(accuracy, bias):
        return tiger_q(accuracy + bias, accuracy - bias, 0.5, 15).max()

    assert worst.lower <= value(worst.accuracy, worst.bias) <= worst.upper
    accuracies, biases = (np.linspace(*limits, 4) for limits in script["BOX"].values())
    assert worst.upper < min(value(x, y) for x in accuracies for y in biases) + 0.2
