"""Multiplies the model out along a graph's edges and a controller's branches, a piece at a time.

It makes matrices of probabilities, and bounds nothing. Each states how often its entries were
rounded.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxbounds._src.base.arrays import ranges
from jaxbounds._src.verification.arithmetic import Weights, add_up, up
from jaxbounds._src.verification.lists import MISSING, Lists, distinct, find, pieces
from jaxbounds._src.verification.world import OTHERS, World


class Edges(NamedTuple):
    """`P` pairs of a belief and an action, with an edge for each observation that they keep."""

    pairs: np.ndarray  # [P] `belief * A + action`.
    keys: np.ndarray  # [E] `place among the pairs * Z + observation`.
    owners: Weights  # [P, E] 1 where the edge leaves the pair.
    weights: Weights  # [E, S] the joint probability of the observation and each next state.


class Proposal(NamedTuple):
    """The `L` links that a graph proposes for some edges, and the room that those have."""

    edge: np.ndarray  # [L]
    node: np.ndarray  # [L]
    scale: np.ndarray  # [L]
    room_keys: np.ndarray  # `edge * S + state`.
    room: np.ndarray  # At most the weight there.


class Branches(NamedTuple):
    """`R` slots of a controller, whose actions have `X` arrivals."""

    slots: np.ndarray  # [R]
    reward: np.ndarray  # [R]
    move: Weights  # [R, X]
    see: Weights  # [X, all slots] the observations, each into the slot that follows it.
    doubt: Weights | None  # How far `see` may be off, where it holds a difference.
    rules: set[int]  # Those whose slots it reads.


def beliefs_of(world: World, nodes: Any) -> Lists:
    """Each node's states and their probabilities. The first nodes are the starts."""
    node, place = np.nonzero(nodes.belief)
    state = nodes.frames[nodes.frame[node], place]
    own = node, state, world.normalised(node, nodes.belief[node, place])
    return Lists(
        len(nodes.frame), *map(np.append, own, (world.starts.owner, *world.starts.columns))
    )


def state_edges(world: World) -> list[Edges]:
    """An edge for every listed observation, after every single state and action."""
    states = np.arange(world.num_states)
    singles = Lists(len(states), states, states, world.zeros(len(states)) + 1)
    work = world.transitions.counts * world.observations.longest
    return [_edges(world, singles, pairs, None)[0] for pairs in pieces(np.arange(len(work)), work)]


def node_edges(world: World, graph: Any, beliefs: Lists) -> Iterator[tuple[Edges, Proposal]]:
    """The edges that the graph names for its open pairs, but for those that have no weight."""
    edges, links, opened = graph.edges, graph.links, graph.nodes.opened
    own = np.flatnonzero(edges.observation != OTHERS)
    named = Lists(opened.size, edges.pair[own], edges.observation[own], own)
    held = Lists(len(edges.pair), links.edge, links.node, world.numbers(links.scale))
    every = np.flatnonzero(opened.ravel() & (named.counts > 0))
    work = world.work(beliefs.counts[every // world.num_actions], named.counts[every])
    work += np.bincount(edges.pair[links.edge], beliefs.counts[links.node], opened.size)[every]
    for pairs in pieces(every, work):
        owner, observation, stored = named.of(pairs)
        part, *room = _edges(world, beliefs, pairs, (owner, observation))
        edge = find(part.keys, owner * world.num_observations + observation)
        link, node, scale = held.of(stored[edge != MISSING])
        yield part, Proposal(edge[edge != MISSING][link], node, scale, *room)


def _edges(
    world: World, beliefs: Lists, pairs: np.ndarray, named: tuple[np.ndarray, ...] | None
) -> tuple[Edges, np.ndarray, np.ndarray]:
    """The edges of the pairs, or only those `named` by place and observation; and their room."""
    node, action = np.divmod(pairs, world.num_actions)
    owner, state, weight = beliefs.of(node)
    entry, probability, arrival, owner, state = world.arrivals(owner, state, action)
    mass = add_up(arrival, weight[entry] * probability, len(state))
    roundings = beliefs.longest + world.roundings + np.bincount(arrival).max(initial=0)
    arrival, observation, likelihood = world.sightings(owner, state, action, named)
    keys = owner[arrival] * world.num_observations + observation
    if named:
        kept = find(named[0] * world.num_observations + named[1], keys) != MISSING
        keys, arrival, likelihood = keys[kept], arrival[kept], likelihood[kept]
    (keys, edge), state, weight = distinct(keys), state[arrival], mass[arrival] * likelihood
    every, ones = np.arange(len(keys)), world.zeros(len(keys)) + 1
    owners = Weights(len(pairs), keys // world.num_observations, every, ones, 0)
    edges = Edges(pairs, keys, owners, Weights(len(keys), edge, state, weight, roundings))
    return edges, edge * world.num_states + state, -up(-weight, roundings)


class Slots:
    """Where each value of a controller lies in one vector.

    First come the `size` slots of a node and a state of its frame. Then come `S` slots for each
    *rule*: rule `a` repeats that action, and rule `A` is the worst policy, whose value is given to
    mass that has no next node or arrives outside that node's frame.

    Attributes:
        starts: `[K A]` further nodes, each of which takes one first action from one start, and then
            follows the branches of the controller's node for that.
        at_starts: `[K A, size]` their start beliefs.
    """

    def __init__(self, world: World, controller: Any) -> None:
        self._world, count, frames = world, len(controller.action), controller.frames
        start, first_action = np.divmod(np.arange(controller.start.size), world.num_actions)
        self.starts = count + np.arange(len(start))
        self._original = np.append(np.arange(count), controller.start)
        # One last node and one last frame have no states, and are what MISSING then addresses.
        self._action = np.concatenate([controller.action, first_action, [0]])
        self._blind = np.append(controller.blind, np.zeros(len(start) + 1, bool))
        frame, place = np.nonzero(frames >= 0)
        state = np.append(frames[frame, place], world.starts.columns[0])
        frame = np.append(frame, len(frames) + world.starts.owner)
        self._frames = Lists(len(frames) + world.num_starts + 1, frame, state)
        frame = np.where(controller.blind, MISSING, controller.frame)
        self._frame = np.concatenate([frame, len(frames) + start, [MISSING]])
        self._frame %= len(self._frames.counts)
        self._sizes = self._frames.counts[self._frame]
        self._first, self.size = self._sizes.cumsum() - self._sizes, int(self._sizes.sum())
        blind = np.flatnonzero(controller.blind)
        own = controller.source, controller.observation, controller.target
        self._branches = Lists(count, *map(np.append, own, (blind, 0 * blind + OTHERS, blind)))
        row, _, weight = world.starts.of(start)
        column = self.size - len(row) + np.arange(len(row))
        self.at_starts = Weights(len(start), row, column, weight, world.starts.longest)

    def after(self, nodes: np.ndarray) -> np.ndarray:
        """The nodes that the given ones can lead to."""
        return np.unique(self._branches.of(self._original[nodes])[2])

    def branches(self, nodes: np.ndarray | None = None) -> list[Branches]:
        """Those of the given nodes, or of all in order."""
        nodes = np.flatnonzero(self._sizes) if nodes is None else nodes[self._sizes[nodes] > 0]
        work = self._world.work(self._sizes[nodes], self._branches.counts[self._original[nodes]])
        return list(map(self._piece, pieces(nodes, work)))

    def _piece(self, nodes: np.ndarray) -> Branches:
        world, action, frames = self._world, self._action[nodes], self._frames
        owner, state = frames.of(self._frame[nodes])
        reward = world.reward[state, action[owner]]
        entry, probability, arrival, owner, state = world.arrivals(owner, state, action)
        move = Weights(len(reward), entry, arrival, probability, world.roundings)

        source, named, target = branches = self._branches.of(self._original[nodes])
        arrival, seen, likelihood = world.sightings(owner, state, action, branches, with_rest=True)
        width = world.num_observations + 1
        keys, others = source * width + named - OTHERS, owner[arrival] * width
        node = find(keys, others + seen - OTHERS, target)
        node = np.where(node == MISSING, find(keys, others, target), node)

        size, frame, after = world.num_states, self._frame[node], state[arrival]
        place = find(frames.owner * size + frames.columns[0], frame * size + after)
        rule = np.where(self._blind[node], self._action[node], world.num_actions)
        own = self._first[node] + place - frames.first[frame]
        slot = np.where(place == MISSING, self.size + rule * size + after, own)
        see, doubt = Weights(len(state), arrival, slot, likelihood, world.roundings), None
        if (rest := seen == OTHERS).any():  # 1 less a sum, with a rounding for each branch.
            error = world.numbers(np.full(rest.sum(), (self._branches.longest + 2) * 2.0**-52))
            doubt = Weights(len(state), arrival[rest], slot[rest], error, 0)
        slots = ranges(self._first[nodes], self._sizes[nodes])[0]
        return Branches(slots, reward, move, see, doubt, set(np.unique(rule[place == MISSING])))
