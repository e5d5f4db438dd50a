"""Bounds at the root: as the search holds them, and as a user is told them."""

from typing import NamedTuple

import numpy as np

from jaxbounds._src.kernels import rounding
from jaxbounds._src.search.problem import Problem
from jaxbounds._src.search.tail_store import ENDLESS, TailStore


class RootBounds(NamedTuple):
    """`[K, A]` bounds on each start's action values, and the plans that earn the lower ones."""

    lower: np.ndarray
    upper: np.ndarray
    plan: np.ndarray

    @classmethod
    def from_rewards(cls, problem: Problem) -> "RootBounds":
        """What the range of the rewards proves, for a run that ends before it has tails."""
        first, later = problem.reward[problem.start_states], problem.steps - 1
        return cls._blind(
            first + later * problem.reward.min(), first + later * problem.reward.max()
        )

    @classmethod
    def from_tails(cls, problem: Problem, tails: TailStore) -> "RootBounds":
        """What the tails prove with no tree."""
        values = problem.starts @ tails.at(problem.horizon or ENDLESS)
        return cls._blind(values[:, tails.columns.blind_q], values[:, tails.columns.upper_q])

    @classmethod
    def _blind(cls, lower: np.ndarray, upper: np.ndarray) -> "RootBounds":
        return cls(lower, upper, np.tile(np.arange(lower.shape[1]), (len(lower), 1)))

    def tighten(self, other: "RootBounds") -> "RootBounds":
        """The better of two bounds, entry by entry."""
        return RootBounds(
            np.maximum(self.lower, other.lower),
            np.minimum(self.upper, other.upper),
            np.where(other.lower > self.lower, other.plan, self.plan),
        )


class Proof(NamedTuple):
    """Root bounds in the model's own units, widened by the rounding `margin`."""

    roots: RootBounds
    start_mass: np.ndarray
    margin: float

    @classmethod
    def widen(cls, problem: Problem, roots: RootBounds, value_bound: float, terms: int) -> "Proof":
        """`terms` counts the longest sums of a backup; the model's own are added here."""
        value_bound = np.ldexp(value_bound, problem.exponent)
        margin = float(rounding.rounding_margin(value_bound, problem.steps, terms + problem.terms))
        lower, upper = (np.ldexp(side, problem.exponent) for side in (roots.lower, roots.upper))
        return cls(
            RootBounds(lower - margin, upper + margin, roots.plan), problem.start_mass, margin
        )

    def tighten(self, later: "Proof") -> "Proof":
        """The better of two proofs, so that what was reported is never taken back."""
        return Proof(
            self.roots.tighten(later.roots), self.start_mass, max(self.margin, later.margin)
        )

    @property
    def lower(self) -> float:
        """At most the optimal value."""
        return float(self.start_mass @ self.roots.lower.max(axis=1))

    @property
    def upper(self) -> float:
        """At least the optimal value."""
        return float(self.start_mass @ self.roots.upper.max(axis=1))

    @property
    def action_lower(self) -> np.ndarray:
        """`[A]` at most each action's value."""
        return self.start_mass @ self.roots.lower

    @property
    def action_upper(self) -> np.ndarray:
        """`[A]` at least each action's value."""
        return self.start_mass @ self.roots.upper

    @property
    def start_plans(self) -> np.ndarray:
        """`[K]` the plans that earn `lower`."""
        best = self.roots.lower.argmax(axis=1)
        return self.roots.plan[np.arange(len(best)), best]
