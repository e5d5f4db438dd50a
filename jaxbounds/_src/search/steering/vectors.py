"""The values of policies over whole frames, which the field calls alpha vectors."""

import numpy as np

from jaxbounds._src.base.arrays import pad
from jaxbounds._src.kernels.graph_backups import back_up_vectors
from jaxbounds._src.search.proof.controller import Controller, blind_values, branching, compressed
from jaxbounds._src.search.proof.graph import NONE, Graph
from jaxbounds._src.search.storage import Table


class _Blind(Table):
    row: np.ndarray  # [L, A] for each frame.


class Vectors(Table):
    """Each row is what some policy earns from each state of one frame, in one layer.

    A node's row is overwritten by any backup that is worth more at the node. It recalls that
    backup's move and successors. But those are overwritten too, so the controller that the rows
    spell out earns something else, and counts only once it is valued afresh.

    Attributes:
        values: `[V, W]`.
        home: `[V]` the node that it was made for, or `NONE` if it repeats its action for ever.
        worth: `[V]` under the home's belief.
        credit: `[V]` how much of the flow has followed it lately.
    """

    frame: np.ndarray
    layer: np.ndarray
    action: np.ndarray
    move: np.ndarray
    successor: np.ndarray
    values: np.ndarray
    home: np.ndarray
    worth: np.ndarray
    credit: np.ndarray

    def __init__(self, graph: Graph) -> None:
        super().__init__(
            **dict.fromkeys(("frame", "layer", "action", "move", "home"), (int,)),
            **dict.fromkeys(("worth", "credit"), (float,)),
            successor=(np.int32, 0),
            values=(float, graph.width),
        )
        self._graph, self._blind = graph, _Blind(row=(np.int32, graph.layers, graph.num_actions))

    def blind(self, frame: np.ndarray, layer: np.ndarray, action: np.ndarray) -> np.ndarray:
        """The rows that repeat each action."""
        self._blind.append(self._graph.frames.size - self._blind.size, row=NONE)
        table = self._blind.row
        if (missing := table[frame, layer, action] == NONE).any():
            keys = np.ravel_multi_index(
                (frame[missing], layer[missing], action[missing]), table.shape
            )
            new = np.unravel_index(np.unique(keys), table.shape)
            table[new] = self._add(*new, home=NONE, values=blind_values(self._graph, *new))
        return table[frame, layer, action]

    def add(self, frame: np.ndarray, layer: np.ndarray, home: np.ndarray) -> np.ndarray:
        """Rows that await their first backup."""
        return self._add(frame, layer, 0 * layer, home=home, worth=-np.inf)

    def _add(
        self, frame: np.ndarray, layer: np.ndarray, action: np.ndarray, **others: object
    ) -> np.ndarray:
        blind = {"move": NONE, "successor": NONE}
        return self.append(len(frame), frame=frame, layer=layer, action=action, **blind, **others)

    def back_up(
        self, rows: np.ndarray, action: np.ndarray, successor: np.ndarray, sweeps: int, least: float
    ) -> None:
        """Backs up distinct rows under open actions of their homes, and keeps what is better.

        Args:
            rows: `[N]`.
            action: `[N]`.
            successor: the row that follows each edge of those pairs.
            sweeps: how many backups to make.
            least: they end early once no row gains this much.
        """
        graph, home = self._graph, self.home[rows]
        move, belief = graph.nodes.move[home, action], graph.nodes.belief[home]
        nodes = branching(graph.moves, move, self.layer[rows], successor, self.size)
        nodes = compressed(nodes) if sweeps > 4 else nodes
        changed = np.zeros(len(rows), bool)
        for _ in range(sweeps):
            values = back_up_vectors(graph.discount, nodes, self.values[: self.size])
            worth = np.einsum("nw,nw->n", values, belief)
            gain = worth - self.worth[rows]
            better = gain > 0
            self.values[rows[better]], self.worth[rows[better]] = values[better], worth[better]
            changed |= better
            if gain.max() <= least:
                break
        self._recall(rows[changed], move[changed], successor_table(graph, move, successor)[changed])

    def _recall(self, rows: np.ndarray, move: np.ndarray, successor: np.ndarray) -> None:
        moves = self._graph.moves
        if self.successor.shape[1] < moves.most_edges:
            old = pad(self.successor[: self.size], moves.most_edges, NONE, axis=1)
            self.reshape(successor=(moves.most_edges,))
            self.successor[: self.size] = old
        self.move[rows], self.action[rows] = move, moves.action[move]
        self.successor[rows] = pad(successor, moves.most_edges, NONE, axis=1)

    def controller(self, start: np.ndarray) -> Controller:
        """What all the rows spell out, from `[K, A]` first ones."""
        columns = (self.frame, self.layer, self.action, self.move, self.successor)
        return Controller(*(column[: self.size] for column in columns), start=start)  # type: ignore[misc]

    def overwrite(self, rows: np.ndarray, controller: Controller, values: np.ndarray) -> None:
        """Puts a controller's nodes, with their `[C, W]` values, into `[C]` rows."""
        acting = controller.move != NONE
        successor = np.append(rows, NONE)[controller.successor[acting]]
        rows, belief = rows[acting], self._graph.nodes.belief[self.home[rows[acting]]]
        self.values[rows], self.worth[rows] = (
            values[acting],
            np.einsum("nw,nw->n", values[acting], belief),
        )
        self._recall(rows, controller.move[acting], successor)


def successor_table(graph: Graph, move: np.ndarray, successor: np.ndarray) -> np.ndarray:
    """`[N, B]` the successors of `[N]` moves, which are given one move after another."""
    moves = graph.moves
    table = np.full((len(move), moves.most_edges), NONE, np.int32)
    table[np.arange(moves.most_edges) < moves.num_edges[move, None]] = successor
    return table
