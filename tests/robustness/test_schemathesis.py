"""Requests made from the OpenAPI document, valid and not, must get replies that it describes."""

import orjson
import schemathesis
from hypothesis import given
from hypothesis import strategies as st
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from robustness.harness import SCALE, campaign
from support import api, variants

CHECKS = [status_code_conformance, content_type_conformance, response_schema_conformance]
ENDLESS = "/v1/events"
TRACKS = {name: variants.plane(name) for name in ("kalman", "imm")}
TRACKS["particle"] = variants.plane("particle", filter={"type": "particle", "particles": 50})


def bounded(document):
    schemas = document["components"]["schemas"]
    for name in schemas:
        if name.startswith("ParticleFilter"):
            schemas[name]["properties"]["particles"]["maximum"] = 1000
    return document


def probe(server, operation):
    modes = list(schemathesis.GenerationMode) if SCALE > 1 else [schemathesis.GenerationMode.POSITIVE]
    cases = st.one_of([operation.as_strategy(generation_mode=mode) for mode in modes])

    @campaign(3)
    @given(cases, st.sampled_from([*TRACKS, None]))
    def run(case, track):
        if track and "id" in (case.path_parameters or {}):
            case.path_parameters["id"] = track
        if operation.path.endswith("/fit") and isinstance(case.body, dict):
            case.body["seconds"] = 0.02
        response = case.call(base_url=server.url, proxies={"no_proxy": "127.0.0.1"}, allow_redirects=False)
        assert response.status_code < 500, response.text
        case.validate_response(response, checks=CHECKS)
        if "json" in response.headers.get("content-type", [""])[0] and response.content:
            orjson.loads(response.content)

    run()


def test_replies_keep_to_the_document(server, subtests):
    schema = schemathesis.openapi.from_dict(bounded(api.body(server.http.get("/openapi.json"))))
    operations = [result.ok() for result in schema.exclude(path=ENDLESS).get_all_operations()]
    assert len(operations) > 20
    for operation in operations:
        for name, config in TRACKS.items() if "{id}" in operation.path else ():
            server.http.put(api.path(name), json=config, params={"replace": True})
            api.send(server.http, name, api.line(range(8)), reply="ack")
        with subtests.test(operation.label):
            probe(server, operation)
