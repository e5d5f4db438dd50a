"""Where a command's results go: standard output, standard error and files."""

import argparse
import contextlib
import json
import math
import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxbounds._src.base import interrupts
from jaxbounds._src.base.files import atomic_write, check_path, check_writable
from jaxbounds._src.base.text import printable

SUCCESS, NOT_BORNE_OUT, BAD_INPUT = 0, 1, 2
_PLOT_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff", "webp")


def say(kind: str, message: object) -> None:
    """One line on standard error, if there is one that can be written."""
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sys.stderr.write(f"jaxbounds: {kind}: {printable(message)}\n")


def show(options: argparse.Namespace, text: object, record: dict[str, Any]) -> None:
    """Prints the result: `text` for a person, or `record` under `--json`."""
    print(json.dumps(_plain(record), allow_nan=False) if options.json else text, flush=True)


def _plain(value: Any) -> Any:
    """`value` in JSON's types, which have no infinity and no NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def check_outputs(options: argparse.Namespace, *flags: str) -> None:
    """Refuses, before the long run, a file that could not or should not be written after it."""
    taken = {os.path.realpath(options.model): "MODEL"} if os.path.isfile(options.model) else {}
    for flag in flags:
        if (path := getattr(options, flag)) is None:
            continue
        real = os.path.realpath(check_writable(path))
        if real in taken:
            raise ValueError(f"--{flag} would overwrite {path}, which is also {taken[real]}")
        taken[real] = f"--{flag}"
        if flag == "plot":
            _plot_format(path)


def _plot_format(path: str) -> str:
    extension = check_path(path).suffix[1:].lower() or "png"
    if extension not in _PLOT_FORMATS:
        raise ValueError(f"cannot plot to {path}: the formats are {', '.join(_PLOT_FORMATS)}")
    return extension


def write_plot(path: str, size: tuple[float, float], draw: Callable[[Any], object]) -> None:
    """Saves what `draw` puts on a figure. It needs no display."""
    from matplotlib.figure import Figure

    figure = Figure(size, layout="constrained")
    draw(figure)
    with interrupts.deferred(), atomic_write(path) as stream:
        figure.savefig(stream, format=_plot_format(path), dpi=120)
