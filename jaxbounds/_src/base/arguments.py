"""Checks of the arguments that several entry points share. Each raises `ValueError`."""

import math
import numbers
from collections.abc import Collection


def check_count(name: str, value: object, least: int = 1) -> int:
    """Returns `value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def check_amount(name: str, value: object) -> float:
    """Returns `value` as a float, if it is zero or more. Infinity passes."""
    if not isinstance(value, numbers.Real) or value != value or value < 0:
        raise ValueError(f"{name} must be a number of at least 0, not {value!r}")
    try:
        return float(value)
    except OverflowError:
        return math.inf


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Returns `value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value
