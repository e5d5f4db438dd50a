"""The paper's deterministic exploration, as a growth rule."""

import numpy as np

from jaxbounds._src.search.proof.graph import NONE
from jaxbounds._src.search.proof.upper import Sweeper
from jaxbounds._src.search.steering import flow
from jaxbounds._src.search.steering.flow import Visits
from jaxbounds._src.search.steering.manager import TreeManager
from jaxbounds._src.search.steering.rounds import Request


class PaperGrowth:
    """Walks one path a round: the action of largest upper bound, the observation of largest gap,
    and the heaviest state not yet kept.

    The printed rule scores an observation by its child's gap alone, which is 0 for a child never
    visited, and can stall. Here the score is the edge's gap, which includes the mass dropped on
    the way in. Each round then keeps a new state or backs up a stale bound, so a finite horizon
    closes in finitely many.
    """

    def __init__(self, manager: TreeManager) -> None:
        self._manager, self._graph = manager, manager.graph

    def round(self, request: Request) -> None:
        """Grows one path, and backs it up from its end."""
        manager, graph = self._manager, self._graph
        pair, tolerance = self._start(request.first_actions), request.tolerance
        manager.restock()
        path: list[tuple[Visits, np.ndarray]] = []
        while (
            len(path) < (graph.tails.top or 20 * graph.problem.steps) and not manager.budget.spent
        ):
            edges = flow.edges_below(manager, pair)
            gap, unexplained = flow.edge_gaps(manager, edges)
            closed = tolerance * graph.edges.mass[edges.rows]
            gap *= (gap > closed) & ~graph.edges.pooled[edges.rows]
            if not gap.any():
                break
            edge = edges.take(index := np.array([gap.argmax()]))
            node = manager.edges.own[edge.rows].astype(int)
            if node == NONE or unexplained[index] > closed[index] / 2:
                node = manager.grow(edge.rows, edge.layer, _keep_one_more)
            if node == NONE:
                break
            path.append((edge, node))
            pairs = node * graph.num_actions + np.arange(graph.num_actions)
            manager.open(pairs, edge.layer.repeat(len(pairs)))
            pair = edge._replace(rows=pairs[graph.upper(node, edge.layer).argmax(axis=1)])
            tolerance /= graph.discount
        for edge, node in reversed(path):
            self._back_up(node, edge.layer[0])
            manager.policies.improve(node * graph.layers + edge.layer, 0.0)
            manager.attach(edge.rows, edge.layer)
        self._back_up(graph.roots, graph.tails.top)
        manager.policies.improve_roots()

    def _back_up(self, nodes: np.ndarray, layer: int) -> None:
        graph, pairs = self._graph, self._graph.pairs_of(nodes)
        edges = graph.edges_of(pairs)[0]
        self._manager.refresh(edges, graph.after(np.full_like(edges, layer)))
        Sweeper(graph, pairs).once()

    def _start(self, first_actions: np.ndarray | None) -> Visits:
        """The root that holds most of the gap, and the action to explore there."""
        graph, policies = self._graph, self._manager.policies
        upper = graph.upper(graph.roots, graph.tails.top)
        if first_actions is None:
            first_actions = upper == upper.max(axis=1, keepdims=True)
        gap = upper - policies.vectors.worth[policies.first]
        pair = (graph.problem.start_mass[:, None] * gap * first_actions).argmax()
        return Visits(np.array([pair]), np.array([graph.tails.top]), np.ones(1))


def _keep_one_more(belief: np.ndarray, grown: np.ndarray) -> np.ndarray:
    rank = np.argsort(np.argsort(-belief, axis=1, kind="stable"), axis=1)
    return (rank <= grown[:, None]) & (belief > 1e-18)
