"""The paper's deterministic exploration, as a growth rule."""

import numpy as np

from jaxbounds._src.search import flow, upper
from jaxbounds._src.search.graph import NONE
from jaxbounds._src.search.manager import TreeManager
from jaxbounds._src.search.rounds import Request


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
        node, edges = self._start(request.first_actions)
        manager.shelves.restock()
        path: list[np.ndarray] = []
        tolerance = request.tolerance
        while len(path) < min(graph.problem.horizon or np.inf, 20 * graph.problem.steps):
            graph.check_time()
            path.append(node)
            gap = graph.edge_upper(edges).max(axis=1) - graph.edge_estimate(edges)
            gap *= (gap > tolerance * graph.edges.mass[edges]) & ~graph.edges.final[edges]
            if not gap.any():
                break
            edge = edges[[gap.argmax()]]
            node = graph.edges.node[edge].astype(int)
            if flow.unexplained_gaps(graph, edge) > tolerance * graph.edges.mass[edge] / 2:
                node, _ = manager.grow(edge, _keep_one_more)
            if node == NONE or not graph.edges.scale[edge]:
                break
            edges = graph.edges_of(node * graph.num_actions + graph.nodes.upper[node].argmax())[0]
            tolerance /= graph.discount
        for node in reversed(path):
            manager.relink(graph.edges_of(graph.pairs_of(node))[0])
            upper.back_up(graph, node, sweeps=1)
            manager.improve_policies(node, 0.0)
        manager.back_up_roots()

    def _start(self, first_actions: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The root that holds most of the gap, and the edges of the action to explore there."""
        graph, bounds = self._graph, self._manager.bounds
        if first_actions is None:
            first_actions = bounds.upper == bounds.upper.max(axis=1, keepdims=True)
        gap = graph.problem.start_mass[:, None] * (bounds.upper - bounds.lower) * first_actions
        pair = np.array([gap.argmax()])
        return pair // graph.num_actions, graph.edges_of(pair)[0]


def _keep_one_more(belief: np.ndarray, grown: np.ndarray) -> np.ndarray:
    rank = np.argsort(np.argsort(-belief, axis=1, kind="stable"), axis=1)
    return (rank <= grown[:, None]) & (belief > 1e-18)
