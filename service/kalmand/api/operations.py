"""How the service is doing."""

from typing import Any

from fastapi import APIRouter, Request, Response

from kalmand.api import schemas
from kalmand.api.options import Options
from kalmand.api.requests import json, service_of
from kalmand.tracks.problems import Problem

router = APIRouter(tags=["operations"])


@router.get("/healthz", response_model=schemas.Health)
async def liveness() -> Response:
    return json(b'{"status":"ok"}')


@router.get("/readyz", response_model=schemas.Health, responses={503: schemas.PROBLEM})
async def readiness(request: Request) -> Response:
    """Whether the service can take measurements."""
    if not request.app.state.service.ready:
        raise Problem("The service is compiling or recovering; try again shortly", "unavailable", 503)
    return await liveness()


@router.get("/v1/status", response_model=schemas.Status, responses=schemas.PROBLEMS)
async def get_status(request: Request) -> dict[str, Any]:
    options: Options = request.app.state.options
    tiles = options.tiles and {"tiles": options.tiles, "attribution": options.tiles_attribution}
    return {"version": request.app.version, **(await service_of(request)).status(), "map": tiles or None}
