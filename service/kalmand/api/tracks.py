"""Tracks, their past, and profiles."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from typing import Annotated, Literal
from urllib.parse import urlencode

import orjson
from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import Field

from kalmand import analysis
from kalmand.api import schemas
from kalmand.api.requests import body_of, grant_of, holder_of, json, service_of, time_of
from kalmand.api.spans import TIME, End, Kind, Last, Start, span_of, steps_allowed
from kalmand.config import examples
from kalmand.config.compiled import CompiledConfig
from kalmand.config.schema import Config, Pin
from kalmand.engine import listing
from kalmand.engine.holder import Holder
from kalmand.export.writers import WRITERS
from kalmand.tracks import clouds, thinning
from kalmand.tracks.history import History
from kalmand.tracks.states import StateForm
from kalmand.wire import pages
from kalmand_client.packing import MEDIA_TYPE

router = APIRouter(prefix="/v1", responses=schemas.PROBLEMS)

_CONFIG = schemas.body(schemas.reference(Config))
_FILES = {
    "content": {
        "text/csv": {"schema": {"type": "string"}},
        MEDIA_TYPE: {"schema": {"type": "string", "format": "binary"}},
        "application/geo+json": {"schema": {"type": "object"}},
    },
    "headers": {"Link": {"description": "The next page of CSV or GeoJSON.", "schema": {"type": "string"}}},
}
_WIDTH = "Thin the span into one page of this many buckets at most. Each keeps its peaks and worst outlier."
Cursor = Annotated[str | None, Query(description="The `next` of the page before.")]


@router.put(
    "/tracks/{id}",
    tags=["tracks"],
    status_code=201,
    response_model=schemas.Track,
    responses={200: {"model": schemas.Track, "description": "It exists with this config"}},
    openapi_extra=_CONFIG,
)
async def create_track(request: Request, id: str, replace: bool = False) -> Response:
    """A track that exists with another config is a conflict, unless `replace` starts it afresh."""
    holder = await holder_of(request, id)
    created, document, compiled = await holder.put_track(id, await body_of(request, holder.metrics), replace)
    return json(await _with_warnings(document, compiled), 201 if created else 200)


@router.patch("/tracks/{id}", tags=["tracks"], response_model=schemas.Track, openapi_extra=schemas.PATCH)
async def patch_track(request: Request, id: str) -> Response:
    """Change the config by a JSON merge patch. The history stays, so the states cannot change."""
    holder = await holder_of(request, id)
    return json(await _with_warnings(*await holder.patch_track(id, await body_of(request, holder.metrics))))


async def _with_warnings(document: bytes, compiled: CompiledConfig) -> bytes:
    warnings = await asyncio.to_thread(analysis.warnings, compiled)
    return b'%b,"warnings":%b}' % (document[:-1], orjson.dumps(warnings)) if warnings else document


@router.get("/tracks/{id}", tags=["tracks"], response_model=schemas.Track)
async def get_track(request: Request, id: str) -> Response:
    return json(await (await holder_of(request, id)).get_track(id))


@router.get("/tracks", tags=["tracks"], response_model=schemas.Page[schemas.Track])
async def list_tracks(
    request: Request,
    prefix: str = "",
    limit: Annotated[int, Query(ge=1, le=100_000)] = 1000,
    cursor: Cursor = None,
) -> Response:
    """In order of id."""
    service, prefix = await service_of(request), grant_of(request).narrow(prefix)
    return json(await listing.page(service.index, service.metrics.limits, prefix, limit, cursor))


@router.delete("/tracks", tags=["tracks"], response_model=schemas.Deleted)
async def delete_tracks(request: Request, prefix: Annotated[str, Query(min_length=1)]) -> dict[str, int]:
    """Every track whose id begins with the prefix. If it is cut short, some are gone: repeat it."""
    service, prefix = await service_of(request), grant_of(request).narrow(prefix)
    return {"deleted": await service.index.delete_tracks(prefix)}


@router.delete("/tracks/{id}", tags=["tracks"], status_code=204)
async def delete_track(request: Request, id: str) -> None:
    """Its history goes too."""
    await (await holder_of(request, id)).delete_track(id)


@router.get("/tracks/{id}/state", tags=["estimates"], response_model=schemas.Gaussian | schemas.Information)
async def get_state(
    request: Request,
    id: str,
    at: Annotated[str | None, Query(description=TIME)] = None,
    form: StateForm = "moments",
) -> Response:
    """The estimate at any time, given all data: predicted after the newest step, and smoothed before it."""
    t = None if at is None else time_of(at, "at")
    return json(await (await holder_of(request, id)).state(id, t, form))


@router.get(
    "/tracks/{id}/history",
    tags=["estimates"],
    response_model=schemas.History,
    responses={200: _FILES},
)
async def get_history(
    request: Request,
    id: str,
    kind: Kind = "filtered",
    start: Start = None,
    end: End = None,
    limit: Annotated[int, Query(ge=1, le=100_000)] = 1000,
    cursor: Cursor = None,
    format: Literal["json", "csv", "geojson", "msgpack"] = "json",
    last: Last = None,
    readings: Annotated[bool, Query(description="In JSON, add each step's readings and figures.")] = False,
    width: Annotated[int | None, Query(ge=2, le=thinning.WIDEST, description=_WIDTH)] = None,
) -> Response:
    """One Gaussian a step, oldest first. Both ends of the span are included."""
    span, holder = span_of(start, end), await holder_of(request, id)

    def read(past: History) -> tuple[Iterator[bytes], str | None]:
        steps = steps_allowed(past, holder.limits)
        query = pages.Query(
            kind == "smoothed", *span, steps if width else min(limit, steps), cursor, last, width
        )
        if format == "msgpack":
            return iter([pages.as_arrays(past, query)]), None
        return (
            (pages.as_json(past, query, readings), None)
            if format == "json"
            else pages.as_file(past, query, id, format)
        )

    pieces, following = await holder.ask(id, read)
    headers = {}
    if following is not None:
        # A relative reference stays right behind a proxy.
        address = urlencode({**request.query_params, "cursor": following})
        headers["Link"] = f'<history?{address}>; rel="next"'
    media_type = {"json": "application/json", "msgpack": MEDIA_TYPE}.get(format) or WRITERS[format].media_type
    return StreamingResponse(_politely(holder, pieces), headers=headers, media_type=media_type)


async def _politely(holder: Holder, pieces: Iterator[bytes]) -> AsyncIterator[bytes]:
    for piece in pieces:
        yield piece
        await holder.metrics.lull()


@router.get("/tracks/{id}/particles", tags=["estimates"], response_model=schemas.Cloud)
async def get_particles(
    request: Request,
    id: str,
    limit: Annotated[int, Query(ge=1, le=100_000)] = 1000,
    quantile: Annotated[list[Annotated[float, Field(ge=0, le=1)]] | None, Query(max_length=101)] = None,
    at: Annotated[str | None, Query(description=f"{TIME} Before the newest step, it is smoothed.")] = None,
) -> Response:
    """A cloud of particles or cells, resampled if it has more than `limit`, and the quantiles of all."""
    t = None if at is None else time_of(at, "at")
    return json(await (await holder_of(request, id)).particles(id, t, limit, quantile or clouds.LEVELS))


@router.post(
    "/tracks/{id}/pins",
    tags=["estimates"],
    status_code=201,
    response_model=schemas.Gaussian | None,
    responses={200: {"model": schemas.Gaussian | None, "description": "It was pinned already"}},
    openapi_extra=schemas.body(schemas.reference(Pin)),
)
async def add_pin(request: Request, id: str) -> Response:
    """From now on, full Results carry the estimate at this time in `pinned`."""
    holder = await holder_of(request, id)
    created, gaussian = await holder.pin(id, await body_of(request, holder.metrics))
    return json(gaussian, 201 if created else 200)


@router.delete("/tracks/{id}/pins", tags=["estimates"], status_code=204)
async def remove_pin(request: Request, id: str, t: Annotated[str, Query(description=TIME)]) -> None:
    await (await holder_of(request, id)).unpin(id, time_of(t, "t"))


@router.get("/profiles", tags=["profiles"], response_model=schemas.Page[schemas.Profile])
async def list_profiles(request: Request) -> Response:
    return json((await service_of(request)).profiles.page())


@router.get("/profiles/{name}", tags=["profiles"], response_model=schemas.Profile)
async def get_profile(request: Request, name: str) -> Response:
    return json((await service_of(request)).profiles.document(name))


@router.put(
    "/profiles/{name}",
    tags=["profiles"],
    status_code=201,
    response_model=schemas.Profile,
    responses={200: {"model": schemas.Profile, "description": "It replaced one of this name"}},
    openapi_extra=_CONFIG,
)
async def put_profile(request: Request, name: str) -> Response:
    """A change affects only tracks that are created later."""
    service = await service_of(request)
    created = await service.put_profile(name, await body_of(request, service.metrics))
    return json(service.profiles.document(name), 201 if created else 200)


@router.delete("/profiles/{name}", tags=["profiles"], status_code=204)
async def delete_profile(request: Request, name: str) -> None:
    """Deleting a profile that covers a built-in one brings that back."""
    await (await service_of(request)).delete_profile(name)


@router.get("/examples", tags=["profiles"], response_model=schemas.Page[schemas.Example])
def list_examples() -> Response:
    """The example configs that come with the service."""
    items = [{"name": name, "config": orjson.loads(examples.text(name))} for name in examples.names()]
    return json(pages.listing([*map(orjson.dumps, items)], None))
