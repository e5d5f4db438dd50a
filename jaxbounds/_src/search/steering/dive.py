"""Adds nodes below the edges that hold most of the gap, step after step."""

from typing import NamedTuple

import numpy as np

from jaxbounds._src.kernels.backup import decide
from jaxbounds._src.search.proof.graph import NONE
from jaxbounds._src.search.steering import flow, tuning
from jaxbounds._src.search.steering.flow import Outlook, Visits
from jaxbounds._src.search.steering.manager import TreeManager


class Step(NamedTuple):
    """The edges that one step of a dive grew, and the sites of their nodes."""

    edges: Visits
    sites: np.ndarray


def dive(
    manager: TreeManager,
    edges: Visits,
    outlook: Outlook,
    beam: int,
    most: float,
    tolerance: float,
    rng: np.random.Generator,
) -> list[Step]:
    """Grows up to `beam` of the edges, then edges of their nodes, and so on.

    In a wide, noisy model the scores fall fast and the dive is shallow. In a nearly deterministic
    one they do not, and it goes deep, until it has made `most` nodes.
    """
    graph, budget = manager.graph, manager.budget
    steps: list[Step] = []
    floor, narrowest, last = 0.0, max(beam // 4, 1), budget.nodes + most
    wanted_depth = min(graph.tails.top, tuning.AIM * graph.problem.steps)
    seen = np.zeros(0, int)
    deepest = tuning.DEPTH[outlook.cautious] * min(max(graph.problem.steps / 20, 1), 8)
    for depth in range(graph.tails.top or int(deepest)):
        score = edges.visits * _removable_gaps(manager, edges, outlook, tolerance)
        # Some nodes are kept for the steps to come.
        share = tuning.EDGES_PER_NODE * (last - budget.nodes) / max(wanted_depth - depth, 1)
        chosen = flow.draw(rng, score * (score >= floor), min(beam, max(share, 2)))
        if depth == 0:
            thread = tuning.THREAD * score.max(initial=0)
        if budget.nodes >= last:  # A single path goes on, for as long as it holds much of the gap.
            chosen = flow.draw(rng, score * (score >= thread * graph.discount**depth), 2)
        if not chosen.size or budget.spent:
            break
        if len(chosen) == beam:
            if depth == 0 and not outlook.cautious:
                floor = tuning.FLOOR * float(np.median(score[chosen]))
            beam = max(int(beam * tuning.NARROWING), narrowest)
        edges = edges.take(chosen)
        size = graph.nodes.size
        child = manager.grow(edges.rows, edges.layer, _keep_heavy_states)
        edges, child = edges.take(child != NONE), child[child != NONE]
        if not child.size:
            break
        sites, first, index = np.unique(child * graph.layers + edges.layer, True, True)
        steps.append(Step(edges, sites))
        reach = np.bincount(index, edges.visits * graph.edges.mass[edges.rows])
        credit = manager.nodes.credit.ravel()
        credit[sites] = np.maximum(credit[sites], reach)
        _open_contenders(manager, sites, edges.take(first), outlook)
        fresh = ~np.isin(sites, seen)
        seen = np.append(seen, sites[fresh])
        if outlook.cautious:
            manager.policies.estimate(sites)
        policy = flow.follow_bounds(manager, sites[fresh], outlook)
        pairs = flow.taken_pairs(manager, sites[fresh], policy)
        manager.open(pairs.rows, pairs.layer)
        if graph.layers > 1:
            site = np.divmod(sites[fresh], graph.layers)
            policy += tuning.SPARE * (
                graph.upper(*site) > manager.policies.nodes.lower[site][:, None]
            )
        pairs = flow.taken_pairs(manager, sites[fresh], reach[fresh, None] * policy)
        edges = flow.edges_below(manager, pairs)
        old = np.flatnonzero(graph.edges.pair[edges.rows] < size * graph.num_actions)
        manager.refresh(edges.rows[old], edges.layer[old])
    return steps


def _open_contenders(
    manager: TreeManager, sites: np.ndarray, parent: Visits, outlook: Outlook
) -> None:
    """Opens the actions that must come down before a node can better the edge that it is for."""
    graph, site = manager.graph, np.divmod(sites, manager.graph.layers)
    upper, lower = graph.upper(*site), manager.policies.nodes.lower[site]
    before = decide(graph.edge_upper(parent.rows, parent.layer, graph.links_of(parent.rows)))
    before = np.minimum(before / graph.edges.mass[parent.rows], decide(upper))
    bar = lower + tuning.OPEN * (not outlook.cautious) * np.maximum(before - lower, 0)
    wanted = upper > bar[:, None]
    follows = manager.policies.edges.follows[parent.rows, parent.layer]
    action = np.where(
        follows < 0, -1 - follows, manager.policies.vectors.action[np.maximum(follows, 0)]
    )
    wanted[np.arange(len(sites)), action] = True
    pairs = flow.taken_pairs(manager, sites, wanted)
    manager.open(pairs.rows, pairs.layer)


def _removable_gaps(
    manager: TreeManager, edges: Visits, outlook: Outlook, tolerance: float
) -> np.ndarray:
    table, gap = manager.graph.edges, flow.edge_gaps(manager, edges, outlook.cautious)[1]
    # Where links cannot help, one node serves the lower bound.
    final = table.pooled[edges.rows] | (edges.layer < manager.graph.exact_layers)
    spent = (
        final
        & (manager.edges.grown[edges.rows] > 0)
        & (table.pooled[edges.rows] | manager.edges.exact[edges.rows])
    )
    return gap * ((gap > tolerance * table.mass[edges.rows]) & ~spent)


def _keep_heavy_states(belief: np.ndarray, grown: np.ndarray) -> np.ndarray:
    """Drops light states, far fewer each time the edge is grown again.

    A link's scale is set by the worst-matched state, so a node with few states links far better.
    """
    light = tuning.LIGHT if belief.shape[1] > 8 else 1e-9
    threshold = np.maximum(light ** (4.0 ** np.minimum(grown, 2)), 1e-18)
    return belief >= threshold[:, None] * belief.max(axis=1, keepdims=True)
