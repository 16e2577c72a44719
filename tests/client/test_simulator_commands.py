import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest

from kalmand_client import Client
from kalmand_client.simulator import SCENARIOS, Mix
from support.api import wait_until


@contextmanager
def kalmand(*arguments):
    command = [sys.executable, "-m", "kalmand", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def run(*arguments):
    with kalmand(*arguments) as process:
        output = "".join(process.communicate())
        return process.returncode, output


def wait_for_readings(url, prefix):
    with Client(url) as client:
        while not any(track.filtered for track in client.tracks(prefix)):
            time.sleep(0.05)


def test_simulate_ends_with_the_table(url, track_id):
    code, output = run("simulate", "falling-body", "--url", url, "--prefix", track_id, "--steps", "50")
    assert code == 0, output
    assert re.findall(r"(\w+) +[\d.]+ +[\d.]+ +(\d) ", output) == [
        ("raw", "1"),
        ("filtered", "2"),
        ("smoothed", "2"),
    ]
    assert "1,000 readings" in output


def test_a_short_run_says_why_it_has_no_figures_and_how_many_steps_give_some(url, track_id):
    arguments = ("simulate", "drift", "--url", url, "--prefix", track_id, "--steps")
    _, output = run(*arguments, "3")
    assert "nothing to score" in output
    _, output = run(*arguments, re.search(r"--steps (\d+)", output)[1])
    assert re.search(r"smoothed +\d", output)
    assert "nothing to score" not in output


@pytest.mark.parametrize(
    ("arguments", "rows"),
    [
        (["--filter", "ukf", "--filter", "ekf", "--filter", "ukf"], ["ukf", "ekf"]),
        (["--compare", "--filter", "cubature"], ["ekf", "ukf", "particle", "cubature"]),
    ],
)
def test_a_comparison_has_a_row_for_each_filter(url, track_id, arguments, rows):
    code, output = run("simulate", "growth", "--url", url, "--prefix", track_id, "--steps", "20", *arguments)
    assert code == 0, output
    assert re.findall(r"^ *(\w+)(?: +\d[\d.e+]*){5} *$", output, re.MULTILINE) == rows


def test_a_refused_filter_gets_the_reason_and_nothing_else(url, track_id):
    code, output = run("simulate", "aircraft", "--url", url, "--prefix", track_id, "--filter", "kalman")
    assert code == 1
    assert "ekf" in output
    assert "retrying" not in output


def test_help_names_every_scenario():
    _, output = run("simulate", "--help")
    assert all(name in output for name in SCENARIOS)


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [(["boats"], "falling-body"), (["--late", "5"], "0 to 1"), (["--filter", "best"], "particle")],
)
def test_bad_arguments_are_explained(url, arguments, cure):
    code, output = run("simulate", "--url", url, *arguments)
    assert code == 2
    assert cure in output


def test_a_missing_service_is_explained():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        code, output = run(
            "simulate", "--url", f"http://127.0.0.1:{unused.getsockname()[1]}", "--retry-for", "0"
        )
    assert code == 1
    assert "kalmand serve" in output
    assert "Traceback" not in output


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_endless_run_reports_when_stopped(url, track_id, stop):
    with kalmand("simulate", "--url", url, "--prefix", track_id, "--endless", "--batch", "20") as process:
        wait_for_readings(url, track_id)
        with Client(url) as client:
            # More steps than can be in flight, so that some have been scored.
            while client.track(f"{track_id}001").filtered.t < 20:
                time.sleep(0.05)
        process.send_signal(stop)
        output, errors = process.communicate()
    assert process.returncode == 0
    assert "smoothed" in output
    assert len(errors.splitlines()) == 1


def wait_for_the_mix(url):
    """Until every track has caught up with the clock."""
    with Client(url) as client:

        def caught_up():
            live = [track for track in client.tracks() if track.filtered]
            return {track.id for track in live if time.time() - track.filtered.t < 15} == set(Mix().track_ids)

        wait_until(caught_up, timeout=120)
        assert {track.filter for track in client.tracks()} == {"kalman", "imm", "ukf", "particle"}
        for track in client.tracks():
            assert np.ptp(client.history(track.id).t) > 40
            assert track.config["retention"]
            assert not track.counts["rejected"]


def test_demo_prints_its_dashboard_and_starts_with_history():
    with kalmand("demo", "--port", "0") as process:
        line = next(line for line in process.stdout if "Dashboard" in line)
        wait_for_the_mix(re.search(r"http://127\.0\.0\.1:\d+", line)[0])
        process.send_signal(signal.SIGINT)
        _, errors = process.communicate()
    assert process.returncode == 0
    assert "Traceback" not in errors
    assert "retrying" not in errors


def test_demo_feeds_another_service_until_terminated(start_server):
    server = start_server()
    with kalmand("demo", "--url", server.url) as process:
        wait_for_the_mix(server.url)
        process.terminate()
        _, errors = process.communicate()
    assert process.returncode == 0
    assert len(errors.splitlines()) == 1
