"""A controller with loops, and the proof of what it earns."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import linalg

from jaxbounds._src.base.arrays import ranges
from jaxbounds._src.kernels import rounding
from jaxbounds._src.kernels.graph_backups import Branching, back_up_vectors
from jaxbounds._src.kernels.sparse import Sparse
from jaxbounds._src.search.layout.moves import Moves
from jaxbounds._src.search.layout.tail_store import TailStore
from jaxbounds._src.search.proof.graph import NONE, Graph
from jaxbounds._src.search.storage import groups, reachable, slices

_MOST_SOLVES = 4
_MOST_ITERATIONS = 200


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

    def reached(self, start: np.ndarray | None = None) -> tuple["Controller", np.ndarray]:
        """The part below the starts, or below the given nodes, and the old ids of its nodes."""
        used = self.successor != NONE
        start = self.start if start is None else start
        kept = reachable(used.sum(axis=1), self.successor[used], start.ravel())
        renumber = np.full(len(used) + 1, NONE, np.int32)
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
    slots = max(int(legs.slots[leg].max(initial=0)), 1)
    index = np.int32 if max(vectors, len(leg) * slots) * width < 2**31 else np.int64
    after = np.zeros((len(leg), slots), index)
    after[np.arange(slots) < legs.slots[leg, None]] = successor.astype(index) * width
    # A row for each leg and next state, with an entry for each slot.
    column = after[:, None] + np.arange(width, dtype=index)[:, None]
    likelihood = legs.likelihood[leg, :slots].swapaxes(1, 2)
    counts = np.full(len(leg) * width, slots)
    see = Sparse.by_rows(counts, column.ravel(), likelihood.ravel(), vectors * width)
    base = moves.lower_base[move, np.minimum(layer, moves.lower_base.shape[1] - 1)]
    return Branching(base, legs.step(leg, owner, len(move)), see)


def compressed(nodes: Branching) -> Branching:
    """The same nodes, made ready for many backups."""
    return Branching(nodes.base, nodes.step.compressed(), nodes.see.compressed())


def blind_values(graph: Graph, frame: np.ndarray, layer: np.ndarray, action: np.ndarray) -> Any:
    """`[N, W]` at most what repeating each action earns."""
    column = graph.tails.columns.blind_q.start + action
    return graph.tails.of(graph.frames.states[frame], layer[:, None], column[:, None])


class Chain:
    """The Markov chain of a controller and the model, over pairs of a node and a state.

    Attributes:
        work: the entries that it has gone through so far.
    """

    def __init__(self, graph: Graph, controller: Controller) -> None:
        self.graph, self.controller, self.work = graph, controller, 0.0
        moves, (frame, layer, action, move, _, _) = graph.moves, controller
        self._acting = acting = np.flatnonzero(move != NONE)
        owner, leg, _ = slots_of(moves, move[acting])
        successor = controller.branches(acting)
        assert np.array_equal(
            (controller.successor != NONE).sum(axis=1)[acting], moves.num_edges[move[acting]]
        )
        assert np.array_equal(moves.frame[move[acting]], frame[acting])
        assert np.array_equal(moves.action[move[acting]], action[acting])
        assert np.array_equal(frame[successor], graph.legs.frame[leg])
        assert np.array_equal(layer[successor], graph.after(layer[acting][owner]))
        self._loops = (
            compressed(self._branching(acting)) if graph.layers == 1 and acting.size else None
        )
        self._entries = (
            len(self._loops.step.value) + len(self._loops.see.value) if self._loops else 0
        )

    def _branching(self, nodes: np.ndarray) -> Branching:
        controller, moves = self.controller, self.graph.moves
        move, layer = controller.move[nodes], controller.layer[nodes]
        part = branching(moves, move, layer, controller.branches(nodes), len(controller.move))
        self.work += (
            2e5 + 4 * len(nodes) * moves.most_edges * self.graph.width + 10 * len(part.step.value)
        )
        return part

    def _by_layer(self) -> list[np.ndarray]:
        """The nodes that act, lowest layer first, in pieces of bounded size."""
        size = 2**21 / (self.graph.moves.most_edges * self.graph.width + 1)
        layers = (self._acting[rows] for rows in groups(self.controller.layer[self._acting]))
        return [nodes[part] for nodes in layers for part in slices(len(nodes), size)]

    def _back_up(self, nodes: Branching, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At most what the nodes earn if the next ones earn `values`, and the room left in that."""
        result = back_up_vectors(self.graph.discount, nodes, values)
        allowance = self.graph.allowance(result)
        return result - allowance, allowance / 2

    def values(self, guess: np.ndarray, tolerance: float) -> np.ndarray:
        """`[C, W]` at most what each node earns from each state of its frame.

        With a horizon that is one backup a node. With none, the linear system is solved from a
        `guess` to about `tolerance`. The solver is not trusted: if one more backup lowers no value
        by more than `d`, all later ones together lower none by more than `γ d / (1 − γ)`.
        """
        graph, acting, (frame, layer, action, move, _, _) = (
            self.graph,
            self._acting,
            self.controller,
        )
        values, blind = guess.copy(), move == NONE
        values[blind] = blind_values(graph, frame[blind], layer[blind], action[blind])
        if self._loops is None:
            for nodes in self._by_layer():
                values[nodes] = self._back_up(self._branching(nodes), values)[0]
            return values
        later, proven = graph.discount / (1 - graph.discount), np.full(1, -np.inf)
        for solves in range(_MOST_SOLVES + 1):
            result, spare = self._back_up(self._loops, values)
            change = result - values[acting]
            proven = np.maximum(proven, result - later * max(-(change + spare).min(), 0) * 1.000001)
            if solves == _MOST_SOLVES or later * (np.abs(change) - spare).max() <= tolerance:
                break
            # The last digits of a huge penalty would drown all other residuals.
            step = self._solve(self._loops, change * (np.abs(change) > spare), tolerance / later)
            values[acting] = np.clip(values[acting] + step, -2 * (later + 1), graph.tails.ceiling)
        values[acting] = proven
        return values

    def _solve(self, loops: Branching, residual: np.ndarray, tolerance: float) -> np.ndarray:
        """About the change of values that would leave no residual."""
        graph, scale = self.graph, np.abs(residual).max()
        whole = np.zeros((len(self.controller.move), graph.width))

        def apply(change: np.ndarray) -> np.ndarray:
            graph.moves.budget.check()
            self.work += 3e4 + self._entries + 8 * whole.size
            whole[self._acting] = change.reshape(residual.shape)
            return change - graph.discount * (loops.step @ (loops.see @ whole.ravel()))

        system = linalg.LinearOperator((residual.size,) * 2, apply, dtype=float)
        goal = max(tolerance / scale, 1e-13) * residual.size**0.25
        with np.errstate(all="ignore"):
            step, _ = linalg.bicgstab(
                system,
                residual.ravel() / scale,
                rtol=0,
                atol=min(goal, 0.3),
                maxiter=_MOST_ITERATIONS,
            )
        return np.nan_to_num(step, posinf=0, neginf=0).reshape(residual.shape) * scale

    def visits(self, start: np.ndarray) -> np.ndarray:
        """`[C, W]` about the discounted visits to each node in each state, from `[K, A]` first."""
        graph, controller = self.graph, self.controller
        visits = np.zeros((len(controller.move), graph.width))
        visits[controller.start, 0] = start
        if self._loops is None:
            for nodes in reversed(self._by_layer()):
                below, index = np.unique(controller.branches(nodes), return_inverse=True)
                _, step, see = branching(
                    graph.moves, controller.move[nodes], controller.layer[nodes], index, len(below)
                )
                arriving = see.push(step.push(visits[nodes].ravel()))
                visits[below] += graph.discount * arriving.reshape(len(below), graph.width)
            return visits
        (_, step, see), arriving = self._loops, visits
        for _ in range(_MOST_ITERATIONS):
            self.work += 3e4 + self._entries + 4 * visits.size
            arriving = see.push(step.push(graph.discount * arriving[self._acting].ravel())).reshape(
                visits.shape
            )
            visits += arriving
            if arriving.sum() < 0.1:
                break
        return visits

    def values_within(self, tails: TailStore) -> np.ndarray:
        """`[K, A]` at most what a controller with loops earns in the horizon of other tails."""
        graph, (frame, _, action, move, _, start) = self.graph, self.controller
        values, blind = np.zeros((len(move), graph.width)), move == NONE
        states, column = (
            graph.frames.states[frame[blind]],
            tails.columns.blind_q.start + action[blind, None],
        )
        for layer in range(1, tails.top + 1):
            graph.moves.budget.check()
            self.work += 6e4 + self._entries + 8 * values.size
            if self._loops:
                result = back_up_vectors(graph.discount, self._loops, values)
                values[self._acting] = result - rounding.allowance(
                    result, tails.ceiling, graph.terms
                )
            values[blind] = tails.of(states, layer, column)
        return values[start, 0]
