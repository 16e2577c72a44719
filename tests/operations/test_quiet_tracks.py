"""Quiet tracks leave memory, and nothing that a user can ask shows it."""

import asyncio
import contextlib
import itertools
import sqlite3
import time

import orjson
import pytest

from kalmand.engine import residence
from kalmand.storage.base import FullError
from kalmand.storage.memory import MemoryStore
from scripts import mixed_load
from support import api
from support.engines import send, serving, until

EAGER = {"KALMAND_LIMITS__RESIDENT_BYTES": "0", "KALMAND_LIMITS__QUIET_SECONDS": "0"}


def in_memory(server):
    lines = server.http.get("/metrics").text.splitlines()
    return next(float(it.split()[1]) for it in lines if it.startswith("kalmand_tracks_in_memory "))


def test_every_kind_of_track_and_write_gives_the_same_through_leaving_and_restarts(start_server, tmp_path):
    tried, kept = start_server(tmp_path, env=EAGER), start_server()
    writes = (it for it in mixed_load.writes("a", [*mixed_load.CONFIGS], 3) if it.kind != "fit")
    for number, write in enumerate(itertools.islice(writes, 150)):
        if write.kind == "patch" and "retention" in mixed_load.CONFIGS[write.route.rpartition("-")[2]]:
            continue
        assert write.send(tried.http) == write.send(kept.http), write
        if number == 90:
            assert mixed_load.state(tried.http, "a") == mixed_load.state(kept.http, "a")
            tried.kill()
            tried = start_server(tmp_path, env=EAGER)
    assert mixed_load.state(tried.http, "a") == mixed_load.state(kept.http, "a")
    api.wait_until(lambda: in_memory(tried) == 0)


def test_lists_subscriptions_timeouts_and_expiry_cover_quiet_tracks(start_server, tmp_path):
    server = start_server(tmp_path, env=EAGER)
    http, ids = server.http, [f"car-{k:03}" for k in range(600)]
    api.body(http.post("/v1/measurements", json=[{"track": it, "t": 0, "z": k} for k, it in enumerate(ids)]))
    api.wait_until(lambda: in_memory(server) == 0)
    listed = api.items(http, "/v1/tracks", limit=250)
    assert [(it["id"], it["filtered"]["mean"][0]) for it in listed] == [(it, k) for k, it in enumerate(ids)]
    assert api.body(http.get("/v1/status"))["tracks"] == 600
    with api.socket(server.url, "/v1/subscribe") as socket:
        assert [it["track"] for it in api.updates_until(socket, lambda it: it["track"] == ids[-1])] == ids
        api.run(http, "lost", api.plane(timeout=0.5), api.line(range(5)))
        lost = api.updates_until(socket, lambda it: it["status"] == "lost" and it["track"] == "lost")[-1]
        assert lost["filtered"] == api.track(http, "lost")["filtered"]
        api.create(http, "gone", api.plane(expire=0.5))
        assert api.updates_until(socket, lambda it: it["event"] == "deleted")[-1]["track"] == "gone"
    assert api.body(http.delete("/v1/tracks", params={"prefix": "car-0"})) == {"deleted": 100}
    server.kill()
    assert api.track_ids(start_server(tmp_path, env=EAGER).http) == [*ids[100:], "lost"]


def test_a_start_reads_no_quiet_snapshot_and_damage_harms_only_its_track(start_server, tmp_path):
    server = start_server(tmp_path)
    for name in "ab":
        api.run(server.http, name, api.plane(), api.line(range(50)))
    before = api.beliefs(server.http, "b")
    server.process.terminate()
    assert server.process.wait(60) == 0
    with contextlib.closing(sqlite3.connect(tmp_path / "kalmand.db")) as store, store:
        store.execute("UPDATE snapshots SET data = x'00' WHERE key = 1")
        store.execute("UPDATE heads SET data = x'00' WHERE key = 2")
    http = start_server(tmp_path, env=EAGER).http
    assert "damaged" in api.problem(http.get(api.path("a")), 503)["detail"]
    assert (
        "damaged" in api.problem(http.post(api.path("a", "/measurements"), json={"z": [1, 2]}), 503)["detail"]
    )
    assert api.track_ids(http) == ["b"]
    assert api.beliefs(http, "b") == before
    assert http.delete(api.path("a")).status_code == 204


def test_the_limit_on_historys_age_reaches_quiet_tracks(start_server, tmp_path):
    server = start_server(tmp_path, env=EAGER)
    api.run(server.http, "bus", api.plane(), api.line(range(0, 30_000, 100)))
    api.wait_until(lambda: in_memory(server) == 0)
    server.kill()
    http = start_server(tmp_path, env=EAGER | {"KALMAND_LIMITS__HISTORY_SECONDS": "10000"}).http
    api.wait_until(lambda: api.history(http, "bus")[0]["t"] > 19_000)


@pytest.mark.anyio
async def test_only_as_many_leave_as_must_and_a_track_that_is_soon_back_stays(monkeypatch):
    clock = [time.time()]
    monkeypatch.setattr(time, "time", lambda: clock[0])
    async with serving(MemoryStore(), resident_bytes=100_000) as holder:
        registry, ids = holder.registry, [*map(str, range(30))]
        await send(holder, ids)
        await asyncio.sleep(0.25)
        assert not registry.quiet
        clock[0] += 20
        await until(lambda: registry.size <= 100_000)
        size = next(iter(registry.tracks.values())).size
        assert 100_000 - registry.size < size
        left = [*registry.quiet]
        await send(holder, ids, 1.0)
        clock[0] += 20
        await until(lambda: registry.size == len(left) * size)
        assert {*registry.tracks} == {*left}
        clock[0] += residence.SOON * 2
        await until(lambda: registry.size <= 100_000)


@pytest.mark.anyio
async def test_a_track_that_cannot_be_saved_stays():
    class Full(MemoryStore):
        refusals = 0

        async def save(self, checkpoint):
            if not checkpoint.freeing and self.refusals < 1:
                self.refusals += 1
                assert not holder.registry.quiet
                raise FullError("it is simulated", "wait")
            await super().save(checkpoint)

    async with serving(store := Full(), resident_bytes=0, quiet_seconds=0) as holder:
        await send(holder, ["a"])
        await until(lambda: holder.registry.quiet)
        assert store.refusals == 1
        assert orjson.loads(await holder.get_track("a"))["counts"]["accepted"] == 1
