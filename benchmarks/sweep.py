"""A 16 × 4 sweep on Hallway at H=4, beside a loop of vectorised NumPy over the same tree.

    JAXBOUNDS_CORPUS=folder/of/models python benchmarks/sweep.py

Both sides get the tree and the tails ready made, and must agree to 1e-9. The loop works with dense
matrix products, leaves out the branches that a cell drops, and computes only the two bounds, where
the sweep also splits the gap. The last column is the whole call, which builds the tree too.
"""

import functools
import os
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from measuring import median_seconds, print_heading, print_row

import jaxbounds as jb
from jaxbounds._src.base.clock import Stopwatch
from jaxbounds._src.kernels.custom_tails import resolve_tails
from jaxbounds._src.kernels.tails import TailValues
from jaxbounds._src.models import listing
from jaxbounds._src.trees.sweeps import evaluate_grid

HORIZON, STATES, OBSERVATIONS = 4, np.arange(1, 17), np.arange(1, 5)
REPEATS = 7


class Dense(NamedTuple):
    """A model, its tails and a tree, in the form that suits NumPy."""

    transition: np.ndarray  # [S, A, S]
    emission: np.ndarray  # [A, Z, S]
    reward: np.ndarray
    prior: np.ndarray
    discount: float
    tails: TailValues
    shares: np.ndarray  # [H + 1, S, A * Z] what the informed tail counts for each branch
    ranks: list[np.ndarray]  # [N, S] each state's place among the node's kept states
    observations: list[np.ndarray]


def make_dense(model: jb.Model, tree: jb.Tree, tails: TailValues) -> Dense:
    size, actions = model.num_states, model.num_actions
    row, next_state, probability = map(np.asarray, listing.list_transitions(model))
    transition = np.zeros((size, actions, size))
    np.add.at(transition, (row // actions, row % actions, next_state), probability)
    ids, likelihood = map(np.asarray, listing.list_observations(model))
    # The extra last observation, which the padding -1 selects, never happens.
    emission = np.zeros((actions, size, model.num_observations + 1))
    np.put_along_axis(emission, ids, likelihood, axis=2)
    shares = np.einsum("sat,atz,ntb->nsazb", transition, emission, tails.upper_q).max(axis=-1)
    ranks = []
    for kept in map(np.asarray, tree.states):
        rank = np.full((len(kept), size + 1), size)
        np.put_along_axis(rank, kept, np.arange(kept.shape[1]), axis=1)
        ranks.append(rank[:, :-1].copy())
    return Dense(
        transition,
        emission.transpose(0, 2, 1).copy(),
        np.asarray(listing.list_rewards(model)),
        np.asarray(model.prior),
        float(model.discount),
        jax.tree.map(np.asarray, tails),
        shares.reshape(HORIZON + 1, size, -1),
        ranks,
        [np.asarray(ids) for ids in tree.observations],
    )


def numpy_cell(dense: Dense, name: str, k: int, m: int) -> tuple[float, float]:
    """One cell's bounds, a whole depth at a time."""
    tails, gamma, (size, actions) = dense.tails, dense.discount, dense.reward.shape
    each = np.arange(actions)[:, None]

    def bound(depth: int, nodes: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n = HORIZON - depth
        if n == 1 and name != "uniform":
            return ((mass @ dense.reward).max(axis=1),) * 2
        kept = mass * (dense.ranks[depth][nodes] < k)
        lower = upper = kept @ dense.reward
        if n > 1:
            predicted = (kept @ dense.transition.reshape(size, -1)).reshape(-1, actions, size)
            seen = dense.observations[depth][nodes, :, :m]
            arriving = predicted[:, :, None] * dense.emission[each, seen]
            children = (nodes[:, None, None] * actions + each) * len(OBSERVATIONS) + np.arange(m)
            below = bound(depth + 1, children.ravel(), arriving.reshape(-1, size))
            below_lower, below_upper = (side.reshape(seen.shape).sum(axis=2) for side in below)
            rest = (predicted - arriving.sum(axis=2)).reshape(-1, size)
            if name == "uniform":
                rest_upper = (rest @ tails.upper_v[n - 1]).reshape(lower.shape)
                rest_lower, upper = -rest_upper, upper + gamma * rest_upper
            else:
                rest_lower = (rest @ tails.blind_q[n - 1]).max(axis=1).reshape(lower.shape)
                shares = (kept @ dense.shares[n - 1]).reshape(len(kept), actions, -1)
                shared = np.take_along_axis(shares, seen, axis=2).sum(axis=2)
                upper = kept @ tails.upper_q[n] - gamma * shared
            lower, upper = lower + gamma * (rest_lower + below_lower), upper + gamma * below_upper
        if name == "uniform":
            dropped = (mass - kept) @ tails.upper_v[n]
            return lower.max(axis=1) - dropped, upper.max(axis=1) + dropped
        lower = np.maximum(lower + (mass - kept) @ tails.lower_q[n], mass @ tails.blind_q[n])
        return lower.max(axis=1), (upper + (mass - kept) @ tails.upper_q[n]).max(axis=1)

    lower, upper = bound(0, np.zeros(1, int), dense.prior[None])
    return lower[0], upper[0]


def numpy_loop(dense: Dense, name: str) -> np.ndarray:
    """`[states, observations, 2]` bounds."""
    rows, columns = STATES.tolist(), OBSERVATIONS.tolist()
    return np.array([[numpy_cell(dense, name, k, m) for m in columns] for k in rows])


def compare(model: jb.Model, name: str) -> None:
    """Prints one row of the table."""
    whole = functools.partial(
        jb.sweep, model, horizon=HORIZON, states=STATES, observations=OBSERVATIONS, tails=name
    )
    with Stopwatch() as first:
        grid = whole()
    tree = jb.simplify(model, horizon=HORIZON, states=STATES[-1], observations=OBSERVATIONS[-1])
    tails = resolve_tails(model, HORIZON, name)
    cases = (jax.tree.map(lambda leaf: leaf[None], tree), np.asarray(model.prior)[None])
    batched = functools.partial(
        evaluate_grid, model, *cases, STATES, OBSERVATIONS, tails, 1e-6, np.inf
    )
    loop = functools.partial(numpy_loop, make_dense(model, tree, tails.values), name)
    np.testing.assert_allclose(loop(), np.stack([grid.lower, grid.upper], axis=-1), atol=1e-9)
    theirs, ours, call = median_seconds(loop, batched, whole, repeats=REPEATS)
    times = (f"{theirs * 1e3:.0f}", f"{ours * 1e3:.1f}", f"{theirs / ours:.1f}")
    apart = (f"{first.compile_seconds:.1f}", f"{call * 1e3:.0f}")
    print_row(name, f"{tree.num_nodes:,}", *times, *apart)


def main() -> None:
    if not (corpus := os.environ.get("JAXBOUNDS_CORPUS")):
        sys.exit("set JAXBOUNDS_CORPUS to a folder that holds Hallway.pomdp")
    model = jb.load(Path(corpus) / "Hallway.pomdp")
    times = ("NumPy loop, ms", "sweep, ms", "times faster", "compile, s", "call, ms")
    print_heading("tails", "nodes", *times)
    with jax.enable_x64(True):
        for name in ("informed", "uniform"):
            compare(model, name)


if __name__ == "__main__":
    main()
