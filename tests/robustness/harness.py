"""A server under caps, a check of every reply, and the length of random campaigns."""

import contextlib
import os
import re
import resource

import hypothesis
import jsonschema_rs
import orjson

from support import api
from support.server import serving

SCALE = int(os.environ.get("FUZZ_SCALE", "1"))
SEED = int(os.environ.get("FUZZ_SEED", "0"))
MEMORY = 2 << 30
CPU_SECONDS = 120


def settings(examples, **more):
    return hypothesis.settings(
        max_examples=examples * SCALE,
        deadline=None,
        database=None,
        suppress_health_check=list(hypothesis.HealthCheck),
        phases=[hypothesis.Phase.explicit, hypothesis.Phase.generate],
        **more,
    )


def campaign(examples):
    return lambda test: hypothesis.seed(SEED)(settings(examples)(test))


@contextlib.contextmanager
def capped_server(folder, **limits):
    """The caps begin once it is ready, so that a first compilation does not count."""
    env = {f"KALMAND_LIMITS__{name.upper()}": str(value) for name, value in limits.items()}
    with serving(folder / "output.log", env=env | {"PYTHONFAULTHANDLER": "1"}) as server:
        if hasattr(resource, "prlimit"):
            spent = int(metrics(server.http)["process_cpu_seconds_total"])
            resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (MEMORY, MEMORY))
            resource.prlimit(server.process.pid, resource.RLIMIT_CPU, (spent + CPU_SECONDS * SCALE,) * 2)
        yield server


@contextlib.contextmanager
def unharmed(server):
    start = len(server.output)
    yield server
    output = server.output[start:]
    assert server.process.poll() is None, output
    assert "Traceback" not in output, output
    assert server.http.get("/readyz").status_code == 200


def metrics(http):
    lines = [line.rpartition(" ") for line in http.get("/metrics").text.splitlines() if line[0] != "#"]
    return {name: float(value) for name, _, value in lines}


class Checked:
    """Makes requests, and holds each reply to the OpenAPI document, where a number is never null or NaN."""

    def __init__(self, http):
        self._http, self._validators = http, {}
        self._document = api.body(http.get("/openapi.json"))

    def __call__(self, method, route, body=None, **params):
        response = self._http.request(method, route, json=body, params=params)
        assert response.status_code < 500, f"{method} {route} {params} {body}: {response.text}"
        if response.status_code == 204:
            return 204, None
        template = re.sub(r"^/v1/tracks/[^/]+", "/v1/tracks/{id}", route)
        template = re.sub(r"^/v1/profiles/[^/]+", "/v1/profiles/{name}", template)
        key = template, method.lower(), str(response.status_code), response.headers["content-type"]
        if key not in self._validators:
            self._validators[key] = self._validator(*key)
        reply = orjson.loads(response.content)
        self._validators[key].validate(reply)
        return response.status_code, reply

    def _validator(self, template, method, status, media_type):
        listed = self._document["paths"][template][method]["responses"]
        schema = (listed.get(status) or listed[f"{status[0]}XX"])["content"][media_type]["schema"]
        return jsonschema_rs.Draft202012Validator(schema | {"components": self._document["components"]})

    def look(self, track_id, times):
        """Every way to read a track."""
        assert self("GET", api.path(track_id))[0] == 200
        for kind in ("filtered", "smoothed"):
            self("GET", api.path(track_id, "/history"), kind=kind, readings=True)
        for at in times:
            self("GET", api.path(track_id, "/state"), at=at)
            self("GET", api.path(track_id, "/forecast"), at=at)
        self("GET", api.path(track_id, "/particles"), limit=5)
        self("GET", api.path(track_id, "/diagnostics"))
