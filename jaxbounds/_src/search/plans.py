"""The record of every policy whose value a lower bound has used."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxbounds._src.base.arrays import ranges
from jaxbounds._src.search.moves import POOLED
from jaxbounds._src.search.storage import Table


class _Branches(Table):
    observation: np.ndarray
    plan: np.ndarray


class Plans(Table):
    """A plan is an action and an earlier plan for each observation. It never changes, so it earns
    the value that was computed for it. Plan `a < A` repeats action `a` for ever."""

    action: np.ndarray
    num_branches: np.ndarray

    def __init__(self, num_actions: int) -> None:
        super().__init__(action=(np.int32,), num_branches=(np.int32,))
        self._branches = _Branches(observation=(np.int32,), plan=(np.int32,))
        blind = np.arange(num_actions)
        self.add(blind, np.ones_like(blind), np.full_like(blind, POOLED), blind)

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._branches.nbytes

    def add(
        self, action: np.ndarray, counts: np.ndarray, observation: np.ndarray, plan: np.ndarray
    ) -> np.ndarray:
        """Adds `[N]` plans with `counts` branches each, and returns their ids."""
        self._branches.append(len(plan), observation=observation, plan=plan)
        return self.append(len(action), action=action, num_branches=counts)

    def controller(self, starts: np.ndarray) -> dict[str, np.ndarray]:
        """The plans that `starts` can reach, as the array fields of a `Policy`."""
        counts = self.num_branches[: self.size]
        first = np.cumsum(counts) - counts
        used = self._reachable(starts, first)
        renumber = np.zeros(self.size, np.int32)
        renumber[used] = np.arange(len(used))
        branch, node = ranges(first[used], counts[used])
        observation, successor = self._branches.observation[branch], self._branches.plan[branch]
        own = observation != POOLED
        # With no pooled branch, only mass charged at the worst policy's value is left: any will do.
        otherwise = np.arange(len(used), dtype=np.int32)
        otherwise[node[~own]] = renumber[successor[~own]]
        return {
            "actions": self.action[used],
            "branch_start": np.cumsum(np.bincount(node[own] + 1, minlength=len(used) + 1)),
            "branch_observation": observation[own],
            "branch_node": renumber[successor[own]],
            "otherwise": otherwise,
            "start_node": renumber[starts],
        }

    def _reachable(self, starts: np.ndarray, first: np.ndarray) -> np.ndarray:
        """The plans below `starts`, found from one more vertex that leads to them all."""
        size, end = self.size, first[-1] + self.num_branches[self.size - 1]
        successors = np.concatenate([self._branches.plan[:end], starts], dtype=np.int32)
        rows = np.concatenate([first, [end, len(successors)]], dtype=np.int32)
        graph = sparse.csr_array((np.ones(len(successors)), successors, rows), (size + 1,) * 2)
        return np.sort(csgraph.breadth_first_order(graph, size, return_predecessors=False)[1:])
