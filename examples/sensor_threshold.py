"""Brackets the sensor accuracy at which Tiger's best first action changes.

    python examples/sensor_threshold.py

When the tiger is very likely behind the left door, listening pays only if the ear is good enough.
At each end of the bracket a different action is proven best, so the change lies between them.
Differential evolution pushes the ends together, on one graph, with each population in one `vmap`.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import differential_evolution

import jaxbounds as jb
from jaxbounds import domains

HORIZON = 15
BELIEF = np.array([0.93, 0.07])
WORST, BEST = 0.5, 0.6
"""The accuracies to search between."""
POPULATION = 16
UNPROVEN = -1


class Bracket(NamedTuple):
    """`before` is proven best at the accuracy `low`, and `after` at `high`."""

    low: float
    high: float
    before: str
    after: str


@jax.jit
def _evaluate_all(models: jb.Model, graph: jb.Graph) -> jb.Bounds:
    return jax.vmap(lambda model: jb.evaluate(model, graph, belief=BELIEF, epsilon=0))(models)


def proven_actions(graph: jb.Graph, accuracies: np.ndarray) -> np.ndarray:
    """The action that the graph proves best at each accuracy, or `UNPROVEN`."""
    models = [domains.tiger(accuracy=accuracy) for accuracy in accuracies]
    with jax.enable_x64(True):
        bounds = _evaluate_all(jb.stack(models), graph)
        return np.where(bounds.proven, bounds.action, UNPROVEN)


def furthest(graph: jb.Graph, action: int, start: float, stop: float, generations: int) -> float:
    """The accuracy nearest `stop` at which `action`, proven best at `start`, is found still so."""

    def objective(population: np.ndarray) -> np.ndarray:
        progress = population[0]
        proven = proven_actions(graph, start + progress * (stop - start)) == action
        # Every proven point beats every other, and the others are drawn back toward the start.
        return np.where(proven, -progress, 1 + progress)

    found = differential_evolution(
        objective,
        [(0, 1)],
        init=np.linspace(0, 1, POPULATION)[:, None],
        maxiter=generations,
        tol=1e-7,
        seed=0,
        polish=False,
        vectorized=True,
        updating="deferred",
    )
    return float(start + found.x[0] * (stop - start))


def find_bracket(graph: jb.Graph, generations: int = 25) -> Bracket:
    """The narrowest bracket that the graph is found to certify."""
    before, *_, after = proven_actions(graph, np.linspace(WORST, BEST, POPULATION))
    if UNPROVEN in (before, after) or before == after:
        raise ValueError(f"this graph does not prove different actions best at {WORST} and {BEST}")
    low = furthest(graph, before, WORST, BEST, generations)
    high = furthest(graph, after, BEST, low, generations)
    names = domains.tiger().action_names
    return Bracket(low, high, names[before], names[after])


def grow() -> jb.Graph:
    """One graph, from the middle of the range."""
    model = domains.tiger(accuracy=(WORST + BEST) / 2)
    cert = jb.certify(model, horizon=HORIZON, belief=BELIEF, epsilon=0, max_nodes=200)
    assert cert.graph is not None
    return cert.graph


def main() -> None:
    graph = grow()
    print(f"Tiger, {HORIZON} steps, the tiger on the left with probability {BELIEF[0]}")
    low, high, before, after = find_bracket(graph)
    print(f"{before} is proven best at accuracy {low}, and {after} at {high}")


if __name__ == "__main__":
    main()
