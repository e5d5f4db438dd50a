"""The `jaxbounds` command: picks a subcommand, and turns what goes wrong into one message."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxbounds._src.cli import certify, info, simulate, sweep
from jaxbounds._src.cli.output import BAD_INPUT, say

_COMMANDS = {"certify": certify, "sweep": sweep, "simulate": simulate, "info": info}
_INTERRUPTED, _CLOSED_PIPE = 130, 141  # What a shell reports for SIGINT and SIGPIPE.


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
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot spell must not cost the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            options = _make_parser().parse_args(arguments)
            return _COMMANDS[options.command].run(options)
    except BrokenPipeError:
        # Python flushes standard output once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE
    except (ValueError, OSError) as error:
        say("error", error)
    except MemoryError:
        say("error", "out of memory; ask for a smaller horizon or smaller sizes")
    except KeyboardInterrupt:
        say("error", "interrupted")
        return _INTERRUPTED
    return BAD_INPUT


def _make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxbounds", description="Proven bounds on the optimal value of a POMDP.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=module.HELP, description=module.HELP))
    return parser
