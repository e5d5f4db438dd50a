"""Finds the sensor, within a box of parameters, under which Tiger is worth least.

    python examples/worst_sensor.py

The ear has an accuracy, and a bias toward hearing the left door. Differential evolution lowers the
upper bound, on one graph, with each population of models in one `vmap`. The interval at the sensor
that it finds is proven, so the worst case is at most its upper end. That no other sensor in the box
is worse is only what the search found.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import differential_evolution

import jaxbounds as jb

HORIZON = 15
BOX = {"accuracy": (0.8, 0.9), "bias": (-0.02, 0.08)}


class Worst(NamedTuple):
    """A sensor, and bounds on the optimal value under it."""

    accuracy: float
    bias: float
    lower: float
    upper: float


def tiger(accuracy: float, bias: float) -> jb.Model:
    """The actions are to listen, to open the left door and to open the right."""
    left, right = accuracy + bias, accuracy - bias
    heard, even = [[left, 1 - left], [1 - right, right]], np.full((2, 2), 0.5)
    rewards = [[-1, -100, 10], [-1, 10, -100]]
    return jb.tabular([np.eye(2), even, even], [heard, even, even], rewards, discount=0.95)


@jax.jit
def _evaluate_all(models: jb.Model, graph: jb.Graph) -> jb.Bounds:
    return jax.vmap(jb.evaluate, (0, None))(models, graph)


def find_worst(generations: int = 25) -> Worst:
    """Grows a graph at the middle of the box, and searches the whole box on it."""
    middle = np.mean(list(BOX.values()), axis=1)
    graph = jb.certify(tiger(*middle), horizon=HORIZON, max_nodes=300).graph

    def bounds(sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with jax.enable_x64(True):
            found = _evaluate_all(jb.stack(tiger(*sensor) for sensor in sensors), graph)
            return np.asarray(found.lower), np.asarray(found.upper)

    found = differential_evolution(
        lambda population: bounds(population.T)[1],
        list(BOX.values()),
        popsize=8,
        maxiter=generations,
        tol=1e-6,
        seed=0,
        polish=False,
        vectorized=True,
        updating="deferred",
    )
    lower, upper = bounds(found.population)
    worst = np.argmin(upper)
    return Worst(*map(float, (*found.population[worst], lower[worst], upper[worst])))


def main() -> None:
    print(f"Tiger, {HORIZON} steps, over {BOX}")
    accuracy, bias, lower, upper = find_worst()
    print(f"the worst sensor found has accuracy {accuracy:.4f} and bias {bias:.4f}")
    print(f"its value lies in [{lower}, {upper}]")


if __name__ == "__main__":
    main()
