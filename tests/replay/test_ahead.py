import itertools
import threading

import pytest

from kalmand.cli.replaying.ahead import chained


def test_items_keep_their_order():
    parts = [range(size) for size in (300, 0, 1, 50) * 10]
    assert list(chained(map(iter, parts))) == list(itertools.chain(*parts))


def test_an_exception_comes_in_its_place():
    found = chained([iter([1]), (1 // it for it in (1, 0)), iter([3])])
    assert [next(found), next(found)] == [1, 1]
    with pytest.raises(ZeroDivisionError):
        next(found)


def test_closing_stops_parts_that_would_never_end():
    before = set(threading.enumerate())
    found = chained(itertools.count() for _ in itertools.count())
    assert next(found) == 0
    found.close()
    assert set(threading.enumerate()) <= before
