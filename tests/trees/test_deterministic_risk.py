"""Risk where each state has one successor, for which the tails take a short cut."""

import numpy as np
import pytest

import jaxbounds as jb


@pytest.mark.parametrize("share", [1.0, 0.1])
def test_mass_that_entered_a_bad_state_is_not_counted_again(share):
    size = 17
    ring = np.roll(np.eye(size), 1, axis=1)
    prior = share * np.eye(size)[0] + (1 - share) * np.eye(size)[8]
    model = jb.tabular([ring], np.ones((1, size, 1)), np.zeros((size, 1)), prior=prior)
    risk = jb.risk(model, [0] * 4, [1, 3], horizon=4)
    assert share - 1e-9 <= risk.lower <= share <= risk.upper <= share + 1e-9
