"""Growth rules: what one round of the search adds to the graph, and what it backs up."""

from typing import NamedTuple

import numpy as np

from jaxbounds._src.search import backups, flow
from jaxbounds._src.search.graph import IMPOSSIBLE, NONE
from jaxbounds._src.search.manager import TreeManager
from jaxbounds._src.search.storage import runs
from jaxbounds._src.base.tune import P


class Request(NamedTuple):
    """What a round should aim at.

    Attributes:
        first_actions: `[A]` the actions to explore at the root, or `None` to follow the bounds.
        tolerance: an edge whose gap is below this times its mass is closed.
        share: how much of a full round there is time for, up to 1.
    """

    first_actions: np.ndarray | None
    tolerance: float
    share: float


class GapGrowth:
    """Grows and refreshes, in batches, wherever visits times gap is largest."""

    def __init__(self, manager: TreeManager) -> None:
        self.manager, self.graph = manager, manager.graph
        self.rng = np.random.default_rng(0)
        self.rounds = 0

    def round(self, request: Request) -> None:
        first_actions, tolerance, most = request
        graph, manager, rng = self.graph, self.manager, self.rng
        self.rounds += 1
        size = graph.nodes.size
        cautious = self.rounds % P.cautious == 0
        policy = self._policy(slice(size), cautious)
        if first_actions is not None:
            policy[manager.roots] = first_actions / first_actions.sum()
        found = flow.find_flow(graph, graph.problem.start_mass, policy, cautious)
        self._credit(found)
        gaps = flow.node_gaps(graph, slice(size))
        root_gap = graph.problem.start_mass @ gaps[manager.roots]
        cost = graph.edges.size / size * graph.width
        beam = int(max(min(P.base * 2**16 / cost, 256), P.grow * size, 2))
        beam = max(int(beam * min(most, 1)), 1)

        urgency = (graph.nodes.credit[:size] * (1 - P.decay) + found.visits + 1e-12) * gaps
        urgency[manager.roots] = np.inf
        hot = flow.draw(rng, urgency, int(P.hot * beam) + len(manager.roots))
        edges, index, share = flow.taken_edges(graph, hot, (policy[hot] + P.other) * (graph.nodes.move[hot] != NONE))
        weight = np.minimum(urgency[hot], root_gap)[index] * share * graph.edges.mass[edges]
        edges = edges[flow.draw(rng, weight, int(P.refresh * beam * graph.edges.size / size))]
        manager.relink(edges)

        layers = self._dive(found.edges, found.edge_visits, beam, cautious, tolerance)
        least = P.least * root_gap / graph.problem.steps
        nodes = np.unique(np.concatenate([hot, *layers]))
        warm = np.union1d(nodes, flow.draw(rng, urgency, int(P.warm * beam)))
        backups.lower_upper_bounds(graph, warm, graph.problem.horizon or P.sweeps, least)
        if graph.problem.horizon is None:
            for layer in reversed(layers if P.layers else []):
                manager.improve_policies(layer, least)
            for _ in range(P.passes):
                manager.improve_policies(nodes, least, P.lsweeps)
        else:
            depth = graph.nodes.depth[nodes]
            for level in np.unique(depth)[::-1]:
                manager.improve_policies(nodes[depth == level], least)
        manager.back_up_roots()
        if P.log:
            print(
                self.rounds,
                cautious,
                size,
                beam,
                len(hot),
                len(edges),
                [len(l) for l in layers],
                graph.plans.size,
                np.ldexp(
                    [manager.bounds.lower.max(), manager.bounds.upper.max()], graph.problem.exponent
                ),
            )

    def _policy(self, nodes: np.ndarray | slice, cautious: bool) -> np.ndarray:
        if cautious:
            return flow.cautious_actions(self.graph, nodes, self.rng)
        return flow.optimistic_actions(self.graph, nodes)

    def _credit(self, found: flow.Flow) -> None:
        graph = self.graph
        size, count = graph.nodes.size, graph.vectors.size
        graph.nodes.credit[:size] *= P.decay
        graph.nodes.credit[:size] += found.visits
        graph.vectors.credit[:count] *= P.decay
        used = found.edge_visits * graph.edges.mass[found.edges]
        graph.vectors.credit[:count] += np.bincount(graph.edges.vector[found.edges], used, count)
        self.manager.shelves.turn += 1

    def _dive(
        self, edges: np.ndarray, visits: np.ndarray, beam: int, cautious: bool, tolerance: float
    ) -> list[np.ndarray]:
        graph = self.graph
        layers: list[np.ndarray] = []
        floor, least_beam = 0.0, max(int(beam * P.thin), 1)
        for _ in range(
            max(
                P.dive,
                64 if graph.nodes.size == len(self.manager.roots) and graph.width <= 8 else 0,
            )
        ):
            if self.manager.budget.seconds_left <= 0:
                break
            gap, mass = flow.unexplained_gaps(graph, edges), graph.edges.mass[edges]
            open_ = (gap > tolerance * mass) & ~(
                graph.pooled(edges) & (graph.edges.grown[edges] > 0)
            )
            score = visits * gap * open_
            chosen = flow.draw(self.rng, score * (score >= floor), beam)
            if not chosen.size:
                break
            if not layers and len(chosen) == beam:
                floor = P.cut * np.median(score[chosen])
            child, new = self.manager.grow(edges[chosen], _keep_all_but_traces)
            if not new.size:
                break
            fresh = child >= new[0]
            reach = np.bincount(child[fresh] - new[0], (visits * mass)[chosen][fresh])
            graph.nodes.credit[new] = graph.vectors.credit[graph.nodes.vector[new]] = reach / (
                1 - P.decay
            )
            layers.append(new)
            floor *= P.fall_c if cautious else P.fall
            beam = max(int(beam * P.shrink), least_beam)
            if cautious:
                self.manager.improve_policies(new, np.inf)
            edges, index, share = flow.taken_edges(graph, new, self._policy(new, cautious))
            visits = reach[index] * share
        return layers


def _keep_all_but_traces(belief: np.ndarray, grown: np.ndarray) -> np.ndarray:
    threshold = np.maximum(P.drop ** (grown + 1.0), 1e-18)
    return belief >= threshold[:, None] * belief.max(axis=1, keepdims=True)
