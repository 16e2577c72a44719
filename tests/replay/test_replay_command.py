"""`kalmand replay`, from a file to what it prints."""

import asyncio
import contextlib
import dataclasses
import json
import os
import signal
import subprocess
import sys
from datetime import UTC, datetime
from types import SimpleNamespace

import gpxpy
import numpy as np
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose

from benchmarks.suites.replay import FIXED, copy_with_pandas, measure
from kalmand.cli import reading
from kalmand.cli.replaying import feed
from kalmand.tracks import history
from kalmand_client import Client
from kalmand_client.files import ReadOptions, Recording

WALK = {"model": {"type": "random_walk", "q": 0.5}, "sensors": {"s": {"type": "position", "R": 4}}}
LEVELS = "t,level\n0,10\n1,12\n3,11\n4,\n7,15\n"
FLEET = "time,vehicle_id,lat,lon\n" + "".join(
    f"2024-05-01T12:00:{second:02}Z,{name},{lat + second * 1e-4:.4f},8.0\n"
    for second in range(10)
    for name, lat in (("a", 50), ("b & c", 51))
)
COMMAND = [sys.executable, "-m", "kalmand", "replay"]


def posterior(t, z):
    """The mean and deviation of `WALK` at each time, by weighted least squares over all of them."""
    moves, seen = np.diff(np.eye(len(t)), axis=0), np.isfinite(z)
    cov = np.linalg.inv(moves.T @ np.diag(1 / (0.5 * np.diff(t))) @ moves + np.diag(seen / 4))
    return cov @ np.nan_to_num(z) / 4, np.sqrt(np.diag(cov))


def long_log(rows):
    return "t,level\n" + "".join(f"{i},{i % 7}\n" for i in range(rows))


def test_csv_has_the_exact_filtered_and_smoothed_values(replay, save):
    run = replay(save("log.csv", LEVELS), "--config", save("walk.json", WALK))
    assert run.out.splitlines()[0] == "track,t,status,readings,read_level,x,x_sd,x_smoothed,x_smoothed_sd"
    t, z = run.column("t"), run.column("read_level")
    assert_allclose([t, z], [[0, 1, 3, 4, 7], [10, 12, 11, np.nan, 15]])
    assert_allclose([run.column("x_smoothed"), run.column("x_smoothed_sd")], posterior(t, z))
    filtered = [np.array(posterior(t[:k], z[:k]))[:, -1] for k in range(1, 6)]
    assert_allclose(np.transpose([run.column("x"), run.column("x_sd")]), filtered)
    assert "5 readings: 5 accepted" in run.err


def test_jsonl_is_what_the_service_answers(replay, save, http, track_id):
    sent = [{"track": track_id, "t": t, "z": z} for t, z in ((0, 1), (1, 3), (1, 3), (2, None))]
    run = replay(save("log.json", sent), "--config", save("walk.json", WALK), "--format", "jsonl")
    http.put(f"/v1/tracks/{track_id}", json=WALK)
    assert list(map(json.loads, run.out.splitlines())) == http.post("/v1/measurements", json=sent).json()


def test_a_step_shows_the_reading_that_was_used(replay, save):
    log = save("log.csv", "t,level\n0,10\n1,900\n1,11\n2,900\n3,12\n")
    rows = replay(log, "--config", save("gated.json", WALK | {"gate": 0.999})).rows
    assert [(row["status"], row["readings"], row["read_level"]) for row in rows[1:3]] == [
        ("accepted", "2", "11.0"),
        ("outlier", "1", "900.0"),
    ]


def test_readings_follow_a_discrete_model_to_its_grid(replay, save):
    model = {"type": "linear", "F": [[1]], "Q": 1, "step": 1, "states": ["status"]}
    config = save("grid.json", {"model": model, "sensors": {"s": {"type": "linear", "H": [[1]], "R": 0}}})
    run = replay(save("log.csv", "t,level\n0,1\n0.9,2\n2.2,3\n"), "--config", config)
    assert_allclose(
        [run.column(it) for it in ("t", "read_level", "status_")], [[0, 1, 2], [1, 2, 3], [1, 2, 3]]
    )


def test_tracks_with_other_states_share_a_header(replay, save):
    rows = replay(
        save("log.json", [{"track": "a", "t": 0, "z": 1}, {"track": "b", "t": 0, "z": [2, 3]}])
    ).rows
    assert [(row["track"], row["y"] != "", row["vx"] != "") for row in rows] == [
        ("a", False, True),
        ("b", True, True),
    ]


def test_columns_filtered_in_groups_give_the_same_file(replay, save, monkeypatch):
    log = save("log.csv", "t,heat,damp,light\n0,,5,9\n1,2,6,7\n2,3,8,8\n")
    whole = replay(log)
    monkeypatch.setattr(feed, "GROUP", 2)
    assert replay(log) == whole
    assert {row["track"] for row in whole.rows} == {"heat", "damp", "light"}
    assert "rejected" not in whole.err


def test_a_long_track_smoothed_in_pages_gives_the_same_file(replay, save, monkeypatch):
    log = save("log.csv", long_log(9000))
    whole = replay(log)
    monkeypatch.setattr(history, "BLOCK_ROWS", 100)
    assert replay(log) == whole
    assert len(whole.rows) == 9000


def test_a_step_that_lies_in_two_blocks_has_one_row(replay, save, monkeypatch):
    z = np.random.default_rng(0).normal(size=9000).tolist()
    log = save("log.csv", "t,level\n" + "".join(f"{row // 7},{value}\n" for row, value in enumerate(z)))
    monkeypatch.setattr(history, "BLOCK_ROWS", 10**6)
    whole = replay(log, "--time", "t")
    monkeypatch.setattr(history, "BLOCK_ROWS", 1)
    assert replay(log, "--time", "t") == whole
    assert len(whole.rows) == 1286


def test_rejections_are_counted_and_shown_with_their_lines(replay, save):
    lines = [{"t": 0, "z": 1}, *({"t": t, "z": 1, "sensor": "other"} for t in range(1, 9))]
    run = replay(save("log.jsonl", "\n".join(map(json.dumps, lines))))
    assert len(run.rows) == 1
    assert "1 accepted, 8 rejected" in run.err
    shown = [line.split(":")[0] for line in run.err.splitlines() if "unknown_sensor" in line]
    assert shown == [f"  line {number}" for number in range(2, 7)]


def test_geographic_formats_hold_the_smoothed_path(replay, save, tmp_path):
    log = save("fleet.csv", FLEET)
    table = replay(log)
    assert "profile gps" in table.err
    assert table.rows[1]["time"] == "2024-05-01T12:00:01.000000Z"
    path = np.transpose([table.column("lon_smoothed"), table.column("lat_smoothed")])

    features = json.loads(replay(log, "--format", "geojson").out)["features"]
    assert [it["geometry"]["type"] for it in features] == (["LineString"] + ["Point"] * 10) * 2
    assert_allclose(features[11]["geometry"]["coordinates"], path[10:], rtol=0, atol=0)
    assert {name: str(value) for name, value in features[1]["properties"].items()} == table.rows[0]

    assert replay(log, "-o", tmp_path / "out.gpx").out == ""
    tracks = gpxpy.parse((tmp_path / "out.gpx").read_text()).tracks
    assert [track.name for track in tracks] == ["a", "b & c"]
    points = tracks[0].segments[0].points
    assert_allclose([[it.longitude, it.latitude] for it in points], path[:10], rtol=0, atol=1e-9)
    assert points[3].time == datetime(2024, 5, 1, 12, 0, 3, tzinfo=UTC)


@pytest.mark.parametrize(
    "content",
    [LEVELS, FLEET, "t,x,y\n0,1,2\n", "t,$\\heat$,温度\n0,1,2\n1,1,3\n"],
    ids=["one", "map", "point", "names"],
)
def test_a_picture_has_the_estimates_in_it(replay, save, tmp_path, content):
    assert replay(save("log.csv", content), "--plot", tmp_path / "p.png").rows
    pixels = (imread(tmp_path / "p.png")[..., :3] * 255).round()
    assert (pixels == (0x00, 0x72, 0xB2)).all(axis=-1).sum() > 50


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["--format", "gpx"], "--lat"),
        (["--profile", "nope"], "default, gps"),
        (["--profile", "gps", "--config", "bad.json"], "exclude"),
        (["--config", "bad.json"], "--config: model"),
        (["--config", "log.csv"], "not JSON"),
        (["--config", "absent.json"], "cannot read"),
        (["--speed", "0"], "--speed"),
        (["--plot", "p.txt"], ".png"),
        (["-o", "log.csv"], "overwrite"),
        (["-o", "absent/out.csv"], "folder"),
        (["-o", "out.xlsx"], "--format"),
        (["--prefix", "a/"], "--prefix"),
        (["--url", "nowhere"], "--url"),
        (["--values", "nope"], "--values"),
        (["--profile", "gps"], "every reading was rejected"),
    ],
    ids=str,
)
def test_a_mistake_names_its_cure_and_spoils_no_file(replay, save, tmp_path, monkeypatch, arguments, named):
    monkeypatch.chdir(tmp_path)
    log, older = save("log.csv", LEVELS.replace("4,\n", "")), save("older.csv", "kept")
    save("bad.json", {"model": {"type": "nope"}})
    assert named in replay(log, "-o", older, *arguments).refusal()
    assert older.read_text() == "kept"


def test_every_read_option_is_on_the_command_line():
    assert set(reading.OPTIONS) == {field.name for field in dataclasses.fields(ReadOptions)}


def test_the_private_service_ignores_a_real_ones_settings(replay, save, tmp_path):
    settings = {"PORT": "x", "URL": "x", "DATA": str(tmp_path / "data"), "LIMITS__BATCH": "1"}
    run = replay("-", input=LEVELS, env={f"KALMAND_{name}": value for name, value in settings.items()})
    assert len(run.rows) == 5
    assert not (tmp_path / "data").exists()


def test_a_running_service_keeps_the_tracks_and_guards_them(replay, save, url, track_id):
    log, options = save("fleet.csv", FLEET), ["--url", url, "--prefix", track_id]
    first = replay(log, *options)
    assert first.rows == replay(log, "--prefix", track_id).rows
    assert "--prefix" in replay(log, *options).refusal()
    with Client(url) as client:
        assert [track.counts["accepted"] for track in client.tracks(track_id)] == [10, 10]
        assert replay(log, *options, "--replace").rows == first.rows
        assert replay(log, *options, "--replace", "--config", save("walk.json", WALK)).rows
        assert client.track(track_id + "a").states == ["x", "y"]
        assert not [name for name in client.profiles() if name.startswith("replay-")]
        assert [len(page) for page in client.history_pages(track_id + "a")] == [10]


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("Depth (m)", [{"name": "Depth", "unit": "m"}]),
        ("Humidity,Temp [°C]", [{"name": "Humidity"}, {"name": "Temp", "unit": "°C"}]),
        ("value", [None]),
    ],
)
def test_a_services_tracks_are_labelled_by_their_columns(replay, save, url, http, track_id, header, labels):
    rows = "".join(f"{t}{f',{t % 3}.5' * len(labels)}\n" for t in range(40))
    path = save("log.csv", f"time,{header}\n{rows}")
    there, here = replay(path, "--url", url, "--prefix", track_id), replay(path, "--prefix", track_id)
    assert there.rows == here.rows != []
    tracks = http.get("/v1/tracks", params={"prefix": track_id}).json()["items"]
    assert [it.get("labels", {}).get("x") for it in tracks] == labels


def test_speed_sends_each_reading_when_it_is_due(monkeypatch):
    clock = SimpleNamespace(now=0.0)

    async def sleep(seconds):
        clock.now += max(seconds, 0)

    monkeypatch.setattr(feed, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(feed, "asyncio", SimpleNamespace(sleep=sleep))
    t = np.array([100.0, 100, 108, 109, 110, 140])
    recording = Recording(["a"], np.zeros(6, int), t, np.ones((6, 1)), np.arange(6), ["x"])

    async def sent():
        times = []
        async for batch in feed.batches(recording, 4):
            times.append((clock.now, len(batch)))
            clock.now += 1
        return times

    assert asyncio.run(sent()) == [(0, 2), (2, 1), (3, 2), (10, 1)]


@pytest.mark.parametrize("format", ["csv", "jsonl"])
def test_a_closed_pipe_ends_it_quietly(save, format):
    command = [*COMMAND, save("log.csv", long_log(5000)), "--format", format]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert "track" in process.stdout.readline()
        process.stdout.close()
        assert process.stderr.read().splitlines()[-1].startswith("Filtering")
    assert process.returncode == 0


def test_ctrl_c_ends_with_the_counts_so_far(save):
    command = [*COMMAND, save("log.csv", LEVELS), "--format", "jsonl", "--speed", "0.001"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert json.loads(process.stdout.readline())["t"] == 0
        process.send_signal(signal.SIGINT)
        assert process.stderr.read().splitlines()[-1] == "1 reading: 1 accepted."
    assert process.returncode == 130


def test_a_terminal_gets_a_progress_bar_and_the_data_stays_clean(save, tmp_path):
    screen, terminal = os.openpty()
    command, shown = [*COMMAND, save("log.csv", long_log(50))], b""
    with (
        (tmp_path / "out.csv").open("w") as out,
        subprocess.Popen(command, stdout=out, stderr=terminal, env=os.environ | {"TERM": "xterm"}),
    ):
        os.close(terminal)
        with contextlib.suppress(OSError):
            while piece := os.read(screen, 4096):
                shown += piece
    os.close(screen)
    assert b"Smoothing" in shown
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 51


def test_the_benchmark_runs(tmp_path):
    assert measure(tmp_path, rows=100, tracks=25, config=FIXED).peak_bytes > 2**20
    assert copy_with_pandas(tmp_path) > 0
