"""Attaches the bounds to a search written outside the library.

    python examples/own_search.py

The search here is plain NumPy and knows nothing of the bounds: it plays Tiger with a rule of thumb
and some noise. `TrajectoryBounds` only watches where it went, until an action is proven best.
"""

import numpy as np

from jaxbounds import domains
from jaxbounds.planning import TrajectoryBounds

HORIZON, BATCH = 5, 200
LISTEN, OPEN_LEFT, OPEN_RIGHT = range(3)


def search(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`[B, H + 1]` states, and `[B, H]` actions and observations."""
    states, actions, observations = [random.integers(2, size=BATCH)], [], []
    lead = np.zeros(BATCH, int)  # How many more times the tiger was heard on the right.
    for _ in range(HORIZON):
        action = np.select([lead >= 2, lead <= -2], [OPEN_LEFT, OPEN_RIGHT], LISTEN)
        action = np.where(random.random(BATCH) < 0.4, random.integers(3, size=BATCH), action)
        listened = action == LISTEN
        states.append(np.where(listened, states[-1], random.integers(2, size=BATCH)))
        # These are not the model's odds, and need not be: the model weighs each trajectory.
        heard = random.integers(2, size=BATCH)
        lead = np.where(listened, lead + 2 * heard - 1, 0)
        actions.append(action)
        observations.append(heard)
    return np.stack(states, 1), np.stack(actions, 1), np.stack(observations, 1)


def main() -> None:
    model, random = domains.tiger(), np.random.default_rng(0)
    bounds = TrajectoryBounds(model, horizon=HORIZON, belief=[0.85, 0.15])
    print("trajectories     lower     upper    regret")
    while not (decision := bounds.decision).proven:
        decision = bounds.add(*search(random))
        figures = (decision.lower, decision.upper, decision.regret)
        print(f"{decision.iterations:12}", *(f"{figure:9.3f}" for figure in figures))
    print(f"{model.action_names[decision.action]} is proven best")


if __name__ == "__main__":
    main()
