"""Progress on standard error."""

from typing import Any


def progress_bar(show: bool | None, **options: Any) -> Any:
    """A tqdm bar that appears after a second. With `show=None` it appears on a terminal only."""
    from tqdm import tqdm

    return tqdm(disable=None if show is None else not show, delay=1.0, leave=False, **options)
