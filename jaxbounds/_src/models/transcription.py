"""Copies a jaxpr into a `Program` that computes in float64.

JAX turns `int32 / 3` into float32 even with x64 on, and an array made while x64 was off is float32
from the start. Float32 results differ from one compilation to the next by more than the rounding
margin covers, so every such step is widened. What cannot be undone is a constant, such as 0.1,
that JAX rounded to float32 while it traced; those are reported.
"""

import itertools
from collections.abc import Sequence
from types import CodeType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxbounds._src.models.program import Operand, Program, Step, Type, is_key

_CALLS = {"jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
_ARITHMETIC = {"add", "sub", "mul", "div", "rem", "pow", "max", "min", "clamp", "atan2"}
_CONVERTING = {"div", "exp", "exp2", "log", "log1p", "sqrt", "tanh"}
"""JAX converts booleans to float32 for these, as in a mean. Other such casts are the user's."""
_LEFT_NARROW = {"eq", "ne", "lt", "le", "gt", "ge"} | {
    "bitcast_convert_type",
    "nextafter",
    "pure_callback",
}
"""A float32 0.1 must still equal 0.1, and the others depend on the type itself."""


class Rounded(NamedTuple):
    """A constant that was rounded to a narrow type before it was computed with.

    Attributes:
        by_accident: whether the narrow type came from integers, and not from the user's floats.
    """

    constant: np.generic
    by_accident: bool


def transcribe(jaxpr: ClosedJaxpr) -> tuple[Program, list[Rounded]]:
    """The program, and the constants in it that had already lost digits."""
    rounded: list[Rounded] = []
    return _Scribe(rounded).program(jaxpr), rounded


class _Value(NamedTuple):
    """An operand and, while it is narrow, where it came from and a rounded constant within it."""

    operand: Operand
    from_integers: bool = False
    from_booleans: bool = False
    rounded: np.generic | None = None


class _Scribe:
    """Writes one program. Each narrow value of the jaxpr is held in its wide type."""

    def __init__(self, rounded: list[Rounded]) -> None:
        self._rounded = rounded
        self._steps: list[Step] = []
        self._count = 0

    def program(self, jaxpr: Any) -> Program:
        avals = [variable.aval for variable in getattr(jaxpr, "jaxpr", jaxpr).invars]
        self._count = len(avals)
        results = self._inline(jaxpr, [_Value(place) for place in range(len(avals))])
        return Program(
            tuple(Type(aval.shape, _wide(aval.dtype)) for aval in avals),
            tuple(self._steps),
            tuple(result.operand for result in results),
            isinstance(jaxpr, ClosedJaxpr),
        )

    def _inline(self, closed: Any, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr: Any = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, constant in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            values[variable] = _constant(constant, variable.aval.dtype)

        def read(atoms: Sequence[Any]) -> list[_Value]:
            return [
                _constant(atom.val, atom.aval.dtype) if hasattr(atom, "val") else values[atom]
                for atom in atoms
            ]

        for equation in jaxpr.eqns:
            results = self._equation(equation, read(equation.invars))
            values.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _equation(self, equation: JaxprEqn, given: list[_Value]) -> list[_Value]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            (body,) = (params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in params)
            return self._inline(body, given)
        before: list[Any] = [atom.aval for atom in equation.invars]
        after: list[Any] = [variable.aval for variable in equation.outvars]
        operands = [value.operand for value in given]
        from_integers = any(value.from_integers for value in given)
        from_booleans = any(value.from_booleans for value in given)
        from_integers |= from_booleans and name in _CONVERTING
        constants = [value.rounded for value in given if value.rounded is not None]
        if name in _ARITHMETIC or (from_integers and name not in _LEFT_NARROW):
            self._rounded += [Rounded(constant, from_integers) for constant in constants]
        if name in _LEFT_NARROW:
            pairs = zip(operands, before, strict=True)
            operands = [self._cast(x, _wide(aval.dtype), aval.dtype) for x, aval in pairs]
            results = self._add(Step(equation.primitive, dict(params), tuple(operands)), len(after))
            pairs = zip(results, after, strict=True)
            return [_Value(self._cast(x, aval.dtype, _wide(aval.dtype))) for x, aval in pairs]
        clamps = name == "dynamic_slice" and _asked_to_clamp(equation)
        step = Step(equation.primitive, self._params(name, params), tuple(operands), clamps)
        results = self._add(step, len(after))
        if name == "convert_element_type" and _is_narrow(after[0].dtype):
            source = before[0]
            from_integers |= source.dtype.kind in "iu" and source.dtype.itemsize < 8
            from_booleans |= source.dtype.kind == "b"
            if source.dtype.kind == "f" and after[0].dtype.kind != "c" and not source.weak_type:
                results = self._round(results[0], after[0].dtype)  # The user asked for this.
        return [
            _Value(result, from_integers, from_booleans, next(iter(constants), None))
            if _is_narrow(aval.dtype)
            else _Value(result)
            for result, aval in zip(results, after, strict=True)
        ]

    def _params(self, name: str, params: dict[str, Any]) -> dict[str, Any]:
        if name == "cond":
            params = {"branches": params["branches"]}
        elif name == "while":
            keys = ("cond_jaxpr", "body_jaxpr", "cond_nconsts", "body_nconsts")
            renamed = zip(("test", "body", "tested", "fixed"), keys, strict=True)
            params = {new: params[old] for new, old in renamed}
        elif name == "scan":
            if "ft_in" in params:  # JAX 0.12 groups the operands where 0.10 counts them.
                fixed, carried, _ = map(len, params["ft_in"].unpack())
            else:
                fixed, carried = params["num_consts"], params["num_carry"]
            options = {key: params[key] for key in ("length", "reverse", "unroll")}
            params = {"body": params["jaxpr"], "fixed": fixed, "carried": carried, **options}
        return {key: self._param(value) for key, value in params.items()}

    def _param(self, value: Any) -> Any:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return _Scribe(self._rounded).program(value)
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(self._param, value))
        return _wide(value) if isinstance(value, np.dtype) else value

    def _add(self, step: Step, results: int) -> list[Operand]:
        self._steps.append(step)
        self._count += results
        return list(range(self._count - results, self._count))

    def _cast(self, operand: Operand, old: Any, new: Any) -> Operand:
        if old == new:
            return operand
        params = {"new_dtype": new, "weak_type": False, "sharding": None}
        return self._add(Step(jax.lax.convert_element_type_p, params, (operand,)), 1)[0]

    def _round(self, operand: Operand, dtype: Any) -> list[Operand]:
        params = {"exponent_bits": jnp.finfo(dtype).nexp, "mantissa_bits": jnp.finfo(dtype).nmant}
        return self._add(Step(jax.lax.reduce_precision_p, params, (operand,)), 1)


def _wide(dtype: Any) -> Any:
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return np.dtype(complex)
    return np.dtype(float) if jnp.issubdtype(dtype, jnp.floating) else dtype


def _is_narrow(dtype: Any) -> bool:
    return bool(_wide(dtype) != dtype)


def _constant(value: Any, dtype: Any) -> _Value:
    if is_key(value):
        return _Value(value)
    given: Any = np.asarray(value, dtype)
    copy = np.array(given, _wide(dtype))
    written = not given.ndim and not isinstance(value, jax.Array) and dtype.kind != "c"
    if written and _is_narrow(dtype) and _lost_digits(given[()]):
        return _Value(copy, rounded=given[()])
    return _Value(copy)


def _lost_digits(number: np.generic) -> bool:
    """False for 3 or 0.375, which print as what they are, and for 2**-30, which has few bits."""
    exact = float(np.asarray(number, float))
    if not abs(exact) < float(jnp.finfo(number.dtype).max):  # The largest stands in for infinity.
        return False
    return float(str(number)) != exact and not float(np.frexp(exact)[0] * 2**6).is_integer()


def _asked_to_clamp(equation: JaxprEqn) -> bool:
    """Whether this is `table.at[i].get(mode="clip")`, whose jaxpr is that of `table[i]`."""
    traceback = equation.source_info.traceback
    calls: list[CodeType] = traceback.raw_frames()[0][:10] if traceback else []
    return any(
        callee.co_qualname == "_IndexUpdateRef.get" and "clip" in caller.co_consts
        for callee, caller in itertools.pairwise(calls)
    )
