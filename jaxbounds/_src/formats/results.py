"""Certificates and policies in files: one JSON object, with a version and a checksum."""

import dataclasses
import gzip
import hashlib
import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxbounds._src.base.errors import ModelError
from jaxbounds._src.base.files import PathLike, atomic_write, check_path
from jaxbounds._src.formats import limits
from jaxbounds._src.formats.text import prefixed, quote, read_text
from jaxbounds._src.formats.twins import widen_certificate
from jaxbounds._src.models.digest import Fingerprint
from jaxbounds._src.models.entries import hides_observations
from jaxbounds._src.models.model import Model, check_model
from jaxbounds._src.search.certificate import STATUSES, TRACE_FIELDS, Certificate
from jaxbounds._src.search.policy import Policy

FORMAT = "jaxbounds result"
VERSION = 2
"""Raise it with any change to the fields below, and keep reading the older files."""


def save_result(result: Certificate | Policy, path: PathLike) -> None:
    """Writes a certificate with its policy, or a policy alone, as JSON.

    Every digit is kept, and so is a fingerprint of the model. If the write fails, an old file
    stays whole.

    Args:
        result: what `certify` returned, or its `policy`.
        path: the file. It is compressed if its name ends in `.gz`.

    Raises:
        ValueError: if the path cannot be written.
    """
    if not isinstance(result, Certificate | Policy):
        raise ValueError(f"result must be a Certificate or a Policy, not {type(result).__name__}")
    content = {"certificate" if isinstance(result, Certificate) else "policy": _plain(result)}
    document = {"format": FORMAT, "version": VERSION, "sha256": _checksum(content), **content}
    data = json.dumps(document, separators=(",", ":"), allow_nan=False).encode() + b"\n"
    with prefixed(f"cannot write {path}"):
        limits.check_limit("bytes", len(data), limits.FILE_BYTES)
    is_compressed = check_path(path).suffix.lower() == ".gz"
    with atomic_write(path) as stream:
        stream.write(gzip.compress(data, 6, mtime=0) if is_compressed else data)


def load_result(path: PathLike, model: Model) -> Certificate | Policy:
    """Reads what `save_result` wrote. Nothing in the file is run.

    The checksum catches damage, not forgery: the bounds are read, not proven again. If the
    model differs from the certified one in its last bits, as after `save` and `load`, they are
    widened to hold for it.

    Args:
        path: the file.
        model: the model that the result is about, under the same discount. Names may differ. The
            policy and the belief take this model's.

    Raises:
        ModelError: if the file is missing, damaged, of a later version or about another model.
    """
    model = check_model(model)
    file = check_path(path)
    with prefixed(file):
        content = _content(read_text(file))
        kind, read = ("policy", _policy) if "policy" in content else ("certificate", _certificate)
        result = _field(content, kind, read)
        fingerprint, from_prior = Fingerprint(model), _is_from_prior(result, model)
        distance = fingerprint.distance(result.model_digest, from_prior=from_prior)
        if distance is None:
            raise ModelError(_other_model(result, model))
        if isinstance(result, Certificate):
            _check_certificate(result, model)
        _check_policy(result.policy if isinstance(result, Certificate) else result, model)
    if distance and isinstance(result, Certificate):
        result = widen_certificate(result, fingerprint.allowance(distance, result.horizon))
    return _named(result, model)


def _is_from_prior(result: Certificate | Policy, model: Model) -> bool:
    """Whether the result starts only in states that the prior allows."""
    belief = result.belief if isinstance(result, Certificate) else None
    if belief is None or len(belief) != model.num_states:
        return True
    return not belief[np.asarray(model.prior) == 0].any()


def _named(result: Any, model: Model) -> Any:
    """The result with the names that a file leaves to its model."""
    about = model._about
    if isinstance(result, Policy):
        return dataclasses.replace(
            result, action_names=about.actions, observation_names=about.observations
        )
    return dataclasses.replace(
        result, policy=_named(result.policy, model), state_names=about.states
    )


def _plain(value: Any) -> Any:
    """A record or one of its fields as JSON's own types."""
    if isinstance(value, Certificate | Policy):
        fields = _CERTIFICATE if isinstance(value, Certificate) else _POLICY
        record = {name: getattr(value, name) for name in fields}
        if record.get("belief") is not None:
            record["belief"] = _runs(record["belief"])
        return _plain(record)
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {name: _plain(value[name]) for name in value.dtype.names}
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return [_plain(number) for number in value.tolist()]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(value)  # JSON has no infinity.
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _runs(belief: np.ndarray) -> dict[str, np.ndarray]:
    """A belief as runs of equal probabilities, which keeps a sparse or a uniform one short."""
    starts = np.flatnonzero(np.diff(belief, prepend=-1))
    return {"probability": belief[starts], "repeats": np.diff(starts, append=len(belief))}


def _checksum(content: dict[str, Any]) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _content(text: str) -> dict[str, Any]:
    """What a file holds besides its header, once the header is found right, in today's form."""
    try:
        document = json.loads(text)
        if not isinstance(document, dict) or document.pop("format", None) != FORMAT:
            raise ValueError("it is JSON of another kind")
        version, expected = document.pop("version", None), document.pop("sha256", None)
        checksum = _checksum(document)
    except (ValueError, RecursionError) as cause:
        raise ModelError(f"this is not a saved result, or it is cut off: {cause}") from None
    if version not in range(1, VERSION + 1):
        raise ModelError(
            f"the file has format version {quote(str(version))}, and this jaxbounds reads "
            f"up to version {VERSION}; a newer jaxbounds may read it"
        )
    _require(checksum == expected, "its checksum does not match")
    if version == 1 and isinstance(document.get("certificate"), dict):
        document["certificate"] |= {"belief": None, "reason": ""}
    return document


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise ModelError(f"the file is damaged or was edited: {fault}")


def _field(record: Any, name: str, read: Callable[[Any], Any]) -> Any:
    _require(isinstance(record, dict) and name in record, f"'{name}' is missing")
    try:
        return read(record[name])
    except (TypeError, OverflowError):
        raise ModelError(f"the file is damaged or was edited: '{name}' has a wrong value") from None


def _typed(value: Any, *types: type) -> Any:
    if type(value) not in types:
        raise TypeError
    return value


def _real(value: Any) -> float:
    number = float(value if value in ("inf", "-inf") else _typed(value, int, float))
    if math.isnan(number):
        raise TypeError
    return number


def _count(value: Any) -> int:
    if not 0 <= _typed(value, int) < 2**63:
        raise OverflowError
    return value


def _horizon(value: Any) -> int | None:
    if value is not None and _typed(value, int) < 0:
        raise OverflowError
    return value


def _text(value: Any) -> str:
    return _typed(value, str)


def _texts(values: Any) -> tuple[str, ...]:
    return tuple(map(_text, _typed(values, list)))


def _reals(values: Any) -> np.ndarray:
    return np.array([_real(value) for value in _typed(values, list)], float)


def _ids(values: Any) -> np.ndarray:
    if set(map(type, _typed(values, list))) - {int}:
        raise TypeError
    return np.array(values, np.int32)


def _belief(record: Any) -> np.ndarray | None:
    if record is None:
        return None
    probability, repeats = _field(record, "probability", _reals), _field(record, "repeats", _ids)
    _require(
        len(probability) == len(repeats)
        and np.all((repeats > 0) & (probability >= 0) & (probability <= 1))
        and abs(probability @ repeats - 1) < 1e-6,
        "'belief' is no distribution",
    )
    limits.check_memory("the states of 'belief'", 8 * int(repeats.sum(dtype=np.int64)))
    return np.repeat(probability, repeats)


def _trace(record: Any) -> np.recarray:
    columns = [_field(record, name, _reals) for name in TRACE_FIELDS.names or ()]
    _require(len(set(map(len, columns))) == 1, "the columns of 'trace' differ in length")
    _require(np.all(np.abs(_field(record, "nodes", _reals)) < 2**63), "'trace' has too many nodes")
    return np.rec.fromarrays(columns, dtype=TRACE_FIELDS)


def _policy(record: Any) -> Policy:
    return Policy(**{name: _field(record, name, read) for name, read in _POLICY.items()})


def _certificate(record: Any) -> Certificate:
    return Certificate(**{name: _field(record, name, read) for name, read in _CERTIFICATE.items()})


_POLICY: dict[str, Callable[[Any], Any]] = {
    "model_digest": _text,
    "horizon": _horizon,
    "num_observations": _count,
    "start_observation": _ids,
    "start_node": _ids,
    "actions": _ids,
    "otherwise": _ids,
    "branch_start": _ids,
    "branch_observation": _ids,
    "branch_node": _ids,
}
_CERTIFICATE: dict[str, Callable[[Any], Any]] = {
    "model_digest": _text,
    "horizon": _horizon,
    "discount": _real,
    "lower": _real,
    "upper": _real,
    "action": _count,
    "action_names": _texts,
    "action_lower": _reals,
    "action_upper": _reals,
    "regret": _real,
    "status": _text,
    "nodes": _count,
    "seconds": _real,
    "compile_seconds": _real,
    "margin": _real,
    "epsilon": _real,
    "tails": _text,
    "trace": _trace,
    "policy": _policy,
    "belief": _belief,
    "reason": _text,
}


def _other_model(result: Certificate | Policy, model: Model) -> str:
    if isinstance(result, Certificate) and result.discount != model.discount:
        difference = f"its discount is {result.discount}, not {float(model.discount)}"
    else:
        difference = "the sizes, discount, prior, rewards or probabilities differ"
        if hides_observations(model):
            difference += ", or the observation functions do, as another JAX may trace them"
    return f"this result is about another model: {difference}"


def _check_certificate(certificate: Certificate, model: Model) -> None:
    per_action = (certificate.action_names, certificate.action_lower, certificate.action_upper)
    _require(set(map(len, per_action)) == {model.num_actions}, "the actions are not the model's")
    belief = certificate.belief
    _require(belief is None or len(belief) == model.num_states, "the states are not the model's")
    _require(certificate.action < model.num_actions, "'action' is out of range")
    _require(certificate.status in STATUSES, "'status' is unknown")
    _require(certificate.lower <= certificate.upper, "'lower' lies above 'upper'")
    _require(certificate.policy.model_digest == certificate.model_digest, "two models are named")


def _check_policy(policy: Policy, model: Model) -> None:
    """Refuses a controller that could step outside its own arrays or the model's."""
    size, starts = len(policy.actions), policy.branch_start
    _require(
        len(policy.otherwise) == size == len(starts) - 1
        and starts[0] == 0
        and starts[-1] == len(policy.branch_node) == len(policy.branch_observation)
        and np.all(starts[1:] >= starts[:-1])
        and len(policy.start_node) == len(policy.start_observation) > 0
        and policy.num_observations == model.num_observations,
        "the policy's arrays do not fit together",
    )
    ranges = {"actions": model.num_actions, "branch_observation": model.num_observations}
    ranges |= dict.fromkeys(("branch_node", "otherwise", "start_node"), size)
    for name, stop in ranges.items():
        ids = getattr(policy, name)
        _require(np.all((ids >= 0) & (ids < stop)), f"'{name}' is out of range")
