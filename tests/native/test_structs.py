from collections.abc import Callable

import numpy as np
import pytest
from numba.core.errors import TypingError

from kalmand.estimation.native import (
    Array,
    Matrix,
    Struct,
    block,
    downcast,
    element,
    entry_point,
    kernel,
    matrix_of,
    overlay,
    part,
    reference,
)
from kalmand.estimation.native.compiler import Sized


class Holder(Struct):
    settings: Struct
    read: Callable[[Struct], float]


class Settings(Struct):
    count: int
    gains: Matrix


class Elsewhere:
    class Settings(Struct):
        scale: float
        count: int


holder_at = reference(Holder)
as_ours, as_theirs = downcast(Settings), downcast(Elsewhere.Settings)


@kernel
def read_ours(settings: Struct) -> float:
    return as_ours(settings).count + as_ours(settings).gains[1]


@kernel
def read_theirs(settings: Struct) -> float:
    return element(as_theirs(settings), 1).count * as_theirs(settings).scale


@entry_point
def read(address: float) -> float:
    holder = holder_at(address)
    return holder.read(holder.settings)


def test_one_field_holds_different_structs_even_of_one_name():
    ours = Holder(settings=Settings(count=3, gains=np.array([0.25, 0.5])), read=read_ours)
    theirs = Holder(settings=[Elsewhere.Settings(scale=1.5), Elsewhere.Settings(count=4)], read=read_theirs)
    assert (read(ours.address), read(theirs.address)) == (3.5, 6.0)


def test_element_needs_a_downcast_first():
    @entry_point
    def second(address: float) -> int:
        return as_ours(element(holder_at(address).settings, 1)).count

    with pytest.raises(TypingError, match="downcast the field first"):
        second(0.0)


def test_an_unknown_field_is_refused():
    with pytest.raises(TypeError, match=r"Settings has no field 'cuont'\. Its fields are: count, gains\."):
        Settings(cuont=1)
    with pytest.raises(TypeError, match="no field 'scale'"):
        Settings(count=1).replace(scale=2.0)


class Sample(Struct):
    count: int
    flag: bool
    table: Matrix
    value: float
    inner: Settings
    mix: Callable[[Settings, bool, Matrix, float, int], float]
    mark: Callable[[Matrix], None]
    above: Callable[[float], bool]


sample_at, as_sample = reference(Sample), overlay(Sample)


@entry_point
def report(address: float, out: Array) -> None:
    sample, o = sample_at(address), matrix_of(out)
    o[0], o[1], o[2], o[3], o[4] = (
        sample.count,
        sample.flag,
        sample.value,
        sample.table.rows,
        sample.table.cols,
    )
    if sample.table.rows:
        o[5], o[6] = sample.table[1, 0], element(sample.inner, 2).count


def test_a_kernel_reads_what_python_filled_in():
    inner, out = [Settings(count=k) for k in (7, 8, 9)], np.zeros(7)
    sample = Sample(count=-(2**53) + 1, flag=True, value=0.1, table=np.arange(6).reshape(2, 3).T, inner=inner)
    report(sample.address, out)
    assert out.tolist() == [-(2**53) + 1, 1, 0.1, 3, 2, 1, 9]


def test_fields_that_are_left_out_are_zero_or_empty():
    sample, out = Sample(), np.ones(7)
    report(sample.address, out)
    assert out[:5].tolist() == [0] * 5
    assert sample.count == 0


def test_replace_leaves_the_original():
    original = Sample(count=1, value=2.0)
    changed = original.replace(count=5)
    assert (original.words[0], changed.words[0], changed.count, changed.value) == (1, 5, 5, 2.0)


@entry_point
def fill_in(words: Array) -> None:
    sample = as_sample(part(matrix_of(words), 1, len(words) - 1))
    sample.count, sample.flag, sample.value = sample.count + 2, True, 0.5


def test_an_overlay_writes_doubles_at_the_offsets():
    words = np.full(1 + Sample.SIZE, 9.0)
    fill_in(words)
    assert Sample.OFFSETS["value"] == 5
    assert words.tolist() == [9, 11, 1, 9, 9, 9, 0.5, 9, 9, 9, 9]


@kernel
def mix(settings: Settings, flag: bool, m: Matrix, x: float, k: int) -> float:
    return 1000 * settings.count + 100 * k + 10 * m[1, 0] + (x if flag else -x)


@kernel
def mark(m: Matrix) -> None:
    m[0] = -1.0


@kernel
def above(x: float) -> bool:
    return x > 1.0


@entry_point
def call_each(address: float) -> float:
    sample = sample_at(address)
    sample.mark(sample.table)
    return sample.mix(sample.inner, sample.above(sample.value), block(sample.table, 0, 1, 2, 1), 0.5, 2)


@pytest.mark.parametrize(
    ("function", "value", "expected"),
    [
        (mix, 2.0, 1230.5),
        (mix, 0.0, 1229.5),
        (Sized(mix, (("count", 4),)), 2.0, 4230.5),
        (Sized(mix, (("count", 5),)), 2.0, 5230.5),
    ],
)
def test_function_fields_pass_every_kind_of_argument_and_result(function, value, expected):
    table = np.array([[0.0, 1.0], [2.0, 3.0]])
    sample = Sample(value=value, table=table, inner=Settings(count=1), mix=function, mark=mark, above=above)
    assert call_each(sample.address) == expected
    assert table[0, 0] == -1


def test_a_call_with_the_wrong_arguments_does_not_compile():
    @entry_point
    def wrong(address: float) -> bool:
        return sample_at(address).above(sample_at(address).table)

    with pytest.raises(TypingError, match="Invalid use of Function"):
        wrong(0.0)
