"""A function model keeps the program that was checked, in float64, and stays inside its tables."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxbounds as jb
from jaxbounds._src.models.listing import list_rewards

STATES = np.arange(5)
SHORT = np.array([2.0, 3.0, 5.0])
COUNTS = jnp.array([1000, 2000, 4000, 5000, 7000], jnp.int32)
NARROW = jnp.array([0.1, 0.2, 0.3, 0.7, 0.9], jnp.float32)


def make(reward, params=None, **changes):
    """Five states that stay put and show nothing."""
    arguments = {
        "successors": lambda p, s, a: (s[None], jnp.ones(1)),
        "observation_probability": lambda p, a, s, z: 1.0,
        "prior": np.full(5, 0.2),
        "num_actions": 1,
        "num_observations": 1,
    }
    return jb.functional(reward=reward, params=params, **arguments | changes)


def rewards(model):
    with jax.enable_x64(True):
        return np.asarray(list_rewards(model))[:, 0]


def test_each_model_of_a_loop_keeps_its_own_numbers():
    models = [make(lambda p, s, a: price * s) for price in (1.5, 4.0)]  # noqa: B023
    for model, value in zip(models, (3, 8), strict=True):
        for same in (model, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
            bounds = jb.certify(same, horizon=1)
            assert bounds.lower <= value <= bounds.upper < value + 1e-9


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.parametrize("size", [5, 5000])
def test_an_array_written_to_later_reaches_only_later_models(size, wrap):
    table = np.ones(size)
    reward = wrap(lambda p, s, a: jnp.asarray(table)[s])
    first = make(reward)
    table[:] = 2
    second = make(reward)
    table = np.full(size, 3.0)
    assert [rewards(model)[0] for model in (first, second, make(reward))] == [1, 2, 3]


@pytest.mark.parametrize("nest", [lambda s, f: f(), lambda s, f: lax.cond(s < 9, f, lambda: 0.0)])
def test_a_callback_whose_answers_change_is_refused(nest):
    price, number = 1.5, jax.ShapeDtypeStruct((), float)

    def ask(s):
        return jax.pure_callback(
            lambda s: price * np.asarray(s), number, s, vmap_method="sequential"
        )

    model = make(lambda p, s, a: nest(s, lambda: ask(1.0 * s)))
    assert jb.check(model.with_prior(np.eye(5)[0])).reward_range == (0, 6)
    price = 4.0
    with pytest.raises(jb.ModelError, match="now answers otherwise"):
        jb.certify(model, horizon=1)


def test_a_mutable_array_is_refused():
    table = jax.new_ref(jnp.ones(5))
    with pytest.raises(jb.ModelError, match=r"reads a jax\.Ref"):
        make(lambda p, s, a: table[...][s])


def busy(p, s, a):
    total = lax.fori_loop(0, 3, lambda i, total: total + p[i] * s, 0.0)
    steps = lax.while_loop(lambda n: n < s, lambda n: n + 2, 0)
    sums = lax.scan(lambda carry, x: (carry + x * s, carry), 0.0, p, reverse=True)[1]
    chosen = lax.cond(s > 2, lambda: jnp.asarray(SHORT)[s - 3], lambda: jax.nn.relu(p[s] - 2.5))
    solved = jnp.linalg.solve(jnp.diag(p), p.at[s % 3].add(1.0))
    drawn = jax.random.uniform(jax.random.fold_in(jax.random.key(0), s))
    return total + steps + sums[0] + chosen + jax.checkpoint(jnp.sort)(solved)[2] + drawn


def test_loops_branches_and_solvers_survive_pickling_and_share_compilations(compilations):
    model = make(busy, SHORT)
    with jax.enable_x64(True):
        expected = np.asarray(jax.jit(jax.vmap(busy, (None, 0, None)))(SHORT, STATES, 0))
    np.testing.assert_allclose(rewards(model), expected, rtol=1e-14)
    assert jb.check(model).ok
    with compilations() as events:
        for same in (pickle.loads(pickle.dumps(model)), make(busy, SHORT)):
            assert jb.check(same).reward_range == pytest.approx((min(expected), max(expected)))
    assert not events


def test_params_of_another_shape_need_the_function_to_be_unchanged():
    scale = 2
    model = make(lambda p, s, a: scale * jnp.sum(p), np.arange(3))
    assert rewards(model.with_params(np.full(4, 0.25)))[0] == 2
    scale = 3
    assert rewards(model.with_params(np.ones(3, int)))[0] == 6
    with pytest.raises(jb.ModelError, match="has changed since"):
        model.with_params(np.ones(7))


@pytest.mark.parametrize(
    ("reward", "expected"),
    [
        (lambda p, s, a: 100 * s / 7 * 0.1, 100 * STATES / 7 * 0.1),
        (lambda p, s, a: jnp.sqrt(s) + jnp.exp(-s), np.sqrt(STATES) + np.exp(-STATES)),
        (lambda p, s, a: s * 10**9, STATES * 1e9),
        (lambda p, s, a: p[s] / 3 * 0.1, np.asarray(COUNTS) / 3 * 0.1),
        (lambda p, s, a: COUNTS[s] / 3, np.asarray(COUNTS) / 3),
        (lambda p, s, a: jnp.nan_to_num(COUNTS[s] / 3) * 2, np.asarray(COUNTS) / 3 * 2),
        (lambda p, s, a: jnp.mean(jnp.arange(3) < s), np.minimum(STATES, 3) / 3),
        (lambda p, s, a: s.astype(jnp.float32) / 3, STATES / 3),
        (lambda p, s, a: 1 - NARROW[s] / 3, 1 - np.asarray(NARROW, float) / 3),
        (lambda p, s, a: (s / 3).astype(jnp.float32), np.float32(STATES / 3)),
        (lambda p, s, a: COUNTS[s] / 10_000 >= 0.1, np.ones(5)),
        (
            lambda p, s, a: lax.cond(s > 1, lambda: s, lambda: jnp.int32(1)) / 3,
            np.maximum(STATES, 1) / 3,
        ),
    ],
)
def test_arithmetic_is_in_float64(reward, expected):
    model = make(reward, np.asarray(COUNTS))
    np.testing.assert_allclose(rewards(model), expected, rtol=1e-14)
    assert not model.notes


def test_a_constant_that_was_rounded_to_float32_is_reported():
    with pytest.raises(jb.ModelError, match=r"rounds 0.1 to 0.10000000149.*astype\(float\)"):
        make(lambda p, s, a: COUNTS[s] / 3 * 0.1)
    with pytest.raises(jb.ModelError, match=r"rounds 0.3 to"):
        make(lambda p, s, a: 0.3 * jnp.mean(jnp.arange(3) < s))
    with pytest.raises(jb.ModelError, match=r"rounds 0.7 to"):
        make(lambda p, s, a: jnp.stack([COUNTS[s] / 3, 0.7]).sum())
    with pytest.raises(jb.ModelError, match=r"rounds 6.28"):
        make(lambda p, s, a: jax.scipy.stats.norm.pdf(COUNTS[s], 3000, 2000))
    with pytest.warns(jb.ModelWarning, match="reward computes in float32"):
        make(lambda p, s, a: NARROW[s] * 0.1)


@pytest.mark.parametrize(
    "reward",
    [
        lambda p, s, a: jnp.asarray(SHORT)[s],
        lambda p, s, a: p[jnp.stack([s, a])].sum(),
        lambda p, s, a: p[-s - 1],
        lambda p, s, a: jnp.take(p, s) > 0,
        lambda p, s, a: jnp.where(s != 4, p[s], 0),
        lambda p, s, a: jnp.where(p[s] > 0, 1, 0),
        lambda p, s, a: jnp.zeros(2).at[0].set(p[s]) @ jnp.ones(2),
        lambda p, s, a: lax.cond(s > 0, lambda: p[s], lambda: 0.0),
        lambda p, s, a: lax.fori_loop(0, 2, lambda i, total: total + p[s * i], 0.0),
        lambda p, s, a: lax.while_loop(lambda n: n < p[s], lambda n: n + 1, 0),
    ],
)
def test_a_look_up_past_the_end_is_refused(reward):
    with pytest.raises(jb.ModelError, match=r"state 3 comes from a look-up past the end.*`reward`"):
        make(reward, SHORT)


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("successors", lambda p, s, a: (jnp.arange(2)[s][None], jnp.ones(1))),
        ("observation_probability", lambda p, a, s, z: jnp.ones((2, 1))[s, z]),
        ("sample_observation", lambda p, a, s, noise: jnp.zeros(2, int)[s]),
        ("likely_observations", lambda p, a, s: jnp.zeros((2, 1), int)[s]),
    ],
)
def test_every_function_is_kept_inside_its_tables(name, function):
    with pytest.raises(jb.ModelError, match=f"state 2 comes from a look-up .* `{name}`"):
        make(lambda p, s, a: 0, **{name: function})


@pytest.mark.parametrize(
    ("reward", "past"),
    [
        (lambda p, s, a: jnp.where(s < 3, 2 * p[s] / 2, -1), -1),
        (lambda p, s, a: (s < 3) * p[s], 0),
        (lambda p, s, a: jnp.where((s < 3) & (p[s] > 0), p[s], 0), 0),
        (lambda p, s, a: jnp.where((s > 2) | (p[s] < 0), 0, p[s]), 0),
        (lambda p, s, a: jnp.stack([p[s], 7.0])[s // 3], 7),
        (lambda p, s, a: p[s + jnp.arange(2)] @ jnp.stack([1.0 * (s < 3), 0.0]), 0),
        (lambda p, s, a: lax.cond(s < 3, lambda: p[s], lambda: 0.0), 0),
        (lambda p, s, a: p.at[s].get(mode="clip"), 5),
        (lambda p, s, a: jnp.take(p, s, mode="clip"), 5),
        (lambda p, s, a: p.at[s].get(mode="fill", fill_value=9), 9),
        (lambda p, s, a: jnp.nan_to_num(jnp.take(p, s)), 0),
        (lambda p, s, a: p[jnp.where(s < 3, s, -1)], 5),
    ],
)
def test_an_overrun_that_is_masked_or_asked_for_is_no_fault(reward, past):
    assert rewards(make(reward, SHORT)).tolist() == [2, 3, 5, past, past]


def test_a_successor_of_probability_0_may_come_from_anywhere():
    def successors(p, s, a):
        return jnp.stack([s, jnp.arange(2)[s]]), jnp.where(s < 2, 0.5, jnp.array([1.0, 0.0]))

    assert jb.check(make(lambda p, s, a: 0, successors=successors)).ok


def test_a_table_that_is_replaced_by_a_short_one_is_refused():
    model = dataclasses.replace(make(lambda p, s, a: p[s], np.ones(5)), params=SHORT)
    with pytest.raises(jb.ModelError, match="past the end"):
        jb.certify(model, horizon=1)
