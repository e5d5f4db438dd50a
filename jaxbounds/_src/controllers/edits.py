"""Three ways to change a draft: improve its nodes, remove some, and copy some."""

import numpy as np
from scipy.spatial.distance import cdist

from jaxbounds._src.controllers.drafts import Draft, Judge, Rated
from jaxbounds._src.kernels.backup import backup

_SHARES_TRIED = (1, 1 / 3, 1 / 10)


def improve(judge: Judge, rated: Rated) -> Rated:
    """Backs up each node at its own visits. Returns `rated` itself if that does no better.

    Nodes that change together can spoil each other's gains, so fewer and fewer are tried.
    """
    draft = rated.draft
    worth, after, now = _back_up(judge, rated)
    gain = worth.max(axis=1) - now
    order = np.argsort(-gain)[: np.count_nonzero(gain > 1e-7 * np.abs(now).max())]
    for count in sorted({int(np.ceil(share * len(order))) for share in _SHARES_TRIED} - {0})[::-1]:
        nodes = order[:count]
        new = Draft(*map(np.copy, draft))
        new.actions[nodes] = worth[nodes].argmax(axis=1)
        new.after[nodes] = after[nodes, new.actions[nodes]]
        if (result := judge.rate(new)).value > rated.value:
            return result
    return rated


def _back_up(judge: Judge, rated: Rated) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each action's `[K, A]` worth with its best `[K, A, Z]` links, and the present `[K]` worth."""
    draft, world = rated.draft, judge.world
    nodes, reward = np.arange(len(draft.actions)), rated.visits.sum(axis=1) @ world.reward
    after = np.repeat(draft.after[:, None], reward.shape[1], axis=1)
    best, held = np.zeros(after.shape), np.zeros(after.shape)
    for action in range(reward.shape[1]):
        for seen, offers in judge.offers(action, rated.visits, rated.later):
            link = (slice(None), action, seen)
            best[link], held[link] = offers.max(axis=1), offers[nodes, draft.after[:, seen]]
            after[link] = np.where(best[link] > held[link], offers.argmax(axis=1), after[link])
    now = backup(reward, held, world.discount)[nodes, draft.actions]
    return backup(reward, best, world.discount), after, now


def remove(judge: Judge, rated: Rated, count: int, spared: np.ndarray) -> tuple[Draft, np.ndarray]:
    """Takes out, one by one, the node whose links lose least by going to their second best.

    A removed node's own links still count, since the nodes that stand in for it will need them.

    Returns:
        The draft, and the nodes that went, in order. Of the `[K]` `spared` ones none goes early.
    """
    draft, starts = Draft(*map(np.copy, rated.draft)), len(rated.first)
    owner, seen, offers = _list_offers(judge, rated)
    links, kept = np.arange(len(offers)), np.ones(len(draft.actions), bool)
    target = np.r_[draft.start, draft.after[owner, seen]]
    held = offers[links, target]
    # A link that is turned back to its own node is taken again and again, and loses each time.
    staying = judge.traffic(draft.actions, rated.visits)[owner, seen] * judge.world.discount
    again = 1 / np.maximum(1 - staying / rated.visits.sum(axis=(1, 2))[owner], 0.01)
    back = (links[starts:], owner)
    offers[back] -= (again - 1) * np.abs(held[starts:] - offers[back])
    offers[links, target] = -np.inf
    second, order = offers.argmax(axis=1), np.zeros(count, int)
    for turn in range(count):
        loss = np.bincount(target, held - offers[links, second], len(kept))
        order[turn] = gone = np.lexsort((loss, spared, ~kept))[0]
        kept[gone], offers[:, gone] = False, -np.inf
        moved, stale = target == gone, (target == gone) | (second == gone)
        target[moved], held[moved] = second[moved], offers[moved, second[moved]]
        offers[moved, target[moved]] = -np.inf
        second[stale] = offers[stale].argmax(axis=1)
    draft.start[:], draft.after[owner, seen] = target[:starts], target[starts:]
    # Links that carry nothing yet go to the node with the likest values.
    heir, values = np.arange(len(kept)), rated.later[:, 0]
    heir[order] = np.flatnonzero(kept)[cdist(values[order], values[kept]).argmin(axis=1)]
    return draft._replace(after=heir[draft.after]).only(np.flatnonzero(kept)), order


def _list_offers(judge: Judge, rated: Rated) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `[E]` nodes and observations of links in use; their `[R + E, K]` worth, starts first."""
    parts = [(np.zeros(0, int), np.zeros(0, int), rated.first)]
    for action in np.unique(rated.draft.actions):
        nodes = np.flatnonzero(rated.draft.actions == action)
        for seen, offers in judge.offers(action, rated.visits[nodes], rated.later):
            used = offers.any(axis=1)
            worth = judge.world.discount * offers[used]
            parts.append((nodes[used], np.full(len(worth), seen), worth))
    owners, observations, worths = map(np.concatenate, zip(*parts, strict=True))
    return owners, observations, worths


def split(judge: Judge, rated: Rated, count: int, rng: np.random.Generator) -> Draft:
    """Gives some busy links their own copy of their next node, which `improve` can then fit."""
    draft = rated.draft
    traffic = judge.traffic(draft.actions, rated.visits)
    links = np.argsort(-np.sqrt(traffic) / rng.exponential(size=traffic.shape), axis=None)[:count]
    copied, after = draft.after.ravel()[links], draft.after.copy()
    after.flat[links] = len(after) + np.arange(len(links))
    nodes = np.r_[: len(after), copied]
    return Draft(draft.actions[nodes], np.vstack([after, draft.after[copied]]), draft.start)
