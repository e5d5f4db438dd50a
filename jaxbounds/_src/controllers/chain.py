"""A Markov chain with rewards, and approximate solutions of its linear equations."""

import contextlib
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxbounds._src.kernels.backup import backup

_MOST_FACTORISED = 1000
"""Up to this many pairs a factorisation is quick, even if it fills up."""
_MOST_ROUNDS, _FIRST_STEPS, _KRYLOV_STEPS, _PLAIN_STEPS = 40, 12, 250, 500
_CLOSE = 2.0**-50


class Chain:
    """`P` pairs, whose step is kept as two factors since their product has far more entries.

    Attributes:
        reward: `[P]`.
        move: `[P, Q]` the transition.
        see: `[Q, P]` the observation, which picks the next node.
        discount: in [0, 1].
    """

    def __init__(
        self, reward: np.ndarray, move: sparse.csr_array, see: sparse.csr_array, discount: float
    ) -> None:
        self.reward, self.move, self.see, self.discount = reward, move, see, discount
        self._forward = move.T, see.T  # SciPy would build these views anew for each product.

    def push(self, mass: np.ndarray) -> np.ndarray:
        """`[P]` discounted mass, one step later."""
        move, see = self._forward
        return self.discount * (see @ (move @ mass))

    def back_up(self, values: np.ndarray, reward: np.ndarray | float) -> np.ndarray:
        """`[P]` values with one more step left."""
        return backup(reward, (self.move @ (self.see @ values))[:, None], self.discount)

    def matrix(self) -> sparse.csr_array:
        """`[P, P]` the discounted step."""
        return self.discount * (self.move @ self.see)

    def earning(self) -> tuple[np.ndarray, "Chain"]:
        """The pairs from which any reward can still follow, and the chain among those alone."""
        size, paying = len(self.reward), sparse.csr_array(self.reward[None] != 0)
        # The links run backwards, from one more vertex that leads to every pair that pays.
        nothing = sparse.csr_array((size, 1))
        blocks = [[None, self.see.T, nothing], [self.move.T, None, None], [paying, None, None]]
        graph = sparse.block_array(blocks, format="csr")
        found = csgraph.breadth_first_order(graph, graph.shape[0] - 1, return_predecessors=False)
        kept = np.sort(found[found < size])
        return kept, Chain(self.reward[kept], self.move[kept], self.see[:, kept], self.discount)

    def visits(self, mass: np.ndarray, tolerance: float = _CLOSE) -> np.ndarray:
        """`[P]` about the sum of `mass` over all steps. It is never negative."""
        exact = self._factorise("T", tolerance)
        return np.maximum(_solve(self.push, mass, tolerance, exact), 0)

    def values(self, tolerance: float = _CLOSE) -> np.ndarray:
        """`[P]` about what each pair earns over all steps."""
        exact = self._factorise("N", tolerance)
        return _solve(lambda values: self.back_up(values, 0.0), self.reward, tolerance, exact)

    def _factorise(self, side: str, tolerance: float) -> Callable[..., np.ndarray] | None:
        if len(self.reward) <= _MOST_FACTORISED and tolerance <= _CLOSE:
            # It is singular if mass leaves too slowly for float64 to tell.
            with contextlib.suppress(RuntimeError):
                factors = linalg.splu((sparse.eye_array(len(self.reward)) - self.matrix()).tocsc())
                return lambda given: factors.solve(given, side)
        return None


def _solve(
    step: Callable[[np.ndarray], np.ndarray],
    source: np.ndarray,
    tolerance: float,
    exact: Callable[[np.ndarray], np.ndarray] | None,
) -> np.ndarray:
    """Refines `x = source + step(x)` until the residual is small beside `x`, or stops falling."""
    system = linalg.LinearOperator((len(source),) * 2, lambda x: x - step(x), dtype=float)

    def plain(given: np.ndarray, steps: int = _PLAIN_STEPS) -> np.ndarray:
        """Slow, but it cannot break down, as Krylov methods do on long deterministic paths."""
        total = np.zeros_like(given)
        for _ in range(steps):
            total, given = total + given, step(given)
            if np.abs(given).max() <= tolerance:
                break
        return total

    def krylov(given: np.ndarray) -> np.ndarray:
        # BiCGSTAB also breaks down if its first residual lies only on pairs that are left for good.
        guess, enough = plain(given, _FIRST_STEPS), max(tolerance, 1e-9)
        return linalg.bicgstab(system, given, guess, rtol=enough, maxiter=_KRYLOV_STEPS)[0]

    methods = [exact or krylov, plain]
    solution, residual = np.zeros_like(source), source
    for _ in range(_MOST_ROUNDS):
        size = np.abs(residual).sum()
        if not methods or size <= tolerance * np.abs(solution).sum():
            break
        scale = np.abs(residual).max()
        with np.errstate(all="ignore"):
            proposal = solution + scale * methods[0](residual / scale)
            left = source - system @ proposal
        if np.abs(left).sum() < size:
            solution, residual = proposal, left
        if not np.abs(left).sum() < (0.5 if len(methods) > 1 else 0.99) * size:
            methods.pop(0)
    return solution
