"""What the command does to its own process, and the library never does to a user's."""

import contextlib
import gc
import io
import os
import signal
import sys

from jaxbounds._src.base import interrupts
from jaxbounds._src.cli import cache

INTERRUPTED = 130
"""What a shell reports for SIGINT."""


def run() -> int:
    """Runs the command line as the process's one task, and returns the exit status."""
    interrupts.divert(_leave)
    _prepare_streams()
    cache.turn_on()
    # Imports make many objects and little garbage, so collecting it only costs time.
    gc.disable()
    import jaxbounds._src.cli.options  # noqa: F401  Every command needs it, and it needs JAX.
    from jaxbounds._src.cli.main import main

    gc.freeze()
    gc.enable()
    try:
        return main()
    finally:
        _flush_streams()
        # All is done, and Ctrl-C could only disturb Python as it shuts down.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        gc.freeze()


def _leave() -> None:
    """Ends at once. An orderly exit would crash if XLA's threads were compiling."""
    with contextlib.suppress(OSError):
        os.write(2, b"\n" * os.isatty(2) + b"jaxbounds: error: interrupted\n")
    os._exit(INTERRUPTED)


def _prepare_streams() -> None:
    # A file that was opened under a missing stream's number would be sent that stream's text.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot spell must not cost the result.
        sys.stdout.reconfigure(errors="backslashreplace")


def _flush_streams() -> None:
    """Discards text that cannot be written, over which Python would complain as it exits."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
