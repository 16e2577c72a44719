"""Comparing a service with what a compatibility fixture recorded."""

import numpy as np
import pytest

from scripts import mixed_load
from support import api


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


def readings_of(step):
    return {"t": step["t"], "readings": [api.pick(it, it.keys() - {"nis"}) for it in step["readings"]]}


def without_old_methods(recorded, newest):
    """Before format 3, noise was learned and IMMs were smoothed by other methods.

    What such a track had stored stays, as do an IMM's filtered estimates. The rest is left out.
    """
    if isinstance(recorded, list):
        return [without_old_methods(it, newest) for it in recorded]
    if not isinstance(recorded, dict):
        return recorded
    name, kept = recorded.get("id") or recorded.get("track"), dict(recorded)
    if name in ("auto", "from-default", "from-gps"):
        kept = {key: kept[key] for key in kept.keys() & {"id", "config", "counts", "status", "states", "t"}}
        if "history" in recorded:
            kept["history"] = [it if it["t"] < newest else readings_of(it) for it in recorded["history"]]
    elif name != "imm":
        return {key: without_old_methods(value, newest) for key, value in kept.items()}
    return {key: value for key, value in kept.items() if not key.startswith("smoothed")}


def assert_goes_on_as_recorded(http, recorded):
    if recorded.get("format", 2) < 3:
        # The window runs again under the new method, and had moved past this time.
        writes = [[write, without_old_methods(reply, -15)] for write, reply in recorded["writes"]]
        recorded = without_old_methods(recorded, -15) | {"writes": writes}
    opened = mixed_load.state(http)
    assert opened.keys() == recorded["opened"].keys()
    assert_holds(opened, recorded["opened"], "opened")
    for write, reply in recorded["writes"]:
        assert_holds(mixed_load.Write(*write).send(http), reply, write[2])
    assert_holds(mixed_load.state(http), recorded["ended"], "ended")
