"""Lays a frozen graph out in blocks, so that a sweep is a few batched matrix products.

A *row* is the edges of one pair that reach one frame. A *block* is `R` rows that leave one frame by
one action, reach one frame and name the same `M` observations, and so read the same numbers of the
model. Every table of nodes or frames ends with an empty one, which the padding -1 then addresses.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxbounds._src.base.arrays import Array, pad
from jaxbounds._src.search.storage import rank_within, runs

if TYPE_CHECKING:
    from jaxbounds._src.search.frozen import Graph

UNUSED = -2
"""The observation of a slot that pads a block. -1 still stands for all others."""
LEAST_SCALE = 1e-100
_BLOCK_OVERHEAD = 16
"""A block's own look-ups cost about as much as this many rows."""
_CHUNK = 2**17
"""Links are fitted this many weights at a time."""


class Sheet(NamedTuple):
    """`N` nodes, of which the first `K` are the roots, and their edges in `B` blocks.

    Attributes:
        frame: `[N]`.
        belief: `[N, W]`.
        state_rank: `[N, W]`.
        depth: `[N]` the steps from a root at which the node was first met.
        opened: `[N, A]`.
        action: `[N]` the node's own, or -1 if it is free to choose.
        leg: `[B, 3]` the frame that each block leaves, its action, and the frame that it reaches.
        observation: `[B, M]`.
        node: `[B, R]` the one that each row leaves.
        edge_rank: `[B, R, M]`.
        child: `[B, R, M]` a node of the frame reached, whose policy the edge may follow; or -1.
    """

    frame: Array
    belief: Array
    state_rank: Array
    depth: Array
    opened: Array
    action: Array
    leg: Array
    observation: Array
    node: Array
    edge_rank: Array
    child: Array


class Packing(NamedTuple):
    """The links, in `[P, L]` chunks that each hold whole edges.

    Attributes:
        edge: its place among the `B R M` of the sheet.
        group: its number within the chunk.
        node: -1 for padding.
        scale: as the search left it.
    """

    edge: Array
    group: Array
    node: Array
    scale: Array


class Layout(NamedTuple):
    """All that evaluating a graph reads.

    Attributes:
        frames: `[F, W]` of the beliefs.
        beliefs: their sheet.
        packing: their links.
        origin: `[N]` the place of the edge that made each, or -1.
        single: `[N]` the state that each is sure of, or -1.
        policy_frames: `[F', W']` of the controller.
        policy: its sheets, stacked: one for each step, last first, or a single one for all steps.
    """

    frames: Array
    beliefs: Sheet
    packing: Packing
    origin: Array
    single: Array
    policy_frames: Array
    policy: Sheet


class _Nodes(NamedTuple):
    """The fields of a `Sheet` that are about nodes, for all layers one after another."""

    frame: np.ndarray
    belief: np.ndarray
    state_rank: np.ndarray
    depth: np.ndarray
    opened: np.ndarray
    action: np.ndarray


class _Edges(NamedTuple):
    node: np.ndarray
    action: np.ndarray
    observation: np.ndarray
    frame: np.ndarray
    rank: np.ndarray
    child: np.ndarray


def lay_out(graph: "Graph") -> Layout:
    """The layout of a graph that is not traced. Whatever could make a bound wrong is left out."""
    nodes, edges, links = map(_on_host, (graph.nodes, graph.edges, graph.links))
    size, roots = len(nodes.frame), len(graph.start_observation)
    frame = np.where(np.arange(size) < roots, -1, nodes.frame)
    frames = _check_frames(nodes.frames, len(graph.start))
    belief = np.where((frames[frame] >= 0) & (nodes.belief > 0), np.minimum(nodes.belief, 1), 0)
    sure = np.count_nonzero(belief, axis=1) == 1
    single = np.where(sure, frames[frame, belief.argmax(axis=1)], -1)
    source, action = np.divmod(edges.pair, nodes.opened.shape[1])
    depth = _depths(np.append(source, -1)[nodes.origin], roots)
    nearest = np.where(np.append(frame, -1)[edges.nearest] == edges.frame, edges.nearest, -1)
    sheets, place = _stack_sheets(
        _Nodes(frame, belief, nodes.rank, depth, nodes.opened, np.full(size, -1, np.int32)),
        _Edges(source, action, edges.observation, edges.frame, edges.rank, nearest),
        np.zeros(size, int),
    )
    # An edge's nearest node gets whatever room the links leave it.
    near = np.flatnonzero(nearest >= 0)
    near = near[~np.isin(near * size + nearest[near], links.edge.astype(int) * size + links.node)]
    edge, node = np.append(links.edge, near), np.append(links.node, nearest[near])
    scale = np.fmin(np.fmax(pad(links.scale, len(edge)), LEAST_SCALE), 1)
    fits = (frame[node] == edges.frame[edge]) & (edges.observation[edge] >= 0) & (place[edge] >= 0)
    return Layout(
        frames,
        Sheet(*(field[0] for field in sheets)),
        _pack(place[edge[fits]], node[fits], scale[fits], frames.shape[1]),
        pad(np.append(place, -1)[nodes.origin], size + 1, -1).astype(np.int32),
        pad(single, size + 1, -1),
        *_lay_out_controller(graph),
    )


def _on_host(part: Any) -> Any:
    return type(part)(*map(np.asarray, part))


def _check_frames(frames: Array, num_states: int) -> np.ndarray:
    ordered = np.sort(frames, axis=1)
    if ((np.diff(ordered) == 0) & (ordered[:, 1:] >= 0)).any() or ordered.max() >= num_states:
        raise ValueError("a frame of the graph repeats a state, or holds one that does not exist")
    return pad(np.asarray(frames), len(frames) + 1, -1)


def _depths(parent: np.ndarray, roots: int) -> np.ndarray:
    """`[N]` the lengths of the chains of parents. A node with none lies just below the roots."""
    ids = np.arange(len(parent))
    depth = (ids >= roots).astype(np.int32)
    above = np.where((parent >= 0) & (parent < ids), parent, 0)
    while above.any():  # Each pass doubles the steps that `above` spans.
        depth, above = depth + depth[above], above[above]
    return depth


def _lay_out_controller(graph: "Graph") -> tuple[np.ndarray, Sheet]:
    """Each layer gets the roots, followed by its own nodes. Only the top one's roots have edges.

    One layer for all steps is as valid, and serves a controller with fewer nodes than steps.
    """
    policy = _on_host(graph.controller)
    frames = _check_frames(policy.frames, len(graph.start))
    (roots, actions), top = policy.start.shape, int(policy.steps_left.max())
    layered = top == graph.horizon and top <= len(policy.action)
    layers, level = (top, policy.steps_left - 1) if layered else (1, 0 * policy.steps_left)
    inner = np.flatnonzero((policy.frame >= 0) & (level >= 0))
    layer = np.append(np.arange(layers).repeat(roots), level[inner])
    renumber = np.full(len(level), -1)
    renumber[inner] = layers * roots + np.arange(len(inner))

    first = policy.start.ravel()
    sound = (policy.action[first] == np.arange(first.size) % actions) & (policy.frame[first] < 0)
    renumber[first[sound]] = (layers - 1) * roots + np.flatnonzero(sound) // actions
    acting = np.flatnonzero((renumber >= 0) & ~policy.blind)
    opened = np.zeros((len(layer), actions), bool)
    opened[renumber[acting], policy.action[acting]] = True

    def below_roots(values: np.ndarray, fill: int) -> np.ndarray:
        above = np.full((layers * roots, *values.shape[1:]), fill, values.dtype)
        return np.concatenate([above, values[inner]])

    visits = np.where(frames[policy.frame] >= 0, np.fmin(np.fmax(policy.visits, 0), 1), 0)
    order = np.argsort(-visits, axis=1, kind="stable")
    depth = layers - 1 - level if layered else _distances(policy)
    nodes = _Nodes(
        below_roots(policy.frame, -1),
        below_roots(visits, 0),
        below_roots(np.argsort(order, axis=1).astype(np.int32), 0),
        below_roots(depth.astype(np.int32), 0),
        opened,
        below_roots(policy.action, -1),
    )
    used = (renumber[policy.source] >= 0) & (policy.frame[policy.target] >= 0)
    source, target = policy.source[used], policy.target[used]
    follows = (renumber[target] >= 0) & (level[target] == layer[renumber[source]] - layered)
    edges = _Edges(
        renumber[source],
        policy.action[source],
        policy.observation[used],
        policy.frame[target],
        policy.rank[used],
        np.where(follows, renumber[target], -1),
    )
    return frames, _stack_sheets(nodes, edges, layer)[0]


def _distances(policy: Any) -> np.ndarray:
    """`[C]` the fewest steps from a start to each node of a controller."""
    depth, reached = np.zeros(len(policy.action), int), np.zeros(len(policy.action), bool)
    frontier = policy.start.ravel()
    while frontier.size:
        reached[frontier] = True
        depth += ~reached
        frontier = policy.target[reached[policy.source] & ~reached[policy.target]]
    return depth


def _stack_sheets(nodes: _Nodes, edges: _Edges, layer: np.ndarray) -> tuple[Sheet, np.ndarray]:
    """A sheet for each of the nodes' `[N]` layers, and the `[E]` edges' places there, or -1."""
    layers, local = int(layer.max()) + 1, rank_within(layer, -np.arange(len(layer)))
    ids, row, slot = _find_rows(edges, nodes.opened.shape[1])
    head = ids[slot == 0]
    source = edges.node[head]
    observation = np.full((len(head), slot.max(initial=0) + 1), UNUSED, np.int32)
    observation[row, slot] = edges.observation[ids]
    leg = np.column_stack([nodes.frame[source], edges.action[head], edges.frame[head]])
    block, position, rows = _find_blocks(layer[source], np.column_stack([leg, observation]))

    def table(shape: tuple[int, ...], where: Any, values: np.ndarray, fill: int) -> np.ndarray:
        dtype = np.int32 if values.dtype.kind == "i" else values.dtype
        result = np.full((layers, *shape, *values.shape[1:]), fill, dtype)
        result[where] = values
        return result

    blocks, slots = block.max(initial=0) + 1, observation.shape[1]
    of_row = (layer[source], block, position)
    of_edge = (*(index[row] for index in of_row), slot)
    fills = zip(nodes._asdict().items(), (-1, 0, 0, 0, 0, -1), strict=True)
    sheets = Sheet(
        **{name: table((local.max() + 2,), (layer, local), x, fill) for (name, x), fill in fills},
        leg=table((blocks,), of_row[:2], leg, -1),
        observation=table((blocks,), of_row[:2], observation, UNUSED),
        node=table((blocks, rows), of_row, local[source], -1),
        edge_rank=table((blocks, rows, slots), of_edge, edges.rank[ids], 0),
        child=table((blocks, rows, slots), of_edge, np.append(local, -1)[edges.child[ids]], -1),
    )
    place = np.full(len(edges.node), -1)
    place[ids] = np.ravel_multi_index(of_edge[1:], (blocks, rows, slots))
    return sheets, place


def _find_rows(edges: _Edges, num_actions: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges by row, with the row and the slot of each. Those of a pair share no observation."""
    pair = edges.node.astype(int) * num_actions + edges.action
    ids = np.lexsort((edges.observation, pair))
    repeats = np.append(False, (np.diff(pair[ids]) == 0) & (np.diff(edges.observation[ids]) == 0))
    ids = ids[~repeats[: len(ids)] & (edges.frame[ids] >= 0)]
    # "All others" would take in the observations that lead to another frame.
    first, run = runs(pair[ids])
    mixed = np.bincount(run, edges.frame[ids] != edges.frame[ids[first]][run]) > 0
    ids = ids[(edges.observation[ids] >= 0) | ~mixed[run]]
    key = pair[ids] * (edges.frame.max(initial=0) + 1) + edges.frame[ids]
    order = np.argsort(key, kind="stable")
    first, row = runs(key[order])
    return ids[order], row, np.arange(len(ids)) - first[row]


def _find_blocks(layer: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """For rows with `[P, C]` keys: each one's block in its layer, its place there, and `R`."""
    keys = np.ascontiguousarray(np.column_stack([layer, keys]), np.int32)
    whole = keys.view(np.dtype((np.void, keys.shape[1] * keys.itemsize))).ravel()
    _, first, kind, counts = np.unique(whole, True, True, True)

    def cost(rows: int) -> float:
        blocks = np.bincount(layer[first], -(-counts // rows)).max(initial=0)
        return float(blocks * (rows + _BLOCK_OVERHEAD))

    most = int(counts.max(initial=1))
    rows = min({-(-most // round(1.3**n)) for n in range(50)}, key=cost)
    part, position = np.divmod(rank_within(kind, -np.arange(len(kind))), rows)
    _, first, block = np.unique(kind * most + part, return_index=True, return_inverse=True)
    return rank_within(layer[first], -first)[block], position, rows


def _pack(edge: np.ndarray, node: np.ndarray, scale: np.ndarray, width: int) -> Packing:
    order = np.argsort(edge, kind="stable")
    first, group = runs(edge[order])
    count = -(-len(edge) * width // _CHUNK)
    begin, chunk = runs(first[group] * count // max(len(edge), 1))
    place = np.arange(len(edge)) - begin[chunk]

    def table(values: np.ndarray, fill: float, dtype: type) -> np.ndarray:
        result = np.full((max(len(begin), 1), place.max(initial=0) + 1), fill, dtype)
        result[chunk, place] = values
        return result

    return Packing(
        table(edge[order], 0, np.int32),
        table(group - group[begin][chunk], 0, np.int32),
        table(node[order], -1, np.int32),
        table(scale[order], 0, float),
    )
