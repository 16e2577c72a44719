"""A commit that two cores share leaves what one would."""

import threading
from contextlib import closing

import pytest

from kalmand.engine import applying, cores, stepping
from kalmand.storage.memory import MemoryStore
from scripts.fault_simulation import Host
from support import api, columnar


@pytest.fixture
def threads(monkeypatch):
    """Those that kernels have run on. Each commit is shared that has a hundred readings."""
    names = set()

    def feed(work, record):
        names.add(threading.current_thread().name)
        return stepping.feed(work, record)

    monkeypatch.setattr(applying, "feed", feed)
    for name, value in {"_CORES": 2, "FEWEST_READINGS": 100, "LEAST_COST": 0}.items():
        monkeypatch.setattr(cores, name, value)
    return names


@pytest.fixture
def http():
    with closing(Host()) as host:
        host.start(MemoryStore(), 10_000)
        yield host.http


def test_halves_give_what_short_lists_do(http, threads):
    columnar.assert_same_as_short_lists(http, "full")
    assert "kalmand-second_0" in threads


def test_one_track_is_never_divided(http, threads):
    assert set(api.statuses(api.run(http, "alone", api.plane(), api.line(range(200))))) == {"accepted"}
    assert threads == {threading.current_thread().name}
