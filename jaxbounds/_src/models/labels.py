"""Puts the axes of pandas and xarray objects in the model's order. It imports neither."""

import dataclasses
import numbers
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxbounds._src.base.errors import ModelError


@dataclasses.dataclass
class Space:
    """The states, the actions or the observations, as the labels of an axis meet them.

    Attributes:
        kind: "state", "action" or "observation".
        names: in the model's order, if they are known.
        learns: whether no names were given, so that the first labels met become the names.
    """

    kind: str
    names: tuple[str, ...] | None
    learns: bool = False


def align(
    what: str, values: Any, axes: Sequence[Space | None], error: type[ValueError] = ModelError
) -> Any:
    """`values` with each labelled axis in the order of its space; `None` leaves an axis alone.

    Lists are searched for labelled parts. What has no labels is returned as it is.
    """
    if not axes or not _labelled_types():
        return values
    if isinstance(values, list | tuple):
        return [align(what, v, axes[1:], error) for v in values] if len(axes) > 1 else values
    indexes = _indexes(values)
    if len(indexes) != len(axes):
        return values
    array = np.asarray(values)
    for axis, (index, space) in enumerate(zip(indexes, axes, strict=True)):
        if index is not None and space is not None:
            try:
                order = _order(index, space, [other for other in axes if other is not None])
            except LookupError as conflict:
                raise error(f"axis {axis} of {what} {conflict.args[0]}") from None
            array = array if order is None else array.take(order, axis)
    return array


def align_by_names(values: Any, spaces: Sequence[Space]) -> Any:
    """`align` for axes of unknown meaning, by the space whose size and names each one has."""

    def space_of(index: Any) -> Space | None:
        labels = set() if index is None else set(map(str, index))
        alike = [space for space in spaces if space.names and len(space.names) == len(labels)]
        for space in alike:
            if labels == set(space.names or ()):
                return space
        words = {label for label in labels if not label.isdecimal()}
        return next((space for space in alike if words.intersection(space.names or ())), None)

    return align("params", values, [space_of(index) for index in _indexes(values)])


def _labelled_types() -> tuple[type, ...]:
    wanted = (("pandas", "Series"), ("pandas", "DataFrame"), ("xarray", "DataArray"))
    found = (getattr(sys.modules.get(module), name, None) for module, name in wanted)
    return tuple(filter(None, found))


def _indexes(values: Any) -> list[Any]:
    """Each axis's labels, or `None` where it has none but pandas' default."""
    if not isinstance(values, _labelled_types()):
        return []
    labelled: Any = values
    is_xarray = hasattr(type(values), "dims")
    indexes = [labelled.indexes.get(dim) for dim in labelled.dims] if is_xarray else labelled.axes
    return [None if index is None or _is_default(index) else index for index in indexes]


def _is_default(index: Any) -> bool:
    return isinstance(index, sys.modules["pandas"].RangeIndex) and (index.start, index.step) == (
        0,
        1,
    )


def _order(index: Any, space: Space, spaces: Sequence[Space]) -> np.ndarray | None:
    """Where each member of the space is on the axis; `None` to go by position."""
    labels = tuple(map(str, index))
    names, different = space.names or (), set(labels)
    if len(labels) == len(names) and different == set(names):
        places = {label: place for place, label in enumerate(labels)}
        return None if labels == names else np.array([places[name] for name in names])
    if all(isinstance(label, numbers.Integral) for label in index):
        are_ids = sorted(index) == list(range(len(index)))
        if index.is_monotonic_increasing and (are_ids or different.isdisjoint(names)):
            return None
        if are_ids and (space.learns or not names):
            return np.argsort(index)
    for other in spaces:
        if other.names and other is not space and different == set(other.names) and names:
            raise LookupError(
                f"bears the {other.kind} names where the {space.kind}s belong; "
                "its axes are transposed or out of order"
            )
    if not names:
        if not space.learns and different == set(map(str, range(len(labels)))):
            return np.argsort(list(map(int, labels)))  # A numbered space's names are its digits.
        if space.learns and len(different) == len(labels):
            space.names = labels
        return None
    if space.learns and different.isdisjoint(names):
        return None
    if strays := [label for label in labels if label not in set(names)][:1]:
        raise LookupError(f"has the label {strays[0]!r}, which names no {space.kind} of the model")
    if missing := [name for name in names if name not in different]:
        raise LookupError(f"has no label for the {space.kind} {missing[0]!r}")
    raise LookupError(f"has two labels for one {space.kind}")
