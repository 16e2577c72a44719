from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from kalmand.estimation.native import Array, Matrix, Struct, entry_point, kernel, matrix_of, reference


class Link(Struct):
    call: Callable[[Link, Matrix, int], int]
    following: Link


class RefusedError(Exception):
    pass


link_at = reference(Link)


@kernel
def judge(choice: int) -> None:
    if choice == 1:
        raise ValueError("one is wrong")
    if choice == 2:
        raise RefusedError("two is refused", 2)
    if choice == 3:
        raise ZeroDivisionError


@kernel
def last(link: Link, returns: Matrix, choice: int) -> int:
    judge(choice)
    return choice


@kernel
def relay(link: Link, returns: Matrix, choice: int) -> int:
    result = link.following.call(link.following, returns, choice)
    returns[0] += 1.0
    return result + 100


@entry_point
def start(address: float, returns: Array, choice: int) -> int:
    link = link_at(address)
    return link.call(link, matrix_of(returns), choice)


def chain(depth, **end):
    return Link(call=relay, following=chain(depth - 1, **end)) if depth else Link(**end)


@pytest.mark.parametrize("depth", [0, 1, 5])
@pytest.mark.parametrize(
    ("choice", "error", "arguments"),
    [
        (1, ValueError, ("one is wrong",)),
        (2, RefusedError, ("two is refused", 2)),
        (3, ZeroDivisionError, ()),
    ],
)
def test_an_exception_reaches_python_and_stops_every_kernel_between(depth, choice, error, arguments):
    link, returns = chain(depth, call=last), np.zeros(1)
    with pytest.raises(error) as caught:
        start(link.address, returns, choice)
    assert (caught.value.args, returns[0]) == (arguments, 0)
    assert (start(link.address, returns, 7), returns[0]) == (7 + 100 * depth, depth)


def test_each_thread_gets_its_own_outcome():
    link = chain(3, call=last)

    def outcome(choice):
        try:
            return start(link.address, np.zeros(1), choice)
        except (ValueError, RefusedError) as error:
            return error.args[0]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(outcome, [0, 1, 2] * 300)) == [300, "one is wrong", "two is refused"] * 300


@pytest.mark.parametrize(("depth", "caller"), [(0, "start"), (2, "relay")])
def test_calling_a_field_that_was_left_out_raises(depth, caller):
    link = chain(depth)
    with pytest.raises(RuntimeError, match=f"function field that was left out in {caller}$"):
        start(link.address, np.zeros(1), 0)
