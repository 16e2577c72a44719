"""Numbers set into templates read as the standard library's JSON does."""

import json

import numpy as np
import pytest

from kalmand.wire.results import as_list
from kalmand.wire.typesetting import Number, fill, template

ODD = [0.0, -0.0, 5e-324, -1.7976931348623157e308, -2.2250738585072014e-308, -1.2345678901234567e-5, 1e21]


@pytest.mark.parametrize("length", [0, 1, 27, 28, 29, 60, 61, 200])
def test_text_of_any_length_lies_between_any_numbers(length):
    name = "é" * (length // 2) + "x" * (length % 2)
    own = template(
        [b',"%b":[' % name.encode(), Number(), b",", Number(0), b"],", b'"n":', Number(whole=True), b"}"]
    )
    numbers = np.column_stack([ODD, np.arange(len(ODD)) * 99.0]).ravel()
    texts = fill([own] * len(ODD), numbers, [b'{"k":%d' % k for k in range(len(ODD))])
    due = [{"k": k, name: [it, it], "n": 99 * k} for k, it in enumerate(ODD)]
    assert repr([json.loads(it) for it in texts]) == repr(due)
    assert json.loads(as_list(texts[2:5])) == due[2:5]
    assert json.loads(texts[-1]) == due[-1]
    assert as_list(texts[3:3]) == b"[]"


def test_what_is_not_finite_is_null():
    assert [*fill([template([Number()])] * 3, np.array([np.nan, -np.inf, 1.5]))] == [b"null", b"null", b"1.5"]


def test_templates_need_no_numbers():
    assert [*fill([template([b"a"]), template([])], np.zeros(0))] == [b"a", b""]
    assert [*fill([], np.zeros(0))] == []
