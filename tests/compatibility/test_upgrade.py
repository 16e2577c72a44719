"""An earlier format becomes today's by itself, whenever that is cut short."""

import itertools
import json
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import msgspec
import numpy as np
import pytest

import kalmand
from kalmand.config.compiled import compile_config
from kalmand.config.limits import Limits
from kalmand.config.parts import parse
from kalmand.config.schema import Config
from kalmand.engine import checkpoints, queries
from kalmand.engine.engine import Engine
from kalmand.engine.metrics import Metrics
from kalmand.storage import compression, records
from kalmand.storage.base import FORMAT_VERSION, StoreError
from kalmand.storage.sqlite import SqliteStore
from scripts import filter_fixture
from support import api

FOLDER = Path(__file__).parent


def unpacked(name, folder):
    with zipfile.ZipFile(FOLDER / f"{name}.zip") as archive:
        archive.extractall(folder)
    return folder


def query(data, sql):
    with closing(sqlite3.connect(data / "kalmand.db")) as store:
        return store.execute(sql).fetchall()


def snapshots(data):
    return dict(query(data, "SELECT key, data FROM snapshots WHERE key > 0"))


class KilledError(Exception):
    pass


class Mortal(SqliteStore):
    """Its process dies just before a write."""

    saves = 1 << 30

    async def save(self, checkpoint):
        if not self.saves:
            raise KilledError
        self.saves -= 1
        await super().save(checkpoint)


async def start(data, saves):
    """Recover and upgrade. Returns all that was recovered, and whether the upgrade came to its end."""
    store = Mortal(data)
    try:
        engine = Engine(store, Metrics(Limits()), 10**6, None)
        engine.registry.profiles.load_built_in()
        await engine.recover()
        held = {"profiles": engine.registry.own_profiles()}
        for id, track in engine.registry.tracks.items():
            past = await queries.past(track, store)
            held[id] = track.snapshot(), (await queries.ask(past.whole)).block()
        store.saves = saves
        engine.checkpoints.close()
        try:
            await engine.checkpoints.run()
        except KilledError:
            return held, False
        return held, True
    finally:
        await store.close()


@pytest.mark.anyio
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION))
async def test_an_upgrade_that_is_killed_at_any_write_loses_nothing(tmp_path, monkeypatch, version):
    monkeypatch.setattr(checkpoints, "SLICE_BYTES", 20_000)
    for saves in itertools.count():
        data = unpacked(f"store-{version}", tmp_path / str(saves)) / "data"
        before, finished = await start(data, saves)
        assert query(data, "PRAGMA user_version") == [(FORMAT_VERSION if saves else version,)]
        assert await start(data, 1 << 30) == (before, True)
        assert {records.restore(*it).format for it in snapshots(data).items()} == {FORMAT_VERSION}
        assert query(data, "SELECT count(*) FROM log") == [(0,)]
        assert await start(data, 0) == (before, True), "nothing is left to write"
        if finished:
            break
    assert saves > 4


def test_a_server_upgrades_without_being_asked(start_server, tmp_path):
    server = start_server(data := unpacked("store-1", tmp_path) / "data")
    api.wait_until(lambda: f"upgraded to format {FORMAT_VERSION}" in server.output, 120)
    server.kill()
    assert {records.restore(*it).format for it in snapshots(data).items()} == {FORMAT_VERSION}


@pytest.mark.parametrize("part", ["counts", "state", "saved", "entries", "pins"])
def test_a_format_1_snapshot_of_the_wrong_size_is_damage(tmp_path, part):
    for key, data in snapshots(unpacked("store-1", tmp_path) / "data").items():
        snapshot = msgspec.msgpack.decode(data)
        snapshot["buffer"][part] = snapshot["buffer"][part][:-8] or bytes(8)
        with pytest.raises(StoreError, match=f"damaged, in the snapshot of track '{snapshot['id']}'"):
            records.restore(key, msgspec.msgpack.encode(snapshot))


def test_format_1_history_from_before_a_fit_keeps_its_own_R():
    """The four numbers that were learned then lie between the Gaussian and R."""
    config = {"model": {"type": "random_walk", "q": 1}, "sensors": {"s": {"type": "position", "R": 1}}}
    row = [5e6, 5e6, 0, 1, 0, 0.5, 20, 0, 21, 3, 0.1, 0.2, 0.3, 1, 9]
    chunk = len(row).to_bytes(8, "little") + b"\x01" * len(row) + np.array(row, "<f8").tobytes()
    entries = records.piece(compile_config(parse(Config, config)), "a", 0, chunk).entries
    assert [entries[name].item() for name in ("z", "mean", "root", "R")] == [20, 21, 3, 9]


def test_no_section_or_version_has_changed_since_the_newest_fixture(tmp_path):
    """If this fails, raise the version of the filter that changed and `FORMAT_VERSION`, and add fixtures."""
    for key, data in snapshots(unpacked(f"store-{FORMAT_VERSION}", tmp_path) / "data").items():
        found = records.restore(key, data)
        assert records.snapshot(found.track, found.id, found.heard, found.sequence) == compression.decompress(
            data
        ), found.id


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_a_saved_filter_goes_on_as_recorded(tmp_path, version):
    live = kalmand.Filter.load(unpacked(f"filter-{version}", tmp_path) / "filter")
    recorded = json.loads((tmp_path / "recorded.json").read_text())
    np.testing.assert_allclose(filter_fixture.go_on(live), recorded, rtol=1e-7, atol=1e-7)
