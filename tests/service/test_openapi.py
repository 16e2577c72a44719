"""Real replies against the schemas that /docs shows."""

import jsonschema_rs
import pytest

from support import api
from support.cases import MODELS, random_case


@pytest.fixture(scope="module")
def document(http):
    return api.body(http.get("/openapi.json"))


def validator(document, schema):
    return jsonschema_rs.Draft202012Validator(schema | {"components": document["components"]})


def operation(document, method, template):
    """Routes are matched by shape, whatever their parameters are called."""

    def shape(route):
        return ["{}" if part.startswith("{") else part for part in route.split("/")]

    return next(item[method] for route, item in document["paths"].items() if shape(route) == shape(template))


def examples_of(document, schema):
    if "$ref" in schema:
        schema = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
    branches = schema.get("anyOf", []) + schema.get("oneOf", [])
    return schema.get("examples", []) + [
        item for branch in branches for item in examples_of(document, branch)
    ]


@pytest.fixture
def call(http, document, track_id):
    def checked(method, template, status, body=None, **params):
        response = http.request(method, template.format(track_id), json=body, params=params)
        assert response.status_code == status, response.text
        described = operation(document, method, template)
        if body is not None and response.is_success:
            validator(document, described["requestBody"]["content"]["application/json"]["schema"]).validate(
                body
            )
        listed = described["responses"].get(str(status)) or described["responses"].get(f"{status // 100}XX")
        assert listed, f"{method} {template} does not list {status}"
        if status != 204:
            media_type = response.headers["content-type"].split(";")[0]
            schema = validator(document, listed["content"][media_type]["schema"])
            schema.validate(response.json())
            assert not schema.is_valid("anything"), f"{method} {template} has an empty schema"

    return checked


def test_track_replies_match_their_schemas(call, track_id):
    call("get", "/v1/tracks/{}", 404)
    call("put", "/v1/tracks/{}", 422, api.plane(lag=-1))
    call("put", "/v1/tracks/{}", 201, api.plane())
    call("put", "/v1/tracks/{}", 200, api.plane())
    call("put", "/v1/tracks/{}", 409, api.plane(lag=1))
    call("get", "/v1/tracks/{}", 200)
    call("post", "/v1/tracks/{}/measurements", 200, api.line(range(12)))
    call("get", "/v1/tracks/{}", 200)
    call("get", "/v1/tracks", 200, prefix=track_id)
    call("get", "/v1/tracks", 422, limit=0)
    call("get", "/v1/tracks/{}/state", 200, at=1.5)
    call("get", "/v1/tracks/{}/state", 422, at="noon")
    call("get", "/v1/tracks/{}/history", 200, limit=5)
    call("get", "/v1/tracks/{}/history", 200, kind="smoothed")
    call("delete", "/v1/tracks/{}", 204)
    call("delete", "/v1/tracks/{}", 404)
    call("get", "/v1/tracks/{}/history", 404)


@pytest.mark.parametrize("reply", ["full", "filtered", "ack"])
@pytest.mark.parametrize("route", ["/v1/measurements", "/v1/tracks/{}/measurements"])
def test_results_match_their_schema(call, track_id, route, reply):
    odd = [{"t": 12, "z": None}, {"t": 13, "z": [1e6, None]}, {"t": "1970-01-01T00:00:14Z", "z": 1}]
    batch = [item | {"track": track_id} for item in api.line([*range(12), 4.5, 4]) + odd]
    call("post", route, 200, batch[0], reply=reply)
    call("post", route, 200, batch, reply=reply)
    call("post", route, 422, batch[-1], reply=reply)
    call("post", route, 422, {"t": "noon"}, reply=reply)
    call("post", route, 422, batch, reply="everything")


def test_profile_replies_match_their_schemas(call):
    call("put", "/v1/profiles/{}", 201, api.plane())
    call("put", "/v1/profiles/{}", 200, api.plane(lag=1))
    call("get", "/v1/profiles/{}", 200)
    call("get", "/v1/profiles", 200)
    call("delete", "/v1/profiles/{}", 204)
    call("get", "/v1/profiles/{}", 404)


@pytest.mark.parametrize("model", MODELS)
def test_every_kind_of_config_and_measurement_matches_the_schemas(call, model):
    config, measurements = random_case(model, "timed_prior", seed=0)
    call("put", "/v1/tracks/{}", 201, config)
    call("post", "/v1/tracks/{}/measurements", 200, measurements)
    call("get", "/v1/tracks/{}", 200)


@pytest.mark.parametrize(
    ("method", "template"),
    [
        ("put", "/v1/tracks/{}"),
        ("put", "/v1/profiles/{}"),
        ("post", "/v1/tracks/{}/measurements"),
        ("post", "/v1/measurements"),
    ],
)
def test_each_request_body_has_examples_that_work(http, document, track_id, method, template):
    media = operation(document, method, template)["requestBody"]["content"]["application/json"]
    examples = examples_of(document, media["schema"])
    assert examples
    for number, example in enumerate(examples):
        name = example.get("track", f"{track_id}-{number}")
        response = http.request(method, template.format(name), json=example)
        assert response.is_success, response.text
        assert '"rejected"' not in response.text or method == "put"
