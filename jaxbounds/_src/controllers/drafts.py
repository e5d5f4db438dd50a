"""Small controllers in the making, and the estimates that steer them. Nothing here is a bound."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxbounds._src.controllers.chain import Chain
from jaxbounds._src.controllers.product import Product
from jaxbounds._src.controllers.world import World
from jaxbounds._src.search.policy import Policy

_TOLERANCE = 1e-5
_LEAST_PHASES, _PHASES_TIMES_STATES = 6, 256
"""Few states leave room for more phases, up to one a step."""


class Draft(NamedTuple):
    """`K` nodes: their `[K]` actions, `[K, Z]` next nodes, and the `[R]` nodes to start in."""

    actions: np.ndarray
    after: np.ndarray
    start: np.ndarray

    def only(self, kept: np.ndarray) -> "Draft":
        """Renumbers the nodes of a list. A link to any other leads to the first."""
        number = np.zeros(len(self.actions), int)
        number[kept] = np.arange(len(kept))
        return Draft(self.actions[kept], number[self.after[kept]], number[self.start])


class Rated(NamedTuple):
    """A draft with its estimates. A horizon is cut into `T` phases; no horizon is one phase.

    Attributes:
        draft: with the best node for each start.
        value: its expected return.
        visits: `[K, T, S]` discounted.
        later: `[K, T, S]` each node's value one step after a visit in that phase.
        first: `[R, K]` what each start earns at each node.
    """

    draft: Draft
    value: float
    visits: np.ndarray
    later: np.ndarray
    first: np.ndarray


class Judge:
    """Rates drafts in a world that lists its observations, from `[R, S]` starting weights."""

    def __init__(self, world: World, starts: np.ndarray, horizon: int | None) -> None:
        assert world.emissions is not None
        self.world, self.starts, self._horizon = world, starts, horizon
        size, num_actions = world.reward.shape
        self.num_observations = world.emissions.shape[1]
        self._moves = [world.moves[action::num_actions] for action in range(num_actions)]
        self._emissions = [world.emissions[a * size : (a + 1) * size] for a in range(num_actions)]
        self._showing = [rows.T.tocsr() for rows in self._emissions]

    def rate(self, draft: Draft) -> Rated:
        """Works out a draft's values and visits."""
        chain, shape = self._chain(draft), (len(draft.actions), self.starts.shape[1])
        values, later = self._values(chain)
        first = self.starts @ values.reshape(shape).T
        start, mass = first.argmax(axis=1), np.zeros(shape)
        np.add.at(mass, start, self.starts)
        visits = self._visits(chain, mass.ravel())
        visits, later = (part.reshape(-1, *shape).swapaxes(0, 1) for part in (visits, later))
        return Rated(draft._replace(start=start), first.max(axis=1).sum(), visits, later, first)

    def traffic(self, actions: np.ndarray, visits: np.ndarray) -> np.ndarray:
        """`[K, Z]` the mass that each link carries, from `[K, T, S]` visits."""
        carried = np.zeros((len(actions), self.num_observations))
        for action in np.unique(actions):
            moved = visits[actions == action].sum(axis=1) @ self._moves[action]
            carried[actions == action] = moved @ self._emissions[action]
        return carried

    def offers(
        self, action: int, visits: np.ndarray, later: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray]]:
        """For each observation that can follow an action, `[J, K]` what each next node is worth.

        Args:
            action: taken by all `J` nodes.
            visits: `[J, T, S]` theirs.
            later: `[K, T, S]` the next nodes' values.
        """
        moved = (visits.reshape(-1, visits.shape[2]) @ self._moves[action]).reshape(visits.shape)
        reached, showing = moved.any(axis=(0, 1)), self._showing[action]
        for seen in np.flatnonzero(showing @ reached).tolist():
            entries = slice(*showing.indptr[seen : seen + 2])
            states, likelihood = showing.indices[entries], showing.data[entries]
            states, likelihood = states[reached[states]], likelihood[reached[states]]
            arriving = (moved[..., states] * likelihood).reshape(len(moved), -1)
            yield seen, arriving @ later[..., states].reshape(len(later), -1).T

    def _chain(self, draft: Draft) -> Chain:
        return Product(self.world, as_policy(draft, draft.after[:, 0])).whole_chain()

    def _phases(self) -> list[range]:
        assert self._horizon is not None
        count = min(self._horizon, max(_LEAST_PHASES, _PHASES_TIMES_STATES // self.starts.shape[1]))
        edges = [self._horizon * phase // count for phase in range(count + 1)]
        return list(itertools.starmap(range, itertools.pairwise(edges)))

    def _values(self, chain: Chain) -> tuple[np.ndarray, np.ndarray]:
        """`[P]` at the start, and `[T, P]` a step after the middle of each phase."""
        if self._horizon is None:
            return (values := chain.values(_TOLERANCE)), values[None]
        values, later = np.zeros_like(chain.reward), []
        for steps in reversed(self._phases()):
            for step in reversed(steps):
                if step == steps[len(steps) // 2]:
                    later.append(values)
                values = chain.back_up(values, chain.reward)
        return values, np.array(later[::-1])

    def _visits(self, chain: Chain, mass: np.ndarray) -> np.ndarray:
        if self._horizon is None:
            return chain.visits(mass, _TOLERANCE)[None]
        visits = np.zeros((len(phases := self._phases()), len(mass)))
        for total, steps in zip(visits, phases, strict=True):
            for _ in steps:
                total += mass
                mass = chain.push(mass)
        return visits


def as_policy(draft: Draft, otherwise: np.ndarray) -> Policy:
    """A draft with a branch for each link that does not lead to its node's `[K]` `otherwise`."""
    node, seen = np.nonzero(draft.after != otherwise[:, None])
    return Policy(
        actions=draft.actions.astype(np.int32),
        branch_start=np.searchsorted(node, np.arange(len(otherwise) + 1)),
        branch_observation=seen.astype(np.int32),
        branch_node=draft.after[node, seen].astype(np.int32),
        otherwise=otherwise.astype(np.int32),
        start_observation=np.arange(len(draft.start)),
        start_node=draft.start.astype(np.int32),
        num_observations=draft.after.shape[1],
        horizon=None,
        model_digest="",
    )
