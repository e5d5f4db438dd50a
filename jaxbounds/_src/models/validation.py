"""The checks that every model passes once, when it is made."""

import numbers
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jaxbounds._src.base.errors import ModelError, ModelWarning

QUIET_TOLERANCE = 1e-4
"""A row this close to summing to 1 is renormalised quietly."""
TOLERANCE = 0.02
"""A row this close is renormalised with a warning. One further off is refused."""
_ROUNDING = 1e-12


def label(names: Sequence[str] | None, index: int) -> str:
    """An id as a message gives it: by name where it has one."""
    return repr(names[index]) if names else str(index)


def check_discount(discount: object) -> np.float64:
    """Returns the discount, if it lies in [0, 1]."""
    value = discount[()] if isinstance(discount, np.ndarray) else discount
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise ModelError(f"discount must be a number from 0 to 1, not {discount!r}")
    return np.float64(value)


def check_names(what: str, names: Iterable[object] | None, size: int) -> tuple[str, ...] | None:
    """Returns the names as text, if there are `size` different ones."""
    if names is None:
        return None
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise ModelError(f"{what} names must be a list of names, not {names!r}")
    texts = tuple(map(str, names))
    if len(texts) != size:
        raise ModelError(f"the model has {size} {what}s but {len(texts)} {what} names")
    if len(set(texts)) < size:
        raise ModelError(f"the {what} name {Counter(texts).most_common(1)[0][0]!r} is used twice")
    return texts


def real_array(what: str, values: Any, error: type[ValueError] = ModelError) -> np.ndarray:
    """Returns a float64 copy of `values`, if they are real numbers of one shape."""
    try:
        array = values.toarray() if sparse.issparse(values) else np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"found {array.dtype}")
        return array.astype(float)
    except (TypeError, ValueError, OverflowError) as cause:
        raise error(f"{what} must be an array of real numbers: {cause}") from None


def normalise_rows(
    rows: sparse.csr_array,
    name_row: Callable[[int], str],
    name_column: Callable[[int], str],
    error: type[ValueError] = ModelError,
) -> list[str]:
    """Makes each row sum to 1, in place, or refuses it. Returns notes on what was changed."""
    bad = np.flatnonzero(~(np.isfinite(rows.data) & (rows.data >= 0)))
    if bad.size:
        row = int(np.searchsorted(rows.indptr, bad[0], side="right")) - 1
        raise error(
            f"{name_row(row)} gives {name_column(rows.indices[bad[0]])} the probability "
            f"{rows.data[bad[0]]}; it must be finite and not negative"
        )
    with np.errstate(over="ignore"):
        totals = np.asarray(rows.sum(axis=1)).ravel()
    miss = np.abs(totals - 1)
    refused = np.flatnonzero(miss > TOLERANCE + _ROUNDING)
    if refused.size:
        more = f" ({refused.size - 1} more rows are as far off)" if refused.size > 1 else ""
        raise error(f"{name_row(refused[0])} sums to {totals[refused[0]]:.9g}, not 1{more}")
    rows.data /= np.repeat(totals, np.diff(rows.indptr))

    def describe(changed: np.ndarray) -> str:
        worst = changed[np.argsort(-miss[changed], kind="stable")[:3]]
        named = "; ".join(f"{name_row(i)} summed to {totals[i]:.12g}" for i in worst)
        more = f"; and {changed.size - worst.size} more rows" if changed.size > worst.size else ""
        return f"renormalised: {named}{more}"

    loud = np.flatnonzero(miss > QUIET_TOLERANCE + _ROUNDING)
    if loud.size:
        warnings.warn(describe(loud), ModelWarning, stacklevel=4)
    changed = np.flatnonzero(miss > _ROUNDING)
    return [describe(changed)] if changed.size else []


def distribution(
    what: str,
    values: object,
    size: int,
    names: Sequence[str] | None,
    error: type[ValueError] = ModelError,
) -> tuple[np.ndarray, list[str]]:
    """A checked `[size]` distribution over the states, and notes on what was changed."""
    vector = real_array(what, values, error)
    if vector.shape != (size,):
        raise error(f"{what} must have shape ({size},), one entry a state, not {vector.shape}")
    row = sparse.csr_array(vector[None])
    notes = normalise_rows(row, lambda _: what, lambda s: f"state {label(names, s)}", error)
    return row.toarray()[0], notes
