"""Light Dark."""

import math

import numpy as np

from jaxbounds import Model, tabular
from jaxbounds._src.base.arguments import check_count

from ._parts import certain, check_positive, erf

_STEPS = (-10, -1, 0, 1, 10)
_ACTION_NAMES = ("left-10", "left-1", "stop", "right-1", "right-10")


def light_dark(
    *,
    discount: float = 0.95,
    radius: int = 60,
    start_radius: int = 30,
    light: int = 10,
    least_noise: float = 1e-4,
    readings: tuple[int, int] = (0, 20),
    move_cost: float = 1.0,
    stake: float = 100.0,
) -> Model:
    """A robot on a line must stop at 0, but sees well only near a light (122, 5, 21).

    State `i` is position `i - radius`, and the last state is terminal.

    Args:
        discount: from 0 to 1.
        radius: positions run from `-radius` to `radius`, and moves are clipped to them.
        start_radius: the prior is uniform over the positions this close to 0.
        light: the position of the light.
        least_noise: a reading is normal around the position, and its standard deviation is this
            plus the distance to the light.
        readings: a reading is rounded, and clipped to this range.
        move_cost: what a move of 1 or 10 costs.
        stake: stopping pays this at position 0, and costs this elsewhere.
    """
    radius = check_count("radius", radius)
    position = np.arange(-radius, radius + 1)
    terminal = len(position)
    values = np.arange(readings[0], readings[1] + 1)
    if not values.size:
        raise ValueError(f"readings must be (least, greatest), not {readings!r}")

    transition, reward = [], np.zeros((terminal + 1, len(_STEPS)))
    for action, step in enumerate(_STEPS):
        if step:
            moved = np.clip(position + step, -radius, radius) + radius
            reward[:terminal, action] = -move_cost
        else:
            moved = np.full(terminal, terminal)
            reward[:terminal, action] = np.where(position == 0, stake, -stake)
        transition.append(certain(np.append(moved, terminal), terminal + 1))

    noise = np.abs(position - light) + check_positive("least_noise", least_noise)
    edges = np.concatenate([[-np.inf], values[:-1] + 0.5, [np.inf]])
    below = erf((edges - position[:, None]) / (noise[:, None] * math.sqrt(2))) / 2
    seen = np.vstack([np.diff(below, axis=1), np.arange(values.size) == 0])
    start = np.append(np.abs(position) <= check_count("start_radius", start_radius, 0), False)
    return tabular(
        transition,
        [seen] * len(_STEPS),
        reward,
        prior=start / start.sum(),
        discount=discount,
        state_names=(*(f"at{x:+d}" for x in position), "terminal"),
        action_names=_ACTION_NAMES,
        observation_names=(f"read{z}" for z in values),
    )
