"""Bad input gets an error that names its cause, changes nothing and spoils nothing else."""

import json
import re

import pytest

from support import api

LINEAR = {
    "model": {"type": "linear", "A": [[0, 1], [0, 0]], "Qc": 1, "B": [[0], [1]]},
    "sensors": {"both": {"type": "linear", "H": [[1, 0], [0, 1]], "R": 1}},
}
CONFIGS = {"plane": api.plane(), "globe": api.plane(frame="wgs84"), "linear": LINEAR}

# The config, the fields that spoil a good measurement, the reason's code, and a pattern for its message.
BAD_MEASUREMENTS = [
    *[
        ("plane", {"z": z}, "invalid", "z")
        for z in ([1], [1, 2, 3], [], 1, "1", [1, "2"], [[1, 2]], {}, [True, 1])
    ],
    *[("plane", {"t": t}, "invalid", "t") for t in ("noon", "", "2016-13-45T00:00:00Z", [1], True, 1e308)],
    *[("plane", {"t": t}, "invalid", "milliseconds") for t in (1e11, -1e11, 1_700_000_000_000)],
    *[
        ("plane", {"R": R}, "invalid", "R")
        for R in (
            -1,
            [1, -1],
            [1],
            [1, 2, 3],
            [[1, 2], [2, 1]],
            [[1, 0.5], [0, 1]],
            [[1, 0], [0]],
            [1, None],
            "4",
        )
    ],
    ("plane", {"R": [[1e12, 0], [0, -1e-6]]}, "invalid", "R"),
    ("plane", {"z": [1e308, -1e308]}, "invalid|numerical", "z|overflow"),
    ("plane", {"t": 9e10}, "future", "t|24"),
    ("plane", {"sensor": "sonar"}, "unknown_sensor", "sonar"),
    ("plane", {"sensor": 5}, "invalid", "sensor"),
    ("plane", {"sensr": "gps"}, "invalid", "sensr"),
    ("plane", {"u": [1]}, "invalid", "u"),
    ("plane", {"track": "another"}, "invalid", "track"),
    ("globe", {"z": [91, 0]}, "invalid", "[Ll]at(itude)?"),
    ("globe", {"z": [-90.001, None]}, "invalid", "[Ll]at(itude)?"),
    ("globe", {"z": [0, 1000]}, "invalid", "[Ll]on(gitude)?"),
    *[("linear", {"H": H}, "invalid", "H") for H in ([[1, 0]], [[1], [0]], [[1, 0], [1]], [1, 0], 1, [])],
    *[("linear", {"u": u}, "invalid", "u") for u in ([1, 2], [], [None], "up")],
    ("linear", {"H": [[1e308, 0], [0, 1]]}, "invalid|numerical", "H|overflow"),
    ("linear", {"u": [1e308]}, "invalid|numerical", "u|overflow"),
]


def assert_names(text, pattern):
    assert re.search(rf"\b({pattern})\b", text), text


def assert_rejected(result, code, pattern):
    assert result["status"] == "rejected"
    assert re.fullmatch(code, result["reason"]["code"]), result
    assert_names(result["reason"]["message"], pattern)
    assert not any(result.get(field) for field in (*api.ESTIMATES, "innovation"))


@pytest.mark.parametrize(("kind", "fault", "code", "pattern"), BAD_MEASUREMENTS, ids=str)
def test_a_bad_measurement_spoils_only_itself(http, track_id, kind, fault, code, pattern):
    good, bad = api.line(range(6)), {"t": 2.5, "z": [1, 2]} | fault
    clean = api.run(http, f"{track_id}-clean", CONFIGS[kind], good)
    results = api.run(http, track_id, CONFIGS[kind], [*good[:3], bad, *good[3:]])
    assert_rejected(results.pop(3), code, pattern)
    assert [api.pick(result) for result in results] == [api.pick(result) for result in clean]

    # By now the same measurement is also late, which takes another way through the filter.
    assert_rejected(api.body(http.post(api.path(track_id, "/measurements"), json=bad), 422), code, pattern)
    assert api.beliefs(http, track_id) == api.beliefs(http, f"{track_id}-clean")


@pytest.mark.parametrize(
    "literal", ["NaN", "Infinity", "-Infinity", "1e999", "1" + "0" * 400], ids=lambda s: s[:9]
)
@pytest.mark.parametrize(
    ("field", "item"),
    [("z", '{"t": 1, "z": [1, ?]}'), ("t", '{"t": ?, "z": [1, 2]}'), ("R", '{"t": 1, "z": [1, 2], "R": ?}')],
)
def test_a_number_that_is_not_finite_spoils_only_its_item(http, track_id, literal, field, item):
    api.create(http, track_id, api.plane())
    text = f'[{{"t": 0, "z": [0, 0]}}, {item.replace("?", literal)}, {{"t": 2, "z": [2, 2]}}]'
    first, bad, last = api.body(api.post_text(http, api.path(track_id, "/measurements"), text))
    assert_rejected(bad, "invalid", field)
    assert first["status"] == last["status"] == "accepted"
    assert [row["t"] for row in api.history(http, track_id)] == [0, 2]


@pytest.mark.parametrize(
    ("item", "pattern"),
    [
        ({"z": 1}, "track"),
        ({"track": "no-reading", "t": 1}, "z"),
        *[
            ({"track": name, "z": 1}, "track")
            for name in ("", "a/b", "x" * 129, "a\nb", "a\0", 1.5, True, ["a"])
        ],
        ({"track": "half-a-pair-\ud83d", "z": 1}, "track"),
        *[(item, "measurement") for item in (None, 5, "z", [{"z": 1}])],
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_an_item_that_is_no_measurement_spoils_only_itself(http, track_id, item, pattern):
    before, after = ({"track": track_id} | good for good in api.line([0, 1]))
    results = api.body(api.post_text(http, "/v1/measurements", json.dumps([before, item, after])))
    assert api.statuses(results) == ["accepted", "rejected", "accepted"]
    assert_rejected(results[1], "invalid", pattern)


@pytest.mark.parametrize(
    "text", [b"", b"{", b'[{"z": 1}, {"z": ', b"z=1", b'{"z": 1} {"z": 2}', b"\xff\xfe\x00"]
)
@pytest.mark.parametrize(("method", "tail"), [("POST", "/measurements"), ("PUT", "")])
def test_a_body_that_is_not_json_is_a_bad_request(http, track_id, method, tail, text):
    headers = {"content-type": "application/json"}
    response = http.request(method, api.path(track_id, tail), content=text, headers=headers)
    assert "JSON" in api.problem(response, 400)["detail"]
    api.problem(http.get(api.path(track_id)), 404)


def with_model(config, **fields):
    return config | {
        "model": {key: value for key, value in (config["model"] | fields).items() if value is not None}
    }


def with_sensor(config, **sensor):
    return config | {"sensors": {"gps": sensor}}


PLANE = api.plane()
DISCRETE = with_model(LINEAR, A=None, Qc=None, F=[[1, 1], [0, 1]], Q=1, step=1)
BAD_CONFIGS = [
    ({"sensors": PLANE["sensors"]}, "model"),
    ({"model": PLANE["model"]}, "sensors"),
    (api.plane(sensors={}), "sensors"),
    (api.plane(horizn=2), "horizn"),
    *[(api.plane(lag=lag), "lag") for lag in (-1, 1.5, "ten", 10**12)],
    *[(api.plane(window=window), "window") for window in (-1, 10**12)],
    *[(api.plane(gate=gate), "gate") for gate in (0, 1.5, -0.1)],
    *[(api.plane(horizon=horizon), "horizon") for horizon in (-1, 1e308, float("nan"))],
    *[(api.plane(**{field: -1}), field) for field in ("timeout", "expire", "retention")],
    (api.plane(frame="utm"), "frame"),
    (api.plane(filter={"type": "magic"}), "filter"),
    (with_model(PLANE, type="constant_velocty"), "constant_velocty|type"),
    (with_model(PLANE, dimz=2), "dimz"),
    (with_model(PLANE, noise="white"), "noise"),
    *[(with_model(PLANE, dims=dims), "dims") for dims in (0, -1, 2.5, 10**9)],
    *[(with_model(PLANE, q=q), "q") for q in (-1, float("nan"), float("inf"), "lots")],
    (with_model(PLANE, dims=1) | {"frame": "wgs84"}, "dims|wgs84"),
    (with_sensor(PLANE, type="position"), "R"),
    (with_sensor(PLANE, type="position", R=1, r=1), "r"),
    (with_sensor(PLANE, type="acceleration", R=1), "acceleration"),
    (with_sensor(PLANE, type="linear", H=[[1, 0]], R=1), "H"),
    (with_sensor(PLANE, type="linear", H=[], R=1), "H"),
    *[
        (with_sensor(PLANE, type="position", R=R), "R")
        for R in (-1, [1, 2, 3], [[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[1, 0], [0]], [[0, 1], [1, 0]])
    ],
    (api.plane(initial={"mean": [0, 0], "cov": 1}), "mean"),
    (api.plane(initial={"mean": [0, 0, 0, 0]}), "cov"),
    (api.plane(initial={"mean": [0, 0, 0, 0], "cov": [1, 1, 1, -1]}), "cov"),
    (api.plane(initial={"mean": [0, 0, 0, 0], "cov": 1, "t": 1.7e12}), "milliseconds"),
    (api.plane(initial={"mean": [91, 0, 0, 0], "cov": 1}, frame="wgs84"), "[Ll]at(itude)?"),
    (with_model(LINEAR, A=[[0, 1]]), "A"),
    (with_model(LINEAR, A=[]), "A"),
    (with_model(LINEAR, Qc=None), "Qc"),
    (with_model(LINEAR, Qc=[[1, 2], [2, 1]]), "Qc"),
    (with_model(LINEAR, F=[[1, 0], [0, 1]]), "F"),
    (with_model(LINEAR, B=[[1]]), "B"),
    (with_model(LINEAR, u=[1, 2]), "u"),
    (with_model(LINEAR, B=None, u=[1]), "u|B"),
    (with_model(LINEAR, states=["x"]), "states"),
    (with_model(LINEAR, states=["x", "x"]), "states"),
    (with_model(DISCRETE, Q=[1, 1, 1]), "Q"),
    *[(with_model(DISCRETE, step=step), "step") for step in (None, 0, -1, 1e-9, 1e308)],
]


@pytest.mark.parametrize(("config", "pattern"), BAD_CONFIGS)
def test_a_bad_config_is_refused_and_replaces_nothing(http, track_id, config, pattern):
    def put():
        headers = {"content-type": "application/json"}
        response = http.put(api.path(track_id, "?replace=true"), content=json.dumps(config), headers=headers)
        assert_names(api.problem(response, 422)["detail"], pattern)

    put()
    api.problem(http.get(api.path(track_id)), 404)
    api.run(http, track_id, PLANE, api.line(range(3)))
    before = api.track(http, track_id)
    put()
    assert api.track(http, track_id) == before


@pytest.mark.parametrize("name", ["x" * 129, "a\nb", "a\0"], ids=["long", "newline", "nul"])
def test_a_bad_id_in_the_path_is_refused(http, name):
    assert_names(api.problem(http.put(api.path(name), json=PLANE), 422)["detail"], "id|track")
    assert http.post(api.path(name, "/measurements"), json={"z": 1}).status_code == 422
    assert api.track_ids(http, prefix=name[:128]) == []


@pytest.mark.parametrize(
    ("route", "pattern"),
    [
        *[(f"/v1/tracks/ID/state?at={at}", "at") for at in ("noon", "nan", "inf", "")],
        ("/v1/tracks/ID/state?at=1700000000000", "milliseconds"),
        ("/v1/tracks/ID/history?kind=raw", "kind"),
        ("/v1/tracks/ID/history?format=xml", "format"),
        ("/v1/tracks/ID/history?from=noon", "from"),
        ("/v1/tracks/ID/history?to=nan", "to"),
        ("/v1/tracks/ID/history?cursor=%21%21", "cursor"),
        *[(f"/v1/tracks/ID/history?limit={limit}", "limit") for limit in (0, 100_001, "all")],
        ("/v1/tracks?limit=0", "limit"),
    ],
)
def test_a_bad_query_is_named(http, track_id, route, pattern):
    api.run(http, track_id, PLANE, api.line(range(3)))
    assert_names(api.problem(http.get(route.replace("ID", track_id)), 422)["detail"], pattern)


def test_a_bad_reply_mode_is_named_and_creates_nothing(http, track_id):
    response = http.post(api.path(track_id, "/measurements?reply=everything"), json={"z": 1})
    assert_names(api.problem(response, 422)["detail"], "reply")
    api.problem(http.get(api.path(track_id)), 404)


def test_a_prediction_that_overflows_is_an_error(http, track_id):
    api.run(http, track_id, with_model(LINEAR, A=[[1, 0], [0, 1]]), api.line([0]))
    api.problem(http.get(api.path(track_id, "/state?at=1e6")), 422)
