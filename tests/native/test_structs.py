from collections.abc import Callable

import numpy as np
import pytest
from numba.core.errors import TypingError

from kalmand.estimation.native import Matrix, Struct, downcast, element, entry_point, kernel, reference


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
