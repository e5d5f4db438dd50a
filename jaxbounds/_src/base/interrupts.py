"""Ctrl-C that is neither lost nor a crash.

Python raises `KeyboardInterrupt` wherever the main thread happens to be. In a garbage collector's
callback, and JAX installs one, it is dropped. In an import it can become an `ImportError`. In a
compilation it leaves XLA's threads at work, and the process crashes as it exits.

A program that has a SIGINT handler of its own keeps it, and other threads never see Ctrl-C. There
the blocks below change nothing.
"""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType

_FRAGILE_PACKAGES = ("jax", "jaxlib", "importlib")


class _Handler:
    """A SIGINT handler of ours, which a block may replace for a while."""


class Interrupt(_Handler):
    """Notes Ctrl-C, for the code in a `deferred` block to act on when it is ready."""

    def __init__(self) -> None:
        self._pending = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self._pending = True

    @property
    def pending(self) -> bool:
        """Whether Ctrl-C was pressed, and has not been handled."""
        return self._pending

    def handled(self) -> None:
        """Says that the caller has turned the interrupt into a result."""
        self._pending = False


@contextlib.contextmanager
def deferred() -> Iterator[Interrupt]:
    """A block in which Ctrl-C only sets a flag. Unless handled, it is raised as the block ends.

    Nested blocks share one flag, and only the outermost raises.
    """
    previous = _handler()
    if isinstance(previous, Interrupt):
        yield previous
    elif previous is signal.default_int_handler or isinstance(previous, _Handler):
        interrupt = Interrupt()
        signal.signal(signal.SIGINT, interrupt)
        try:
            yield interrupt
        finally:
            signal.signal(signal.SIGINT, previous)  # type: ignore[arg-type]
            if interrupt.pending:
                raise KeyboardInterrupt
    else:
        yield Interrupt()


def guarded() -> contextlib.AbstractContextManager[None]:
    """A block in which Ctrl-C raises `KeyboardInterrupt` as soon as that is safe."""
    return _Guard() if _handler() is signal.default_int_handler else contextlib.nullcontext()


class _Guard(_Handler):
    def __enter__(self) -> None:
        self._postponed = False
        self._previous_hook, sys.unraisablehook = sys.unraisablehook, self._on_dropped
        signal.signal(signal.SIGINT, self)

    def __exit__(self, *exception: object) -> None:
        sys.unraisablehook = self._previous_hook
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._postponed:
            self._raise()

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if _is_fragile(frame):
            self._postpone()
        else:
            self._raise()

    def _on_dropped(self, dropped: "sys.UnraisableHookArgs") -> None:
        if dropped.exc_type is KeyboardInterrupt:
            self._postpone()
        else:
            self._previous_hook(dropped)

    def _postpone(self) -> None:
        """Waits for the next call of one of the library's functions, which a profiler is told."""
        self._postponed = True
        sys.setprofile(self._on_event)

    def _on_event(self, frame: FrameType, event: str, argument: object) -> None:
        if event == "call" and _is_ours(frame) and not frame.f_code.co_name.startswith("__"):
            self._raise()

    def _raise(self) -> None:
        if self._postponed:
            self._postponed = False
            sys.setprofile(None)
        raise KeyboardInterrupt


def divert(leave: Callable[[], object]) -> None:
    """From now on, Ctrl-C outside a `deferred` block calls `leave`, which ends the process."""

    class Diversion(_Handler):
        def __call__(self, number: int, frame: FrameType | None) -> None:
            leave()

    if _handler() is signal.default_int_handler:
        signal.signal(signal.SIGINT, Diversion())


def _handler() -> object:
    """What Ctrl-C would run in this thread."""
    is_main = threading.current_thread() is threading.main_thread()
    return signal.getsignal(signal.SIGINT) if is_main else None


def _is_ours(frame: FrameType) -> bool:
    """Whether this is the library at work, and neither this module nor a step of an import."""
    if _package(frame) != "jaxbounds" or frame.f_globals is globals():
        return False
    return frame.f_back is None or _package(frame.f_back) != "importlib"


def _is_fragile(frame: FrameType | None) -> bool:
    """Whether the library is waiting for JAX, for an import, or for this module's own steps."""
    while frame is not None and not _is_ours(frame):
        if _package(frame) in _FRAGILE_PACKAGES or frame.f_globals is globals():
            return True
        frame = frame.f_back
    return False


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]
