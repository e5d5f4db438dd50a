"""Brackets the sensor accuracy at which Tiger's best first action changes.

    python examples/sensor_threshold.py

When the tiger is very likely behind the left door, listening pays only if the ear is good enough.
At each end of the bracket a different action is proven best, so the change lies between them.
Differential evolution pushes the ends together, with each population of models in one `vmap`.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import differential_evolution

import jaxbounds as jb
from jaxbounds import domains

BELIEF = np.array([0.93, 0.07])
WORST, BEST = 0.5, 0.9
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
def _evaluate_all(models: jb.Model, tree: jb.Tree) -> jb.Bounds:
    return jax.vmap(lambda model: jb.evaluate(model, tree, belief=BELIEF, epsilon=0))(models)


def proven_actions(tree: jb.Tree, accuracies: np.ndarray) -> np.ndarray:
    """The action that the tree proves best at each accuracy, or `UNPROVEN`."""
    models = [domains.tiger(accuracy=accuracy) for accuracy in accuracies]
    with jax.enable_x64(True):
        bounds = _evaluate_all(jax.tree.map(lambda *leaves: np.stack(leaves), *models), tree)
        return np.where(bounds.proven, bounds.action, UNPROVEN)


def furthest(tree: jb.Tree, action: int, start: float, stop: float, generations: int) -> float:
    """The accuracy nearest `stop` at which `action`, proven best at `start`, is found still so."""

    def objective(population: np.ndarray) -> np.ndarray:
        progress = population[0]
        proven = proven_actions(tree, start + progress * (stop - start)) == action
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


def find_bracket(tree: jb.Tree, generations: int = 25) -> Bracket:
    """The narrowest bracket that the tree is found to certify."""
    before, *_, after = proven_actions(tree, np.linspace(WORST, BEST, POPULATION))
    if UNPROVEN in (before, after) or before == after:
        raise ValueError(f"this tree does not prove different actions best at {WORST} and {BEST}")
    low = furthest(tree, before, WORST, BEST, generations)
    high = furthest(tree, after, BEST, low, generations)
    names = domains.tiger().action_names
    return Bracket(low, high, names[before], names[after])


def main() -> None:
    tree = jb.simplify(domains.tiger(), horizon=3, belief=BELIEF)
    print(f"Tiger, 3 steps, the tiger on the left with probability {BELIEF[0]}")
    low, high, before, after = find_bracket(tree)
    print(f"{before} is proven best at accuracy {low}, and {after} at {high}")


if __name__ == "__main__":
    main()
