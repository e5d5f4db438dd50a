"""Rock Sample: the paper's instance and the two classic ones."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jaxbounds import Model, tabular
from jaxbounds._src.base.arguments import check_choice
from jaxbounds._src.base.memory import format_bytes, safe_memory

from ._parts import COMPASS, Cell, Grid, certain, check_positive

_READINGS = ("good", "bad", "none")
_NONE = _READINGS.index("none")
_NORMS = {"manhattan": 1, "euclidean": 2}
_PRIZE = 10.0
_BYTES_A_ROW = 200
"""About the most that building the tables takes, for each state and action."""


def rock_sample(
    *,
    discount: float = 0.95,
    size: int = 15,
    rocks: Sequence[Cell] = ((1, 1), (3, 3), (4, 4)),
    start: Cell = (1, 1),
    step_cost: float = 0.1,
    check_cost: float = 0.1,
    half_distance: float = 20.0,
    distance: str = "manhattan",
) -> Model:
    """A rover checks rocks from afar, samples the good ones and leaves (1,801, 8, 3).

    Each rock is good with probability one half. Sampling pays 10 for a good rock, costs 10 for a
    bad one, and leaves it bad. Leaving by the east pays 10 and ends the episode.

    Cells count from 1, and north is +y. With `k` rocks, the state of cell `(x, y)` is
    `((y - 1) * size + x - 1) * 2**k + good`, where bit `i` of `good` is set while `rocks[i]` is
    good. The last state is terminal.

    Args:
        discount: from 0 to 1.
        size: the side of the grid.
        rocks: their cells.
        start: the rover's cell.
        step_cost: what every step costs.
        check_cost: what a check costs on top of that.
        half_distance: at distance `d` a check is right with probability
            `(1 + 2**(-d / half_distance)) / 2`.
        distance: `manhattan` or `euclidean`.
    """
    grid = Grid(size, size)
    sites = grid.find_all("rocks", rocks)
    norm = _NORMS[check_choice("distance", distance, _NORMS)]
    half_distance = check_positive("half_distance", half_distance)
    names = (*COMPASS, "sample", *(f"check-{i + 1}" for i in range(len(sites))))
    patterns = 2 ** len(sites)
    terminal = len(grid) * patterns
    if (needed := _BYTES_A_ROW * terminal * len(names)) > safe_memory():
        raise ValueError(f"this Rock Sample would take {format_bytes(needed)}; use fewer rocks")
    cell, good = np.divmod(np.arange(terminal), patterns)

    outcomes = [grid.step(*step)[cell] * patterns + good for step in COMPASS.values()]
    reward = np.zeros((terminal + 1, len(names)))
    leaves = grid.x[cell] == size
    outcomes[names.index("east")][leaves] = terminal
    reward[:terminal, names.index("east")] = _PRIZE * leaves

    bit = np.zeros(len(grid), int)
    bit[sites] = 1 << np.arange(len(sites))
    outcomes.append(cell * patterns + (good & ~bit[cell]))
    sampled = np.where(good & bit[cell], _PRIZE, -_PRIZE)
    reward[:terminal, names.index("sample")] = np.where(bit[cell], sampled, 0)
    reward[:terminal] -= step_cost
    reward[:terminal, len(outcomes) :] -= check_cost

    transition = [certain(np.append(outcome, terminal), terminal + 1) for outcome in outcomes]
    observation = [certain(np.full(terminal + 1, _NONE), len(_READINGS))] * len(outcomes)
    stay = certain(np.arange(terminal + 1), terminal + 1)
    for site in sites:
        away = np.linalg.norm([grid.x - grid.x[site], grid.y - grid.y[site]], norm, axis=0)
        transition.append(stay)
        observation.append(_check(2 ** (-away / half_distance)[cell], good & bit[site]))

    return tabular(
        transition,
        observation,
        reward,
        prior=np.append(cell == grid.find("start", start), False) / patterns,
        discount=discount,
        action_names=names,
        observation_names=_READINGS,
    )


def _check(efficiency: np.ndarray, is_good: np.ndarray) -> sparse.csr_array:
    """`[S, 3]` what checking one rock reads. The terminal state reads none."""
    lean = np.where(is_good, efficiency, -efficiency)
    table = np.zeros((len(lean) + 1, len(_READINGS)))
    table[:-1, 0], table[:-1, 1], table[-1, _NONE] = (1 + lean) / 2, (1 - lean) / 2, 1
    return sparse.csr_array(table)


def rock_sample_7_8(*, discount: float = 0.95) -> Model:
    """The classic Rock Sample on a 7 × 7 grid with 8 rocks (12,545, 13, 3)."""
    rocks = ((3, 1), (1, 2), (4, 2), (7, 4), (3, 5), (4, 5), (6, 6), (2, 7))
    return _classic(7, rocks, discount)


def rock_sample_11_11(*, discount: float = 0.95) -> Model:
    """The classic Rock Sample on an 11 × 11 grid with 11 rocks (247,809, 16, 3)."""
    x = (1, 1, 2, 3, 4, 4, 5, 6, 7, 10, 10)
    y = (4, 8, 9, 5, 4, 9, 4, 9, 2, 4, 10)
    return _classic(11, tuple(zip(x, y, strict=True)), discount)


def _classic(size: int, rocks: Sequence[Cell], discount: float) -> Model:
    return rock_sample(
        discount=discount,
        size=size,
        rocks=rocks,
        start=(1, (size + 1) // 2),
        step_cost=0,
        check_cost=0,
        distance="euclidean",
    )
