"""The application: routes, errors and the OpenAPI document."""

import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Response
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi_offline import FastAPIOffline
from pydantic.json_schema import models_json_schema

from kalmand.api import (
    access,
    analysis,
    dashboard,
    devices,
    errors,
    fitting,
    forecast,
    ingest,
    methods,
    operations,
    preview,
    schemas,
    shortcut,
    subscribe,
    tracks,
)
from kalmand.api.forwarding import Forwarder, Forwarding
from kalmand.api.options import Options
from kalmand.engine.service import Service

_DESCRIPTION = """
Send timestamped measurements, and get back the filtered, predicted and smoothed state with covariances.
A track that does not exist is created by its first measurement.

Two WebSocket routes are not listed below:

- `/v1/ingest?reply=&profile=` takes the bodies of `POST /v1/measurements` as frames, and answers
  each in order.
- `/v1/subscribe?track=&prefix=&max_rate=` sends lists of
  `{event, track, status, filtered, predicted, smoothed}`.
"""


async def _docs() -> Response:
    """Its addresses are relative, so that it works below any path of a proxy."""
    return get_swagger_ui_html(
        openapi_url="openapi.json",
        title="kalmand",
        swagger_js_url="static-offline-docs/swagger-ui-bundle.js",
        swagger_css_url="static-offline-docs/swagger-ui.css",
        swagger_favicon_url="dashboard/icon.svg",
    )


def create_app(service: Service, options: Options, marks: Sequence[bytes] = ()) -> FastAPI:
    """`marks` are those of the service's own sinks."""
    # Else FastAPI looks for an OpenTelemetry provider in each request, which is a twentieth of a measurement.
    traced = "opentelemetry.sdk" in sys.modules
    app: FastAPI = FastAPIOffline(
        telemetry={"tracing": traced, "metrics": traced, "logs": traced},
        title="kalmand",
        version=version("kalmand"),
        description=_DESCRIPTION,
        docs_url=None,
        redoc_url=None,
        servers=[{"url": "."}],
        redirect_slashes=False,
        separate_input_output_schemas=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service, app.state.options = service, options
    app.state.marks, app.state.intakes = marks, {}
    shortcut.install(app)
    access.install(app, options)
    errors.install(app)
    if isinstance(service, Forwarder):
        app.add_middleware(Forwarding, root=app, node=service)
    app.add_middleware(methods.Head)
    app.add_api_route("/docs", _docs, include_in_schema=False)
    for module in (ingest, devices, tracks, forecast, fitting, analysis, preview, subscribe, operations):
        app.include_router(module.router)
    dashboard.install(app, options.map["tiles"] if options.map else None)

    generate = app.openapi

    def openapi() -> dict[str, Any]:
        document = generate()
        bodies = [(schema, "validation") for schema in schemas.BODIES]
        _, named = models_json_schema(bodies, ref_template="#/components/schemas/{model}")  # type: ignore[arg-type]
        document["components"]["schemas"].update(named["$defs"])
        access.describe(document)
        return document

    app.openapi = openapi  # type: ignore[method-assign]
    # Now and not at the first request, since other nodes may forward theirs before that.
    app.middleware_stack = app.build_middleware_stack()
    return app
