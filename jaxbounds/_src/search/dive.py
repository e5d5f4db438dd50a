"""Adds nodes below the edges that hold most of the gap, layer after layer."""

import numpy as np

from jaxbounds._src.search import flow, lower
from jaxbounds._src.search.flow import Flow, Outlook
from jaxbounds._src.search.graph import Graph
from jaxbounds._src.search.manager import TreeManager

_DEPTH = {False: 16, True: 48}  # The most layers with no horizon: optimistic, and cautious.
_NARROWING = 0.8  # A full beam narrows by this for the next layer, down to a quarter.
_FLOOR = 0.7  # An optimistic dive ends where scores fall below this share of its first layer's.
_EDGES_PER_NODE = 4  # Many chosen edges merge, so a layer may choose more than its share of nodes.
_AIM = 5  # With a horizon, a dive saves nodes to go this many discounted horizons deep.
_SPARE = 1e-3  # How much an action that is not taken counts, where the beam has room for it.
_LIGHT = 0.05  # A new node first drops the states lighter than this share of its heaviest.
_FEW_STATES = 8  # Up to this width only traces are dropped.


def dive(
    manager: TreeManager,
    found: Flow,
    outlook: Outlook,
    beam: int,
    most: float,
    tolerance: float,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Grows up to `beam` edges of the flow, then edges of the new nodes; returns those by layer.

    In a wide, noisy model the scores fall fast and the dive is shallow. In a nearly deterministic
    one they do not, and it goes deep, until it has made `most` nodes.
    """
    graph, (_, edges, visits) = manager.graph, found
    layers: list[np.ndarray] = []
    floor, narrowest = 0.0, max(beam // 4, 1)
    wanted_depth = min(graph.problem.horizon or 0, _AIM * graph.problem.steps)
    if graph.nodes.size == len(manager.roots):
        edges, visits = _edges_below(graph, manager.roots, graph.problem.start_mass, outlook)
    for depth in range(graph.problem.horizon or _DEPTH[outlook.cautious]):
        score = visits * _removable_gaps(graph, edges, tolerance)
        # Some nodes are kept for the layers to come.
        width = min(beam, max(int(_EDGES_PER_NODE * most / max(wanted_depth - depth, 1)), 2))
        chosen = flow.draw(rng, score * (score >= floor), width)
        if not chosen.size or most <= 0 or manager.budget.seconds_left <= 0:
            break
        if len(chosen) == beam:
            if depth == 0 and not outlook.cautious:
                floor = _FLOOR * float(np.median(score[chosen]))
            beam = max(int(beam * _NARROWING), narrowest)
        child, new = manager.grow(edges[chosen], _keep_heavy_states)
        if not new.size:
            break
        layers.append(new)
        most -= len(new)
        fresh = child >= new[0]
        carried = visits[chosen] * graph.edges.mass[edges[chosen]]
        reach = np.bincount(child[fresh] - new[0], carried[fresh])
        graph.nodes.credit[new] = graph.vectors.credit[graph.nodes.vector[new]] = reach
        edges, visits = _edges_below(graph, new, reach, outlook)
    return layers


def _removable_gaps(graph: Graph, edges: np.ndarray, tolerance: float) -> np.ndarray:
    gap = flow.unexplained_gaps(graph, edges)
    spent = graph.edges.final[edges] & (graph.edges.grown[edges] > 0)
    return gap * ((gap > tolerance * graph.edges.mass[edges]) & ~spent)


def _edges_below(
    graph: Graph, nodes: np.ndarray, reach: np.ndarray, outlook: Outlook
) -> tuple[np.ndarray, np.ndarray]:
    """The edges that the flow takes from nodes that it reaches, and their visits."""
    if outlook.cautious:
        lower.estimate_actions(graph, nodes)
    policy = flow.follow_bounds(graph, nodes, outlook)
    if graph.problem.horizon:
        policy += _SPARE * flow.contenders(graph, nodes)
    edges, index, share = flow.taken_edges(graph, nodes, policy)
    return edges, reach[index] * share


def _keep_heavy_states(belief: np.ndarray, grown: np.ndarray) -> np.ndarray:
    """Drops light states, far fewer each time the edge is grown again.

    A link's scale is set by the worst-matched state, so a node with few states links far better.
    """
    light = _LIGHT if belief.shape[1] > _FEW_STATES else 1e-9
    threshold = np.maximum(light ** (4.0 ** np.minimum(grown, 2)), 1e-18)
    return belief >= threshold[:, None] * belief.max(axis=1, keepdims=True)
