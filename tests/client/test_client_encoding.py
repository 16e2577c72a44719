import json
from datetime import UTC, datetime

import numpy as np
import pytest

from kalmand_client import Client, Result
from kalmand_client._encoding import encode, encode_batch


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (np.array([1.5, np.nan]), [1.5, None]),
        (float("nan"), None),
        (np.float32(0.5), 0.5),
        (np.int64(7), 7),
        (np.array(2.5), 2.5),
        (np.arange(4.0).reshape(2, 2).T, [[0, 2], [1, 3]]),
        (np.array([1.0, 2.0], dtype=">f8"), [1, 2]),
        (np.ma.array([1.0, 2.0], mask=[False, True]), [1, None]),
        ((1, None), [1, None]),
        (np.array([np.inf, -np.inf, np.nan]), ["inf", "-inf", None]),
        (datetime(2024, 1, 2, 3, 4, 5, 6, UTC), "2024-01-02T03:04:05.000006+00:00"),
        (np.datetime64("2024-01-02T03:04:05.000006789"), "2024-01-02T03:04:05.000006"),
    ],
)
def test_values_become_json(value, expected):
    assert json.loads(encode({"z": value})) == {"z": expected}
    assert json.loads(encode({"z": value, "u": None})) == {"z": expected, "u": None}


def test_stamps_rise_by_whole_microseconds_while_the_clock_stands_still(monkeypatch):
    monkeypatch.setattr("time.time_ns", lambda: 0)
    encode_batch([{"z": 1}])
    measurement = {"track": "a", "z": 1}
    sent = json.loads(encode_batch([measurement] * 1000))
    assert set(np.diff([round(item["t"] * 1e6) for item in sent])) == {1}
    assert measurement == {"track": "a", "z": 1}


def test_a_given_time_is_kept_even_if_zero():
    assert json.loads(encode_batch([{"t": 0, "z": 1}])) == [{"t": 0, "z": 1}]


@pytest.mark.parametrize(
    ("batch", "message"),
    [({"z": 1}, "in a list"), ([1.5], "is a dict"), ([{"z": {1, 2}}], "cannot send a set")],
)
def test_misshapen_batches_are_explained(batch, message):
    with pytest.raises(TypeError, match=message):
        encode_batch(batch)


def test_replies_keep_unknown_fields():
    result = Result({"status": "accepted", "filtered": {"t": 1, "mean": [2], "cov": [[9]]}, "modes": [1]})
    assert result.raw["modes"] == [1]
    assert result.smoothed is None
    assert result.filtered.mean.dtype == np.float64
    assert result.filtered.sd.tolist() == [3]


def test_an_address_without_a_scheme_is_explained():
    with pytest.raises(ValueError, match="must look like http://"):
        Client("localhost:8000")
