"""The check of a state, action or observation that a user names by its index."""

import numbers
from typing import Any

import jax
import numpy as np


def check_id(kind: str, value: Any, space: int, source: str) -> int:
    """Returns `value` as an int, if the model has that id. `source` opens the message if not."""
    if isinstance(value, np.generic | np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ValueError(f"{source} {value!r}, which is no {kind} of the model")
    if not 0 <= int(value) < space:
        raise ValueError(f"{source} {kind} {value}, but the model's {kind}s are 0 to {space - 1}")
    return int(value)
