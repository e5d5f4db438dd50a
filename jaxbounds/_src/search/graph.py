"""The simplified tree, with equal and like beliefs shared: a record of growing arrays.

A node's belief never changes. A larger state set is a new node, so every bound ever proven
about a node stays true, and an edge that is left alone stays valid.
"""

from collections.abc import Callable

import numpy as np

from jaxbounds._src.base.arrays import ranges
from jaxbounds._src.kernels import frames as kernels
from jaxbounds._src.search.moves import Moves
from jaxbounds._src.search.plans import Plans
from jaxbounds._src.search.storage import Table, join_chunks, rows_per_chunk, runs, start_chunks
from jaxbounds._src.search.tail_store import ENDLESS

NONE = -1
IMPOSSIBLE = 1e-80
"""An edge with less mass has only `TRACE_WEIGHT`."""


class Groups(Table):
    """A frame and a number of steps left. Only within a group can bounds be shared."""

    frame: np.ndarray
    steps_left: np.ndarray
    blind: np.ndarray  # [A] the vector of repeating each action, or NONE until it is needed.


class Nodes(Table):
    """Normalised beliefs. A *pair* is `node * A + action`; the `[A]` columns are about pairs."""

    group: np.ndarray
    depth: np.ndarray
    belief: np.ndarray  # [W]
    vector: np.ndarray  # The best policy known here.
    credit: np.ndarray  # How much the root has lately depended on this node.
    tail: np.ndarray  # [A] the upper tail.
    upper: np.ndarray  # [A] the upper bound.
    estimate: np.ndarray  # [A] the latest `Graph.pair_estimate`.
    move: np.ndarray  # [A] NONE if the action was never expanded.
    upper_base: np.ndarray  # [A]
    lower_base: np.ndarray  # [A]
    first_edge: np.ndarray  # [A]
    num_edges: np.ndarray  # [A]


class Edges(Table):
    """A pair and an observation. Its weights are not stored; `Graph.weights` makes them."""

    pair: np.ndarray
    leg: np.ndarray
    slot: np.ndarray
    group: np.ndarray
    mass: np.ndarray
    tail: np.ndarray  # [A] the upper tail of the weights, for each next action.
    node: np.ndarray  # Above, `scale` times this node's belief goes through it ...
    scale: np.ndarray
    vector: np.ndarray  # ... and below, this policy takes over.
    offset: np.ndarray  # That policy's value here, less `mass` times its value at home.
    final: np.ndarray  # Whether `tail` is all there is above: it is exact, or pools observations.
    grown: np.ndarray  # How often the edge has been given a node.


class Vectors(Table):
    """The values of policies over a frame (alpha vectors). A better one replaces a node's own."""

    values: np.ndarray  # [W]
    plan: np.ndarray
    group: np.ndarray
    home: np.ndarray  # The node that owns it, or NONE for a blind policy.
    value: np.ndarray  # At its home's belief.
    credit: np.ndarray
    version: np.ndarray  # How often it has been improved.


class Graph:
    """The tables, and the few things that every part of the search reads from them."""

    def __init__(self, moves: Moves, plans: Plans, check_time: Callable[[], None]) -> None:
        self.moves, self.plans, self.check_time = moves, plans, check_time
        self.problem, self.tails, self.legs = moves.problem, moves.tails, moves.legs
        self.width = width = moves.frames.width
        self.num_actions = actions = self.problem.num_actions
        self.discount = np.float64(self.problem.discount)
        whole, real = (np.int32,), (float,)
        self.groups = Groups(frame=whole, steps_left=(int,), blind=(np.int32, actions))
        self.nodes = Nodes(
            **dict.fromkeys(("group", "depth", "vector"), whole),
            **dict.fromkeys(("tail", "upper", "estimate"), (float, actions)),
            **dict.fromkeys(("upper_base", "lower_base"), (float, actions)),
            **dict.fromkeys(("move", "first_edge", "num_edges"), (int, actions)),
            belief=(float, width),
            credit=real,
        )
        self.edges = Edges(
            **dict.fromkeys(("leg", "slot", "group", "node", "vector", "grown"), whole),
            **dict.fromkeys(("mass", "scale", "offset"), real),
            pair=(int,),
            final=(bool,),
            tail=(float, actions),
        )
        self.vectors = Vectors(
            **dict.fromkeys(("plan", "group", "home", "version"), whole),
            **dict.fromkeys(("value", "credit"), real),
            values=(float, width),
        )
        self._group_ids: dict[tuple[int, int], int] = {}
        self._recent = np.zeros(0, int), np.zeros((0, width))
        self._group_tails: dict[int, np.ndarray] = {}

    @property
    def nbytes(self) -> int:
        """The memory of all that grows."""
        tables = (self.groups, self.nodes, self.edges, self.vectors, self.moves, self.plans)
        cached = len(self._group_tails) * self.width * (2 * self.num_actions + 2) * 8
        return sum(table.nbytes for table in tables) + cached

    @property
    def terms(self) -> int:
        """For the margin: a backup sums over states twice, and over edges."""
        most_legs = int(self.moves.num_legs[: self.moves.size].max())
        return 2 * self.width + most_legs * self.legs.likelihood.shape[1]

    def find_groups(self, frame: np.ndarray, steps_left: np.ndarray) -> np.ndarray:
        """The group of each frame and number of steps."""
        ids = self._group_ids
        keys = zip(frame.tolist(), steps_left.tolist(), strict=True)
        group = np.array([ids.setdefault(key, len(ids)) for key in keys], int)
        if new := len(ids) - self.groups.size:
            self.groups.append(new, blind=NONE)
            self.groups.frame[group], self.groups.steps_left[group] = frame, steps_left
        return group

    def group_tails(self, group: int) -> np.ndarray:
        """`[W, 2 A + 2]` the tails over a group's frame."""
        if (tails := self._group_tails.get(group)) is None:
            states = self.moves.frames.states[self.groups.frame[group]]
            tails = self.tails.at(int(self.groups.steps_left[group]), states)
            if len(self._group_tails) * tails.size > (2**23 if self.moves.frames.shared else 2**20):
                self._group_tails.clear()
            self._group_tails[group] = tails
        return tails

    def blind_vectors(self, group: np.ndarray, action: np.ndarray) -> np.ndarray:
        """The vector of repeating each action in each group."""
        blind = self.groups.blind
        missing = blind[group, action] == NONE
        for g, a in sorted(
            set(zip(group[missing].tolist(), action[missing].tolist(), strict=True))
        ):
            values = self.group_tails(g)[:, self.tails.columns.blind_q][:, a]
            blind[g, a] = self.vectors.append(1, values=values, plan=a, group=g, home=NONE)[0]
        return blind[group, action]

    def expand(self, pairs: np.ndarray) -> np.ndarray:
        """Gives each pair an edge for each observation kept, and returns them, not yet linked."""
        nodes, moves = self.nodes, self.moves
        node, action = np.divmod(pairs, self.num_actions)
        belief, group = nodes.belief[node], nodes.group[node]
        steps_after = np.maximum(self.groups.steps_left[group] - 1, ENDLESS)
        move = moves.find(self.groups.frame[group], action, belief, steps_after)
        leg, leg_pair = ranges(moves.first_leg[move], moves.num_legs[move])
        slot, edge_leg = ranges(np.zeros_like(leg), self.legs.slots[leg])
        counts = np.bincount(leg_pair[edge_leg], minlength=len(pairs))
        nodes.move[node, action] = move
        nodes.upper_base[node, action] = np.einsum("nw,nw->n", belief, moves.upper_base[move])
        nodes.lower_base[node, action] = np.einsum("nw,nw->n", belief, moves.lower_base[move])
        nodes.first_edge[node, action] = self.edges.size + np.cumsum(counts) - counts
        nodes.num_edges[node, action] = counts
        return self.edges.append(
            len(slot),
            pair=pairs[leg_pair[edge_leg]],
            leg=leg[edge_leg],
            slot=slot,
            group=self.find_groups(self.legs.frame[leg], steps_after[leg_pair])[edge_leg],
            vector=NONE,
        )

    def pairs_of(self, nodes: np.ndarray) -> np.ndarray:
        """The expanded pairs of the given nodes."""
        index, action = np.nonzero(self.nodes.move[nodes] != NONE)
        return nodes[index].astype(int) * self.num_actions + action

    def edges_of(self, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The edges of the given pairs, and each one's index among those pairs."""
        return ranges(self.nodes.first_edge.ravel()[pairs], self.nodes.num_edges.ravel()[pairs])

    def observations(self, edges: np.ndarray) -> np.ndarray:
        """Each edge's observation, or `POOLED`."""
        return self.legs.observation[self.edges.leg[edges], self.edges.slot[edges]]

    def weights(self, edges: np.ndarray) -> np.ndarray:
        """`[N, W]` the joint probability of each edge's observation and each next state."""
        # A dive asks next for some of the edges that it has just expanded.
        recent, weights = self._recent
        if len(edges) <= len(recent) and len(edges) and edges.min() >= (oldest := recent.min()):
            row = np.full(self.edges.size - oldest, NONE)
            row[recent - oldest] = np.arange(len(recent))
            if (row := row[edges - oldest]).min() != NONE:
                return weights[row]
        self._recent = edges, self._propagate(edges)
        return self._recent[1]

    def _propagate(self, edges: np.ndarray) -> np.ndarray:
        leg, node = self.edges.leg[edges], self.edges.pair[edges] // self.num_actions
        first, run = runs(node * self.legs.size + leg)
        size = rows_per_chunk(self.legs.source.shape[1], 2**15)
        step = self.legs.step(leg[first])
        rows = self.nodes.belief[node[first]], step
        predicted = join_chunks(
            start_chunks(kernels.propagate_chunk, size, (), *rows, on_host=kernels.propagate)
        )
        weights = self.legs.likelihood[leg, self.edges.slot[edges]]
        weights *= predicted[run]
        return weights

    def gain(self, nodes: np.ndarray) -> np.ndarray:
        """`[N, A]` how far the upper bounds lie below their tails."""
        return self.nodes.tail.take(nodes, 0) - self.nodes.upper.take(nodes, 0)

    def node_lower(self, nodes: np.ndarray | slice) -> np.ndarray:
        """The lower bound at each node."""
        return self.vectors.value[self.nodes.vector[nodes]]

    def edge_upper(self, edges: np.ndarray) -> np.ndarray:
        """`[N, A]` the upper bound on each edge, for each next action."""
        gain = self.gain(self.edges.node[edges])
        return self.edges.tail.take(edges, 0) - self.edges.scale[edges, None] * gain

    def edge_estimate(self, edges: np.ndarray) -> np.ndarray:
        """A guess at each edge's lower bound that follows its policy's gains. It only steers."""
        home_value = self.vectors.value[self.edges.vector[edges]]
        return self.edges.offset[edges] + self.edges.mass[edges] * home_value

    def pair_estimate(self, pairs: np.ndarray) -> np.ndarray:
        """The same guess for each pair."""
        edges, owner = self.edges_of(pairs)
        later = np.bincount(owner, self.edge_estimate(edges), len(pairs))
        return self.nodes.lower_base.ravel()[pairs] + self.discount * later
