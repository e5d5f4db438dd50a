"""Time and peak memory of a tree at ten times the nodes, and at ten times the states.

    python benchmarks/scaling.py

The model is a noisy walk on a ring, given as functions, and every node keeps 16 states. Each case
runs in a process of its own. Times are medians without compilation. The peak of `simplify` is what
NumPy allocates, and that of `evaluate` is XLA's working memory, the tails' tables left out.
"""

import multiprocessing
import resource
import statistics
import sys
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbounds as jb
from jaxbounds._src.base.clock import Stopwatch
from jaxbounds._src.kernels.custom_tails import resolve_tails
from jaxbounds._src.models.model import bare
from jaxbounds._src.trees.ascent import bound_tree

HORIZON, KEPT_STATES, READINGS = 4, 16, 32
CASES = [("base", 20_000, 8), ("10 × nodes", 20_000, 17), ("10 × states", 200_000, 8)]
MIB = 2**20


def ring(size: int) -> jb.Model:
    """Actions drift left, stay or drift right; a reading is the position modulo 32, blurred."""
    blur = 0.8 ** np.abs(np.arange(READINGS) - READINGS // 2)
    prior = np.zeros(size)
    prior[:64] = 1 / 64
    return jb.functional(
        successors=lambda _, x, a: ((x + a + jnp.arange(-2, 1)) % size, jnp.array([0.2, 0.6, 0.2])),
        reward=lambda _, x, a: jnp.cos(0.3 * x + a),
        observation_probability=lambda blur, a, x, z: blur[(z - x) % READINGS],
        params=blur / blur.sum(),
        prior=prior,
        num_actions=3,
        num_observations=READINGS,
    )


def milliseconds(function: Callable[[], Any]) -> float:
    """The median of five calls."""
    times = []
    for _ in range(5):
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return 1e3 * statistics.median(times)


def measure(case: str, size: int, observations: int) -> str:
    """One row of the table."""
    model = ring(size)

    def build() -> jb.Tree:
        return jb.simplify(model, horizon=HORIZON, states=KEPT_STATES, observations=observations)

    with jax.enable_x64(True):
        with Stopwatch() as first:
            tree, tails = build(), resolve_tails(model, HORIZON, "mdp")
            arguments = (bare(model), tree, model.prior, tails.values, tails.value_bound, 0.0)
            kernel = bound_tree.lower(*arguments, name=tails.name).compile()
        steps = (build, lambda: resolve_tails(model, HORIZON, "mdp"), lambda: kernel(*arguments))
        times = " | ".join(f"{milliseconds(step):.0f}" for step in steps)
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    resident *= 1 if sys.platform == "darwin" else 1024
    tracemalloc.start()
    build()
    building = tracemalloc.get_traced_memory()[1]
    working = getattr(kernel.memory_analysis(), "temp_size_in_bytes", np.nan)
    peaks = " | ".join(f"{peak / MIB:.0f}" for peak in (building, working, resident))
    sizes = f"{size:,} | {tree.num_nodes:,}"
    return f"| {case} | {sizes} | {times} | {peaks} | {first.compile_seconds:.1f} |"


def main() -> None:
    times = ["simplify, ms", "tails, ms", "evaluate, ms"]
    memory = ["simplify peak, MiB", "evaluate peak, MiB", "process peak, MiB"]
    columns = ["case", "states", "nodes", *times, *memory, "compile, s"]
    print("| " + " | ".join(columns) + " |\n" + "| --- " * len(columns) + "|")
    for case in CASES:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(pool.apply(measure, case), flush=True)


if __name__ == "__main__":
    main()
