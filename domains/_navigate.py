"""Navigate to Goal."""

import numpy as np

from jaxbounds import Model, tabular

from ._parts import COMPASS, Cell, Grid, certain

_MOVES = ("east", "west", "north", "south")


def navigate(
    *,
    discount: float = 0.95,
    size: int = 5,
    goal: Cell | None = None,
    trap: Cell | None = None,
    goal_reward: float = 10.0,
    trap_reward: float = -10.0,
    move_accuracy: float = 0.7,
    sensor_accuracy: float = 0.8,
) -> Model:
    """A robot that slips and misreads its cell heads for a goal, around a trap (25, 5, 25).

    Cells count from 1, and north is +y. Cell `(x, y)` is state `(y - 1) * size + x - 1`. The
    prior is uniform.

    Args:
        discount: from 0 to 1.
        size: the side of the grid.
        goal: by default the north-east corner.
        trap: by default the centre.
        goal_reward: paid for every step taken from the goal.
        trap_reward: paid for every step taken from the trap.
        move_accuracy: the chance that a move goes as meant. The other three ways share the rest,
            and a step off the grid stays put. Staying is exact.
        sensor_accuracy: the chance of reading the true cell. The four neighbours share the rest,
            and the share of a missing one goes to the true cell.
    """
    grid = Grid(size, size)
    stay = certain(grid.cells, len(grid))
    steps = [certain(grid.step(*COMPASS[move]), len(grid)) for move in _MOVES]
    any_step = sum(steps[1:], steps[0])
    moves = [move_accuracy * step + (1 - move_accuracy) / 3 * (any_step - step) for step in steps]
    sensor = sensor_accuracy * stay + (1 - sensor_accuracy) / 4 * any_step
    centre = (size + 1) // 2
    reward = np.zeros((len(grid), 1 + len(moves)))
    reward[grid.find("goal", (size, size) if goal is None else goal)] += goal_reward
    reward[grid.find("trap", (centre, centre) if trap is None else trap)] += trap_reward
    names = [f"x{x}-y{y}" for x, y in zip(grid.x, grid.y, strict=True)]
    return tabular(
        [stay, *moves],
        [sensor] * (1 + len(moves)),
        reward,
        discount=discount,
        state_names=names,
        action_names=("stay", *_MOVES),
        observation_names=names,
    )
