"""Packed history comes back to the last bit, in about half the bytes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from kalmand.estimation.saving import DamageError
from kalmand.storage import compression

ODD = [0.0, -0.0, np.nan, -np.nan, np.inf, 5e-324, 1.8e308, 2.0**51, 2.0**53, 0.1, 1 / 3, -17.25, 1.7e15]


def round_trip(table):
    before = table.tobytes()
    codes, data = compression.pack(table)
    assert compression.unpack(codes, data, len(table)).tobytes() == before == table.tobytes()
    return len(data)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    arrays(
        float, st.tuples(st.sampled_from([1, 2, 31, 40]), st.integers(1, 4)), elements=st.sampled_from(ODD)
    )
)
def test_any_numbers_come_back(table):
    round_trip(table)


@pytest.mark.parametrize("odd", ODD)
def test_one_odd_value_among_decimals_comes_back(odd):
    table = np.arange(200).reshape(100, 2) / 100
    table[17, 0] = odd
    round_trip(table)


def test_any_bits_come_back():
    round_trip(np.frombuffer(np.random.default_rng(0).bytes(8 * 500), float).reshape(100, 5))


def test_times_and_short_decimals_take_few_bytes():
    rng = np.random.default_rng(0)
    t, lat = (
        1.7e15 + np.cumsum(rng.integers(500, 1500, 1000)) * 1e3,
        50 + np.cumsum(rng.normal(0, 1e-4, 1000)),
    )
    assert round_trip(np.column_stack([t, lat.round(7), np.zeros(1000), np.ones(1000)])) < 1000 * 6


def test_damage_is_told():
    codes, data = compression.pack(np.arange(100.0).reshape(50, 2))
    for broken in ((codes, data[:-3], 50), (codes, data, 49), (b"\x63\x01", data, 50)):
        with pytest.raises(DamageError):
            compression.unpack(*broken)
