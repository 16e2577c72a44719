"""Stores that earlier versions wrote open whole, and go on as an unbroken run did then."""

import json
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from kalmand.storage.base import FORMAT_VERSION
from scripts import mixed_load
from support.variants import FILTERS

FOLDER = Path(__file__).parent


def assert_holds(found, recorded, where):
    """Fields may have been added, and another processor may round differently."""
    if isinstance(recorded, dict) and "particle" in (recorded.get("id"), recorded.get("track")):
        assert_particles_hold(found, recorded, where)
    elif isinstance(recorded, dict):
        assert found.keys() >= recorded.keys(), where
        for name, value in recorded.items():
            assert_holds(found[name], value, f"{where}.{name}")
    elif isinstance(recorded, list):
        assert len(found) == len(recorded), where
        for index, value in enumerate(recorded):
            assert_holds(found[index], value, f"{where}[{index}]")
    elif found != recorded:
        assert isinstance(recorded, float), f"{where} is {found}, not {recorded}"
        assert found == pytest.approx(recorded, rel=1e-7, abs=1e-7), where


def assert_particles_hold(found, recorded, where):
    """A last digit can change what is drawn, so only what was stored is exact, and not what is run again."""
    for name in recorded.keys() & {"config", "counts", "status", "t"}:
        assert_holds(found[name], recorded[name], f"{where}.{name}")
    if "history" in recorded:
        assert [step["t"] for step in found["history"]] == [step["t"] for step in recorded["history"]]
        assert_holds(found["history"][:40], recorded["history"][:40], f"{where}.history")
    for name in ("filtered", "predicted", "smoothed"):
        sd = np.sqrt(np.diag(found[name]["cov"]) + np.diag(recorded[name]["cov"]))
        assert np.all(np.abs(np.subtract(found[name]["mean"], recorded[name]["mean"])) < 3 * sd), where


def unpack(version, folder):
    with zipfile.ZipFile(FOLDER / f"store-{version}.zip") as archive:
        archive.extractall(folder)
    return json.loads((folder / "recorded.json").read_text())


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_an_old_store_opens_whole_and_goes_on_as_recorded(start_server, tmp_path, version):
    recorded = unpack(version, tmp_path)
    http = start_server(tmp_path / "data").http
    opened = mixed_load.state(http)
    assert opened.keys() == recorded["opened"].keys()
    assert_holds(opened, recorded["opened"], "opened")
    for write, reply in recorded["writes"]:
        assert_holds(mixed_load.Write(*write).send(http), reply, write[2])
    assert_holds(mixed_load.state(http), recorded["ended"], "ended")


def test_the_newest_fixture_has_every_filter_and_every_part_of_a_store(tmp_path):
    opened = unpack(FORMAT_VERSION, tmp_path)["opened"]
    filters = {track["filter"] for name, track in opened.items() if name != "profiles"}
    assert filters == {it["type"] for it in FILTERS.values()}
    assert (tmp_path / "data" / "kalmand.db-wal").stat().st_size
    with closing(sqlite3.connect(tmp_path / "data" / "kalmand.db")) as store:
        for table in ("log", "snapshots", "chunks"):
            assert store.execute(f"SELECT count(*) FROM {table}").fetchone()[0] > 1
