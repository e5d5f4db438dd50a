"""The simplified tree: which states and observations each history keeps."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds._src.base.arguments import check_count
from jaxbounds._src.base.arrays import Array, is_traced
from jaxbounds._src.models.model import NO_OBSERVATION, Model

NOTHING = -1
"""Pads a list of states or observations."""

History: TypeAlias = tuple[tuple[int | None, int], ...]
"""The (action, observation) pairs so far. An initial observation comes first, with no action."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tree:
    """The states and observations that each history keeps, as fixed-shape arrays by depth.

    Depth `d` has `N` nodes of `K` states. A node branches on `B` actions, which are all `A` or
    only its policy's, and each action on `M` observations. Branch `(b, m)` of node `n` leads to
    node `(n * B + b) * M + m` of the next depth.

    A tree holds choices and no probabilities: `evaluate` works out the weights from the model and
    belief that it is given. So any ids and masks give valid bounds. An id that the model lacks,
    such as the padding -1, keeps nothing, and neither does a repeat of an earlier id.

    Attributes:
        states: `H` arrays `[N, K]` of ids, heaviest first.
        observations: `H - 1` arrays `[N, B, M]` of ids, likeliest first.
        state_masks: `H` arrays `[N, K]`; False drops the state.
        observation_masks: `H - 1` arrays `[N, B, M]`; False drops the branch.
        actions: `H` arrays `[N]` of a given policy's actions, or `None` for the optimum.
        roots: `[N]` what each node of depth 0 saw before the first action. It is `[-1]` unless
            the model has an `initial_observation`.
    """

    states: tuple[Array, ...]
    observations: tuple[Array, ...]
    state_masks: tuple[Array, ...]
    observation_masks: tuple[Array, ...]
    actions: tuple[Array, ...] | None
    roots: Array

    @property
    def horizon(self) -> int:
        """`H`, the number of decisions."""
        return len(self.states)

    @property
    def num_nodes(self) -> int:
        """The nodes at all depths, padding included."""
        return sum(ids.shape[-2] for ids in self.states)

    def keep(self, states: Any = None, observations: Any = None) -> "Tree":
        """The same tree with all but the first few states and observations masked.

        The shapes stay, so the sizes may be traced: `vmap` over them to compare subsets.

        Args:
            states: how many each node keeps: one size, `[H]` sizes by depth, or `None` for all.
            observations: how many each action keeps: one size, `[H - 1]` sizes, or `None`.
        """
        return dataclasses.replace(
            self,
            state_masks=_narrow("states", self.state_masks, states),
            observation_masks=_narrow("observations", self.observation_masks, observations),
        )

    def histories(self) -> list[list[History | None]]:
        """By depth, the (action, observation) pairs that lead to each node; `None` for padding."""
        depths = [root_histories(self.roots)]
        for depth, seen in enumerate(self.observations):
            actions: Array = np.indices(seen.shape[:2])[1]
            if self.actions is not None and seen.shape[1] == 1:
                actions = self.actions[depth][:, None]
            depths.append(extend_histories(depths[-1], actions, seen))
        return depths

    def __repr__(self) -> str:
        states = [ids.shape[-1] for ids in self.states]
        observations = [ids.shape[-1] for ids in self.observations]
        return f"Tree(nodes={self.num_nodes}, states={states}, observations={observations})"


def root_histories(roots: Array) -> list[History | None]:
    """The histories at depth 0."""
    return [() if seen == NO_OBSERVATION else ((None, seen),) for seen in roots.tolist()]


def extend_histories(
    histories: list[History | None], actions: Array, observations: Array
) -> list[History | None]:
    """The next depth's histories, given `[N, B]` actions and `[N, B, M]` observations."""
    return [
        None if history is None or seen == NOTHING else (*history, (action, seen))
        for history, *branches in zip(
            histories, actions.tolist(), observations.tolist(), strict=True
        )
        for action, row in zip(*branches, strict=True)
        for seen in row
    ]


def by_depth(name: str, sizes: Any, depths: int) -> list[Any]:
    """One size for each depth, from one or from a list. Those that can be read are checked."""
    listed = isinstance(sizes, Sequence) and not isinstance(sizes, str)
    if not listed and not getattr(sizes, "ndim", 0):
        return [_check_size(name, sizes)] * depths
    if len(sizes) != depths:
        raise ValueError(f"{name} must be one size or {depths}, one a depth, not {len(sizes)}")
    return [_check_size(name, size) for size in sizes]


def _check_size(name: str, size: Any) -> Any:
    if size is None or is_traced(size):
        return size
    return check_count(name, np.asarray(size)[()] if isinstance(size, Array) else size)


def _narrow(name: str, masks: tuple[Array, ...], sizes: Any) -> tuple[Array, ...]:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return tuple(
            mask if size is None else mask & (np.arange(mask.shape[-1]) < size)
            for mask, size in zip(masks, by_depth(name, sizes, len(masks)), strict=True)
        )


def check_tree(model: Model, tree: object) -> Tree:
    """Returns `tree`, if its arrays fit one another and the model's actions."""
    if not isinstance(tree, Tree):
        raise ValueError(
            f"tree must come from simplify, or be a certificate's graph, not {type(tree).__name__}"
        )
    if any(jnp.ndim(ids) != 2 for ids in tree.states) or jnp.ndim(tree.roots) != 1:
        raise ValueError("evaluate takes one tree; use jax.vmap for a stack of them")
    if len(tree.observations) != tree.horizon - 1:
        raise ValueError("a tree must have one depth fewer of observations than of states")
    nodes = [len(tree.roots), *(ids.size for ids in tree.observations)]
    states = [(n, ids.shape[1]) for n, ids in zip(nodes, tree.states, strict=True)]
    branches = model.num_actions
    if tree.actions is not None:
        _check_arrays("actions", tree.actions, [(n,) for n in nodes], "iu")
        _check_actions(model, tree.actions)
        branches = 1 if all(ids.shape[1:2] == (1,) for ids in tree.observations) else branches
    edges = [(n, branches, ids.shape[-1]) for n, ids in zip(nodes, tree.observations, strict=False)]
    _check_arrays("observations", tree.observations, edges, "iu")
    _check_arrays("states", tree.states, states, "iu")
    _check_arrays("state_masks", tree.state_masks, states, "b")
    _check_arrays("observation_masks", tree.observation_masks, edges, "b")
    return tree


def _check_arrays(
    name: str, arrays: tuple[Array, ...], shapes: Sequence[tuple[int, ...]], kinds: str
) -> None:
    if (found := [array.shape for array in arrays]) != shapes:
        raise ValueError(f"for this model the tree's {name} must have shapes {shapes}, not {found}")
    if any(array.dtype.kind not in kinds for array in arrays):
        expected = "booleans" if kinds == "b" else "integers"
        raise ValueError(f"the tree's {name} must hold {expected}")


def _check_actions(model: Model, actions: tuple[Array, ...]) -> None:
    if is_traced(actions):
        return
    taken = np.concatenate(actions)
    for action in taken[(taken < 0) | (taken >= model.num_actions)][:1]:
        raise ValueError(
            f"the tree's policy takes action {action}, but the model's actions are "
            f"0 to {model.num_actions - 1}"
        )
