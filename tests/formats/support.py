"""What the tests of the formats share: sample files, and a model's numbers as dense arrays."""

from pathlib import Path

import numpy as np
import oracle

import jaxbounds as jb

SAMPLES = Path(__file__).parent / "samples"
POMDP = (SAMPLES / "pump.pomdp").read_text()
POMDPX = (SAMPLES / "pump.pomdpx").read_text()


def load_text(folder, content, name="model", **options):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return jb.load(path, **options)


def edited(text, old, new):
    assert old in text
    return text.replace(old, new, 1)


def line_of(text, part):
    return text[: text.index(part)].count("\n") + 1


def dense(model):
    """A tabular model as the oracle's problem."""
    tables, states, actions = model.params, model.num_states, model.num_actions
    transition = np.zeros((actions, states, states))
    where = (tables.row % actions, tables.row // actions, tables.next_state)
    np.add.at(transition, where, tables.probability)
    observation = tables.likelihood
    if tables.observation is not None:
        observation = np.zeros((actions, states, model.num_observations))
        action, state, _ = np.indices(tables.observation.shape)
        np.add.at(observation, (action, state, tables.observation), tables.likelihood)
    return oracle.Problem(transition, observation, tables.reward, model.prior, model.discount)


def assert_same(model, problem, atol=1e-12):
    for name, found, expected in zip(problem._fields, dense(model), problem, strict=True):
        assert np.shape(found) == np.shape(expected), name
        np.testing.assert_allclose(found, expected, rtol=1e-13, atol=atol, err_msg=name)


def value(model, horizon):
    return oracle.optimal_q(dense(model), horizon).max()


PUMP = oracle.Problem(
    np.array([[[0.875, 0.125, 0], [0, 0.75, 0.25], [0, 0, 1]], [[0.75, 0.25, 0]] * 3]),
    np.array([[[0.9, 0.1], [0.5, 0.5], [0, 1]], [[0.5, 0.5]] * 3]),
    np.array([[4, -3], [-0.125, -3], [-12.5, -3]]),
    np.array([0.75, 0.25, 0]),
    0.9,
)
"""What both sample files describe."""
