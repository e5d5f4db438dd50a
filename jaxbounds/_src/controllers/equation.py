"""Approximate solutions of a chain's linear equations. A poor one can only widen a bound."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

CLOSE = 2.0**-50
"""The tolerance that asks for all that float64 can give."""

_FEW_UNKNOWNS = 1000
"""Up to this many, a factorisation is quick even if it fills up."""
_MOST_FACTORISED_LINKS, _FILL = 2**20, 10
_MOST_ROUNDS, _FIRST_STEPS, _KRYLOV_STEPS, _PLAIN_STEPS = 40, 12, 250, 500


@dataclasses.dataclass
class Equation:
    """`x = source + step(x)`, for a linear step that loses mass.

    Attributes:
        step: a function of `[P]` vectors.
        matrix: makes the same step as a `[P, P]` matrix.
        links: about how many entries that has.
        tolerance: how small the residual should be beside `x`.
    """

    step: Callable[[np.ndarray], np.ndarray]
    matrix: Callable[[], sparse.sparray]
    links: int
    tolerance: float

    @np.errstate(all="ignore")
    def solve(self, source: np.ndarray) -> np.ndarray:
        """Refines `x` by each method in turn, for as long as that lowers the residual."""
        methods = [self._by_krylov, self._by_steps]
        if self.tolerance <= CLOSE and self.links <= _MOST_FACTORISED_LINKS:
            methods.insert(int(len(source) > _FEW_UNKNOWNS), self._by_factors)
        solution, residual = np.zeros_like(source), source
        for _ in range(_MOST_ROUNDS):
            size, scale = np.abs(residual).sum(), np.abs(residual).max()
            if not methods or size <= self.tolerance * np.abs(solution).sum():
                break
            proposal = solution + scale * methods[0](residual / scale)
            left = source + self.step(proposal) - proposal
            if np.abs(left).sum() < size:
                solution, residual = proposal, left
            if not np.abs(left).sum() < (0.5 if len(methods) > 1 else 0.99) * size:
                methods.pop(0)
        return solution

    def _by_krylov(self, source: np.ndarray) -> np.ndarray:
        # BiCGSTAB breaks down if its first residual lies only on pairs that are left for good.
        return self._bicgstab(source, self._by_steps(source, _FIRST_STEPS))

    def _by_factors(self, source: np.ndarray) -> np.ndarray:
        """For long cycles, on which Krylov methods stall."""
        if (inverse := self._inverse) is None:
            return np.zeros_like(source)
        return self._bicgstab(source, inverse @ source, inverse)

    def _by_steps(self, source: np.ndarray, steps: int = _PLAIN_STEPS) -> np.ndarray:
        """Slow, but it cannot break down."""
        total = np.zeros_like(source)
        for _ in range(steps):
            total, source = total + source, self.step(source)
            if np.abs(source).max() <= self.tolerance:
                break
        return total

    def _bicgstab(
        self, source: np.ndarray, guess: np.ndarray, inverse: linalg.LinearOperator | None = None
    ) -> np.ndarray:
        system = linalg.LinearOperator((len(source),) * 2, lambda x: x - self.step(x), dtype=float)
        options = {"rtol": max(self.tolerance, 1e-9), "maxiter": _KRYLOV_STEPS, "M": inverse}
        return linalg.bicgstab(system, source, guess, **options)[0]

    @functools.cached_property
    def _inverse(self) -> linalg.LinearOperator | None:
        """From LU factors of bounded size, which are exact for a small or a thin chain."""
        step = self.matrix()
        system = (sparse.eye_array(step.shape[0]) - step).tocsc()
        fill = max(_FILL, min(step.shape[0], _FEW_UNKNOWNS) ** 2 / max(system.nnz, 1))
        try:
            factors = linalg.spilu(system, drop_tol=0, fill_factor=fill)
        except RuntimeError:  # Mass leaves too slowly for float64 to tell.
            return None
        return linalg.LinearOperator(system.shape, factors.solve, dtype=float)
