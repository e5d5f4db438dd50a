"""The check of a state, action or observation that a user gives by its index or its name."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

_NAMES_SHOWN = 8


def check_id(kind: str, value: Any, space: int, source: str) -> int:
    """Returns `value` as an int, if the model has that id. `source` opens the message if not."""
    if isinstance(value, np.generic | np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ValueError(f"{source} {value!r}, which is no {kind} of the model")
    if not 0 <= int(value) < space:
        raise ValueError(f"{source} {kind} {value}, but the model's {kind}s are 0 to {space - 1}")
    return int(value)


def resolve_name(kind: str, value: Any, names: Sequence[str] | None) -> Any:
    """The id that a text names; anything else is left as it is, for the caller to check.

    Without `names` a space is numbered, and each id's name is its digits.
    """
    if isinstance(value, np.generic | np.ndarray) and value.size == 1 and value.dtype.kind in "UO":
        value = value.item()
    if not isinstance(value, str):
        return value
    if names and value in names:
        return names.index(value)
    if not names and value.isascii() and value.isdigit():
        return int(value)
    known = f"its {kind}s have no names"
    if names:
        more = f" and {len(names) - _NAMES_SHOWN:,} more" if len(names) > _NAMES_SHOWN else ""
        known = f"it has {', '.join(map(repr, names[:_NAMES_SHOWN]))}{more}"
    raise ValueError(f"got {value!r}, which is no {kind} of the model; {known}")
