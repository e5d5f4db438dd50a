"""A study's finished runs on disk: one small JSON file each, named by what was asked."""

import dataclasses
import hashlib
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxbounds._src.base.files import PathLike, atomic_write, check_path, check_writable
from jaxbounds._src.study_jobs import Result

_FORMAT, _VERSION = "jaxbounds study run", 1


def describe(function: str, model_digest: str, arguments: dict[str, Any]) -> str:
    """All that decides a run's result, as JSON that is the same in every process."""
    asked = {"function": function, "model": model_digest, "arguments": _canonical(arguments)}
    return json.dumps(asked, sort_keys=True)


def _canonical(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {name: _canonical(item) for name, item in value.items()}
    if value is None or isinstance(value, str | bool):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"a study's options must be text, numbers or arrays, not {value!r}")
    if array.ndim:
        return f"{array.shape} {_hash(array.astype('<f8').tobytes())}"
    number = array.item()
    return int(number) if float(number).is_integer() else number


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


class Store:
    """Reads and writes runs by their `describe` text. With no folder it keeps nothing."""

    def __init__(self, folder: PathLike | None) -> None:
        self._folder = None if folder is None else check_path(folder)
        if self._folder is not None:
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
            except OSError as cause:
                raise ValueError(f"cannot keep a study in {folder}: {cause.strerror}") from cause
            check_writable(_path(self._folder, ""))

    def read(self, key: str) -> Result | None:
        """A finished run, or `None` if it is still to do."""
        if self._folder is None or not (path := _path(self._folder, key)).exists():
            return None
        try:
            record = json.loads(path.read_bytes())
            version = record["version"]
            if version == _VERSION:
                if record != _record(key, record["result"]):
                    raise ValueError
                return {name: np.nan if v is None else v for name, v in record["result"].items()}
        except (ValueError, LookupError, TypeError, AttributeError):
            warnings.warn(f"{path} is damaged, so its run is repeated", stacklevel=5)
            return None
        raise ValueError(
            f"{path} has format version {version!r}, and this jaxbounds reads version {_VERSION}; "
            "upgrade it, or use another folder"
        )

    def write(self, key: str, result: Result) -> None:
        """Keeps a run. The file appears whole or not at all."""
        if self._folder is not None:
            plain = {name: None if value != value else value for name, value in result.items()}
            with atomic_write(_path(self._folder, key), "w") as stream:
                stream.write(json.dumps(_record(key, plain), indent=1) + "\n")


def _path(folder: Path, key: str) -> Path:
    return folder / f"{_hash(key.encode())}.json"


def _record(key: str, result: dict[str, Any]) -> dict[str, Any]:
    """A file's content. The checksum keeps a changed digit from passing for a proven bound."""
    checksum = _hash(json.dumps(result, sort_keys=True).encode())
    return {
        "format": _FORMAT,
        "version": _VERSION,
        "run": json.loads(key),
        "result": result,
        "checksum": checksum,
    }
