"""A controller with loops, and what a backup needs of it."""

from typing import Any, NamedTuple

import numpy as np

from jaxbounds._src.base.arrays import ranges
from jaxbounds._src.kernels.graph_backups import Branching
from jaxbounds._src.kernels.sparse import Sparse
from jaxbounds._src.search.layout.moves import Moves
from jaxbounds._src.search.proof.graph import NONE, Graph
from jaxbounds._src.search.storage import reachable, runs


class Controller(NamedTuple):
    """`C` nodes, each of which acts on the states of one frame in one layer.

    Attributes:
        frame: `[C]`.
        layer: `[C]`.
        action: `[C]`.
        move: `[C]` that action from that frame, or `NONE` for a node that repeats it for ever.
        successor: `[C, B]` the next node for each slot of each leg of the move, and then `NONE`.
        start: `[K, A]` the node that takes each first action at each start.
    """

    frame: np.ndarray
    layer: np.ndarray
    action: np.ndarray
    move: np.ndarray
    successor: np.ndarray
    start: np.ndarray

    @classmethod
    def blind(cls, starts: int, actions: int) -> "Controller":
        """The controller that repeats its first action."""
        start = np.arange(starts * actions)
        frame, action = np.divmod(start, actions)
        layer, move, successor = (
            0 * start,
            np.full_like(start, NONE),
            np.zeros((len(start), 0), int),
        )
        return cls(frame, layer, action, move, successor, start.reshape(starts, actions))

    def branches(self, nodes: np.ndarray) -> np.ndarray:
        """The successors of the given nodes, one node after another."""
        table = self.successor[nodes]
        return table[table != NONE]

    def reached(self) -> tuple["Controller", np.ndarray]:
        """The part below the starts, and the old ids of its nodes."""
        kept = reachable(self.successor, self.start)
        renumber = np.full(len(self.move) + 1, NONE, np.int32)
        renumber[kept] = np.arange(len(kept))
        frame, layer, action, move, successor = (field[kept] for field in self[:5])
        return Controller(
            frame, layer, action, move, renumber[successor], renumber[self.start]
        ), kept


def slots_of(moves: Moves, move: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each slot of the given moves: its move's index, its leg and its place in that leg."""
    leg, owner = ranges(moves.first_leg[move], moves.num_legs[move])
    slot, index = ranges(np.zeros_like(leg), moves.legs.slots[leg])
    return owner[index], leg[index], slot


def branching(
    moves: Moves, move: np.ndarray, layer: np.ndarray, successor: np.ndarray, vectors: int
) -> Branching:
    """What the backup needs of `[N]` moves, given which of so many vectors follows each slot."""
    legs, width = moves.legs, moves.frames.width
    leg, owner = ranges(moves.first_leg[move], moves.num_legs[move])
    slot, index = ranges(np.zeros_like(leg), legs.slots[leg])
    # The slots of a leg that share a successor become one row of likelihoods.
    key = index * vectors + successor
    order = np.argsort(key, kind="stable")
    first, run = runs(key[order])
    table = legs.likelihood.reshape(-1, width)
    rows = (leg[index] * legs.likelihood.shape[1] + slot)[order]
    likelihood = Sparse(run, rows, np.ones(len(rows)), (len(first), len(table))) @ table
    position = np.arange(width, dtype=np.int32 if max(vectors, len(leg)) * width < 2**31 else int)
    row, column = (
        (ids.astype(position.dtype)[:, None] * width + position).ravel()
        for ids in np.divmod(key[order[first]], vectors)
    )
    see = Sparse(row, column, likelihood.ravel(), (len(leg) * width, vectors * width))
    moves.budget.charge(6 * len(row) + (len(slot) + 20 * len(leg)) * width + 2e5)
    base = moves.lower_base[move, np.minimum(layer, moves.lower_base.shape[1] - 1)]
    return Branching(base, legs.step(leg, owner, len(move)), see)


def compressed(nodes: Branching) -> Branching:
    """The same nodes, made ready for many backups."""
    return Branching(nodes.base, nodes.step.compressed(), nodes.see.compressed())


def blind_values(graph: Graph, frame: np.ndarray, layer: np.ndarray, action: np.ndarray) -> Any:
    """`[N, W]` at most what repeating each action earns."""
    column = graph.tails.columns.blind_q.start + action
    return graph.tails.of(graph.frames.states[frame], layer[:, None], column[:, None])
