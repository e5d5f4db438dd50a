"""`Graph`: what a search leaves behind, as arrays of ids that hold no number of the model's.

With the model, it is all that the proof of a certificate needs. Nothing in it is taken on trust:
any beliefs, any links that are made to fit, and any controller give valid bounds.

A *frame* is a row of `W` distinct states, padded at its end with `NONE`. A *pair* is
`node * A + action`. Values are in the model's own units.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxbounds._src.base.arrays import Array
from jaxbounds._src.kernels.custom_tails import Tails

NONE = -1
OTHERS = -1
"""The observation that stands for all those which no other edge of the pair names."""


class Nodes(NamedTuple):
    """`N` beliefs, which have no depth. The first `K` are the roots.

    Root `k` is the start belief, given that `Graph.start_observation[k]` was seen. It has no frame,
    and its row of `belief` is zero. No link leads to it.

    A node whose belief is a single state also lowers that state's upper tail, action by action.
    Every node is worth at most its belief times the tails so lowered, and a pair that is not open
    is worth just that.

    Attributes:
        frames: `[F, W]` the frames of the nodes and of their edges.
        frame: `[N]` each node's, or `NONE` for a root.
        belief: `[N, W]` over the frame. It sums to 1, but for rounding.
        opened: `[N, A]` the pairs that are backed up through their edges.
        origin: `[N]` the edge whose weights, cut down to the belief's support, made the belief; or
            `NONE`. That edge leaves an earlier node. No proof needs it.
        rank: `[N, W]` each state's place in those weights, heaviest first. No proof needs it.
    """

    frames: Array
    frame: Array
    belief: Array
    opened: Array
    origin: Array
    rank: Array


class Edges(NamedTuple):
    """`E` edges. Those of one pair lie together, and name distinct observations.

    An edge's *weights* `m` are the joint probability of its observation and of each next state in
    its frame. It is worth at most `max_a ((m - Σ scale × belief) · tail(·, a) + Σ scale × Q(a))`,
    the sums being over its links. All other mass of the pair, whether its state lies outside the
    frame or its observation is one of the `OTHERS`, is charged at `max_a tail(state, a)`.

    Attributes:
        pair: `[E]` the open pair that it leaves.
        observation: `[E]` an id, or `OTHERS` for an edge that has no links.
        frame: `[E]` a row of `Nodes.frames`.
        rank: `[E]` its place among the pair's edges, likeliest first. No proof needs it.
        nearest: `[E]` a node of that frame whose policy may suit it, or `NONE`. No proof needs it.
    """

    pair: Array
    observation: Array
    frame: Array
    rank: Array
    nearest: Array


class Links(NamedTuple):
    """`L` links, by rising edge. An edge's add up to at most its weights, but for rounding.

    Weights below 1e-80 may be the search's own invention, so links on them may not fit at all.

    Attributes:
        edge: `[L]`.
        node: `[L]` a node of the edge's frame. It may repeat within an edge.
        scale: `[L]` how much of the node's belief the edge's weights hold.
    """

    edge: Array
    node: Array
    scale: Array


class Controller(NamedTuple):
    """`C` nodes and their `B` branches: the policies that earn the lower bounds.

    A node is valued from each state of its frame. Mass that arrives outside the next node's frame,
    or whose observation has no branch, is charged the worst policy's value. A blind node has no
    branches and repeats its action to the end.

    Attributes:
        frames: `[F, W]` the controller's own. Their width need not be that of `Nodes.frames`.
        frame: `[C]` each node's, or `NONE` for one in `start`, to which no branch leads.
        action: `[C]`.
        blind: `[C]`.
        steps_left: `[C]` all 0 if the nodes serve at every step. Otherwise a node that is not blind
            serves only with so many decisions left, and its branches lead to one fewer.
        start: `[K, A]` the node that takes each first action at each root.
        visits: `[C, W]` about where each node finds itself, in float32. No proof needs it.
        source: `[B]` the node that each branch leaves, rising.
        observation: `[B]` an id, or `OTHERS`. Those of one node are distinct.
        target: `[B]` the next node.
        rank: `[B]` its place among the node's branches, likeliest first. No proof needs it.
    """

    frames: Array
    frame: Array
    action: Array
    blind: Array
    steps_left: Array
    start: Array
    visits: Array
    source: Array
    observation: Array
    target: Array
    rank: Array


class Guess(NamedTuple):
    """With no horizon, upper bounds that one more backup should not raise: a place to start from.

    Attributes:
        nodes: `[N, A]` the nodes' action values.
        states: `[S, A]` the upper tail, before single states lower it.
    """

    nodes: Array
    states: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """The beliefs, links and controller of a finished search, as fixed-shape arrays.

    With a horizon of `H`, the bounds are what `H` sweeps give, starting from zero. With none, they
    are the sweeps' fixed point.

    Attributes:
        nodes: the beliefs, which with `edges` and `links` prove the upper bounds.
        edges: the observations that each open pair keeps.
        links: the nodes that each edge's weights are made of.
        controller: earns the lower bounds.
        start: `[S]` the belief that it was grown from.
        start_observation: `[K]` what each root saw before the first action, or `[-1]`.
        guess: `None` if the search had a value for each step, and for a run that made no node.
        given_tails: the user's own, if the search ran on them. With no decision left it took 0, and
            it clipped them to the largest absolute reward times the discounted number of steps.
        horizon: the number of decisions, or `None` for no end.
        num_observations: `Z`.
        tails: the tail that ran: `informed`, `mdp`, `uniform`, `custom`, or `none` if the run ended
            before it had any. Whichever it is, the search gave the value 0 to a state that pays
            nothing and leads only to itself, and let a blind node earn its true value unless the
            tail was `uniform`.
        looks_two_steps: whether an edge with two decisions left is worth its exact optimal value,
            found by trying every action and observation, and not what its links give.
    """

    nodes: Nodes
    edges: Edges
    links: Links
    controller: Controller
    start: Array
    start_observation: Array
    guess: Guess | None
    given_tails: Tails | None
    horizon: int | None = dataclasses.field(metadata={"static": True})
    num_observations: int = dataclasses.field(metadata={"static": True})
    tails: str = dataclasses.field(metadata={"static": True})
    looks_two_steps: bool = dataclasses.field(metadata={"static": True})

    @property
    def num_nodes(self) -> int:
        """The beliefs. As in `Certificate.nodes`, the roots count as one."""
        return np.shape(self.nodes.frame)[-1] - np.shape(self.start_observation)[-1] + 1

    def __repr__(self) -> str:
        edges, links = np.shape(self.edges.pair)[-1], np.shape(self.links.edge)[-1]
        return (
            f"Graph(nodes={self.num_nodes}, edges={edges}, links={links}, horizon={self.horizon})"
        )
