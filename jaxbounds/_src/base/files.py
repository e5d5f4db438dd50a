"""Writing files so that a failure loses nothing."""

import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

from jaxbounds._src.base import interrupts

PathLike: TypeAlias = str | os.PathLike[str]


def check_path(path: object) -> Path:
    """Returns `path` as a `Path`, if it is one or names one."""
    text = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(text, str) or not text or "\0" in text:
        raise ValueError(f"path must name a file, not {path!r}")
    return Path(os.path.expanduser(text))


def check_writable(path: PathLike) -> Path:
    """Returns `path` if `atomic_write` could write it, and leaves the disk as it was.

    Raises:
        ValueError: with the path and the cause.
    """
    with _explained(path), interrupts.deferred():
        scratch = _scratch_beside(_target(path))
        scratch.touch(exist_ok=False)
        scratch.unlink()
    return check_path(path)


@contextlib.contextmanager
def atomic_write(path: PathLike, mode: str = "wb") -> Iterator[IO[Any]]:
    """Opens a file that takes the place of `path` only once the block has ended well.

    Args:
        path: where to write. A link is followed, and an old file's permissions are kept.
        mode: "wb" for bytes, or "w" for UTF-8 text whose line ends are left as written.

    Raises:
        ValueError: with the path and the cause, if the system refuses any step.
    """
    text: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    with _explained(path):
        target = _target(path)
        scratch = _scratch_beside(target)
        try:
            with open(scratch, mode.replace("w", "x"), **text) as stream:
                if target.exists():
                    shutil.copymode(target, scratch)
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)


def _target(path: PathLike) -> Path:
    target = Path(os.path.realpath(check_path(path)))
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise OSError(errno.EISDIR, "it is a folder")
    if not target.parent.is_dir():
        raise OSError(errno.ENOENT, "its folder does not exist")
    if target.exists() and not target.is_file():
        # Renaming over a device or a pipe would destroy it.
        raise OSError(errno.EINVAL, "it is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, "it is read-only")
    return target


def _scratch_beside(target: Path) -> Path:
    return target.with_name(f".jaxbounds-{os.urandom(8).hex()}.tmp")


@contextlib.contextmanager
def _explained(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as cause:
        raise ValueError(f"cannot write {os.fspath(path)}: {cause.strerror or cause}") from cause
