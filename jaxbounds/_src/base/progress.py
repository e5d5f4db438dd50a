"""Progress on standard error."""

import contextlib
import sys
from collections.abc import Iterable, Iterator
from typing import Any, Self


def progress_bar(show: bool | None, **options: Any) -> Any:
    """A tqdm bar that appears after a second. With `show=None` it appears on a terminal only."""
    if not (_is_terminal() if show is None else show):
        return _NoBar(options.get("iterable", ()))
    from tqdm import tqdm

    return tqdm(file=_StandardError(), dynamic_ncols=True, delay=1.0, leave=False, **options)


def _is_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False


class _StandardError:
    """Drops what it cannot write: the stream may be missing, closed, or a pipe with no reader."""

    def write(self, text: str) -> None:
        with contextlib.suppress(AttributeError, OSError, ValueError):
            sys.stderr.write(text)
            sys.stderr.flush()

    def flush(self) -> None:
        """Every write is flushed already."""

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.stderr, name)


class _NoBar:
    """Stands in for a hidden bar, for which tqdm would still import modules and start a thread."""

    def __init__(self, items: Iterable[Any]) -> None:
        self._items = items

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def update(self, steps: float = 1) -> None:
        pass

    def set_description_str(self, text: str, refresh: bool = True) -> None:
        pass
