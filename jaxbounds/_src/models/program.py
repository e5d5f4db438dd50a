"""A traced function as plain data, which nothing that happens later can change.

A jaxpr shares the arrays that its function read, and can be neither compared nor pickled. A
`Program` owns its constants, has a fingerprint, and pickles without the function.
"""

import dataclasses
import functools
import hashlib
import importlib
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Primitive

_CALLBACKS = ("pure_callback", "io_callback")

Operand = int | np.ndarray | jax.Array
"""A constant, or a value's place among the program's arguments and then its steps' results."""

Apply = Callable[["Step", list[Any]], Sequence[Any]]
"""Gives a step's results for its operands."""


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """One JAX primitive. A jaxpr among its parameters is held as a `Program`.

    Attributes:
        clamps: whether it is a look-up that was asked to clamp its index.
    """

    primitive: Primitive
    params: dict[str, Any]
    operands: tuple[Operand, ...]
    clamps: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_step, (*_address(self.primitive), self.params, self.operands, self.clamps)


class Type(NamedTuple):
    """Of an argument."""

    shape: tuple[int, ...]
    dtype: Any


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """Steps from flat arguments to flat results. It needs x64 to be on.

    Attributes:
        closed: whether a primitive wants this program as a closed jaxpr.
    """

    arguments: tuple[Type, ...]
    steps: tuple[Step, ...]
    results: tuple[Operand, ...]
    closed: bool = True

    def __call__(self, *arguments: Any) -> list[Any]:
        return self.interpret(arguments, apply, lambda constant: constant)

    def interpret(
        self, arguments: Sequence[Any], apply: Apply, lift: Callable[[Any], Any]
    ) -> list[Any]:
        """Runs the steps with `apply`, on values of the kind that `lift` makes of a constant."""
        values = list(arguments)

        def read(operands: tuple[Operand, ...]) -> list[Any]:
            return [values[x] if isinstance(x, int) else lift(x) for x in operands]

        for step in self.steps:
            values += apply(step, read(step.operands))
        return read(self.results)

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of every step and every constant."""
        digest = hashlib.sha256()
        for part in self._parts():
            digest.update(part.encode() if isinstance(part, str) else part)
        return digest.hexdigest()

    @functools.cached_property
    def calls_back(self) -> bool:
        """Whether a step, at any depth, asks Python for a result."""
        params = jax.tree.leaves(tuple(step.params for step in self.steps), _is_whole)
        inner = (param.calls_back for param in params if isinstance(param, Program))
        return any(step.primitive.name in _CALLBACKS for step in self.steps) or any(inner)

    def __repr__(self) -> str:
        return f"Program({self.fingerprint})"

    def _parts(self) -> Iterator[Any]:
        if self.calls_back:
            yield uuid.uuid4().bytes  # Nothing can be known of what Python will answer.
        lines = [(f"{s.primitive}{s.params}{s.clamps}", s.operands) for s in self.steps]
        for text, operands in (*lines, (f"{self.arguments}", self.results)):
            yield f"\n{text}"
            for operand in operands:
                if isinstance(operand, int):
                    yield f" {operand}"
                    continue
                yield f" {operand.dtype}{operand.shape}"
                numbers = jax.random.key_data(operand) if is_key(operand) else operand
                yield np.asarray(numbers).tobytes()


def is_key(value: Any) -> bool:
    """Whether this holds random keys, which NumPy cannot."""
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def apply(step: Step, operands: list[Any]) -> Sequence[Any]:
    """A step's results."""
    if control := CONTROL_FLOW.get(step.primitive.name):
        return control(lambda program, values: program(*values), operands, **step.params)
    results = step.primitive.bind(*operands, **jax.tree.map(_thaw, step.params, is_leaf=_is_whole))
    return results if step.primitive.multiple_results else [results]


def _is_whole(param: Any) -> bool:
    return not isinstance(param, dict | tuple)


def _thaw(param: Any) -> Any:
    if not isinstance(param, Program):
        return param
    jaxpr = jax.make_jaxpr(param)(*(jax.ShapeDtypeStruct(*type_) for type_ in param.arguments))
    return jaxpr if param.closed else jaxpr.jaxpr


# Each of these takes a function that runs a program on a list of values. A value may be a pytree
# whose first leaf is the number itself.

Run = Callable[[Program, list[Any]], list[Any]]


def _cond(run: Run, operands: list[Any], branches: tuple[Program, ...]) -> list[Any]:
    runs = [functools.partial(run, branch) for branch in branches]
    return jax.lax.switch(jax.tree.leaves(operands[0])[0], runs, operands[1:])


def _scan(
    run: Run, operands: list[Any], body: Program, fixed: int, carried: int, **options: Any
) -> list[Any]:
    def turn(carry: list[Any], sliced: list[Any]) -> tuple[list[Any], list[Any]]:
        results = run(body, [*operands[:fixed], *carry, *sliced])
        return results[:carried], results[carried:]

    rest = operands[fixed:]
    carry, stacked = jax.lax.scan(turn, rest[:carried], rest[carried:], **options)
    return [*carry, *stacked]


def _while(
    run: Run, operands: list[Any], test: Program, body: Program, tested: int, fixed: int
) -> list[Any]:
    return jax.lax.while_loop(
        lambda carry: jax.tree.leaves(run(test, [*operands[:tested], *carry]))[0],
        lambda carry: run(body, [*operands[tested : tested + fixed], *carry]),
        operands[tested + fixed :],
    )


CONTROL_FLOW: dict[str, Callable[..., list[Any]]] = {"cond": _cond, "scan": _scan, "while": _while}


@functools.cache
def _address(primitive: Primitive) -> tuple[str, str]:
    """A module that holds the primitive, and its name there. Primitives compare by identity."""
    for module in sorted(sys.modules.copy(), key=lambda name: not name.startswith("jax.")):
        for name, value in list(getattr(sys.modules.get(module), "__dict__", {}).items()):
            if value is primitive:
                return module, name
    raise TypeError(f"cannot pickle the JAX primitive {primitive}, which no module holds")


def _load_step(module: str, name: str, *fields: Any) -> Step:
    return Step(getattr(importlib.import_module(module), name), *fields)
