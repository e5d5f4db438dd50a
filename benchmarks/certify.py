"""`certify` with a horizon: gaps, start-up, memory, the backup, and what sharing buys.

    JAXBOUNDS_CORPUS=FOLDER python benchmarks/certify.py [SECTION ...]

Times leave out compilation unless they say otherwise. It takes about three minutes.
"""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from measuring import median_seconds, peak_mib, print_heading, print_row
from scipy import sparse

import jaxbounds as jb
from jaxbounds import domains
from jaxbounds._src.kernels.frames import Links, back_up_links

Rows = Iterator[tuple[object, ...]]


def corpus() -> Path:
    """The folder of public model files."""
    if "JAXBOUNDS_CORPUS" not in os.environ:
        raise SystemExit("set JAXBOUNDS_CORPUS to the folder of public model files")
    return Path(os.environ["JAXBOUNDS_CORPUS"])


def work(cert: jb.Certificate) -> str:
    """The seconds that a run took, without compilation."""
    return f"{cert.seconds - cert.compile_seconds:.2f} s"


def gaps() -> Rows:
    """Runs each model to its target gap, for at most 10 s."""
    yield "model", "horizon", "target", "gap", "time", "nodes", "compilation"
    cases = [
        ("Tiger", domains.tiger(), 400, 1e-6),
        ("Baby", domains.baby(), 15, 1e-4),
        ("Rock Sample", domains.rock_sample(), 15, 1e-4),
        ("Navigate", domains.navigate(), 5, 1e-4),
        ("Light Dark", domains.light_dark(), 5, 0.01),
        ("Laser Tag", domains.laser_tag(), 5, 0.45),
        ("Hallway", jb.load(corpus() / "Hallway.pomdp"), 15, 0.05),
    ]
    for file, known in json.loads((corpus() / "reference.json").read_text()).items():
        if "exact" in known and "note" not in known:
            horizon = max(map(int, known["exact"]))
            target = 1e-4 * max(1, abs(known["exact"][str(horizon)]))
            cases.append((Path(file).stem, jb.load(corpus() / file), horizon, target))
    for name, model, horizon, target in cases:
        cert = jb.certify(model, horizon=horizon, epsilon=target)
        figures = f"{target:.2g}", f"{cert.gap:.3g}", work(cert), f"{cert.nodes:,}"
        yield name, horizon, *figures, f"{cert.compile_seconds:.1f} s"


def start() -> Rows:
    """Tiger at H=15, once compiled and from a cold start with no compilation cache."""
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}

    def python(*arguments: str) -> Callable[[], object]:
        command = [sys.executable, *arguments]
        return lambda: subprocess.run(command, env=environment, capture_output=True, check=True)

    model = domains.tiger()
    jb.certify(model, horizon=15)
    (warm,) = median_seconds(lambda: jb.certify(model, horizon=15), repeats=21)
    imports, cold = median_seconds(
        python("-c", "import jax, chex"),
        python("-m", "jaxbounds", "certify", "tiger", "--horizon", "15"),
        repeats=5,
    )
    yield "Tiger, H=15", "median", "target"
    yield "`certify`, once compiled", f"{1e3 * warm:.0f} ms", "50 ms"
    yield '`python -c "import jax, chex"`', f"{imports:.2f} s", ""
    yield "the command, cold", f"{cold:.2f} s, or {cold / imports:.1f} times that", "4 times"


def backup() -> Rows:
    """Thirty sweeps of the upper backup over a random graph, jit-compiled and in NumPy."""
    yield "edges", "jit", "NumPy", "NumPy over jit"
    for edges in (2**12, 2**16):
        ours, theirs = backup_nanoseconds(edges)
        yield f"{edges:,}", f"{ours:.1f} ns an edge", f"{theirs:.1f} ns", f"{theirs / ours:.1f}"


def backup_nanoseconds(edges: int, actions: int = 5, sweeps: int = 30) -> list[float]:
    """The time for one edge and one sweep, both ways, after checking that they agree."""
    rng, nodes, discount = np.random.default_rng(0), edges // 64, 0.95
    tail, base = np.full((nodes, actions), 100.0), rng.random((nodes, actions))
    pair = np.sort(rng.integers(nodes * actions, size=edges, dtype=np.uint32))
    mass = 1 / np.bincount(pair)[pair]
    target = rng.integers(nodes, size=edges, dtype=np.uint32)
    edge_tail, scale = np.outer(tail[0], mass), 0.99 * mass
    links = Links(pair, edge_tail.T.copy(), target, scale)

    def in_numpy() -> np.ndarray:
        upper = tail
        for _ in range(sweeps):
            edge = (edge_tail - scale * (tail - upper).T.take(target, axis=1)).max(axis=0)
            children = np.bincount(pair, edge, upper.size).reshape(upper.shape)
            upper = np.minimum(upper, base + discount * children)
        return upper

    def compiled() -> np.ndarray:
        return np.asarray(back_up_links(discount, sweeps, 0.0, tail, tail, base, links))

    with jax.enable_x64(True):
        np.testing.assert_allclose(compiled(), in_numpy())
        return [1e9 * t / edges / sweeps for t in median_seconds(compiled, in_numpy, repeats=21)]


def sparse_model(support: int, states: int = 20_000, actions: int = 3) -> jb.Model:
    """A random model with 3 successors a state, 4 observations, and a prior on `support` states."""
    rng = np.random.default_rng(0)
    rows = np.repeat(np.arange(states), 3)
    transition = [
        sparse.csr_array(
            (
                rng.dirichlet(np.ones(3), states).ravel(),
                (rows, rng.integers(states, size=len(rows))),
            ),
            shape=(states, states),
        )
        for _ in range(actions)
    ]
    observation = rng.dirichlet(np.ones(4), (actions, states))
    prior = (np.arange(states) < support) / support
    return jb.tabular(transition, observation, rng.normal(size=(states, actions)), prior=prior)


def scale() -> Rows:
    """20,000 states at H=8 for 10 s, each case in a process of its own."""
    yield "states in the prior", "gap", "nodes", "time", "peak memory of the process"
    for support in (1, 20_000):
        command = [sys.executable, __file__, "--support", str(support)]
        yield f"{support:,}", *json.loads(subprocess.check_output(command))


def scale_here(support: int) -> None:
    """Prints one row of `scale`."""
    cert = jb.certify(sparse_model(support), horizon=8)
    print(json.dumps([f"{cert.gap:.3g}", f"{cert.nodes:,}", work(cert), f"{peak_mib():.0f} MiB"]))


def sharing() -> Rows:
    """The gap after at most 2 s under each setting, at H=15."""
    settings = [
        ("uniform", "none"),
        *(("informed", s) for s in ("none", "merge", "policies", "all")),
    ]
    models = {"Tiger": domains.tiger(), "Hallway": jb.load(corpus() / "Hallway.pomdp")}
    yield "tails", "sharing", *models
    for tails, level in settings:
        certs = [
            jb.certify(model, horizon=15, time_limit=2, tails=tails, sharing=level)
            for model in models.values()
        ]
        yield tails, level, *(f"{cert.gap:.2g} with {cert.nodes:,} nodes" for cert in certs)


def main() -> None:
    """Prints a Markdown table for each section."""
    sections = {section.__name__: section for section in (start, backup, gaps, scale, sharing)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    parser.add_argument("--support", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.support:
        return scale_here(arguments.support)
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    for name in arguments.sections or sections:
        print(f"\n{sections[name].__doc__}")
        rows = sections[name]()
        print_heading(*map(str, next(rows)))
        for row in rows:
            print_row(*row)


if __name__ == "__main__":
    main()
