"""Sweeps: their cells, chunks, devices and compilations."""

import os
import subprocess
import sys

import numpy as np
import oracle
import pytest
import xarray
from trajectories import paper_bound, tolerance

import jaxbounds as jb
from jaxbounds import domains

H = 3
GRID = {"horizon": H, "states": [1, 2, 3, 4], "observations": [1, 2, 3], "tails": "uniform"}


def test_a_sweep_is_the_papers_bound_shrinks_along_both_axes_and_closes():
    for seed in range(10):
        problem = oracle.random_problem(seed)
        model, slack = problem.model(), tolerance(problem)
        grid, tree = jb.sweep(model, **GRID), jb.simplify(model, horizon=H)
        assert grid.gap.dims == ("states", "observations")
        for k, m in [(4, 1), (4, 2), (1, 3), (2, 2)]:
            cell = grid.sel(states=k, observations=m)
            expected = [paper_bound(problem, tree.keep(k, m), sign) for sign in (-1, 1)]
            np.testing.assert_allclose([cell.lower, cell.upper], expected, atol=slack)
        assert max(grid.gap.diff(axis).max() for axis in grid.gap.dims) <= slack
        assert grid.gap[-1, -1] <= slack
        q = oracle.optimal_q(problem, H)
        assert np.all((grid.lower <= q.max()) & (q.max() <= grid.upper))
        assert np.all(q.max() - q[grid.action] <= grid.regret)


def test_each_cell_is_what_evaluate_gives_in_any_order_of_sizes():
    model = oracle.random_problem(0, scale=1).model()
    grid = jb.sweep(model, **{**GRID, "states": [99, 1, 3, 2], "observations": [2, None, 1]})
    assert (grid.states.values.tolist(), grid.observations.values.tolist()) == (
        [99, 1, 3, 2],
        [2, 3, 1],
    )
    tree = jb.simplify(model, horizon=H)
    for k in grid.states.values:
        for m in grid.observations.values:
            bounds = jb.evaluate(model, tree.keep(k, m), tails="uniform", nodes=True)
            for field, values in grid.sel(states=k, observations=m).items():
                np.testing.assert_allclose(values, getattr(bounds, field), atol=1e-12)


def test_another_sweep_of_the_same_shape_compiles_nothing(compilations):
    jb.sweep(oracle.random_problem(0).model(), **GRID)
    with compilations() as events:
        for seed in (1, 2, 3):
            jb.sweep(oracle.random_problem(seed).model(), **GRID, belief=np.eye(4)[seed])
    assert not events


def test_a_batch_of_beliefs_is_one_more_dimension():
    model = oracle.random_problem(4, scale=1).model()
    beliefs = oracle.random_rows(np.random.default_rng(0), (5, 4), 0.3)
    grid = jb.sweep(model, **GRID, belief=beliefs)
    assert grid.gap.dims == ("belief", "states", "observations")
    for index, belief in enumerate(beliefs):
        alone = jb.sweep(model, **GRID, belief=belief)
        xarray.testing.assert_allclose(grid.isel(belief=index, drop=True), alone)
    assert grid.nodes == alone.nodes


@pytest.mark.slow
def test_a_tight_memory_limit_gives_the_same_grid_in_chunks(monkeypatch):
    model, beliefs = oracle.random_problem(4, scale=1).model(), np.eye(4)[:3]
    whole = [jb.sweep(model, **GRID, belief=belief) for belief in beliefs]
    module, calls = sys.modules[jb.sweep.__module__], []
    spread = module.map_over_devices
    monkeypatch.setattr(
        module, "map_over_devices", lambda *a, **k: calls.append(1) or spread(*a, **k)
    )
    chunked = jb.sweep(model, **GRID, belief=beliefs, memory_limit=85_000)
    assert len(calls) > len(beliefs)
    xarray.testing.assert_allclose(chunked.drop_vars("belief"), xarray.concat(whole, "belief"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"states": [2, 0]}, "states must be a whole number of at least 1"),
        ({"observations": []}, "at least one size"),
        ({"observations": "1,2"}, "whole number"),
        ({"belief": np.ones((2, 4))}, "sums to 4"),
        ({"belief": np.ones((0, 4))}, "shape"),
        ({"horizon": 30}, "memory.*reduce the horizon"),
        ({"horizon": 900}, "memory.*reduce the horizon"),
        ({"epsilon": -1}, "epsilon"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jb.sweep(oracle.random_problem(0).model(), **{**GRID, **arguments})


ON_THREE_DEVICES = """
import sys, jax, numpy as np, jaxbounds as jb
from jaxbounds import domains
jax.config.update("jax_num_cpu_devices", 3)
meshes, shard_map = [], jax.shard_map
jax.shard_map = lambda f, **options: meshes.append(options["mesh"].size) or shard_map(f, **options)
grid = dict(horizon=2, states=[1, 2, 3, 25], observations=[1, 4])
single = jb.sweep(domains.navigate(), **grid)
batch = jb.sweep(domains.navigate(), **grid, belief=np.eye(25)[:5])
assert meshes == [3, 3], meshes
np.savez(sys.argv[1], single=single.upper, batch=batch.gap_parts)
"""


@pytest.mark.slow
def test_several_devices_give_one_devices_result(tmp_path):
    output = tmp_path / "grids.npz"
    command = [sys.executable, "-c", ON_THREE_DEVICES, output]
    subprocess.run(command, check=True, env={**os.environ, "JAX_PLATFORMS": "cpu"})
    grid, found = {"horizon": 2, "states": [1, 2, 3, 25], "observations": [1, 4]}, np.load(output)
    np.testing.assert_allclose(found["single"], jb.sweep(domains.navigate(), **grid).upper)
    batch = jb.sweep(domains.navigate(), **grid, belief=np.eye(25)[:5])
    np.testing.assert_allclose(found["batch"], batch.gap_parts, atol=1e-12)


@pytest.mark.slow
def test_a_wide_tree_agrees_with_the_papers_bound():
    problem = oracle.random_problem(0, 2, 3, 3, scale=1)
    model = problem.model()
    grid = jb.sweep(model, horizon=5, states=[2], observations=[2, 3], tails="uniform")
    tree = jb.simplify(model, horizon=5).keep(observations=2)
    assert float(grid.upper[0, 0]) == pytest.approx(paper_bound(problem, tree, 1), abs=1e-9)
    assert float(grid.lower[0, 1]) == pytest.approx(oracle.optimal_q(problem, 5).max(), abs=1e-9)
