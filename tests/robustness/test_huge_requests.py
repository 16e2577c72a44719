"""The default limits refuse huge requests before the memory is spent."""

import re
import sys
from pathlib import Path

import pytest

from kalmand.config.limits import Limits
from support import api, variants

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")

FULL = Limits().body_bytes - 100
HUGE = 10**9
SERIES = {"sensors": {"y": {"type": "value", "R": 1}}}
CONFIGS = {
    "dims": api.plane(model={"type": "random_walk", "dims": HUGE, "q": 1}),
    "lag": api.plane(lag=HUGE),
    "window": api.plane(window=HUGE),
    "particles": variants.plane("particle", filter={"type": "particle", "particles": HUGE}),
    "period": SERIES | {"model": {"type": "structural", "step": 1, "seasonal": {"period": HUGE}}},
    "arma": SERIES
    | {"model": {"type": "structural", "step": 1, "arma": {"ar": [0] * 50_000, "variance": 1}}},
    "rows": api.plane(model={"type": "linear", "A": [[]] * 50_000, "Qc": 1}),
    "R": api.plane(sensors={"gps": {"type": "position", "R": [1] * 50_000}}),
    "points": api.plane(
        model={"type": "random_walk", "dims": 60, "q": 1},
        filter={"type": "ukf", "points": "gauss_hermite", "order": 50},
    ),
}
BODIES = {
    "length": ("POST", "/measurements", lambda: b" " * (FULL + 101), 413),
    "chunks": ("POST", "/measurements", lambda: (b" " * (1 << 20) for _ in range(40)), 413),
    "batch": ("POST", "/measurements", lambda: b"[" + b"{}," * (FULL // 3) + b"{}]", 413),
    "nesting": ("POST", "/measurements", lambda: b"[" * FULL, 400),
    "reading": ("POST", "/measurements", lambda: b'{"z":[' + b"1," * (FULL // 2) + b"1]}", 422),
    "matrix": ("POST", "/measurements", lambda: b'{"z":1,"R":[' + b"[]," * (FULL // 3) + b"[]]}", 422),
    "config": ("PUT", "", lambda: b'{"model":{"type":"linear","A":[' + b"{}," * (FULL // 3) + b"{}]}}", 413),
    "faults": ("PUT", "", lambda: b'{"model":{"type":"linear","A":[' + b"1," * 999_000 + b"1]}}", 422),
}


@pytest.fixture
def growth(server):
    """How far, in bytes, the server's peak memory has risen in this test."""
    folder = Path(f"/proc/{server.process.pid}")

    def peak():
        return int(re.search(r"VmHWM:\s*(\d+)", (folder / "status").read_text())[1]) << 10

    (folder / "clear_refs").write_text("5")  # Resets the peak: proc_pid_clear_refs(5).
    start = peak()
    return lambda: peak() - start


@pytest.mark.parametrize("name", CONFIGS)
def test_a_huge_config(server, growth, name):
    api.problem(server.http.put(api.path("huge"), json=CONFIGS[name]), 422)
    assert growth() < 2 * FULL


@pytest.mark.parametrize("name", BODIES)
def test_a_huge_body(server, growth, name):
    method, tail, make, status = BODIES[name]
    response = server.http.request(method, api.path("huge", tail), content=make())
    assert response.status_code == status, response.text
    assert growth() < 16 * FULL
