"""Proposes changes to a controller, each judged at the visits that the controller itself makes."""

from typing import NamedTuple

import numpy as np

from jaxbounds._src.base.arrays import pad, ranges
from jaxbounds._src.kernels.backup import backup
from jaxbounds._src.search.proof.controller import Controller
from jaxbounds._src.search.proof.graph import NONE, TRACE_WEIGHT, Graph
from jaxbounds._src.search.steering import tuning
from jaxbounds._src.search.steering.flow import draw
from jaxbounds._src.search.steering.manager import TreeManager
from jaxbounds._src.search.steering.shelves import VectorShelves
from jaxbounds._src.search.steering.vectors import successor_table
from jaxbounds._src.search.storage import slices

_LEAST_VISITS = 1e-9


class Changes(NamedTuple):
    """`[N]` changes. Each gives a node a new move and successors, or one of its branches a new node.

    Attributes:
        node: `[N]`.
        slot: `[N]` the branch, or `NONE` to change the node itself.
        move: `[N]`.
        successor: `[N, B]`.
        gain: `[N]` at the root, to first order.
    """

    node: np.ndarray
    slot: np.ndarray
    move: np.ndarray
    successor: np.ndarray
    gain: np.ndarray

    def apply(
        self, graph: Graph, old: Controller, chosen: np.ndarray
    ) -> tuple[Controller, np.ndarray]:
        """The controller after some of them, and the old node that each of its nodes stems from."""
        node, slot, move, successor, _ = (field[chosen] for field in self)
        whole, size = slot == NONE, len(old.move)
        stem = np.concatenate([np.arange(size), old.successor[node[~whole], slot[~whole]]])
        frame, layer, action, moves, table = (field[stem] for field in old[:5])
        table = pad(table, successor.shape[1], NONE, axis=1)
        target = np.where(whole, node, size + np.cumsum(~whole) - 1)
        action[target], moves[target], table[target] = graph.moves.action[move], move, successor
        split = ~whole & (moves[node] == old.move[node])
        table[node[split], slot[split]] = target[split]
        return Controller(frame, layer, action, moves, table, old.start), stem


class Improver:
    """Looks at one controller, with its `[C, W]` values and visits. The frames must be shared."""

    def __init__(
        self, manager: TreeManager, controller: Controller, values: np.ndarray, visits: np.ndarray
    ) -> None:
        self._manager, self._graph, self.work = manager, manager.graph, 0.0
        self._controller, self._values, self._visits = controller, values, visits
        self._mass = visits.sum(axis=1)
        self._keys = controller.frame * self._graph.layers + controller.layer

    def changes(self, rng: np.random.Generator, splits: float, most: float) -> Changes:
        """The best change at each node that is visited, and at up to `splits` of their branches."""
        graph, controller, mass = self._graph, self._controller, self._mass
        acting = np.flatnonzero((mass > _LEAST_VISITS) & (controller.move != NONE))
        node = acting[draw(rng, mass[acting], min(max(tuning.IMPROVED * len(acting), 64), most))]
        owner, _, weights = self._branch(controller.move[node], graph.discount * self._visits[node])
        slot, below = (
            ranges(0 * node, graph.moves.num_edges[controller.move[node]])[0],
            controller.branches(node),
        )
        # A branch that is all there is to its successor needs no node of its own.
        carried = weights.sum(axis=1)
        shared = np.where(controller.move[below] == NONE, 1, 1 - carried / (mass[below] + 1e-300))
        last = (controller.layer[below] <= 1) & (graph.layers > 1)
        split = draw(
            rng, carried * (shared - 1e-3) * (carried > _LEAST_VISITS) * ~last, min(splits, most)
        )
        now = np.concatenate([node, below[split]])
        points = np.concatenate([self._visits[node], weights[split]])
        move, successor, worth = self._look_ahead(now, points)
        gain = worth - np.einsum("nw,nw->n", points, self._values[now])
        slot = np.concatenate([np.full_like(node, NONE), slot[split]])
        return Changes(np.concatenate([node, node[owner[split]]]), slot, move, successor, gain)

    def pruned(self, size: int) -> Controller:
        """The controller with its least visited nodes, beyond `size`, replaced by other ones."""
        controller, mass = self._controller, self._mass.copy()
        mass[controller.move == NONE] = mass[controller.start] = np.inf
        order = np.argsort(-mass, kind="stable")
        kept, dropped = np.split(order, [size + np.isinf(mass).sum()])
        shelves = VectorShelves(self._graph, kept, self._keys[kept], mass[kept], self._values)
        weights = self._visits[dropped] + TRACE_WEIGHT
        best = shelves.best(self._manager.dispatcher, self._keys[dropped], weights)
        renumber = np.append(np.arange(len(mass)), NONE)
        renumber[dropped] = np.where(best == NONE, dropped, best)
        return controller._replace(successor=renumber[controller.successor])

    def _branch(self, move: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each slot of the moves from `[N, W]` weights: its move's index, frame and weights."""
        moves, legs = self._graph.moves, self._graph.legs
        leg, owner = ranges(moves.first_leg[move], moves.num_legs[move])
        predicted = legs.step(leg, owner, len(move)).push(points.ravel()).reshape(len(leg), -1)
        slot, index = ranges(np.zeros_like(leg), legs.slots[leg])
        weights = legs.likelihood[leg[index], slot]
        weights *= (predicted + TRACE_WEIGHT)[index]
        self.work += 1e6 + weights.size * 25
        return owner[index], legs.frame[leg[index]], weights

    def _look_ahead(self, now: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """The best move, its successors and its worth, for weights that go to the nodes `now`."""
        graph, controller, values = self._graph, self._controller, self._values
        moves, actions, results = graph.moves, graph.num_actions, []
        shelves = VectorShelves(
            graph, np.arange(len(values)), self._keys, self._mass, values, tuning.CONTROLLER_SHELF
        )
        # A start keeps its action, and no action is tried whose tail is worse than what there is.
        own = np.arange(actions) == controller.action[now, None]
        tails = (
            graph.tails.of(graph.frames.states[controller.frame[now]], controller.layer[now, None])[
                ..., :actions
            ]
            if graph.layers > 1
            else None
        )
        upper = (
            np.einsum("nw,nwa->na", points, tails)
            if tails is not None
            else graph.weigh_tails(controller.frame[now], points, graph.tails.columns.upper_q)[:, 0]
        )
        rival = upper > np.einsum("nw,nw->n", points, values[now])[:, None]
        tried = own | (rival & (controller.frame[now, None] >= len(graph.roots)))
        for part in slices(
            len(now),
            min(self._manager.budget.piece, 2**18)
            / (actions * moves.most_edges * graph.width + 1)
            * 2,
        ):
            self._manager.budget.check()
            index, action = np.nonzero(tried[part])
            node, point = now[part][index], points[part][index]
            move = moves.find(controller.frame[node], action, point)
            owner, frame, weights = self._branch(move, point)
            keys = frame * graph.layers + graph.after(controller.layer[node])[owner]
            successor = shelves.best(self._manager.dispatcher, keys, weights)
            after = np.where(
                successor == NONE, -1e200, np.einsum("nw,nw->n", weights, values.take(successor, 0))
            )
            base = np.einsum("nw,nw->n", point, moves.lower_base[move, 0])
            worth = np.full(tried[part].shape, -np.inf)
            worth[index, action] = backup(
                base, np.bincount(owner, after, len(move))[:, None], graph.discount
            )
            best = action == worth.argmax(axis=1)[index]
            results.append((move[best], successor[best[owner]], worth.max(axis=1)))
        move, successor, worth = map(np.concatenate, zip(*results, strict=True))
        return move, successor_table(graph, move, successor), worth
