"""What lets a model's `params` be checked once, though anyone can write to an array."""

from typing import Any, NamedTuple

import jax
import numpy as np

_MOST_COMPARED = 2**20
"""In bytes. A model's own arrays are writable up to this size, and are compared at every call."""


class Receipt(NamedTuple):
    """Says that `given` params were checked, and what came of it. Its arrays are all read-only.

    Attributes:
        context: the functions and the sizes that they were checked for.
        given: a `snapshot` of the params.
        params: what the kernels take in their place.
        dynamics: likewise.
        notes: what was changed.
        answers: what `Dynamics.answers` gave, if the model has callbacks.
    """

    context: tuple[Any, ...]
    given: Any
    params: Any
    dynamics: Any
    notes: tuple[str, ...]
    answers: bytes | None = None

    def covers(self, context: tuple[Any, ...], params: Any) -> bool:
        """Whether these are the params that were checked, or the outcome of that check."""
        return context in (self.context, (self.dynamics, *self.context[1:])) and (
            _same(params, self.given) or _same(params, self.params)
        )


def snapshot(params: Any) -> Any:
    """The params as NumPy arrays that nobody can write to. One that already is so is shared."""
    return jax.tree.map(lambda leaf: leaf if _is_locked(leaf) else lock(np.array(leaf)), params)


def lock(params: Any) -> Any:
    """Makes arrays that no user holds read-only, in place."""
    for leaf in jax.tree.leaves(params):
        while isinstance(leaf, np.ndarray):
            leaf.flags.writeable, leaf = False, leaf.base
    return params


def hand_out(params: Any) -> Any:
    """Locked params for a user to hold: the small arrays are copies, which may be written to."""
    return jax.tree.map(lambda x: x.copy() if x.nbytes <= _MOST_COMPARED else x, params)


def _is_locked(leaf: Any) -> bool:
    if type(leaf) is not np.ndarray or leaf.flags.writeable:
        return False
    return leaf.base is None or isinstance(leaf.base, bytes) or _is_locked(leaf.base)


def _same(params: Any, kept: Any) -> bool:
    structure: object
    leaves, structure = jax.tree.flatten(params)
    kept_leaves, kept_structure = jax.tree.flatten(kept)
    return structure == kept_structure and all(map(_same_array, leaves, kept_leaves))


def _same_array(leaf: Any, kept: np.ndarray) -> bool:
    if leaf is kept:
        return _is_locked(kept)
    array, bits = np.asarray(leaf), f"u{kept.itemsize}"
    return array.dtype == kept.dtype and np.array_equal(array.view(bits), kept.view(bits))
