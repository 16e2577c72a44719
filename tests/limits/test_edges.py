"""What is at a limit is taken, and what is just past it is refused."""

import contextlib
import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest
from websockets.exceptions import ConnectionClosedError, InvalidStatus

from kalmand.config.compiled import compile_config
from kalmand.config.limits import Limits
from kalmand.config.schema import Config
from limits.low import LOW, assert_names
from robustness.harness import metrics
from support import api, variants

FIRST = {"only": {"type": "expression", "h": ["t"], "R": 1}}


def assert_refused(response, name, status=422):
    problem = api.problem(response, status)
    assert problem["code"] == "limit"
    assert_names(problem["detail"], name)


def assert_rejected(result, name):
    assert (result["status"], result["reason"]["code"]) == ("rejected", "limit")
    assert_names(result["reason"]["message"], name)


def started(model, n):
    return {"model": model, "sensors": FIRST, "initial": {"mean": [0] * n, "cov": 1, "t": 0}}


def recurrence(n=1, text="0", **fields):
    states = [f"s{i}" for i in range(n)]
    return started({"type": "expression", "states": states, "f": [text] * n, "Q": 1, "step": 1} | fields, n)


def walk(n):
    return started({"type": "random_walk", "dims": n, "q": 1}, n)


def sensed(**sensor):
    return api.plane(sensors={"only": sensor | {"R": 1}})


CONFIGS = {
    "states/kinematic": walk,
    "states/linear": lambda n: started({"type": "linear", "A": [[0] * n] * n, "Qc": 1}, n),
    "states/inputs": lambda n: started({"type": "linear", "A": [[0]], "Qc": 1, "B": [[1] * n]}, 1),
    "states/expression": recurrence,
    "states/seasonal": lambda n: started({"type": "structural", "step": 1, "seasonal": {"period": n + 1}}, n),
    "states/regression": lambda n: started(
        {"type": "regression", "regressors": [f"r{i}" for i in range(n - 1)]}, n
    ),
    "components/linear": lambda n: sensed(type="linear", H=[[1, 0, 0, 0]] * n),
    "components/expression": lambda n: walk(1) | {"sensors": {"a": FIRST["only"] | {"h": ["x"] * n}}},
    "components/position": lambda n: walk(n) | {"sensors": {"a": {"type": "position", "R": 1}}},
    "sensors": lambda n: api.plane(sensors={f"s{i}": {"type": "position", "R": 1} for i in range(n)}),
    "window/lag": lambda n: api.plane(lag=n),
    "window/window": lambda n: api.plane(window=n),
    "particles": lambda n: variants.plane("particle", filter={"type": "particle", "particles": n}),
    "expression": lambda n: recurrence(text="s0".ljust(n)),
    "work": lambda n: recurrence(work=n),
}


def test_every_limit_has_a_low_setting():
    """But for the two on history, which refuse nothing."""
    assert LOW.keys() == Limits.model_fields.keys() - {
        "history_seconds",
        "store_bytes",
        "resident_bytes",
        "quiet_seconds",
    }


@pytest.mark.parametrize("case", CONFIGS)
def test_sizes_in_a_config(http, case):
    name, make = case.partition("/")[0], CONFIGS[case]
    above = make(LOW[name] + 1)
    assert_refused(http.put(api.path("a"), json=above), name)
    assert_refused(http.put("/v1/profiles/above", json=above), name)
    assert_refused(http.post("/v1/analyze", json={"config": above}), name)
    api.create(http, "a", make(LOW[name]))


def test_components_of_a_first_reading(http):
    at, above = ({"track": f"t{n}", "z": [1] * n} for n in (LOW["components"], LOW["components"] + 1))
    taken, refused = api.body(http.post("/v1/measurements", json=[at, above]))
    assert taken["status"] == "accepted"
    assert_rejected(refused, "components")


@pytest.mark.parametrize("framing", [bytes, lambda body: iter([body])], ids=["length", "chunked"])
def test_body_bytes(http, framing):
    route, body = api.path("a", "/measurements"), b'{"z": 1}'.ljust(LOW["body_bytes"])
    assert api.body(http.post(route, content=framing(body)))["status"] == "accepted"
    assert_refused(http.post(route, content=framing(body + b" ")), "body_bytes", 413)


def test_frame_bytes(server):
    frame = '{"track": "a", "z": 1}'.ljust(LOW["body_bytes"])
    with api.socket(server.url, "/v1/ingest") as socket:
        socket.send(frame)
        assert api.receive(socket)["status"] == "accepted"
        socket.send(frame + " ")
        with pytest.raises(ConnectionClosedError, match="1009"):
            socket.recv(20)


@pytest.mark.parametrize(("method", "tail"), [("PUT", ""), ("POST", "/measurements"), ("POST", "/fit")])
def test_nesting(http, method, tail):
    def nested(depth):
        body = '{"z":' + "[" * (depth - 1) + "]" * (depth - 1) + "}"
        return http.request(method, api.path("a", tail), content=body)

    assert nested(LOW["nesting"]).status_code == 422
    assert_refused(nested(LOW["nesting"] + 1), "nesting", 400)


def test_config_values(http):
    def listed(marks):
        return http.put(api.path("a"), json=[0] * (marks - 1))

    assert api.problem(listed(LOW["config_values"]), 422)["code"] == "invalid"
    assert_refused(listed(LOW["config_values"] + 1), "config_values", 413)


def test_batch(server, http):
    batch = [item | {"track": "a"} for item in api.line(range(LOW["batch"] + 1))]
    assert_refused(http.post("/v1/measurements", json=batch), "batch", 413)
    with api.socket(server.url, "/v1/ingest?reply=ack") as socket:
        assert_names(api.exchange(socket, batch)["detail"], "batch")
        assert api.statuses(api.exchange(socket, batch[:-1])) == ["accepted"] * LOW["batch"]


def test_reply_bytes(http):
    api.create(http, "a", api.plane())
    fitting = LOW["reply_bytes"] // compile_config(Config(**api.plane())).reply_sizes[-1]
    response = http.post(api.path("a", "/measurements"), json=api.line(range(fitting + 1)))
    *taken, last = api.body(response)
    assert api.statuses(taken) == ["accepted"] * fitting
    assert_rejected(last, "reply_bytes")
    assert LOW["reply_bytes"] / 2 < len(response.content) <= LOW["reply_bytes"]


def test_tracks(http):
    for number in range(LOW["tracks"]):
        api.create(http, str(number), api.plane())
    assert_refused(http.put(api.path("more"), json=api.plane()), "tracks")
    assert_rejected(api.send(http, "more", [{"z": 1}])[0], "tracks")
    assert http.put(api.path("0", "?replace=true"), json=api.plane()).status_code == 201
    http.delete(api.path("0"))
    api.create(http, "more", api.plane())


def test_track_bytes(http):
    config = CONFIGS["particles"](1000) | {"window": 40}
    fitting = LOW["track_bytes"] // compile_config(Config(**config)).size
    assert 0 < fitting < LOW["tracks"]
    for number in range(fitting):
        api.create(http, str(number), config)
    assert_refused(http.put(api.path("more"), json=config), "track_bytes")
    http.delete(api.path("0"))
    api.create(http, "more", config)


def test_profiles(http):
    names = [f"/v1/profiles/p{n}" for n in range(LOW["profiles"] - len(api.items(http, "/v1/profiles")))]
    assert {http.put(name, json=api.plane()).status_code for name in names} == {201}
    assert_refused(http.put("/v1/profiles/more", json=api.plane()), "profiles")
    assert http.put(names[0], json=api.plane(lag=1)).status_code == 200
    for name in names:
        http.delete(name)


def test_step_readings(http):
    batch = [{"t": 1, "z": [k, k]} for k in range(LOW["step_readings"] + 1)]
    *taken, last = api.run(http, "a", api.plane(), batch)
    assert set(api.statuses(taken)) == {"accepted"}
    assert_rejected(last, "step_readings")
    assert api.statuses(api.send(http, "a", [batch[0], {"t": 2, "z": [0, 0]}])) == ["duplicate", "accepted"]


def test_refiltered_bytes_bound_a_patch_that_needs_all_the_history(http):
    api.create(http, "a", api.plane())
    for start in range(0, 600, 100):
        api.send(http, "a", api.line(range(start, start + 100)), reply="ack")
    assert_refused(http.patch(api.path("a"), json={"model": {"q": "auto"}}), "refiltered_bytes")
    api.patch(http, "a", {"model": {"q": 1}})


def test_pins(http):
    api.run(http, "a", api.plane(), api.line(range(5)))
    route = api.path("a", "/pins")
    assert {http.post(route, json={"t": t}).status_code for t in range(LOW["pins"])} == {201}
    assert_refused(http.post(route, json={"t": 4}), "pins")
    assert http.post(route, json={"t": 0}).status_code == 200


def test_work_bounds_a_gap_and_a_prediction_alike(http):
    api.run(http, "a", recurrence(text="sin(s0)"), [{"t": 0, "z": None}])

    def predicted(at):
        return http.get(api.path("a", "/state"), params={"at": at})

    coarse = next(at for at in itertools.count(0, 50) if not predicted(at).is_success)
    edge = next(at for at in range(coarse - 49, coarse + 1) if not predicted(at).is_success)
    assert LOW["work"] / 1000 < edge < LOW["work"] / 10
    assert api.problem(predicted(edge), 422)["code"] == "limit"
    above, below = api.send(http, "a", [{"t": edge, "z": None}, {"t": edge - 1, "z": None}])
    assert (above["reason"]["code"], below["status"]) == ("limit", "accepted")


@pytest.mark.parametrize(("name", "route"), [("senders", "/v1/ingest"), ("subscribers", "/v1/subscribe")])
def test_sockets(server, http, name, route):
    with contextlib.ExitStack() as stack:
        for _ in range(LOW[name]):
            stack.enter_context(api.socket(server.url, route))
        with pytest.raises(InvalidStatus) as refusal, api.socket(server.url, route):
            pass
        response = refusal.value.response
        assert (response.status_code, response.headers["Retry-After"]) == (429, "1")
        assert_names(response.body.decode(), name)
        assert metrics(http)[f"kalmand_{name}"] == LOW[name]
        if name == "subscribers":
            assert_refused(http.get("/v1/events"), name, 429)
    api.wait_until(lambda: metrics(http)[f"kalmand_{name}"] == 0)


def test_fits(http):
    api.create(http, "a", variants.plane("particle", filter={"type": "particle", "particles": 500}))
    api.send(http, "a", api.line(range(100)), reply="ack")
    with ThreadPoolExecutor() as pool:
        fits = [pool.submit(http.post, api.path("a", "/fit"), json={"seconds": 0.2}) for _ in range(2)]
        taken, refused = sorted((fit.result() for fit in fits), key=lambda reply: reply.status_code)
    # On a slow machine a fit may run out of time, which is a 422.
    assert taken.status_code in (200, 422)
    assert_refused(refused, "fits", 429)
    assert http.post(api.path("a", "/fit"), json={"seconds": 0.01}).status_code in (200, 422)
