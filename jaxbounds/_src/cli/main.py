"""The `jaxbounds` command: picks a subcommand, and turns what goes wrong into one message."""

import argparse
import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxbounds._src.cli import cache
from jaxbounds._src.cli.output import BAD_INPUT, say
from jaxbounds._src.cli.process import INTERRUPTED

_COMMANDS = ("certify", "verify", "sweep", "simulate", "info")
"""Modules beside this one, each with `HELP`, `add_arguments` and `run`."""
_CLOSED_PIPE = 141  # What a shell reports for SIGPIPE.


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would stop working when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:
        from importlib import metadata

        print(parser.prog, metadata.version("jaxbounds"))
        parser.exit()


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs one command, and returns its exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            options = _make_parser(arguments[0] if arguments else None).parse_args(arguments)
            return options.run(options)
    except BrokenPipeError:
        return _CLOSED_PIPE
    except (ValueError, OSError) as error:
        say("error", error)
    except MemoryError:
        say("error", "out of memory; ask for a smaller horizon or smaller sizes")
    except KeyboardInterrupt:
        say("error", "interrupted")
        return INTERRUPTED
    return BAD_INPUT


def _show_warning(message: object, *_: object, **__: object) -> None:
    if not cache.absorb(message):
        say("warning", message)


def _make_parser(chosen: str | None) -> argparse.ArgumentParser:
    """Once a command is chosen, the others are not even imported."""
    parser = _Parser(prog="jaxbounds", description="Proven bounds on the optimal value of a POMDP.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in [chosen] if chosen in _COMMANDS else _COMMANDS:
        module = importlib.import_module(f"{__package__}.{name}")
        command = commands.add_parser(name, help=module.HELP, description=module.HELP)
        command.set_defaults(run=module.run)
        module.add_arguments(command)
    return parser
