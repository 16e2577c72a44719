"""Reading arrays and frames, and writing frames, without a service."""

import pickle
import sys
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from kalmand.config.values import microseconds
from kalmand_client.frames import Form, frame_of, microseconds_of, table_of

NAN = np.nan
NOON = datetime(2026, 1, 31, 12, tzinfo=UTC)
NOON_US = 1_769_860_800_000_000
PARIS = ZoneInfo("Europe/Paris")


@pytest.fixture(params=[pd.DataFrame, pl.DataFrame, pl.LazyFrame, dict], ids=["pd", "pl", "lazy", "dict"])
def frame(request):
    return request.param


@pytest.mark.parametrize(
    "z",
    [
        [1, None, 3],
        (1, pd.NA, Decimal(3)),
        [1, np.ma.masked, 3],
        np.array([1, NAN, 3], dtype=np.float32),
        np.ma.array([1, 2, 3], mask=[0, 1, 0]),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.Series([1, pd.NA, 3], dtype=object),
        pd.array([1, None, 3], dtype="Float64"),
        pl.Series([1, None, 3]),
    ],
)
def test_one_dimension_is_one_component(z):
    table = table_of(z)
    assert_array_equal(table.z, np.array([[1], [NAN], [3]]), strict=True)
    assert table.t.tolist() == [0, 1_000_000, 2_000_000]
    assert (table.names, table.track_ids, table.track.tolist(), table.fields) == (None, None, [0] * 3, {})


@pytest.mark.parametrize(
    "z",
    [
        [[1, 2], None, [3]],
        [np.array([1, 2]), NAN, 3],
        [(1, 2), [], np.ma.array([3, 4], mask=[0, 1])],
        pd.Series([[1, 2], None, [3]]),
        pl.Series([[1, 2], None, [3]]),
    ],
)
def test_ragged_rows_are_padded(z):
    assert_array_equal(table_of(z).z, [[1, 2], [NAN, NAN], [3, NAN]])


def test_arguments_name_columns(frame):
    data = {"id": ["b", "a", "b"], "when": [3, 1, 2], "x": [1.0, None, 3.0], "y": [4, 5, 6]}
    data |= {"kind": ["gps", None, "radar"], "r": [1.0, None, 2.0], "e": [7, 8, 9], "n": [0, 1, 2]}
    table = table_of(frame(data), t="when", by="id", sensor="kind", R="r", origin=["e", "n"])
    assert_array_equal(table.z, [[1, 4], [NAN, 5], [3, 6]])
    assert table.t.tolist() == [3_000_000, 1_000_000, 2_000_000]
    assert (table.names, table.track_ids, table.track.tolist()) == (["x", "y"], ["b", "a"], [0, 1, 0])
    assert table.extras(0) == {"sensor": "gps", "R": 1, "origin": [7, 0]}
    assert table.extras(1) == {"origin": [8, 1]}
    assert (table.form.time_name, table.form.track_name) == ("when", "id")
    assert pickle.loads(pickle.dumps(table.form)) == table.form  # noqa: S301


def test_rows_are_counted_within_each_track(frame):
    table = table_of(frame({"id": [7, 3, 7, 7, 3], "x": [0] * 5}), by="id", sensor="gps", R=4)
    assert table.form.times(table.t).tolist() == [0, 0, 1, 2, 1]
    assert [(type(id), id) for id in table.track_ids] == [(int, 7), (int, 3)]
    assert table.extras(4) == {"sensor": "gps", "R": 4}


def test_a_column_given_by_value_is_not_also_a_reading():
    data = pd.DataFrame({"s": [5, 6], "x": [1, 2]})
    assert table_of(data, t=data["s"] / 1000, R=data["x"] / 9).names == ["x"]
    assert table_of(data, regressors=data[["s"]]).names == ["x"]
    assert table_of(pd.DataFrame(np.eye(3)), t=0).names == ["1", "2"]
    assert table_of({"t": [20, 21]}, columns="t").z.tolist() == [[20], [21]]


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"R": [4, [1, 2]]}, [{"R": 4}, {"R": [1, 2]}]),
        ({"R": [np.eye(2), None]}, [{"R": [[1, 0], [0, 1]]}, {}]),
        ({"R": np.array([[1, 2], [3, NAN]])}, [{"R": [1, 2]}, {"R": [3, 1]}]),
        ({"R": [[1, 2], [3, NAN]], "sensor": "a"}, [{"R": [1, 2], "sensor": "a"}, {"R": [3], "sensor": "a"}]),
        ({"H": np.array([[1, 0], [0, 1]])}, [{"H": [[1, 0]]}, {"H": [[0, 1]]}]),
        ({"origin": [5, NAN], "u": [NAN, 2]}, [{"origin": [5]}, {"u": 2}]),
        ({"regressors": pd.DataFrame({"a": [1, 2], "b": [3, None]})}, [{"regressors": [1, 3]}, {}]),
        ({"regressors": [{"a": 1}, None]}, [{"regressors": {"a": 1}}, {}]),
    ],
)
def test_extras_are_those_of_a_measurement(fields, expected):
    table = table_of([[1, 2], [3, None]], **fields)
    assert [table.extras(0), table.extras(1)] == expected


def test_the_input_is_neither_changed_nor_shared():
    z, t, R = np.ones((2, 1)), np.array([0, 1], "M8[us]"), np.ones(2)
    table = table_of(z, t=t, R=R)
    assert not any(map(np.shares_memory, (z, t, R), (table.z, table.t, table.fields["R"])))


@pytest.mark.parametrize(
    "t",
    [
        NOON_US / 1e6,
        NOON,
        NOON.replace(tzinfo=None),
        NOON.astimezone(PARIS),
        "2026-01-31t13:00:00+01:00",
        np.datetime64("2026-01-31T12", "h"),
        np.datetime64("2026-01-31T12:00:00.000000999"),
        pd.Timestamp("2026-01-31T07:00:00.000000999", tz="America/New_York"),
        pd.Period("2026-01-31 12:00", "h"),
        timedelta(microseconds=NOON_US),
        np.timedelta64(NOON_US, "us"),
    ],
)
def test_every_kind_of_time(t):
    assert microseconds_of(t) == NOON_US
    for column in [t], np.array([t]), pd.Series([t]):
        assert table_of([1], t=column).t.tolist() == [NOON_US]


def test_dates_are_midnight():
    assert microseconds_of(NOON.date()) == NOON_US - 12 * 3600 * 10**6
    assert table_of([1], t=pl.Series([date(1969, 12, 31)])).t.tolist() == [-86_400 * 10**6]


def test_seconds_round_as_in_the_service():
    rng = np.random.default_rng(0)
    t = np.r_[rng.uniform(-1, 1, 500) * 10 ** rng.uniform(-7, 11, 500), 0.5e-6, 1.5e-6, 2.5e-6]
    assert table_of(t, t=t).t.tolist() == list(map(microseconds, t.tolist())) == list(map(microseconds_of, t))


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2026-03-29", periods=3, freq="h", tz="Europe/Paris", name="when"),
        pd.date_range("2026-03-29", periods=3, freq="h", tz="dateutil/Europe/Paris", name="when"),
        pd.date_range("2026", periods=3, tz=timezone(timedelta(hours=5.5)), name="when"),
        pd.date_range("2026", periods=3, name="when"),
        pd.timedelta_range("1s", periods=3, name="when"),
    ],
)
def test_a_pandas_index_of_times_goes_back_as_it_came(index):
    table = table_of(pd.Series([1, 2, 3], index, name="x"))
    out = frame_of(table.form, table.t, table.names, table.z, table.z, backend="polars")
    assert out["when"].dtype == index.as_unit("us").dtype
    assert out["when"].tolist() == index.tolist()


def test_periods_and_index_levels():
    periods = pd.period_range("1970-01", periods=2, freq="M")
    assert table_of(pd.Series([1, 2], periods)).t.tolist() == [0, 31 * 86_400 * 10**6]
    data = pd.DataFrame({"id": ["a", "b"], "when": [NOON, NOON], "x": [1, 2]}).set_index(["id", "when"])
    for z in data, data["x"]:
        table = table_of(z, t="when", by="id")
        assert (table.t.tolist(), table.track_ids, table.names) == ([NOON_US] * 2, ["a", "b"], ["x"])
    with pytest.raises(ValueError, match="pass t='when'"):
        table_of(data, by="id")
    with pytest.raises(ValueError, match="pass by='id'"):
        table_of(data, t="when")
    with pytest.raises(ValueError, match=r"get_level_values\(1\)"):
        table_of(data.rename_axis(["id", None]), by="id")


def test_a_polars_frame_goes_back_as_it_came():
    data = pl.DataFrame({"id": ["a", "b"], "at": [NOON.astimezone(PARIS)] * 2, "x": [1.0, 2.0]})
    table = table_of(data, t="at", by="id")
    ids = np.array(table.track_ids, dtype=object)[table.track]
    out = frame_of(table.form, table.t, ["x"], table.z, table.z, track=ids, extra={"status": ["a", None]})
    assert out.equals(data.with_columns(x_sd=pl.col("x"), status=pl.Series(["a", None])))
    assert out.schema["at"] == data.schema["at"]


@pytest.mark.parametrize("backend", ["pandas", "polars"])
def test_text_keeps_its_offset_and_taken_names_change(backend):
    table = table_of([1], t=["2026-01-31T14:00:00+02:00"])
    ones = [[1, 1]]
    out = frame_of(table.form, table.t, ["t", "s"], ones, ones, track="a", extra={"s": [0]}, backend=backend)
    assert type(out).__module__.startswith(backend)
    assert list(out.columns) == ["track", "t", "t_", "s", "t_sd", "s_sd", "s_"]
    assert out["t"][0].isoformat() == "2026-01-31T14:00:00+02:00"


def test_the_library_is_whichever_is_installed(monkeypatch):
    arguments = Form(), [1_500_000], ["x"], [[1]], [[2]]
    assert frame_of(*arguments).to_dict("list") == {"t": [1.5], "x": [1], "x_sd": [2]}
    with pytest.raises(ValueError, match="use 'pandas' or 'polars'"):
        frame_of(*arguments, backend="excel")
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert isinstance(frame_of(*arguments), pl.DataFrame)
    monkeypatch.setitem(sys.modules, "polars", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        frame_of(*arguments)


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        ({"Time": [1], "x": [1]}, {}, "pass t='Time'"),
        ({"seen": [NOON], "x": [1]}, {"columns": "x"}, "pass t='seen'"),
        ({"id": ["a"], "x": [1]}, {}, r"by='id'.*columns=\['x'\]"),
        ({"valid": [True], "x": [1]}, {}, "'valid' is not numeric"),
        ({"speed": [1]}, {"columns": ["sped"]}, "columns: .*'sped'; did you mean 'speed'"),
        ({"x": [1]}, {"t": "clock"}, "t: .*use one of 'x'"),
        ({"s": [1]}, {"t": "s"}, "no numeric column"),
        ({"s": [NOON, None], "x": [1, 2]}, {"t": "s"}, "t: in row 1, the time is missing"),
        ({"id": ["a", None], "x": [1, 2]}, {"by": "id"}, "by: row 1 is missing"),
        ({"id": [1, None], "x": [1, 2]}, {"by": "id"}, "by: row 1 is missing"),
        ({"a": [1], "b": [1], "x": [1]}, {"by": ["a", "b"]}, "combine them"),
        ({"x": [1.0, np.inf]}, {}, r"z \(column 'x'\): row 1 has infinity"),
        ({"x": [None, "1.5"]}, {"columns": "x"}, "row 1 has the text '1.5'"),
        ({"x": []}, {}, "empty"),
    ],
)
def test_bad_frames_are_explained(frame, data, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        table_of(frame(data), **arguments)


@pytest.mark.parametrize(
    ("z", "arguments", "message"),
    [
        ([], {}, "z: it is empty"),
        ([[], []], {}, "z: it is empty"),
        (1.5, {}, "z: 1.5 is not a column"),
        (np.ones((2, 2, 2)), {}, "more than two dimensions"),
        ([[1], [[2]]], {}, "row 1 .*more than two dimensions"),
        ([[1, 2], [3, "x"]], {}, "row 1 has the text 'x'"),
        (np.array([["1", "2"]]), {}, "row 0 has the text '1'"),
        (np.array([1j]), {}, "complex"),
        (np.array([1], "M8[ns]"), {}, "datetime64"),
        ({"x": [1, 2], "y": [1]}, {}, "length of 1, but column 'x' has 2 rows"),
        (pd.DataFrame([[1, 2]], columns=["x", "x"]), {}, "two columns called 'x'"),
        ([1, 2], {"t": [1]}, "t: it has a length of 1, but z has 2 rows"),
        ([1, 2], {"t": [1, 1.7e12]}, "row 1, .*milliseconds"),
        ([1, 2], {"t": [1, NAN]}, "row 1, the time is missing"),
        ([1, 2], {"t": [1, np.inf]}, "row 1, inf is not a finite"),
        ([1, 2], {"t": [1, NOON]}, "row 1, .* is a date, but row 0 is a number"),
        ([1], {"t": ["20260131"]}, "row 0, .*RFC 3339"),
        ([1], {"t": [True]}, "not a time"),
        ([1], {"t": np.array([10**15], "M8[D]")}, "out of range"),
        ([1], {"t": np.array([1], "m8[M]")}, "no fixed length"),
        ([1], {"t": "time"}, "names a column, but z has none"),
        ([1], {"columns": ["x"]}, "columns: z has no named columns"),
        ([1], {"by": [[1]]}, "by: row 0"),
        ([1, 2, 3], {"origin": [0, 0]}, "origin: .*config's sensor"),
        ([1, 2], {"R": [1, np.inf]}, "R: row 1 has infinity"),
        ([1], {"u": np.ones((1, 2, 2))}, "u: .*at most a list"),
        ([1], {"sensor": [1.5]}, "sensor: row 0"),
        ([1], {"Q": 1}, "Q: there is no such argument"),
    ],
)
def test_bad_arrays_are_explained(z, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        table_of(z, **arguments)
