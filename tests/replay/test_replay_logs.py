"""Each public log, end to end. The built-in profiles need only stay near the readings."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

NILE = Path(__file__).parents[2] / "examples" / "nile.json"


@pytest.mark.parametrize(
    ("name", "options", "tracks", "readings", "first"),
    [
        ("ais_solent/solent.csv", [], 84, 8254, "2016-01-12T13:02:11.218"),
        ("bus_liverpool/route14_outbound.csv", [], 8, 1533, "2026-01-26T15"),
        ("ais_danish/sample.csv", ["--date-order", "dmy"], None, 10, "2018-02-08T00:00:00"),
        ("comma2k19/gnss_qcom.csv", [], 1, 30, ""),
        ("comma2k19/gnss_ublox.csv", [], 1, 579, ""),
        ("gpx/around-visnjan-with-car.gpx", [], 1, 104, "2020-12-18T06:15:50"),
        ("gpx/korita-zbevnica.gpx", [], None, 871 - 358, "2010-10-03"),
        # The last fix has a GGA sentence but no RMC.
        ("nmea/signalk_gps.log", [], 1, 1202, "2014-04-03T08:54:11"),
    ],
)
def test_positions(replay, shared_data, name, options, tracks, readings, first):
    run = replay(shared_data / name, *options)
    rows = run.rows
    assert tracks in (None, len({row["track"] for row in rows}))
    assert run.column("readings").sum() == readings
    assert min(row.get("time", "") for row in rows).startswith(first)
    lat, lon = (run.column(f"{axis}_smoothed") - run.column(f"read_{axis}") for axis in ("lat", "lon"))
    metres = 111_200 * np.hypot(lat, lon * np.cos(np.radians(run.column("lat"))))
    assert np.median(metres) < 15


def test_the_wild_ship_report_is_an_outlier(replay, shared_data):
    log = shared_data / "ais_solent/solent.csv"
    lat, lon = map(float, log.read_text().splitlines()[8208].split(",")[2:4])
    run = replay(log)
    [row] = np.flatnonzero((run.column("read_lat") == lat) & (run.column("read_lon") == lon))
    assert run.rows[row]["status"] == "outlier"
    assert np.abs(run.column("lon_smoothed") + 1.2).max() < 1
    assert "2 duplicate" in run.err


def test_an_ambiguous_date_stops_it(replay, shared_data):
    assert "--date-order" in replay(shared_data / "ais_danish/sample.csv").refusal()


def test_points_without_a_time_are_counted(replay, shared_data):
    assert "358 unusable rows" in replay(shared_data / "gpx/korita-zbevnica.gpx").err


def test_void_fixes_make_no_estimates(replay, shared_data):
    run = replay(shared_data / "nmea/cold_start.log")
    assert run.column("read_lat").max() < 89
    assert min(row["time"] for row in run.rows) > "2008"


@pytest.mark.parametrize(
    ("name", "tracks", "steps", "first"),
    [
        ("classic/nile.csv", 1, 100, ""),
        ("classic/co2.csv", 1, 2284, "1958-03-29"),
        ("comma2k19/can_speed.csv", 1, 4974, ""),
        ("room/datatest.txt", 6, 2665, "2015-02-02T14:19:00"),
    ],
)
def test_series(replay, shared_data, name, tracks, steps, first):
    run = replay(shared_data / name)
    rows = run.rows
    assert (len({row["track"] for row in rows}), len(rows)) == (tracks, tracks * steps)
    assert rows[0].get("time", "").startswith(first)
    read = run.column(next(column for column in rows[0] if column.startswith("read_"))).reshape(tracks, -1)
    errors = np.abs(run.column("x_smoothed").reshape(tracks, -1) - read)
    assert (np.nanmedian(errors, axis=1) < np.nanstd(read, axis=1)).all()


def test_the_nile_agrees_with_statsmodels(replay, shared_data):
    run = replay(shared_data / "classic/nile.csv", "--config", NILE)
    flow = np.loadtxt(shared_data / "classic/nile.csv", delimiter=",", skiprows=1)[:, 1]
    level = UnobservedComponents(flow, "llevel", use_exact_diffuse=True).smooth([15099, 1469.1]).level
    assert_allclose(run.column("x"), level.filtered)
    assert_allclose(run.column("x_smoothed"), level.smoothed)
    assert_allclose(run.column("x_smoothed_sd") ** 2, level.smoothed_cov)
