"""The tree manager: it owns the graph, and adds to it whatever a growth rule asks for."""

from collections.abc import Callable

import numpy as np

from jaxbounds._src.search import linking, lower, upper
from jaxbounds._src.search.budget import Budget
from jaxbounds._src.search.graph import NONE, Graph
from jaxbounds._src.search.last_steps import LastSteps
from jaxbounds._src.search.roots import RootBounds
from jaxbounds._src.search.shelves import Shelves
from jaxbounds._src.search.storage import runs
from jaxbounds._src.search.tail_store import ENDLESS

SHARING = ("none", "merge", "policies", "all")
"""Each setting adds to the one before: equal beliefs, policies below, scaled links above."""

KeepRule = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From `[N, W]` normalised weights and `[N]` times grown before, the `[N, W]` states to keep."""


class TreeManager:
    """Starts from the roots, which are nodes `0 .. K - 1` and expand every action.

    With `folds`, the last two steps may go without nodes.
    """

    def __init__(self, graph: Graph, sharing: str, budget: Budget, folds: bool) -> None:
        self.graph, self.shelves, self.budget = graph, Shelves(graph), budget
        level = SHARING.index(sharing)
        self._merges, self._shares_policies, self._links = level >= 1, level >= 2, level >= 3
        self._last_steps = LastSteps(graph, enabled=self._links and folds)
        self._known: dict[tuple[int, int], int] = {}
        self._hash = np.random.default_rng(0).integers(2**62, size=graph.width) * 2 + 1

        self.bounds = RootBounds.from_tails(graph.problem, graph.tails)
        frame = np.arange(len(self.bounds.lower))
        group = graph.find_groups(frame, np.full_like(frame, graph.problem.horizon or ENDLESS))
        certain, blind = np.arange(graph.width) == 0, self.bounds.lower
        self.roots = self._add_nodes(
            group, 0, certain, self.bounds.upper, blind.max(axis=1), 0.0, blind.argmax(axis=1)
        )

    def room(self) -> tuple[int, str]:
        """How many more nodes may be made, and which limit says so."""
        graph = self.graph
        grown = (
            graph.nbytes + self.shelves.nbytes + self._last_steps.nbytes + 200 * len(self._known)
        )
        fixed = graph.problem.nbytes + graph.tails.nbytes
        return self.budget.room(fixed + grown, grown / graph.nodes.size)

    def expand_roots(self) -> None:
        """Gives the roots their edges."""
        self._expand(self.roots, np.ones((len(self.roots), self.graph.num_actions), bool))
        self.back_up_roots()

    def grow(self, edges: np.ndarray, keep: KeepRule) -> tuple[np.ndarray, np.ndarray]:
        """Gives each edge a node of its own, as far as the budget allows.

        Returns each edge's node, `NONE` where there was no room, and the new nodes.
        """
        graph, table = self.graph, self.graph.edges
        weights = graph.weights(edges)
        belief = weights / weights.sum(axis=1, keepdims=True)
        # A node under a final edge serves only the lower bound, and gains nothing by being sparse.
        belief *= keep(belief, np.where(table.final[edges], graph.width, table.grown[edges]))
        belief /= belief.sum(axis=1, keepdims=True)
        child, first = self._identify(table.group[edges], belief, self.room()[0])
        self.budget.nodes += len(first)
        new = self._add_children(edges[first], belief[first])
        placed = child != NONE
        if placed.any():
            node = child[placed]
            table.grown[edges[placed]] += 1
            vector = graph.nodes.vector[node]
            linking.propose(graph, edges[placed], weights[placed], node, vector, insist=True)
        # Beliefs never change, so an action that cannot be best here never will be.
        self._expand(new, graph.nodes.upper[new] > graph.node_lower(new)[:, None])
        if self._links:
            self.shelves.enter_nodes(new)
        return child, new

    def relink(self, edges: np.ndarray) -> None:
        """Lets edges take up the nodes and policies that were found since they last looked."""
        linking.relink(self.graph, self.shelves, self._last_steps, edges)

    def improve_policies(self, nodes: np.ndarray, least: float, sweeps: int = 1) -> int:
        """Backs up the lower bound at nodes that stand to gain `least`; returns how many did."""
        improved = lower.improve_policies(
            self.graph, nodes[nodes >= len(self.roots)], least, sweeps
        )
        if self._shares_policies:
            self.shelves.enter_vectors(improved[self.graph.vectors.version[improved] == 1])
        return len(improved)

    def back_up_roots(self) -> None:
        """Brings `bounds` up to date. Each action's lower bound is the value of a recorded plan."""
        graph, (earned, _, plan) = self.graph, self.bounds
        pairs = graph.pairs_of(self.roots)
        own = graph.nodes.vector[pairs // graph.num_actions]
        _, value, new = lower.back_up_policies(graph, pairs, own, earned.ravel(), sweeps=1)
        plan = np.where(new == NONE, plan.ravel(), new).reshape(plan.shape)
        self.bounds = RootBounds(value.reshape(plan.shape), graph.nodes.upper[self.roots], plan)
        graph.nodes.estimate[self.roots] = self.bounds.lower
        graph.vectors.value[graph.nodes.vector[self.roots]] = self.bounds.lower.max(axis=1)

    def _identify(
        self, group: np.ndarray, belief: np.ndarray, room: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """A node id for each belief, and the rows whose nodes must be made.

        The hash of the leading 32 bits only proposes a merge: the link's scale makes it exact.
        """
        size = self.graph.nodes.size
        hashes = ((belief.view(np.int64) + 2**19) >> 20) @ self._hash
        child = np.full(len(group), NONE)
        first: list[int] = []
        for row, key in enumerate(zip(group.tolist(), hashes.tolist(), strict=True)):
            if key in self._known:
                child[row] = self._known[key]
            elif len(first) < room:
                child[row] = size + len(first)
                first.append(row)
                if self._merges:
                    self._known[key] = size + len(first) - 1
        return child, np.array(first, int)

    def _add_children(self, edges: np.ndarray, belief: np.ndarray) -> np.ndarray:
        graph = self.graph
        group, vector = graph.edges.group[edges], graph.edges.vector[edges]
        tail = np.empty((len(edges), graph.num_actions))
        order = np.argsort(group, kind="stable")
        for rows in np.split(order, runs(group[order])[0])[1:]:
            tail[rows] = belief[rows] @ graph.group_tails(group[rows[0]])[:, : graph.num_actions]
        values = graph.vectors.values[vector]
        value = np.einsum("nw,nw->n", values, belief)
        depth = graph.nodes.depth[graph.edges.pair[edges] // graph.num_actions] + 1
        return self._add_nodes(
            group, depth, belief, tail, value, values, graph.vectors.plan[vector]
        )

    def _add_nodes(
        self,
        group: np.ndarray,
        depth: np.ndarray | int,
        belief: np.ndarray,
        tail: np.ndarray,
        value: np.ndarray,
        values: np.ndarray | float,
        plan: np.ndarray,
    ) -> np.ndarray:
        """Adds nodes, each with a vector of its own that starts as the given plan's."""
        nodes, count = self.graph.nodes, len(group)
        home = nodes.size + np.arange(count)
        vector = self.graph.vectors.append(
            count, values=values, value=value, plan=plan, group=group, home=home
        )
        return nodes.append(
            count,
            group=group,
            depth=depth,
            belief=belief,
            vector=vector,
            tail=tail,
            upper=tail,
            estimate=value[:, None],
            move=NONE,
        )

    def _expand(self, nodes: np.ndarray, wanted: np.ndarray) -> None:
        index, action = np.nonzero(wanted)
        if index.size:
            self.relink(self.graph.expand(nodes[index] * self.graph.num_actions + action))
            upper.back_up(self.graph, nodes, sweeps=1)
