"""Takes in a user's functions: checks what each returns, and makes it safe to compile."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbounds._src.base.errors import ModelError
from jaxbounds._src.models.model import Dynamics

_INTEGER, _REAL = "iu", "biuf"


class _Signature(NamedTuple):
    arguments: tuple[str, ...]
    axes: int
    kinds: tuple[str, ...]
    """For each result, the kinds of dtype that it may have."""
    wanted: str


_PAIR = ("int32", "int32")
_SIGNATURES = {
    "successors": _Signature(_PAIR, 1, (_INTEGER, _REAL), "[K] integer ids and [K] probabilities"),
    "reward": _Signature(_PAIR, 0, (_REAL,), "one number"),
    "observation_probability": _Signature((*_PAIR, "int32"), 0, (_REAL,), "one number"),
    "likely_observations": _Signature(_PAIR, 1, (_INTEGER,), "[M] integer ids"),
    "sample_observation": _Signature((*_PAIR, "float64"), 0, (_INTEGER,), "one integer id"),
}


@dataclasses.dataclass(frozen=True)
class _Adopted:
    """Hands a function JAX arrays only: a NumPy leaf cannot be indexed with a traced id.

    Attributes:
        function: the user's.
        program: a hash of what it computed when the model was made. As part of a compilation's
            key, it keeps a model made after a global has changed from running the old code.
    """

    function: Callable[..., Any]
    program: str = ""

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*jax.tree.map(jnp.asarray, arguments))


def adopt(functions: Dynamics, params: Any) -> Dynamics:
    """Traces each function once, to name one that fails or returns the wrong shape."""
    given = {name: getattr(functions, name) for name in _SIGNATURES}
    if functions.sample_observation is None:
        del given["sample_observation"]
    adopted: dict[str, Any] = {name: _adopt(name, given[name], params) for name in given}
    return dataclasses.replace(functions, **adopted)


def _adopt(name: str, function: Callable[..., Any], params: Any) -> _Adopted:
    signature = _SIGNATURES[name]
    lowered = _lower(name, _Adopted(function), params)
    results = lowered.out_info
    if len({result.shape for result in results}) > 1 or not all(
        result.ndim == signature.axes and result.dtype.kind in kinds and result.size
        for result, kinds in zip(results, signature.kinds, strict=True)
    ):
        found = " and ".join(f"{result.dtype}{list(result.shape)}" for result in results)
        raise ModelError(f"{name} must return {signature.wanted}, not {found}")
    return _Adopted(function, hashlib.sha256(lowered.as_text().encode()).hexdigest())


def _lower(name: str, function: _Adopted, params: Any) -> jax.stages.Lowered:
    count = len(_SIGNATURES[name].kinds)

    def results(*arguments: Any) -> list[jax.Array]:
        returned = function(*arguments)
        if count > 1 and not (isinstance(returned, tuple | list) and len(returned) == count):
            raise TypeError(f"it must return a tuple of {count} arrays")
        return [jnp.asarray(part) for part in (returned if count > 1 else [returned])]

    scalars = [jax.ShapeDtypeStruct((), dtype) for dtype in _SIGNATURES[name].arguments]
    try:
        hash(function)
        return jax.jit(results).lower(params, *scalars)
    except Exception as cause:
        reason = str(cause).partition("\n")[0]
        raise ModelError(
            f"{name} must be a pure JAX function of params and scalar ids, but it raised "
            f"{type(cause).__name__}: {reason}"
        ) from cause
