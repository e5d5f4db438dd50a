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
    """Grows and refreshes, in batches, wherever visits times gap is largest.

    Rounds are of two kinds. An optimistic one follows the upper bound, which is what lowers it.
    A cautious one follows the best policy known, with some optimism mixed in, and so finds the
    beliefs where that policy can be bettered. The side that has lately gained more gets more.
    """

    def __init__(self, manager: TreeManager) -> None:
        self._manager, self._graph = manager, manager.graph
        self._rng = np.random.default_rng(0)
        self._gains = np.full(2, 1e-300)  # What the lower and the upper bound have lately gained.
        self._caution_due = 0.0
        self._nodes_per_beam = [1.0, 1.0]  # For each kind of round.

    def round(self, request: Request) -> None:
        """Finds the flow, relinks along it, dives from it, and backs up."""
        manager, graph = self._manager, self._graph
        before = self._root_bounds()
        lower_share = float(np.clip(self._gains[0] / self._gains.sum(), P.lo, P.hi))
        cautious = self._caution_due >= 1
        self._caution_due += lower_share - cautious
        optimism = self._rng.random() ** P.opt if cautious else 1.0
        window = self._window = P.window * P.wr ** -self._rng.random()
        size = graph.nodes.size
        work_per_node = graph.edges.size / size * (graph.width + P.over)
        quota = max(min(P.base * 2**18 / work_per_node, 1024), P.grow * size, 4) * request.share

        policy = flow.follow_bounds(graph, slice(size), optimism, window)
        if size == len(manager.roots):
            policy += P.spare * flow.contenders(graph, manager.roots)
        if request.first_actions is not None:
            policy[manager.roots] = request.first_actions / request.first_actions.sum()
        found = flow.find_flow(graph, policy, by_policy=cautious and self._rng.random() < P.home)
        urgency = self._urgency(found)
        hot = flow.draw(self._rng, urgency, int(P.hot * quota) + len(manager.roots))
        if P.homes:
            used = graph.vectors.credit[graph.nodes.vector[:size]] * flow.node_gaps(graph, slice(size))
            urgency += used * lower_share
            hot = np.union1d(hot, flow.draw(self._rng, used, int(P.homes * lower_share * quota)))
        self._refresh(hot, urgency[hot], policy[hot], int(P.refresh * quota * graph.edges.size / size))

        beam = max(int(quota / self._nodes_per_beam[cautious]), 1)
        layers = self._dive(found, beam, P.most * quota, optimism, request.tolerance)
        if layers and len(layers[0]) > beam / 2:
            self._nodes_per_beam[cautious] = (self._nodes_per_beam[cautious] + sum(map(len, layers)) / beam) / 2

        least = P.least * (before[1] - before[0]) / graph.problem.steps
        hot = np.concatenate([hot, *layers])
        warm = np.union1d(hot, flow.draw(self._rng, urgency, int(P.warm * quota)))
        backups.lower_upper_bounds(graph, warm, graph.problem.horizon or P.sweeps, least)
        self._raise_lower_bounds(hot, layers, least, int(P.lsweeps * lower_share) + 1)
        manager.back_up_roots()
        self._gains = P.gd * self._gains + np.abs(self._root_bounds() - before) + 1e-300
        if P.log: print(int(cautious), size, int(quota), beam, len(hot), [len(l) for l in layers], graph.plans.size, np.ldexp(self._root_bounds(), graph.problem.exponent), '%.3f'%manager.budget.clock.work_seconds)

    def _root_bounds(self) -> np.ndarray:
        bounds = self._manager.bounds
        return np.max([bounds.lower, bounds.upper], axis=2) @ self._graph.problem.start_mass

    def _urgency(self, found: flow.Flow) -> np.ndarray:
        """Adds the flow to the credits, and returns `[N]` how much each node's gap matters."""
        nodes, edges, vectors = self._graph.nodes, self._graph.edges, self._graph.vectors
        credit = nodes.credit[: nodes.size]
        credit += (1 - P.decay) * (found.visits - credit)
        used = found.edge_visits * edges.mass[found.edges]
        used = np.bincount(edges.vector[found.edges], used, vectors.size)
        vectors.credit[: vectors.size] += (1 - P.decay) * (used - vectors.credit[: vectors.size])
        self._manager.shelves.restock()
        urgency = (credit + found.visits + 1e-12) * flow.node_gaps(self._graph, slice(nodes.size))
        urgency[self._manager.roots] += 1e6 * urgency.max() + 1e-300
        return urgency

    def _refresh(self, hot: np.ndarray, urgency: np.ndarray, policy: np.ndarray, count: int) -> None:
        """Relinks `count` edges of the hot nodes, mostly those of the actions taken."""
        graph = self._graph
        edges, index, share = flow.taken_edges(graph, hot, policy + P.other * flow.contenders(graph, hot))
        weight = urgency[index] * share * graph.edges.mass[edges]
        weight *= graph.groups.steps_left[graph.edges.group[edges]] != 1  # Its tails are exact.
        self._manager.relink(edges[flow.draw(self._rng, weight, count)])

    def _dive(
        self, found: flow.Flow, beam: int, most: float, optimism: float, tolerance: float
    ) -> list[np.ndarray]:
        """Gives nodes to the edges that hold most gap, then to theirs; returns them by layer."""
        graph, (_, edges, visits) = self._graph, found
        layers: list[np.ndarray] = []
        floor, narrowest = 0.0, max(int(beam * P.thin), 1)
        while len(layers) < (P.dive if optimism == 1 else P.dive_c) and sum(map(len, layers)) < most:
            gap, mass = flow.unexplained_gaps(graph, edges), graph.edges.mass[edges]
            spent = graph.edges.final[edges] & (graph.edges.grown[edges] > 0)
            score = visits * gap * ((gap > tolerance * mass) & ~spent)
            chosen = flow.draw(self._rng, score * (score >= floor), beam)
            if not chosen.size or self._manager.budget.seconds_left <= 0:
                break
            if not layers and len(chosen) == beam:
                floor = P.cut * np.median(score[chosen])
            child, new = self._manager.grow(edges[chosen], _keep_heavy_states)
            if not new.size:
                break
            layers.append(new)
            fresh = child >= new[0]
            reach = np.bincount(child[fresh] - new[0], (visits * mass)[chosen][fresh])
            graph.nodes.credit[new] = graph.vectors.credit[graph.nodes.vector[new]] = reach
            floor *= P.fall if optimism == 1 else P.fall_c
            if len(chosen) == beam:
                beam = max(int(beam * P.shrink), narrowest)
            if optimism < 1:
                backups.estimate_actions(graph, new)
            policy = flow.follow_bounds(graph, new, optimism, self._window)
            if graph.problem.horizon:
                policy += P.spare * flow.contenders(graph, new)
            edges, index, share = flow.taken_edges(graph, new, policy)
            visits = reach[index] * share
        return layers

    def _raise_lower_bounds(
        self, hot: np.ndarray, layers: list[np.ndarray], least: float, sweeps: int
    ) -> None:
        manager, graph = self._manager, self._graph
        if graph.problem.horizon is None:
            for layer in reversed(layers if P.layers else []):
                manager.improve_policies(layer, least)
            for _ in range(P.passes):
                manager.improve_policies(hot, least, sweeps)
            return
        depth = graph.nodes.depth[hot]
        for level in np.unique(depth)[::-1]:
            manager.improve_policies(hot[depth == level], least)


def _keep_heavy_states(belief: np.ndarray, grown: np.ndarray) -> np.ndarray:
    """Drops light states, fewer each time the edge is grown again.

    A link's scale is set by the worst-matched state, so one with few states links far better.
    """
    threshold = np.maximum((P.drop if belief.shape[1] > P.dropw else 1e-9) ** (P.dg ** np.minimum(grown, 9)), 1e-18)
    return belief >= threshold[:, None] * belief.max(axis=1, keepdims=True)
