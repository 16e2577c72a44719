"""Keys, roles, origins and hosts, on every route."""

import base64
import json
import re
from pathlib import Path
from urllib.parse import quote

import pytest
from fastapi.routing import iter_route_contexts
from starlette.routing import Mount, WebSocketRoute
from starlette.testclient import TestClient
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from kalmand.api.app import create_app
from kalmand.api.options import Options

ROLES = ["read", "write", "admin"]
CONFIG = {"model": {"type": "random_walk", "q": 1}, "sensors": {"s": {"type": "position", "R": 1}}}
PUBLIC = {"/", "/healthz", "/readyz", "/dashboard"}
PUBLIC |= {"/docs", "/docs/oauth2-redirect", "/openapi.json", "/static-offline-docs"}
DEVICES = [
    "GET /v1/devices/osmand",
    *(f"POST /v1/devices/{it}" for it in ("osmand", "owntracks", "overland")),
]
# Any other GET is for readers. A route of another method must be added here.
NEEDS = {
    "WS /v1/subscribe": "read",
    "POST /v1/analyze": "read",
    "WS /v1/ingest": "write",
    "POST /v1/measurements": "write",
    "POST /v1/tracks/{id}/measurements": "write",
    "POST /v1/tracks/{id}/pins": "write",
    "PUT /v1/tracks/{id}": "write",
    "PATCH /v1/tracks/{id}": "admin",
    "DELETE /v1/tracks": "admin",
    "DELETE /v1/tracks/{id}": "admin",
    "DELETE /v1/tracks/{id}/pins": "admin",
    "POST /v1/tracks/{id}/fit": "admin",
    "POST /v1/tracks/{id}/preview": "admin",
    "PUT /v1/profiles/{name}": "admin",
    "DELETE /v1/profiles/{name}": "admin",
} | dict.fromkeys(DEVICES, "write")


def bearer(role):
    return {"Authorization": f"Bearer {role}-secret"}


def status(server, method, path, headers=None):
    if method != "WS":
        with server.http.stream(method, path, headers=headers) as reply:
            return reply.status_code
    try:
        with connect(f"ws://127.0.0.1:{server.port}{path}", additional_headers=headers, proxy=None):
            return 101
    except InvalidStatus as refusal:
        return refusal.response.status_code


def guarded_routes():
    for context in iter_route_contexts(create_app(None, Options()).routes):
        route = context.original_route
        path = context.path or route.path
        if path not in PUBLIC:
            assert not isinstance(route, Mount), path
            for method in ["WS"] if isinstance(route, WebSocketRoute) else route.methods:
                yield method, path


def test_every_route_needs_its_role(keyed):
    routes = list(guarded_routes())
    assert {f"{method} {path}" for method, path in routes} >= {*NEEDS, "GET /metrics", "GET /v1/events"}
    for method, template in routes:
        needed = ROLES.index(NEEDS.get(f"{method} {template}", "read" if method == "GET" else None))
        path = re.sub(r"\{\w+\}", "nothing", template)
        for headers in ({}, bearer("wrong"), {"Authorization": "Basic admin-secret"}):
            assert status(keyed, method, path, headers) == 401, (method, path)
        for rank, role in enumerate(ROLES):
            got = status(keyed, method, path, bearer(role))
            assert got == 403 if rank < needed else got not in (401, 403, 500), (method, path, role, got)


def test_a_limited_key_reaches_no_other_track_by_any_route(keyed):
    for method, template in guarded_routes():
        outside, inside = (re.sub(r"\{\w+\}", it, template) for it in ("bob:phone", "ann:nothing"))
        if "{id}" in template or (method != "GET" and "{name}" in template):
            assert status(keyed, method, outside, bearer("ann")) == 403, (method, template)
        if "{name}" not in template:
            assert status(keyed, method, inside, bearer("ann")) not in (401, 403), (method, template)


def test_a_token_counts_on_the_device_routes_alone(keyed):
    basic = {"Authorization": "Basic " + base64.b64encode(b"ann:admin-secret").decode()}
    for method, template in guarded_routes():
        path = re.sub(r"\{\w+\}", "ann:phone", template)
        got = [
            status(keyed, method, f"{path}?token=token%2Bsecret"),
            status(keyed, method, path, {"Authorization": "Bearer token+secret"}),
            status(keyed, method, path, basic),
            status(keyed, method, f"{path}?token=admin-secret"),
        ]
        assert got == ([200, 200, 200, 401] if f"{method} {template}" in DEVICES else [401, 403, 401, 401])
    assert "secret" not in keyed.output


def test_no_route_serves_a_foreign_page(keyed, shared_server):
    for method, template in guarded_routes():
        path = re.sub(r"\{\w+\}", "nothing", template)
        for server in (keyed, shared_server):
            for origin in ("https://other.example", "null", "http://127.0.0.1:1", f"{server.url}.example"):
                assert status(server, method, path, bearer("admin") | {"Origin": origin}) == 403


def test_the_pages_and_probes_are_public_and_unknown_routes_are_not(keyed):
    for path in ("/", "/healthz", "/readyz", "/docs", "/openapi.json", "/dashboard/main.js"):
        assert status(keyed, "GET", path) == 200
    for script in re.findall(r'src="([^"]+)"', keyed.http.get("/docs").text):
        assert status(keyed, "GET", script) == 200
    assert status(keyed, "GET", "/new") == 401
    assert status(keyed, "POST", "/v1/new", bearer("write")) == 403
    assert status(keyed, "WS", "/v1/new", bearer("write")) == 403


def test_a_refusal_is_a_problem_and_a_key_in_the_address_is_ignored(keyed):
    reply = keyed.http.get("/v1/tracks?key=admin-secret&access_token=admin-secret")
    assert (reply.status_code, reply.json()["code"]) == (401, "unauthorized")
    assert reply.headers["WWW-Authenticate"].startswith("Bearer")
    assert reply.headers["Content-Type"] == "application/problem+json"


def test_no_spelling_of_replace_lets_a_writer_replace(keyed, track_id):
    def put(query, role="write"):
        return keyed.http.put(f"/v1/tracks/{track_id}?{query}", json=CONFIG, headers=bearer(role)).status_code

    assert put("") == 201
    true = [f"replace={it}" for it in ("true", "TRUE", "1", "t", "Y", "yes", "oN", "%74rue")]
    for query in (*true, "%72eplace=1", "replace=false&replace=true"):
        assert (put(query), put(query, "admin")) == (403, 201), query
    assert [put(f"replace={it}") for it in ("false", "0", "No", "off")] == [200] * 4


def test_a_socket_takes_its_key_as_a_subprotocol(keyed):
    offers = ["kalmand", "bearer." + quote("a/b(c):d=", safe="")]
    with connect(f"ws://127.0.0.1:{keyed.port}/v1/subscribe", subprotocols=offers, proxy=None) as socket:
        assert socket.subprotocol == "kalmand"
    assert status(keyed, "WS", "/v1/ingest", {"Sec-WebSocket-Protocol": ", ".join(offers)}) == 403


def test_an_allowed_origin_gets_cors_and_still_needs_a_key(keyed):
    origin = {"Origin": "https://maps.example"}
    asking = {"Access-Control-Request-Method": "PUT", "Access-Control-Request-Headers": "authorization"}
    replies = [
        keyed.http.options("/v1/tracks/a", headers=origin | asking),
        keyed.http.get("/v1/tracks", headers=origin | bearer("read")),
        keyed.http.get("/v1/tracks", headers=origin),
    ]
    assert [reply.status_code for reply in replies] == [200, 200, 401]
    assert {reply.headers["Access-Control-Allow-Origin"] for reply in replies} == {"https://maps.example"}
    assert status(keyed, "WS", "/v1/subscribe", origin | bearer("read")) == 101


def test_without_keys_only_known_names_are_served(shared_server, keyed):
    for host, expected in [("localhost:1", 200), ("[::1]:80", 200), ("localhost.example", 403)]:
        headers = {"Host": host, "Origin": f"http://{host}"}
        assert status(shared_server, "GET", "/v1/status", headers) == expected
    proxied = {"Host": "kalmand.example", "Origin": "https://kalmand.example"}
    assert status(shared_server, "GET", "/readyz", proxied) == 200
    assert status(keyed, "GET", "/v1/status", proxied | bearer("read")) == 200
    named = TestClient(create_app(None, Options(allowed_hosts="a.example, Kalmand")))
    for host, expected in [("kalmand:8000", 200), ("b.example", 403)]:
        assert named.get("/", headers={"Host": host}).status_code == expected


def test_the_openapi_document_names_the_roles(keyed):
    document = keyed.http.get("/openapi.json").json()
    assert document["components"]["securitySchemes"]["key"]["scheme"] == "bearer"
    assert {"key": ["admin"]} in document["paths"]["/v1/tracks/{id}/fit"]["post"]["security"]
    assert "security" not in document["paths"]["/healthz"]["get"]


def test_the_log_is_json_without_keys_and_refusals_are_no_errors(keyed):
    assert status(keyed, "WS", "/v1/ingest?key=admin-secret", bearer("read")) == 403
    keyed.http.get("/healthz")
    records = [
        it for it in map(json.loads, keyed.output.splitlines()) if "ALLOWED_ORIGINS" not in it["message"]
    ]
    assert {it["level"] for it in records} <= {"debug", "info"}
    assert "secret" not in keyed.output


@pytest.mark.parametrize("name", ["limits", "settings"])
def test_the_deployment_page_lists_all(name):
    from kalmand.config.limits import Limits
    from kalmand.settings import Settings

    page = (Path(__file__).resolve().parents[2] / "docs" / "deployment.md").read_text()
    if name == "settings":
        assert [it for it in Settings.model_fields if f"KALMAND_{it.upper()}" not in page] == []
    else:
        listed = dict(re.findall(r"^\| `([A-Z_]+)` \| ([\d,]+)", page, re.MULTILINE))
        assert listed == {it.upper(): f"{value:,.0f}" for it, value in Limits()}
