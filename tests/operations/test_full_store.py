"""SQLite on a small file system that really fills up, and the limits that keep it from that."""

import asyncio
import itertools
import json
import subprocess
from contextlib import suppress

import pytest

from kalmand.config.limits import Limits
from kalmand.engine.commit import Commit
from kalmand.engine.engine import Engine
from kalmand.engine.holder import Holder
from kalmand.engine.metrics import Metrics
from kalmand.problems import NoRoom
from kalmand.storage.base import Checkpoint, Chunk, FullError
from kalmand.storage.memory import MemoryStore
from kalmand.storage.sqlite import SqliteStore
from kalmand_client import Client
from support import api, filling


@pytest.fixture
def disk(tmp_path):
    command = ["mount", "-t", "tmpfs", "-o", "size=24m", "tmpfs", tmp_path]
    with suppress(FileNotFoundError):
        if subprocess.run(command, capture_output=True, check=False).returncode == 0:
            yield tmp_path
            subprocess.run(["umount", "--lazy", tmp_path], check=True)
            return
    pytest.skip("mounting a small file system needs Linux and root")


@pytest.mark.parametrize("every", ["5000", "500000"])
def test_a_disk_that_the_store_has_filled_can_be_emptied(disk, start_server, every):
    env = {"KALMAND_CHECKPOINT_EVERY": every}
    server = start_server(disk, env=env)
    filling.create(server.http)
    t = filling.fill_for_good(server.http)
    filling.assert_full_but_readable(server.http, t)
    assert "The store is full" in server.output

    server.kill()
    http = start_server(disk, env=env, wait=False).http
    api.wait_until(lambda: api.answers(http, "/readyz?full=true"), 120)
    assert api.track(http, "tram-0")["counts"]["accepted"] == t
    assert api.body(http.delete("/v1/tracks?prefix=tram")) == {"deleted": 4}
    for name in ("bus-1", "bus-2", "bus-3"):
        assert http.delete(api.path(name)).status_code == 204
    filling.assert_writes_resume(http, t)

    filling.create(http)
    t = filling.fill_for_good(http, t + 2000)
    filling.shorten(http)
    filling.assert_writes_resume(http, t)


def test_a_deletion_of_many_small_chunks_passes_a_full_disk(disk):
    """They share their pages with those of other tracks, so deleting one track rewrites all."""

    async def main():
        store = SqliteStore(disk)
        with suppress(FullError):
            for at in itertools.count(0, 20):
                await store.size()
                chunks = [
                    Chunk(key, at + k, at + k, at + k, bytes(2000)) for k in range(20) for key in range(8)
                ]
                await store.save(Checkpoint(chunks))
        await store.append(bytes(100_000), freeing=True)
        await store.save(Checkpoint(dropped=range(1, 8), freeing=True))
        await store.append(bytes(100_000))
        left = {key async for key, _, _ in store.inventory()}
        await store.close()
        return left

    assert asyncio.run(main()) == {0}


def test_a_disk_that_another_program_has_filled_can_be_emptied(disk, start_server):
    http = start_server(disk, env={"KALMAND_CHECKPOINT_EVERY": "5000"}).http
    filling.create(http)
    for t in range(0, 2000, 250):
        api.body(http.post(filling.ROUTE, json=filling.batch(t)))
    with suppress(OSError), (disk / "other").open("wb", buffering=0) as other:
        while other.write(bytes(4096)):
            pass
    t = filling.fill_for_good(http, 2000)
    filling.assert_full_but_readable(http, t)
    assert api.body(http.delete("/v1/tracks?prefix=tram")) == {"deleted": 4}
    filling.assert_writes_resume(http, t)


def test_a_deletion_is_not_refused_with_the_writes_that_share_its_commit():
    class Filling(MemoryStore):
        full = False

        async def append(self, record, freeing=False):
            if self.full and not freeing:
                raise FullError("it is", "wait")
            return await super().append(record)

    async def main():
        holder = Holder(engine := Engine(store := Filling(), Metrics(Limits()), 1000, None))
        async with holder.serving():
            await holder.put_track("a", json.dumps(filling.CONFIG).encode(), False)
            store.full = True
            both = await asyncio.gather(
                engine.change(Commit.pad), holder.delete_track("a"), return_exceptions=True
            )
        return [*map(type, both)], holder.registry.tracks

    assert asyncio.run(main()) == ([NoRoom, type(None)], {})


def test_the_oldest_history_goes_to_keep_the_store_within_its_size(start_server, http, tmp_path, track_id):
    env = {"KALMAND_LIMITS__STORE_BYTES": "2000000"}
    server = start_server(tmp_path, env=env)
    filling.create(server.http)
    for t in range(0, 5000, 250):
        api.body(server.http.post(filling.ROUTE, json=filling.batch(t)))

    def first(http):
        return api.history(http, "bus-0")[0]["t"]

    api.wait_until(lambda: all(api.history(server.http, it, to=0) == [] for it in filling.TRACKS))
    api.wait_until(lambda: 1_000_000 < filling.store(server.http)["bytes"] <= 2_000_000)
    assert "kalmand_store_bytes " in server.http.get("/metrics").text
    edge = first(server.http)
    server.kill()
    again = start_server(tmp_path).http
    assert 0 < edge <= first(again) < 4900
    own = [it | {"track": track_id} for it in filling.batch(0, 5000) if it["track"] == "bus-0"]
    api.run(http, track_id, filling.CONFIG, own)
    assert api.track(again, "bus-0")["filtered"] == api.track(http, track_id)["filtered"]


def test_history_ages_while_a_track_is_silent_and_a_resend_of_it_changes_nothing(start_server, tmp_path):
    server = start_server(tmp_path, env={"KALMAND_LIMITS__HISTORY_SECONDS": "5000"})
    http, readings = server.http, api.line(range(10**6, 10**6 + 10_000, 10))
    api.run(http, "a", api.plane(lag=0, window=4, backfill=10**6), readings)
    before = api.track(http, "a")["filtered"]
    server.stop()
    http = start_server(tmp_path, env={"KALMAND_LIMITS__HISTORY_SECONDS": "5000"}).http
    api.wait_until(lambda: len(api.history(http, "a")) <= 500)
    assert len(api.history(http, "a")) > 450
    (result,) = api.send(http, "a", readings[:1])
    assert result["status"] in ("rejected", "duplicate")
    assert api.problem(http.get(api.path("a", f"/state?at={10**6}")), 422)["code"] == "out_of_range"
    assert api.track(http, "a")["filtered"] == before


def test_a_shorter_retention_frees_a_silent_track_for_good(start_server, tmp_path):
    server = start_server(tmp_path, env={"KALMAND_CHECKPOINT_EVERY": "1"})
    filling.create(server.http)
    api.body(server.http.post(filling.ROUTE, json=filling.batch(0, 5000)))
    api.wait_until(lambda: filling.store(server.http)["bytes"] > 3_000_000)
    filling.shorten(server.http)
    api.wait_until(lambda: filling.store(server.http)["bytes"] < 1_500_000)
    api.body(server.http.patch(api.path("bus-0"), json={"retention": None}))
    server.kill()
    assert [it["t"] for it in api.history(start_server(tmp_path).http, "bus-0")] == [*range(4989, 5000)]


def test_tracks_are_deleted_by_prefix_within_what_a_key_covers(start_server):
    server = start_server(env={"KALMAND_KEYS": "all:admin,own:admin:bus-1"})
    server.http.headers["Authorization"] = "Bearer all"
    names = [f"bus-{number}" for number in range(2500)]
    api.body(server.http.post(filling.ROUTE, json=[{"track": it, "z": 1} for it in [*names, "bu", "car"]]))
    assert "prefix" in api.problem(server.http.delete("/v1/tracks?prefix="), 422)["detail"]
    assert server.http.delete("/v1/tracks").status_code == 422
    api.problem(server.http.delete("/v1/tracks?prefix=car", headers={"Authorization": "Bearer own"}), 403)
    with Client(server.url, key="own") as limited, Client(server.url, key="all") as client:
        assert limited.delete_tracks("bus") == 1111
        assert [client.delete_tracks("bus"), client.delete_tracks("bus")] == [1389, 0]
    assert api.track_ids(server.http) == ["bu", "car"]
