"""Kernels that are assembled in a second process, and the loops that have a form of their own."""

import itertools
import os
import sys
from collections.abc import Callable

import pytest
from numba.core.errors import TypingError

from kalmand.estimation.native import Struct, assembler, cache, entry_point, kernel, loader, reference


class Holder(Struct):
    call: Callable[[float], float]


holder_at = reference(Holder)


@entry_point
def call(address: float, x: float) -> float:
    return holder_at(address).call(x)


def adder(amount):
    @kernel
    def add(x: float) -> float:
        return x + amount

    return Holder(call=add)


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    monkeypatch.setattr(os, "cpu_count", lambda: 2)
    return tmp_path


@pytest.mark.parametrize("python", [sys.executable, "/no/such/python", "false"])
def test_kernels_run_and_are_cached_whether_or_not_the_second_process_works(empty_cache, monkeypatch, python):
    monkeypatch.setattr(sys, "executable", python)
    with loader.together():
        first = adder(1.0)
        assert call(first.address, 1.0) == 2.0
        others = [adder(2.0), adder(3.0)]
    assert [call(it.address, 1.0) for it in others] == [3.0, 4.0]
    assert len(list(empty_cache.glob("*.add-*"))) == 3


def test_the_second_process_gives_the_same_code():
    text = "define i64 @f() {\n ret i64 7\n}"
    source, beside = assembler.Source([text], ["f"], "short", loader._machine()), assembler.Beside()
    try:
        assert beside.submit(source).result() == assembler.assemble(source)
    finally:
        beside.close()


@pytest.mark.usefixtures("empty_cache")
def test_what_an_interrupt_left_unfinished_still_runs():
    holders = []

    def interrupted():
        with loader.together():
            holders.append(adder(5.0))
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert call(holders[0].address, 1.0) == 6.0


@entry_point
def walk(start: int, stop: int, step: int) -> int:
    trace = 0
    for i in range(start, stop, step):
        trace = 16 * trace + i + 8
    return trace


def test_a_range_has_the_values_of_pythons():
    for bounds in itertools.product(range(-5, 6), range(-5, 6), (-4, -2, -1, 1, 2, 3)):
        assert walk(*bounds) == int("0" + "".join(f"{i + 8:x}" for i in range(*bounds)), 16)
    with pytest.raises(ValueError, match="step of zero"):
        walk(0, 1, 0)


def test_a_kernel_that_may_return_nothing_does_not_compile():
    @kernel
    def sometimes(x):
        return x if x > 0.0 else None

    @entry_point
    def caller(x: float) -> bool:
        return sometimes(x) is None

    with pytest.raises(TypingError, match="on some paths only"):
        caller(1.0)
