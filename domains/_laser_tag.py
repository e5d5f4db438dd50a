"""Laser Tag, given as functions because its observations are too many for a table."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds import Model, functional
from jaxbounds._src.base.arguments import check_count

from ._parts import COMPASS, Cell, Grid, check_positive, erf

_OBSTACLES = ((5, 7), (2, 6), (4, 3), (3, 2), (4, 2), (8, 2), (10, 2), (4, 1))
_BEAMS = ((0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1))
_TOGETHER = 0
"""The observation on the opponent's cell, and in the terminal state."""
_BELOW_ONE = 1 - 2.0**-53


class _Sensor(NamedTuple):
    """Two neighbouring beams as one digit of the observation, which halves the look-ups.

    Attributes:
        view: `[S]` each state's row of `probability`. Row 0, all zeros, is for `_TOGETHER`.
        probability: `[V, R]` the chance of each pair of readings.
        below: `[V, R]` the chance of an earlier pair, or infinity for an impossible one.
    """

    view: Any
    probability: Any
    below: Any


class _Params(NamedTuple):
    """NumPy arrays while they are built, and JAX arrays in the model's functions."""

    next_state: Any  # [S, A, 5]
    probability: Any  # [S, 5]
    reward: Any  # [S, A]
    sensors: tuple[_Sensor, ...]
    likely: Any  # [S, M]


def laser_tag(
    *,
    discount: float = 0.95,
    width: int = 11,
    height: int = 7,
    obstacles: Sequence[Cell] = _OBSTACLES,
    noise: float = 2.5,
    move_cost: float = 1.0,
    stake: float = 10.0,
    listed_observations: int = 64,
) -> Model:
    """A robot with eight noisy range finders chases a fleeing opponent (5,930, 5, 59,290,001).

    Cells count from 1, north is +y, and cell `(x, y)` has the number `(y - 1) * width + x - 1`.
    A state is `robot * width * height + opponent`, and the last one is terminal. The prior is
    uniform over all pairs of cells.

    Observation 0 is made on the opponent's cell and in the terminal state. Any other is 1 plus a
    mixed-radix code of the eight readings, clockwise from north, the most significant first.

    Args:
        discount: from 0 to 1.
        width: of the grid.
        height: of the grid.
        obstacles: cells that stop moves and beams.
        noise: a beam of range `d` reads `max(0, floor(d - |e|))`, where `e` is normal with this
            standard deviation.
        move_cost: what a move costs.
        stake: tagging pays this on the opponent's cell, and costs this elsewhere.
        listed_observations: how many of each state's likeliest observations the model lists.
    """
    grid = Grid(width, height)
    blocked = np.isin(grid.cells, grid.find_all("obstacles", obstacles))
    robot, opponent = np.divmod(np.arange(len(grid) ** 2), len(grid))
    noise = check_positive("noise", noise)
    beams = [_beam(grid, blocked, robot, opponent, step, noise) for step in _BEAMS]
    together = robot == opponent
    sensors = tuple(_pair(beams[i], beams[i + 1], together) for i in range(0, len(beams), 2))
    num_observations = 1 + math.prod(sensor.probability.shape[1] for sensor in sensors)
    if num_observations >= 2**31:
        raise ValueError(f"the readings on a {width} × {height} grid do not fit int32")
    reward = np.zeros((len(robot) + 1, len(COMPASS) + 1))
    reward[:-1, :-1], reward[:-1, -1] = -move_cost, np.where(together, stake, -stake)
    likely = _likeliest(sensors, check_count("listed_observations", listed_observations))
    return functional(
        successors=_successors,
        reward=_reward,
        observation_probability=_observation_probability,
        likely_observations=_likely_observations,
        sample_observation=_sample_observation,
        params=_Params(*_moves(grid, blocked, robot, opponent), reward, sensors, likely),
        prior=np.append(np.full(len(robot), 1 / len(robot)), 0),
        num_actions=reward.shape[1],
        num_observations=num_observations,
        discount=discount,
        reward_range=(min(-abs(stake), -move_cost), max(abs(stake), -move_cost)),
        action_names=(*COMPASS, "tag"),
    )


def _step(grid: Grid, blocked: np.ndarray, step: Cell) -> np.ndarray:
    """`[cells]` where a step leads. One into an obstacle or off the grid stays put."""
    target = grid.step(*step)
    return np.where(blocked[target], grid.cells, target)


def _moves(
    grid: Grid, blocked: np.ndarray, robot: np.ndarray, opponent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`[S, A, 5]` next states, one for each move of the opponent, and `[S, 5]` their chances."""
    terminal = len(robot)
    moved = np.stack([*(_step(grid, blocked, step) for step in COMPASS.values()), grid.cells], 1)
    next_state = np.full((terminal + 1, 5, 5), terminal, np.int32)
    next_state[:-1] = moved[robot][:, :, None] * len(grid) + moved[opponent][:, None, :]
    next_state[np.flatnonzero(robot == opponent), -1] = terminal
    east, north = grid.x[opponent] - grid.x[robot], grid.y[opponent] - grid.y[robot]
    probability = np.full((terminal + 1, 5), 0.2)
    for move, (dx, dy) in enumerate(COMPASS.values()):
        # 0.4 away from the robot and none toward it, or 0.2 each way when they are level.
        probability[:-1, move] *= 1 + np.sign(dx * east + dy * north)
    return next_state, probability


def _beam(
    grid: Grid,
    blocked: np.ndarray,
    robot: np.ndarray,
    opponent: np.ndarray,
    step: Cell,
    noise: float,
) -> tuple[np.ndarray, np.ndarray]:
    """`[S - 1]` the free cells along a beam, and for each such count the chance of each reading."""
    reach = min(side for side, moves in zip((grid.width, grid.height), step, strict=True) if moves)
    onward = _step(grid, blocked, step)
    free, cell = np.zeros(len(robot), int), robot
    for _ in range(reach - 1):
        clear = (onward[cell] != cell) & (onward[cell] != opponent)
        free, cell = free + clear, np.where(clear, onward[cell], cell)
    distance = np.arange(1, reach + 1) * math.hypot(*step)
    readings = np.arange(math.ceil(distance[-1]) + 1)
    at_least = erf(np.maximum(distance[:, None] - readings, 0) / (noise * math.sqrt(2)))
    at_least[:, 0] = 1
    return free, at_least[:, :-1] - at_least[:, 1:]


def _pair(
    first: tuple[np.ndarray, np.ndarray],
    second: tuple[np.ndarray, np.ndarray],
    together: np.ndarray,
) -> _Sensor:
    view = np.where(together, 0, 1 + first[0] * len(second[1]) + second[0])
    probability = np.pad(np.kron(first[1], second[1]), ((1, 0), (0, 0)))
    earlier = np.pad(np.cumsum(probability, axis=1)[:, :-1], ((0, 0), (1, 0)))
    below = np.where(probability > 0, earlier, np.inf)
    return _Sensor(np.append(view, 0).astype(np.int32), probability, below)


def _likeliest(sensors: Sequence[_Sensor], count: int) -> np.ndarray:
    """`[S, count]` each state's likeliest observations, the likeliest first, padded with -1.

    The digits are independent, so the likeliest codes extend the likeliest shorter codes.
    """
    views, state_view = np.unique([s.view for s in sensors], axis=1, return_inverse=True)
    code, weight = np.zeros((views.shape[1], 1), int), np.ones((views.shape[1], 1))
    for view, sensor in zip(views, sensors, strict=True):
        radix = sensor.probability.shape[1]
        # Code i with digit j, both by rank from 1, is no likelier than i * j - 1 other pairs.
        ranks = np.outer(np.arange(1, code.shape[1] + 1), np.arange(1, radix + 1))
        i, j = np.nonzero(ranks <= count)
        digit = np.argsort(-sensor.probability, axis=1, kind="stable")[view][:, j]
        code = code[:, i] * radix + digit
        weight = weight[:, i] * sensor.probability[view[:, None], digit]
        best = np.argsort(-weight, axis=1, kind="stable")[:, :count]
        code, weight = np.take_along_axis(code, best, 1), np.take_along_axis(weight, best, 1)
    likely = np.where(weight > 0, code + 1, -1).astype(np.int32)
    likely[views[0] == 0, 0] = _TOGETHER
    return likely[state_view.ravel()]


def _successors(
    params: _Params, state: jax.Array, action: jax.Array
) -> tuple[jax.Array, jax.Array]:
    return params.next_state[state, action], params.probability[state]


def _reward(params: _Params, state: jax.Array, action: jax.Array) -> jax.Array:
    return params.reward[state, action]


def _likely_observations(params: _Params, action: jax.Array, state: jax.Array) -> jax.Array:
    return params.likely[state]


def _observation_probability(
    params: _Params, action: jax.Array, state: jax.Array, observation: jax.Array
) -> jax.Array:
    code = jnp.maximum(observation - 1, 0).astype(jnp.int32)  # It divides faster than int64.
    probability = jnp.ones(())
    for sensor in reversed(params.sensors):
        code, digit = jnp.divmod(code, sensor.probability.shape[1])
        probability *= sensor.probability[sensor.view[state], digit]
    return jnp.where(observation == _TOGETHER, params.sensors[0].view[state] == 0, probability)


def _sample_observation(
    params: _Params, action: jax.Array, state: jax.Array, noise: jax.Array
) -> jax.Array:
    code = jnp.int32(0)
    for sensor in params.sensors:
        view, radix = sensor.view[state], sensor.probability.shape[1]
        digit = jnp.max(jnp.where(sensor.below[view] <= noise, jnp.arange(radix), 0))
        # Where the noise fell inside this digit's share is uniform again, and picks the next.
        noise = (noise - sensor.below[view, digit]) / sensor.probability[view, digit]
        code, noise = code * radix + digit, jnp.clip(noise, 0, _BELOW_ONE)
    return jnp.where(params.sensors[0].view[state] == 0, _TOGETHER, code + 1)
