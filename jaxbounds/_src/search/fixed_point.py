"""Finds the fixed point of a backup in far fewer steps than repeating it would take."""

from collections.abc import Callable, Iterator

import numpy as np

_MEMORY = 12
_PERIOD = 4
"""A jump follows every so many plain steps."""
_MOST_ENTRIES = 2**16
"""The history of a larger array would cost more memory than it saves time."""


def iterate(
    step: Callable[[np.ndarray], np.ndarray], start: np.ndarray, most: int = _MOST_ENTRIES
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields guesses `x` with `step(x)`, ever closer together, without end.

    This is Anderson's method: it jumps to the mixture of its last steps whose residuals cancel
    best. A guess may lie on either side of the fixed point. It becomes a bound only by its
    residual: if a step raises no value by more than `d ≥ 0`, then all later steps together raise
    none by more than `γ d / (1 − γ)`.
    """
    guess, least = start, np.inf
    results: list[np.ndarray] = []
    residuals: list[np.ndarray] = []
    while True:
        for _ in range(_PERIOD):
            result = step(guess)
            yield guess, result
            if start.size <= most:
                results.append(result.ravel())
                residuals.append((result - guess).ravel())
            guess = result
        if not results:
            continue
        del results[:-_MEMORY], residuals[:-_MEMORY]
        # Relative residuals, so that the last digits of a huge penalty do not drown the others.
        size = np.abs(results[-1])
        typical = np.median(size[:: len(size) // 64 | 1]) or size.max()
        scaled = np.array(residuals) / (np.maximum(size, 10 * typical) + 1e-300)
        norm = float(np.linalg.norm(scaled[-1]))
        if norm > 10 * least:  # The best actions have changed, so the older steps mislead.
            del results[:-1], residuals[:-1]
            least = norm
            continue
        least = min(least, norm)
        changes = np.diff(scaled, axis=0)
        gram = changes @ changes.T
        norms = np.sqrt(gram.diagonal()) + 1e-150
        gram = gram / np.outer(norms, norms) + 1e-13 * np.eye(len(gram))
        mixture = np.linalg.solve(gram, changes @ scaled[-1] / norms) / norms
        # Scaled rewards lie within 1, so a longer jump than this is noise.
        jump = mixture @ np.diff(np.array(results), axis=0)
        if np.abs(jump).max() < 1e15:
            guess = guess - jump.reshape(guess.shape)
