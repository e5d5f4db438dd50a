"""Shares a fixed budget of states and observations among the depths, for the smallest gap.

    python examples/share_a_budget.py

One graph is grown. A share is a set of masks over it, so differential evolution can have its whole
population evaluated in one `vmap`. The last depth's sizes serve all later depths too.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import differential_evolution

import jaxbounds as jb
from jaxbounds import domains

HORIZON, DEPTHS = 15, 4


class Budget(NamedTuple):
    """A total to share among the depths, each of which gets from 1 to `most`."""

    total: int
    most: int


class Share(NamedTuple):
    """Sizes by depth, and the gap that they leave."""

    states: list[int]
    observations: list[int]
    gap: float


def apportion(claims: np.ndarray, budget: Budget) -> np.ndarray:
    """Turns `[P, D]` positive claims into whole sizes that use up the budget exactly."""
    depths = claims.shape[1]
    if not depths <= budget.total <= depths * budget.most:
        raise ValueError(f"{budget} cannot be shared among {depths} depths")
    sizes = np.ones(claims.shape, int)
    for _ in range(budget.total - depths):
        neediest = np.argmax(np.where(sizes < budget.most, claims / sizes, -1), axis=1)
        sizes[np.arange(len(sizes)), neediest] += 1
    return sizes


def share_budget(
    model: jb.Model, graph: jb.Graph, states: Budget, observations: Budget, generations: int = 15
) -> tuple[Share, Share]:
    """Returns the even share, and the best one found. States count from depth 1 on."""

    @jax.jit
    @jax.vmap
    def gaps(state_sizes: jax.Array, observation_sizes: jax.Array) -> jax.Array | np.ndarray:
        # Depth 0 is the start belief, which a graph keeps whole.
        return jb.evaluate(model, graph.keep([None, *state_sizes], observation_sizes)).gap

    def sizes(claims: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return apportion(claims[:, :DEPTHS], states), apportion(claims[:, DEPTHS:], observations)

    def objective(population: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(gaps(*sizes(population.T)))

    even = np.full(2 * DEPTHS, 0.5)
    found = differential_evolution(
        objective,
        [(0.01, 1)] * len(even),
        x0=even,
        popsize=3,
        maxiter=generations,
        tol=0,
        seed=0,
        polish=False,
        vectorized=True,
        updating="deferred",
    )

    def describe(claims: np.ndarray) -> Share:
        # A whole population of copies has the shape that is already compiled.
        copies = np.tile(claims, (len(found.population), 1))
        by_depth = (part[0].tolist() for part in sizes(copies))
        return Share(next(by_depth), next(by_depth), float(objective(copies.T)[0]))

    return describe(even), describe(found.x)


def main() -> None:
    model = domains.navigate()
    graph = jb.certify(model, horizon=HORIZON, max_nodes=100).graph
    assert graph is not None
    shares = share_budget(model, graph, Budget(12, most=25), Budget(16, most=25))
    print(f"Navigate to Goal, {HORIZON} steps: 12 states and 16 observations to share among depths")
    for name, share in zip(("even", "best"), shares, strict=True):
        sizes = f"states {share.states}, observations {share.observations}"
        print(f"{name}: {sizes}, gap {share.gap:.4f}")


if __name__ == "__main__":
    main()
