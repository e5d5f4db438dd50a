"""Measures frozen graphs: on their own model, on others, in deep sweeps and in batches.

    python benchmarks/graph.py [own] [others] [sweeps] [batches]

Hallway, and the other public models of `own`, are read from the folder named by JAXBOUNDS_CORPUS.
Each sweep runs in a process of its own, so that its time and memory include all compilation.
Times are processor seconds, so pin the script to one core.
"""

import argparse
import dataclasses
import functools
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
from measuring import corpus, peak_mib, print_heading, print_row

import jaxbounds as jb
from jaxbounds import domains

HORIZON, NODES, CASES = 15, 1000, 64
DOMAINS = ("tiger", "baby", "light_dark", "laser_tag", "rock_sample", "navigate")
HALLWAY = "Hallway.pomdp"
STATES, OBSERVATIONS = [1, 4, 16, None], [1, 4, None]


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return function(), time.process_time() - start


def load(name: str) -> jb.Model:
    if name in DOMAINS:
        return getattr(domains, name)()
    return jb.load(corpus() / name)


def grow(model: jb.Model, nodes: int = NODES, seconds: float | None = None) -> jb.Certificate:
    return jb.certify(model, horizon=HORIZON, max_nodes=nodes, time_limit=seconds)


@functools.cache
def hallway() -> tuple[jb.Model, jb.Certificate]:
    return (model := load(HALLWAY)), grow(model)


def blurred(model: jb.Model, share: float) -> jb.Model:
    """With this chance, the sensor gives any observation at random."""
    tables = model.params
    likelihood = (1 - share) * tables.likelihood + share / model.num_observations
    return model.with_params(dataclasses.replace(tables, likelihood=likelihood))


def own() -> None:
    print_heading("model", "horizon", "nodes", "certificate's gap", "graph's gap", "ratio")
    for name in (*DOMAINS, HALLWAY, "TagAvoid.pomdpx", "network.pomdp"):
        for horizon in (HORIZON, None):
            model = load(name)
            cert = jb.certify(model, horizon=horizon, max_nodes=300, time_limit=3)
            gap = jb.evaluate(model, cert.graph).gap
            ratio = f"{gap / cert.gap:.3f}" if gap > 1e-6 else "closed"
            print_row(name, horizon, cert.nodes, f"{cert.gap:.3g}", f"{gap:.3g}", ratio)


def others() -> None:
    print_heading("graph", "evaluated on", "gap", "gap of a fresh run", labels=2)
    graph = jb.certify(domains.tiger(), horizon=HORIZON).graph
    models = jb.stack([domains.tiger(accuracy=x) for x in np.linspace(0.82, 0.85, 31)])
    with jax.enable_x64(True):
        gaps = np.asarray(jax.vmap(lambda model: jb.evaluate(model, graph).gap)(models))
    print_row("tiger", "31 accuracies from 0.82 to 0.85", f"{gaps.max():.2g} at most", "")
    model, cert = hallway()
    for share in (0.05, 0.2):
        other = blurred(model, share)
        both = jb.evaluate(other, cert.graph).gap, grow(other).gap
        print_row(HALLWAY, f"the sensor blurred by {share:.0%}", *(f"{gap:.3g}" for gap in both))


def one_sweep(name: str) -> tuple[object, ...]:
    model = load(name)
    grid, seconds = timed(
        lambda: jb.sweep(
            model,
            horizon=HORIZON,
            states=STATES,
            observations=OBSERVATIONS,
            max_nodes=NODES,
            time_limit=None,
        )
    )
    memory, gaps = peak_mib(), (*grid.gap.values.ravel()[[0, -1]], grow(model, grid.nodes, 30).gap)
    return name, grid.nodes, f"{seconds:.0f}", f"{memory:,.0f}", *(f"{gap:.3g}" for gap in gaps)


def sweeps() -> None:
    print_heading("model", "nodes", "seconds", "MiB", "smallest cell", "largest cell", "`certify`")
    for name in (*DOMAINS, HALLWAY):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print_row(*pool.submit(one_sweep, name).result())


def finish(function: Callable[..., jax.Array], *arguments: object) -> np.ndarray:
    return np.asarray(function(*arguments))


def batches() -> None:
    model, cert = hallway()
    _, run = timed(lambda: grow(model))  # The first run has compiled what this one needs.
    sizes = np.meshgrid([1, 2, 4, 8, 16, 32, 48, 60], [1, 2, 3, 4, 8, 12, 16, 21])
    models = jb.stack([blurred(model, share) for share in np.linspace(0, 0.2, CASES)])
    print_heading(f"{CASES} of", "compiling, s", "running, s", "`certify`, s", "times faster")
    for name, gap, cases in (
        ("cells", lambda g, x: jb.evaluate(model, g.keep(*x)).gap, [x.ravel() for x in sizes]),
        ("models", lambda g, x: jb.evaluate(x, g).gap, models),
    ):
        with jax.enable_x64(True):
            batch = jax.jit(jax.vmap(gap, (None, 0)))
            compiled, compiling = timed(batch.lower(cert.graph, cases).compile)
            _, seconds = timed(functools.partial(finish, compiled, cert.graph, cases))
        figures = (compiling, seconds, CASES * run, CASES * run / seconds)
        print_row(name, *(f"{figure:.0f}" for figure in figures))


def main() -> None:
    parts = {part.__name__: part for part in (own, others, sweeps, batches)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    chosen = parser.parse_args().parts or list(parts)
    for name in set(chosen) - set(parts):
        parser.error(f"there is no part {name!r}")
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
