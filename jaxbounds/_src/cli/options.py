"""The arguments that several commands share, and the model that they name."""

import argparse
import math
import os
import re
from typing import Any

from jaxbounds._src.cli.output import say
from jaxbounds._src.formats.loading import load
from jaxbounds._src.kernels.tails import TAIL_NAMES
from jaxbounds._src.models.model import Model
from jaxbounds._src.models.validation import check_discount

_SIZE = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e\+?\d\d?)?) *(?:([kmgt])(i?b?)|b)?")


def _domains() -> dict[str, Any]:
    from jaxbounds import domains

    return {name.replace("_", "-"): getattr(domains, name) for name in domains.__all__}


class _DomainNames:
    """Imports the domains only if the help is shown."""

    def __str__(self) -> str:
        return ", ".join(_domains())


def add_model(parser: argparse.ArgumentParser) -> None:
    """Adds `MODEL`, `--discount` and `--json`."""
    explained = "a .pomdp or .pomdpx file, or: %(domains)s"
    vars(parser.add_argument("model", metavar="MODEL", help=explained))["domains"] = _DomainNames()
    parser.add_argument("--discount", type=float, metavar="G", help="the discount to use")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def add_tails(parser: argparse.ArgumentParser) -> None:
    """Adds `--tails`."""
    explained = "the bounds on what the search leaves out (default: informed; the paper's: uniform)"
    parser.add_argument("--tails", choices=TAIL_NAMES, help=explained)


def add_memory_limit(parser: argparse.ArgumentParser) -> None:
    """Adds `--memory-limit`."""
    explained = "bytes, or a size such as 500MB or 2GiB (default: a safe share of the machine's)"
    parser.add_argument("--memory-limit", type=_size, metavar="SIZE", help=explained)


def _size(text: str) -> int:
    """`KB` and its kin are powers of 1,000; `K` and `KiB` and theirs are powers of 1,024."""
    if match := _SIZE.fullmatch(text.strip().lower()):
        number, prefix, unit = match.groups()
        factor = (1000 if unit == "b" else 1024) ** (1 + "kmgt".index(prefix)) if prefix else 1
        if math.isfinite(size := float(number) * factor):
            return int(size)
    raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500MB or 2GiB")


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The named flags that were given. The others are left to the function's own defaults."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def read_model(options: argparse.Namespace) -> Model:
    """The model that the command is about. Says what it changed of the model's meaning."""
    discount = None if options.discount is None else float(check_discount(options.discount))
    name = options.model
    domains = _domains() if re.fullmatch(r"[\w-]*", name) else {}
    if name in domains:
        model = domains[name]()
        model = model if discount is None else model.with_discount(discount)
    elif domains and not os.path.lexists(name):
        raise ValueError(f"there is no file or domain {name!r}; the domains: {', '.join(domains)}")
    else:
        model = load(name, discount=discount)
    for note in model.notes:
        # A renormalised row has had its warning, if it was far enough off to need one.
        if not note.startswith("renormalised"):
            say("note", note)
    return model
