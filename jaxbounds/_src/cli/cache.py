"""The command's compilation cache. JAX reads and writes it; this gives it a folder and a size."""

import contextlib
import glob
import os
import re
import sys
import warnings
from pathlib import Path

MOST_BYTES = 2**28
_OFF = ("0", "f", "false", "n", "no", "off")
_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def turn_on() -> None:
    """Sets the variables that JAX reads as it is imported, unless the user has."""
    if os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() in _OFF:
        return
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    folder = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else _private_folder()
    if folder:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        # Before the run, since Ctrl-C ends one with no clean-up.
        _trim(folder)
    warnings.filterwarnings("always", _TROUBLE.pattern)


def absorb(warning: object) -> bool:
    """Whether a warning is about the cache, and so is not shown. A damaged entry is removed."""
    if not (trouble := _TROUBLE.match(str(warning))):
        return False
    with contextlib.suppress(OSError, RuntimeError):
        folder = _location()
        if trouble[1] == "reading" and os.environ.get("JAX_COMPILATION_CACHE_DIR") == str(folder):
            # JAX never overwrites an entry, and names only the function that it belongs to.
            for entry in folder.glob(f"{glob.escape(trouble[2])}-*-cache"):
                entry.unlink()
    return True


def _location() -> Path:
    if os.path.isabs(base := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(base, "jaxbounds")
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
    return Path.home() / usual / "jaxbounds"


def _private_folder() -> Path | None:
    """The folder, unless others could have written there: entries are code that will be run."""
    try:
        folder = _location()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if sys.platform != "win32":
            status = folder.stat()
            if status.st_uid != os.getuid() or status.st_mode & 0o022:
                return None
            if status.st_mode & 0o077:
                folder.chmod(status.st_mode & 0o700)
    except (OSError, RuntimeError):
        return None
    return folder


def _trim(folder: Path) -> None:
    """Removes the entries that were used longest ago. JAX's own limit would need a lock file."""
    with contextlib.suppress(OSError), os.scandir(folder) as listing:
        entries = [(entry.stat(), entry.path) for entry in listing if entry.is_file()]
        entries.sort(key=lambda entry: max(entry[0].st_atime, entry[0].st_mtime), reverse=True)
        size = 0
        for status, path in entries:
            size += status.st_size
            if size > MOST_BYTES:
                os.unlink(path)
