"""A batch as arrays, or as a long list, fares just as its measurements do one by one."""

import httpx
import msgspec
import numpy as np
import pytest

from kalmand_client import Client
from kalmand_client._columnar import results_of
from kalmand_client.packing import pack, unpack
from support import api, columnar, variants

NAN = np.nan


def post(http, batch, route="/v1/measurements", **params):
    return http.post(route, content=batch if isinstance(batch, bytes) else pack(batch), params=params)


@pytest.mark.parametrize("reply", ["full", "filtered", "ack"])
def test_arrays_and_lists_give_what_short_lists_do(start_server, reply):
    columnar.assert_same_as_short_lists(start_server().http, reply)


def test_the_wire_format_is_as_documented(http, track_id):
    api.create(http, track_id, api.plane())

    def array(values):
        return {"typestr": "<f8", "shape": np.shape(values), "data": np.array(values, "<f8").tobytes()}

    body = msgspec.msgpack.encode({"t": array([0, 1, 2]), "z": array([[0, 0], [1, 2], [np.inf, 0]])})
    response = post(http, body, api.path(track_id, "/measurements"), reply="filtered")
    assert response.headers["content-type"] == "application/vnd.msgpack"
    found = msgspec.msgpack.decode(response.content)
    (group,), (single,) = found["groups"], found["singles"]
    assert (group["status"], group["t"]) == ("accepted", array([0, 1]) | {"shape": [2]})
    assert group["rows"] == {"typestr": "<i4", "shape": [2], "data": b"\0\0\0\0\1\0\0\0"}
    assert group["filtered"]["cov"]["shape"] == [2, 4, 4]
    assert np.frombuffer(group["filtered"]["mean"]["data"])[4:] == pytest.approx([1, 2, 1, 2])
    assert (single["row"], single["status"], single["reason"]["code"]) == (2, "rejected", "invalid")


def test_a_socket_answers_each_frame_in_its_own_encoding(url, track_id):
    with api.socket(url, "/v1/ingest?reply=ack") as socket:
        socket.send(pack({"track": track_id, "z": np.ones(3)}))
        socket.send(pack({"track": track_id}))
        socket.send(pack({"z": np.ones(0)}))
        socket.send(f'{{"track": "{track_id}", "z": 1}}')
        results = results_of(unpack(socket.recv(20)), [track_id] * 3)
        assert api.statuses(results) == ["accepted"] * 3
        assert len({it["t"] for it in results}) == 3
        assert api.receive(socket)["detail"].startswith("z: this field is required")
        assert unpack(socket.recv(20)) == {"groups": [], "singles": []}
        assert api.receive(socket)["status"] == "accepted"


@pytest.mark.parametrize(
    ("batch", "status", "begins"),
    [
        ({"z": [1, 2]}, 422, "z: it has another type"),
        ({"z": np.ones((2, 2, 2))}, 422, "z: it has 3 axes"),
        ({"z": np.ones(2, complex)}, 422, "z: its typestr"),
        ({"z": {"typestr": "<f8", "shape": [3], "data": b"1"}}, 422, "z: its data has 1 bytes"),
        ({"z": {"typestr": "<f8", "shape": [-1, -1], "data": bytes(8)}}, 422, "z: its shape"),
        ({"z": np.ones((100_001, 0))}, 413, "body: the limit"),
        ({"z": np.ones((0, 2**30))}, 422, "z: a measurement has over"),
        ({"z": np.ones(2), "t": np.ones(3)}, 422, "t: it has 3 rows"),
        ({"z": np.ones(2), "track": ["a"]}, 422, "track: it has 1 names"),
        ({"z": np.ones(2), "track": [""] * 100_001}, 413, "track: the limit"),
        (
            {"z": np.ones(2), "track": {"values": ["a"], "index": np.array([0, 1])}},
            422,
            "track: a value is out",
        ),
        ({"z": np.ones(2), "size": np.array([1, 2])}, 422, "size: a value is out"),
        ({"z": np.ones(2), "sensr": "a"}, 422, '"sensr": unknown field'),
        (pack({"z": np.ones(2)})[:-1], 400, "body: not valid MessagePack"),
        (b"\x81\xa1z" + b"\x91" * 100_000, 400, "body: not valid MessagePack"),
    ],
    ids=lambda it: it if isinstance(it, str) else "",
)
def test_a_fault_in_the_whole_is_named_and_stores_nothing(http, track_id, batch, status, begins):
    detail = api.problem(post(http, batch, api.path(track_id, "/measurements")), status)["detail"]
    assert detail.replace("'", '"').startswith(begins)
    assert http.get(api.path(track_id)).status_code == 404


def test_damaged_bodies_never_fail_the_service(start_server):
    http, rng = start_server().http, np.random.default_rng(0)
    names = {"values": ["a", "b"], "index": np.array([0, 1], "u1")}
    whole = pack(
        {
            "track": names,
            "t": np.arange(2.0),
            "z": np.ones((2, 2), "f4"),
            "R": np.ones(2),
            "sensor": [None] * 2,
        }
    )
    statuses = set()
    for _ in range(300):
        body = bytearray(whole)
        body[rng.integers(len(body))] = rng.integers(256)
        statuses.add(post(http, bytes(body)).status_code)
    assert {200, 400, 422} <= statuses <= {200, 400, 413, 422}


@pytest.mark.parametrize("R", [(50,), (50, 0), (50, 0, 0)])
def test_rows_without_components_are_steps_without_a_reading(http, track_id, R):
    api.run(http, track_id, api.plane(), api.line(range(3)))
    batch = {"track": track_id, "t": 3.0 + np.arange(50), "z": np.ones((50, 0)), "R": np.ones(R)}
    assert api.statuses(results_of(unpack(post(http, batch).content), [track_id] * 50)) == ["accepted"] * 50


def test_a_key_for_some_tracks_spoils_only_the_other_rows(start_server):
    http = start_server(env={"KALMAND_KEYS": "k:write:a"}).http
    http.headers["Authorization"] = "Bearer k"
    ids = ["b1", "a1", "b2", "a2"]
    results = results_of(unpack(post(http, {"track": ids, "z": np.arange(4.0)}).content), ids)
    assert [it.get("reason", {}).get("code") for it in results] == ["forbidden", None] * 2
    assert [results[row]["filtered"]["mean"][0] for row in (1, 3)] == [1, 3]


@pytest.mark.parametrize("kind", ["filtered", "smoothed"])
def test_history_as_arrays_is_that_of_json(http, track_id, kind):
    api.run(http, track_id, variants.example("machine"), variants.measurements_of(range(20), [0, 70] * 10))
    steps = api.history(http, track_id, kind=kind)
    page = unpack(
        http.get(
            api.path(track_id, "/history"), params={"kind": kind, "format": "msgpack", "limit": 15}
        ).content
    )
    assert page.pop("next") == "15000000"
    assert {name: it.tolist() for name, it in page.items()} == {
        name: [it[name] for it in steps[:15]] for name in steps[0]
    }


def test_the_client_uses_arrays_by_itself_and_json_with_an_earlier_release(url, track_id, monkeypatch):
    real, kinds, old = httpx.AsyncClient.request, [], False

    async def request(self, method, address, content=None, **options):
        packed = "msgpack" in address or "msgpack" in str(options.get("headers"))
        kinds.append(packed)
        if packed and old:
            status, detail = (
                (400, "body: not valid JSON") if content else (422, "format: input should be 'json'")
            )
            return httpx.Response(status, json={"status": status, "code": "invalid", "detail": detail})
        return await real(self, method, address, content=content, **options)

    monkeypatch.setattr(httpx.AsyncClient, "request", request)
    found, z = [], np.array([[1.0, 2], [2, NAN], [NAN, NAN], [4, 5]])
    for old in (False, True):
        with Client(url) as sender, Client(url) as reader:
            results = sender.send_frame(
                z, track=f"{track_id}{old}", t=np.arange(4), R=np.array([1, NAN, 2, 3])
            )
            found.append(([it.raw | {"track": ""} for it in results], [*reader.history(f"{track_id}{old}")]))
    assert found[0] == found[1]
    assert sum(kinds) == 4
