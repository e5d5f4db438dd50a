"""Ctrl-C inside the library."""

import gc
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import pytest

from jaxbounds._src.base import interrupts
from jaxbounds._src.base.arguments import check_count


@pytest.fixture(autouse=True)
def default_handler():
    previous, hook = signal.signal(signal.SIGINT, signal.default_int_handler), sys.unraisablehook
    yield
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert (sys.unraisablehook, sys.getprofile()) == (hook, None)


def press(*_, **__):
    signal.raise_signal(signal.SIGINT)


def steps_before_the_interrupt(program):
    steps = []
    with pytest.raises(KeyboardInterrupt):
        program(steps.append)
    return steps


def test_a_deferred_interrupt_is_raised_when_the_outermost_block_ends():
    def program(reached):
        with interrupts.guarded(), interrupts.deferred() as outer:
            reached(outer.pending)
            with interrupts.deferred() as inner, interrupts.guarded():
                press()
                reached(inner.pending)
            reached(outer.pending)

    assert steps_before_the_interrupt(program) == [False, True, True]


def test_a_handled_interrupt_is_not_raised():
    with interrupts.deferred() as interrupt:
        press()
        interrupt.handled()
    assert not interrupt.pending


def test_a_programs_own_handler_stays():
    calls = []
    signal.signal(signal.SIGINT, lambda *_: calls.append("own"))
    with interrupts.guarded(), interrupts.deferred() as interrupt:
        press()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    assert (calls, interrupt.pending) == (["own"], False)


def test_another_thread_takes_no_interrupt_from_the_main_one():
    def look():
        with interrupts.guarded(), interrupts.deferred() as interrupt:
            return interrupt.pending

    with interrupts.deferred() as interrupt, ThreadPoolExecutor() as pool:
        press()
        assert pool.submit(look).result() is False
        interrupt.handled()


def test_a_guarded_interrupt_is_raised_at_once_where_that_is_safe():
    def program(reached):
        with interrupts.guarded():
            press()
            reached("after")

    assert steps_before_the_interrupt(program) == []


def collect_and_press():
    gc.callbacks.append(press)
    try:
        gc.collect(0)
    finally:
        gc.callbacks.remove(press)


@pytest.mark.parametrize("fragile", [collect_and_press, lambda: jax.jit(press)()])
@pytest.mark.parametrize("goes_on", [False, True])
def test_a_guarded_interrupt_waits_out_a_fragile_moment(fragile, goes_on):
    def program(reached):
        jax.clear_caches()
        with interrupts.guarded():
            fragile()
            reached("safe")
            if goes_on:
                reached(check_count("too far", 1))

    assert steps_before_the_interrupt(program) == ["safe"]
