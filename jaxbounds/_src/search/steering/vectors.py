"""The values of policies over whole frames, which the field calls alpha vectors."""

import numpy as np

from jaxbounds._src.base.arrays import pad
from jaxbounds._src.kernels.graph_backups import back_up_vectors
from jaxbounds._src.search.proof.controller import Controller, blind_values, branching, compressed
from jaxbounds._src.search.proof.graph import NONE, Graph
from jaxbounds._src.search.storage import Table, reachable


class _Plans(Table):
    """A move, or `NONE` to repeat an action, and a plan to follow each slot. It never changes."""

    row: np.ndarray
    action: np.ndarray
    move: np.ndarray
    successor: np.ndarray  # [B]


class _Blind(Table):
    row: np.ndarray  # [L, A] for each frame.


class Vectors(Table):
    """Each row is what its *plan* earns from each state of one frame, in one layer.

    A node's row is overwritten, with a new plan, by any backup that is worth more at the node.

    Attributes:
        values: `[V, W]`.
        home: `[V]` the node that it was made for, or `NONE` if it repeats its action for ever.
        worth: `[V]` under the home's belief.
        credit: `[V]` how much of the flow has followed it lately.
    """

    frame: np.ndarray
    layer: np.ndarray
    plan: np.ndarray
    values: np.ndarray
    home: np.ndarray
    worth: np.ndarray
    credit: np.ndarray

    def __init__(self, graph: Graph) -> None:
        super().__init__(
            **dict.fromkeys(("frame", "layer", "home"), (int,)),
            **dict.fromkeys(("worth", "credit"), (float,)),
            plan=(np.int32,),
            values=(float, graph.width),
        )
        self._graph, self._blind = graph, _Blind(row=(np.int32, graph.layers, graph.num_actions))
        ids = dict.fromkeys(("row", "action", "move"), (np.int32,))
        self.plans = _Plans(**ids, successor=(np.int32, 0))

    @property
    def nbytes(self) -> int:
        return super().nbytes + self.plans.nbytes + self._blind.nbytes

    def add(self, frame: np.ndarray, layer: np.ndarray, home: np.ndarray) -> np.ndarray:
        """Rows that await their first plan."""
        return self.append(len(frame), frame=frame, layer=layer, home=home, worth=-np.inf)

    def blind(self, frame: np.ndarray, layer: np.ndarray, action: np.ndarray) -> np.ndarray:
        """The rows that repeat each action."""
        self._blind.append(self._graph.frames.size - self._blind.size, row=NONE)
        table = self._blind.row
        if (missing := table[frame, layer, action] == NONE).any():
            keys = np.ravel_multi_index((frame, layer, action), table.shape)[missing]
            new = np.unravel_index(np.unique(keys), table.shape)
            table[new] = rows = self.add(new[0], new[1], np.full_like(new[0], NONE))
            self.values[rows], self.worth[rows] = blind_values(self._graph, *new), 0
            plans = {"row": rows, "action": new[2], "move": NONE, "successor": NONE}
            self.plan[rows] = self.plans.append(len(rows), **plans)
        return table[frame, layer, action]

    def back_up(
        self, rows: np.ndarray, action: np.ndarray, successor: np.ndarray, sweeps: int, least: float
    ) -> None:
        """Backs up distinct rows under open actions of their homes, and keeps what is better.

        Args:
            rows: `[N]`.
            action: `[N]`.
            successor: the row that follows each edge of those pairs.
            sweeps: how many backups to make.
            least: a row must gain this much to be kept, but for the first of them.
        """
        graph, home = self._graph, self.home[rows]
        move, belief = graph.nodes.move[home, action], graph.nodes.belief[home]
        nodes = branching(graph.moves, move, self.layer[rows], successor, self.size)
        nodes = compressed(nodes) if sweeps > 4 else nodes
        table = successor_table(graph, move, successor)
        for sweep in range(sweeps):
            values = back_up_vectors(graph.discount, nodes, self.values[: self.size])
            worth = np.einsum("nw,nw->n", values, belief)
            if not (better := np.flatnonzero(worth > self.worth[rows] + least * bool(sweep))).size:
                break
            self.values[rows[better]], self.worth[rows[better]] = values[better], worth[better]
            self.plan[rows[better]] = self._record(rows[better], move[better], table[better])

    def overwrite(self, rows: np.ndarray, controller: Controller, values: np.ndarray) -> None:
        """Puts a controller's nodes, with their `[C, W]` values, into `[C]` rows."""
        acting = controller.move != NONE
        successor = np.append(rows, NONE)[controller.successor[acting]]
        rows, values = rows[acting], values[acting]
        self.values[rows] = values
        self.worth[rows] = np.einsum("nw,nw->n", values, self._graph.nodes.belief[self.home[rows]])
        self.plan[rows] = self.plans.size + np.arange(len(rows))  # They lead to one another.
        self._record(rows, controller.move[acting], successor)

    def _record(self, rows: np.ndarray, move: np.ndarray, successor: np.ndarray) -> np.ndarray:
        """Plans that go on with the present plans of the `[N, B]` rows `successor`."""
        moves, plans = self._graph.moves, self.plans
        if plans.successor.shape[1] < moves.most_edges:
            old = pad(plans.successor[: plans.size], moves.most_edges, NONE, axis=1)
            plans.reshape(successor=(moves.most_edges,))
            plans.successor[: plans.size] = old
        after = np.where(successor == NONE, NONE, self.plan[successor])
        after = pad(after, moves.most_edges, NONE, axis=1)
        return plans.append(
            len(rows), row=rows, action=moves.action[move], move=move, successor=after
        )

    def plans_below(self, start: np.ndarray, most: float) -> np.ndarray | None:
        """The plans that earn the values of some rows, unless they are more than `most`."""
        plans = reachable(self.plans.successor[: self.plans.size], self.plan[start], most)
        return plans if len(plans) < most else None

    def spell_out(
        self, start: np.ndarray, exact: np.ndarray | None = None
    ) -> tuple[Controller, np.ndarray]:
        """The controller of `[..., K, A]` first rows, and the row that each of its nodes is from.

        A plan that is not among the `exact` ones gives way to its row's present plan. That closes
        loops, and may earn more or less. With none, the nodes are in the order of their rows.
        """
        plans = self.plans
        if exact is None:
            kept, node = self.plan[: self.size], np.append(plans.row[: plans.size], NONE)
        else:
            kept, node = exact, np.full(plans.size + 1, NONE)
            node[exact] = np.arange(len(exact))
        rows = plans.row[kept]
        columns = (self.frame[rows], self.layer[rows], plans.action[kept], plans.move[kept])
        whole = Controller(*columns, node[plans.successor[kept]], node[self.plan[start]])
        controller, reached = whole.reached()
        return controller, rows[reached]


def successor_table(graph: Graph, move: np.ndarray, successor: np.ndarray) -> np.ndarray:
    """`[N, B]` the successors of `[N]` moves, which are given one move after another."""
    moves = graph.moves
    table = np.full((len(move), moves.most_edges), NONE, np.int32)
    table[np.arange(moves.most_edges) < moves.num_edges[move, None]] = successor
    return table
