"""No JAX setting of the caller's changes a bound."""

import contextlib

import jax
import numpy as np
import pytest

import jaxbounds as jb
from jaxbounds import domains

TIGER_AT_3 = 2.3098


@contextlib.contextmanager
def awkward_settings():
    with (
        jax.default_matmul_precision("F32_F32_F32"),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.debug_infs(True),
    ):
        yield


def assert_tight(lower, upper):
    assert TIGER_AT_3 - 1e-9 < float(lower) <= TIGER_AT_3 <= float(upper) < TIGER_AT_3 + 1e-9


@pytest.mark.parametrize(
    "call",
    [
        lambda m: jb.sweep(m, horizon=3, states=2, observations=2).squeeze(),
        lambda m: jb.evaluate(m, jb.simplify(m, horizon=3).keep(2, [2, 2])),
        lambda m: jb.certify(m, horizon=3),
    ],
)
def test_host_calls(call):
    with awkward_settings(), jax.disable_jit(), jax.transfer_guard("disallow"):
        bounds = call(domains.tiger())
        assert jax.config.jax_numpy_rank_promotion == "raise"
    assert_tight(bounds.lower, bounds.upper)


def test_evaluate_under_jit_and_vmap():
    model = domains.tiger()
    tree = jb.simplify(model, horizon=3)
    with jax.enable_x64(True), awkward_settings():
        batched = jax.jit(jax.vmap(lambda m, k: jb.evaluate(m, tree.keep(k))))
        bounds = jax.tree.map(np.asarray, batched(jb.stack([model]), np.array([2], np.int32)))
    assert_tight(bounds.lower[0], bounds.upper[0])
