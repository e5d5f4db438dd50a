"""Time and peak memory of a tree at ten times the nodes, and at ten times the states.

    python benchmarks/scaling.py

The model is a noisy walk on a ring, given as functions, and every node keeps 16 states. Each case
runs in a process of its own. Times are medians without compilation. The peak of `simplify` is what
NumPy allocates, and that of `evaluate` is XLA's working memory, the tails' tables left out.
"""

import multiprocessing
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
from measuring import median_seconds, peak_mib, print_heading, print_row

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


def measure(case: str, size: int, observations: int) -> list[str]:
    """One row of the table."""
    model = ring(size)

    def build() -> jb.Tree:
        return jb.simplify(model, horizon=HORIZON, states=KEPT_STATES, observations=observations)

    with jax.enable_x64(True):
        with Stopwatch() as first:
            tree, tails = build(), resolve_tails(model, HORIZON, "mdp")
            arguments = (bare(model), tree, model.prior, tails.values, tails.value_bound, 0.0)
            kernel = bound_tree.lower(*arguments, name=tails.name).compile()
        seconds = median_seconds(
            build,
            lambda: jax.block_until_ready(resolve_tails(model, HORIZON, "mdp")),
            lambda: jax.block_until_ready(kernel(*arguments)),
            repeats=5,
        )
    resident = peak_mib()
    tracemalloc.start()
    build()
    building = tracemalloc.get_traced_memory()[1]
    working = getattr(kernel.memory_analysis(), "temp_size_in_bytes", np.nan)
    figures = (*(1e3 * step for step in seconds), building / MIB, working / MIB, resident)
    sizes = (f"{size:,}", f"{tree.num_nodes:,}")
    return [case, *sizes, *(f"{x:.0f}" for x in figures), f"{first.compile_seconds:.1f}"]


def main() -> None:
    times = ["simplify, ms", "tails, ms", "evaluate, ms"]
    memory = ["simplify peak, MiB", "evaluate peak, MiB", "process peak, MiB"]
    print_heading("case", "states", "nodes", *times, *memory, "compile, s")
    for case in CASES:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print_row(*pool.apply(measure, case))


if __name__ == "__main__":
    main()
