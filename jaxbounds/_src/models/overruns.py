"""Finds the results of a program that depend on a look-up past the end of a table.

JAX clamps such an index in silence. `checkify` would report every one, including those that a
`jnp.where` then discards. So here each value carries a mark, entry by entry, which follows the
data and is dropped with it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbounds._src.models.program import CONTROL_FLOW, Program, Step, apply

_MOVES = {
    *("broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice", "split"),
    *("squeeze", "stack", "tile", "transpose", "unstack", "optimization_barrier"),
}
"""These only move entries, so they move the marks alike."""


class _Marked(NamedTuple):
    """`mark` has the shape of `value`, or is `None` where no entry can be marked."""

    value: Any
    mark: Any = None

    def marks(self) -> Any:
        return jnp.zeros(np.shape(self.value), bool) if self.mark is None else self.mark


def overruns(program: Program, arguments: Sequence[Any]) -> list[jax.Array]:
    """For each result, which of its entries depend on an index that was out of range."""
    return [result.mark for result in _run(program, [_Marked(value) for value in arguments])]


def _run(program: Program, arguments: list[_Marked]) -> list[_Marked]:
    return _filled(program.interpret(arguments, _apply, _Marked))


def _filled(values: Sequence[_Marked]) -> list[_Marked]:
    return [_Marked(x.value, x.marks()) for x in values]


def _apply(step: Step, given: list[_Marked]) -> list[_Marked]:
    name = step.primitive.name
    if name in CONTROL_FLOW:
        return _control_flow(step, _filled(given))
    results = apply(step, [x.value for x in given])
    if name in ("gather", "dynamic_slice"):
        look_up = _gather if name == "gather" else _dynamic_slice
        return [_Marked(results[0], jnp.broadcast_to(look_up(step, *given), results[0].shape))]
    if all(x.mark is None for x in given):
        return [_Marked(result) for result in results]
    if name in _MOVES:
        return list(map(_Marked, results, apply(step, [x.marks() for x in given])))
    rule = _RULES.get(name.partition("-")[0], _any_operand)
    marks = (rule(step, result.shape, *given) for result in results)
    return [_Marked(x, jnp.broadcast_to(m, x.shape)) for x, m in zip(results, marks, strict=True)]


def _control_flow(step: Step, given: list[_Marked]) -> list[_Marked]:
    name, params = step.primitive.name, step.params
    if name == "while":
        return _while(given, **params)
    results = CONTROL_FLOW[name](_run, given, **params)
    chosen_badly = given[0].mark if name == "cond" else False
    return [_Marked(x.value, x.mark | chosen_badly) for x in results]


def _while(given: list[_Marked], test: Program, tested: int, **body: Any) -> list[_Marked]:
    def tested_too(carry: list[_Marked]) -> list[_Marked]:
        (going,) = _run(test, [*given[:tested], *carry])
        return [_Marked(x.value, x.mark | going.mark) for x in carry]

    def run(program: Program, values: list[_Marked]) -> list[_Marked]:
        results = _run(program, values)
        return results if program is test else tested_too(results)

    first = tested + body["fixed"]
    start = [*given[:first], *tested_too(given[first:])]
    return CONTROL_FLOW["while"](run, start, test=test, tested=tested, **body)


def _dynamic_slice(step: Step, table: _Marked, *starts: _Marked) -> jax.Array:
    sizes = step.params["slice_sizes"]
    mark = jnp.zeros(sizes, bool)
    if table.mark is not None:
        mark = lax.dynamic_slice(table.mark, [start.value for start in starts], sizes)
    for start, size, length in zip(starts, sizes, np.shape(table.value), strict=True):
        mark |= start.marks() | (_outside(start.value, length - size) & (not step.clamps))
    return mark


def _gather(step: Step, table: _Marked, index: _Marked) -> jax.Array:
    numbers, sizes = step.params["dimension_numbers"], step.params["slice_sizes"]
    wrong = index.marks()
    if not _handles_overrun(step, table.value.dtype):
        last = [table.value.shape[axis] - sizes[axis] for axis in numbers.start_index_map]
        wrong |= _outside(index.value, np.array(last, int))
    mark = jnp.expand_dims(jnp.any(wrong, axis=-1), numbers.offset_dims)
    if table.mark is None:
        return mark
    return mark | lax.gather(table.mark, index.value, numbers, sizes, mode="clip")


def _outside(index: Any, last: Any) -> jax.Array:
    index = jnp.asarray(index, int)
    return (index < 0) | (index > last)


def _handles_overrun(step: Step, dtype: np.dtype) -> bool:
    """Whether the user said what lies past the end: the last entry, or a value of their own."""
    mode, fill = step.params["mode"], step.params["fill_value"]
    if mode != lax.GatherScatterMode.FILL_OR_DROP:
        return bool(mode == lax.GatherScatterMode.CLIP)
    if dtype.kind in "iu":
        return bool(fill != (np.iinfo(dtype).min or np.iinfo(dtype).max))
    return not (fill if dtype.kind == "b" else np.isnan(fill))


def _any_operand(step: Step, shape: tuple[int, ...], *given: _Marked) -> Any:
    """Reductions, entrywise steps, and at worst a step whose every entry may depend on any."""
    marks, params = [x.mark for x in given if x.mark is not None], step.params
    name = step.primitive.name
    if name.startswith(("reduce_", "arg")) and "axes" in params:
        marks = [jnp.any(mark, params["axes"]) for mark in marks]
    elif name.startswith("cum"):
        marks = [lax.cummax(marks[0].astype(int), params["axis"], params["reverse"]) > 0]
    elif name == "sort":
        marks = [jnp.any(mark, params["dimension"], keepdims=True) for mark in marks]
    elif name in _MIXING or not all(_broadcasts(mark.shape, shape) for mark in marks):
        marks = [jnp.any(mark) for mark in marks]
    return functools.reduce(jnp.logical_or, marks)


_MIXING = {"cholesky", "conv_general_dilated", "custom_linear_solve", "fft", "triangular_solve"}


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    pairs = zip(shape, to, strict=False)
    return not shape or (len(shape) == len(to) and all(n in (1, m) for n, m in pairs))


def _select(step: Step, shape: tuple[int, ...], which: _Marked, *cases: _Marked) -> Any:
    return which.marks() | lax.select_n(which.value, *(case.marks() for case in cases))


def _product(step: Step, shape: tuple[int, ...], x: _Marked, y: _Marked) -> Any:
    """An unmarked 0 or false hides the other operand."""
    return (x.marks() | y.marks()) & _may_count(x) & _may_count(y)


def _may_count(x: _Marked) -> jax.Array:
    return x.marks() | (x.value != 0)


def _or(step: Step, shape: tuple[int, ...], x: _Marked, y: _Marked) -> Any:
    return _product(step, shape, *(_Marked(~z.value, z.mark) for z in (x, y)))


def _dot(step: Step, shape: tuple[int, ...], x: _Marked, y: _Marked) -> Any:
    def count(left: Any, right: Any) -> jax.Array:
        return lax.dot_general(1.0 * left, 1.0 * right, step.params["dimension_numbers"])

    return count(x.marks(), _may_count(y)) + count(_may_count(x), y.marks()) > 0


def _update_slice(
    step: Step, shape: tuple[int, ...], old: _Marked, new: _Marked, *starts: _Marked
) -> Any:
    mark = lax.dynamic_update_slice(old.marks(), new.marks(), [x.value for x in starts])
    return mark | jnp.any(jnp.array([x.marks() for x in starts]))


def _scatter(step: Step, shape: tuple[int, ...], old: _Marked, index: _Marked, new: _Marked) -> Any:
    name, numbers = step.primitive.name, step.params["dimension_numbers"]
    write: Callable[..., jax.Array] = lax.scatter if name == "scatter" else lax.scatter_max
    marks = write(1 * old.marks(), index.value, 1 * new.marks(), numbers, mode=step.params["mode"])
    misplaced = jnp.any(index.marks(), axis=-1)
    if name == "scatter-add":  # It does not matter where 0 is added.
        misplaced &= jnp.any(_may_count(new), numbers.update_window_dims)
    return (marks > 0) | jnp.any(misplaced)


def _tests_for_nan(step: Step, shape: tuple[int, ...], *given: _Marked) -> Any:
    """`jnp.take` gives NaN past the end, and a test for that is the user's way to mask it."""
    x, other = given[0], given[-1]
    if not jnp.issubdtype(x.value.dtype, jnp.floating):
        return x.marks() | other.marks()
    if step.operands[0] is step.operands[-1]:
        return x.marks() & ~jnp.isnan(x.value)
    return other.marks() | (x.marks() & ~(jnp.isnan(x.value) & jnp.isinf(other.value)))


_RULES: dict[str, Callable[..., Any]] = {
    "select_n": _select,
    "mul": _product,
    "and": _product,
    "or": _or,
    "dot_general": _dot,
    "dynamic_update_slice": _update_slice,
    "scatter": _scatter,
    "eq": _tests_for_nan,
    "ne": _tests_for_nan,
    "is_finite": _tests_for_nan,
}
