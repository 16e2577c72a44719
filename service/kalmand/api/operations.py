"""How the service is doing."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import generate_latest

from kalmand.api import schemas
from kalmand.api.options import Options
from kalmand.api.requests import grant_of, json, service_of
from kalmand.problems import NoRoom, Problem

router = APIRouter(tags=["operations"])


@router.get("/healthz", response_model=schemas.Health)
async def liveness() -> Response:
    return json(b'{"status":"ok"}')


@router.get("/readyz", response_model=schemas.Health, responses={503: schemas.PROBLEM})
async def readiness(
    request: Request, full: Annotated[bool, Query(description="Pass with a full store too.")] = False
) -> Response:
    """Whether the service can take measurements."""
    service = request.app.state.service
    if trouble := service.trouble:
        raise Problem(f"{trouble}; try again shortly", "unavailable", 503)
    if (cause := service.metrics.full) and not full:
        raise NoRoom(cause)
    return await liveness()


@router.get("/metrics", response_class=PlainTextResponse, responses=schemas.PROBLEMS)
async def metrics(request: Request) -> Response:
    """For Prometheus."""
    text = generate_latest(request.app.state.service.metrics.registry)
    return Response(text, media_type="text/plain; version=0.0.4; charset=utf-8")


@router.get(
    "/v1/status", response_model=schemas.Status, response_model_exclude_unset=True, responses=schemas.PROBLEMS
)
async def get_status(request: Request) -> dict[str, Any]:
    options: Options = request.app.state.options
    status, grant = (await service_of(request)).status(), grant_of(request)
    if grant.prefix:
        own = [it for it in status["rejections"] if it["track"] and grant.covers(it["track"])]
        status |= {"bridges": [], "devices": [], "rejections": own}
    key = {"role": grant.role.name.lower(), "prefix": grant.prefix} if options.grants else None
    return {"version": request.app.version, **status, "map": options.map, "key": key}
