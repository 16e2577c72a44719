"""What crosses from a track's owner to the node that was asked: deep routes, rejections and faults.

The nodes run in this process, so that a test can give them a route, or a kernel that raises.
"""

import functools
import json
import os
import uuid
from contextlib import ExitStack

import httpx
import pytest
from anyio.from_thread import start_blocking_portal
from fastapi import Request

from kalmand import server
from kalmand.api.app import create_app
from kalmand.api.requests import holder_of
from kalmand.engine.holder import Holder
from kalmand.estimation import batch
from kalmand.settings import Settings
from support import api, columnar
from support.old_node import OldNode

POISON = 66613.0


def with_deep_route(*arguments):
    app = create_app(*arguments)

    @app.post("/v1/tracks/{id}/{rest:path}")
    async def echo(request: Request, id: str, rest: str):
        track = json.loads(await (await holder_of(request, id)).get_track(id))
        return [track["id"], rest, request.url.query, await request.json()]

    return app


@pytest.fixture(scope="module")
def cluster():
    return uuid.uuid4().hex


@pytest.fixture(scope="module")
def nodes(lone_nats, cluster):
    """Each track is owned by one of the two, so asking both covers the near and the far case."""
    with ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        for variable in [it for it in os.environ if it.startswith("KALMAND_") and it != "KALMAND_CACHE"]:
            patch.delenv(variable)
        patch.setattr(server, "create_app", with_deep_route)
        patch.setattr(server, "tune_interpreter", lambda: None)
        settings = Settings(host="127.0.0.1", port=0, nats=lone_nats.urls, nats_name=cluster)
        portal, clients = stack.enter_context(start_blocking_portal()), []
        for _ in range(2):
            running = stack.enter_context(portal.wrap_async_context_manager(server.running(settings)))
            clients.append(
                stack.enter_context(httpx.Client(base_url=running.url, timeout=60, trust_env=False))
            )
        yield clients


@pytest.fixture
def raised(monkeypatch):
    """Makes the kernel raise on a reading that holds `POISON`, and lists the times that it did."""
    ingest, times = batch.ingest, []

    @functools.wraps(ingest)
    def poisoned(addresses, starts, values, details, *rest):
        for i in range(len(addresses)):
            if details[i] != batch.ABANDON and POISON in values[starts[i] : starts[i + 1]]:
                if need := ingest(addresses[:i], starts, values, details, *rest):
                    return need
                times.append(values[starts[i]] / 1e6)
                raise IndexError("poisoned")
        return ingest(addresses, starts, values, details, *rest)

    monkeypatch.setattr(batch, "ingest", poisoned)
    return times


def times_of(http, track_id):
    return [step["t"] for step in api.history(http, track_id)]


@pytest.mark.parametrize("rest", ["one", "one/two", "one/two/three", "measurements/two", "one/measurements"])
def test_a_route_at_any_depth_below_a_track_runs_on_its_owner(nodes, track_id, rest):
    api.create(nodes[0], track_id, api.plane())
    for http in nodes:
        reply = http.post(api.path(track_id, f"/{rest}?a=1"), json={"b": 2})
        assert api.body(reply) == [track_id, rest, "a=1", {"b": 2}]


def test_arrays_cross_to_their_owners_and_their_results_come_back_as_arrays(nodes):
    columnar.assert_same_as_short_lists(nodes[0], "full")


def test_only_a_rejected_measurement_is_a_422(nodes, track_id):
    name = f'{track_id}"status":"rejected"'
    api.create(nodes[0], name, api.plane())
    for t, http in enumerate(nodes):
        assert api.send(http, name, {"t": t, "z": [1, 2]})["status"] == "accepted"
        for bad in {"t": t, "z": [1]}, {"t": t, "z": "x"}:
            assert api.body(http.post(api.path(name, "/measurements"), json=bad), 422)["status"] == "rejected"
            assert api.statuses(api.send(http, name, [bad])) == ["rejected"]


def test_a_kernel_that_raises_fails_its_request_once_and_the_rest_is_taken(nodes, track_id, raised):
    others = [f"{track_id}-{number}" for number in range(8)]
    api.create(nodes[0], track_id, api.plane())
    for t, http in enumerate(nodes):
        items = [{"track": name, "t": t, "z": 1} for name in others]
        reply = http.post("/v1/measurements", json=[{"track": track_id, "t": t, "z": [POISON, 0]}, *items])
        assert api.problem(reply, 500)["code"] == "internal"
        assert [api.track(http, name)["counts"] for name in others] == [api.counts(accepted=t + 1)] * 8
    assert raised == [0, 1]
    assert times_of(nodes[0], track_id) == []


def test_a_kernel_that_raises_fails_one_frame_of_a_socket(nodes, track_id, raised):
    api.create(nodes[0], track_id, api.plane())
    for start, http in zip((0, 10), nodes, strict=True):
        frames = [{"track": track_id, "t": start + t, "z": [POISON if t == 2 else t, 0]} for t in range(6)]
        with api.socket(str(http.base_url), "/v1/ingest") as connection:
            for frame in frames[:5]:
                connection.send(json.dumps(frame))
            replies = [api.receive(connection) for _ in range(5)] + [api.exchange(connection, frames[5])]
        assert api.statuses(replies) == ["accepted"] * 2 + [500] + ["accepted"] * 3
        assert replies[2]["code"] == "internal"
    assert raised == [2, 12]
    assert times_of(nodes[0], track_id) == [0, 1, 3, 4, 5, 10, 11, 13, 14, 15]


def test_a_node_of_format_1_can_read_a_rejection_and_a_fault(nodes, lone_nats, cluster, track_id, raised):
    api.create(nodes[0], track_id, api.plane())
    with OldNode(lone_nats.urls, cluster) as old:
        batches = [[{"t": 0, "z": [1, 2]}, {"t": 1, "z": [1]}], [{"t": 2, "z": [POISON, 2]}], api.line([3])]
        (accepted, rejected), (failed,), (later,) = old.measure(track_id, batches)
    assert b'"status":"rejected"' in rejected
    assert api.statuses(map(json.loads, (accepted, later))) == ["accepted", "accepted"]
    assert json.loads(failed)["reason"]["code"] == "internal"
    assert raised == [2]


def test_an_exception_in_a_question_about_a_track_is_a_500_and_no_outage(
    nodes, track_id, monkeypatch, caplog
):
    asked = []

    async def state(_holder, _track_id, at, form):
        asked.append(at)
        raise IndexError("poisoned")

    monkeypatch.setattr(Holder, "state", state)
    for http in nodes:
        assert api.problem(http.get(api.path(track_id, "/state")), 500)["code"] == "internal"
    assert len(asked) == caplog.text.count("IndexError: poisoned") == 2
