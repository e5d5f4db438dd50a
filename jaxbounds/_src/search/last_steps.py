"""Exact upper bounds for the edges that have two decisions left.

The last layer of nodes is by far the largest. With one decision left the tails are exact, so
that whole layer folds into one matrix for each frame, and needs no nodes.
"""

import numpy as np
from scipy import sparse

from jaxbounds._src.base.arrays import ranges
from jaxbounds._src.kernels import frames as kernels
from jaxbounds._src.search.graph import Graph
from jaxbounds._src.search.moves import POOLED
from jaxbounds._src.search.storage import join_chunks, rows_per_chunk, start_chunks

_LEAST_BRANCHING = 32
"""With fewer actions times observations, nodes are cheap enough."""
_MOST_ENTRIES = 2**22
"""The matrices of all frames together."""


class LastSteps:
    """Makes those matrices as they are needed, while `enabled` and while they are worth it."""

    def __init__(self, graph: Graph, enabled: bool) -> None:
        self._graph, self._enabled = graph, enabled and graph.moves.frames.shared
        self._matrices: dict[int, tuple[np.ndarray, np.ndarray] | None] = {}
        self.nbytes = 0

    def action_values(self, group: int, weights: np.ndarray) -> np.ndarray | None:
        """`[N, A]` the optimal action values of `[N, W]` weights, if the group has a matrix."""
        graph = self._graph
        if not self._enabled or graph.groups.steps_left[group] != 2:
            return None
        if group not in self._matrices:
            self._matrices[group] = self._fold(graph.groups.frame[group])
        if (matrices := self._matrices[group]) is None:
            return None
        size = max(rows_per_chunk(matrices[1].size, 2**24), 16)
        chunks = start_chunks(kernels.look_two_steps, size, (graph.discount, *matrices), weights)
        return join_chunks(chunks)[: len(weights)]

    def _fold(self, frame: int) -> tuple[np.ndarray, np.ndarray] | None:
        graph, moves, legs = self._graph, self._graph.moves, self._graph.legs
        count, width, slots = graph.num_actions, graph.width, legs.likelihood.shape[1]
        if count * slots < _LEAST_BRANCHING or width * count**2 * slots > _MOST_ENTRIES:
            return None
        move = moves.of_frames(np.full(count, frame), np.arange(count))
        leg, action = ranges(moves.first_leg[move], moves.num_legs[move])
        slots = legs.likelihood.shape[1]
        shape = (width, count, count, int(moves.num_legs[move].max()), slots)
        if (
            self.nbytes / 8 + np.prod(shape) > _MOST_ENTRIES
            or (legs.observation[leg] == POOLED).any()
        ):
            return None
        branches = np.zeros(shape)
        for i, a in zip(leg, action, strict=True):
            reward = graph.problem.reward[moves.frames.states[legs.frame[i]]]
            step = sparse.coo_array(
                (legs.probability[i], (legs.source[i], legs.target[i])), (width, width)
            )
            after = reward[:, :, None] * legs.likelihood[i].T[:, None]
            branches[:, :, a, i - moves.first_leg[move[a]]] = (
                step @ after.reshape(width, -1)
            ).reshape(after.shape)
        self.nbytes += branches.nbytes
        return np.ascontiguousarray(moves.upper_base[move].T), branches.reshape(*shape[:3], -1)
