"""What a change of a track's config would make of its stored readings."""

from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from kalmand.api import schemas
from kalmand.api.analysis import JUDGED, Diagnostics, Evidence, diagnose, evidence
from kalmand.api.requests import body_of, holder_of, json
from kalmand.api.spans import End, Kind, Last, Start, span_of, steps_allowed
from kalmand.config.schema import Config
from kalmand.tracks import thinning
from kalmand.tracks.history import EARLIEST, History
from kalmand.wire import pages

router = APIRouter(prefix="/v1", responses=schemas.PROBLEMS, tags=["tuning"])


class Preview(schemas.History):
    config: Config = Field(description="As the patch would leave it.")
    refiltered_from: float | None = Field(description="Earlier steps would stay. Null if none would.")
    diagnostics: Diagnostics


@router.post("/tracks/{id}/preview", response_model=Preview, openapi_extra=schemas.PATCH)
async def preview_patch(
    request: Request,
    id: str,
    kind: Kind = "filtered",
    start: Start = None,
    end: End = None,
    last: Last = None,
    width: Annotated[int, Query(ge=2, le=thinning.WIDEST, description="As for history.")] = 500,
) -> Response:
    """The history and the diagnostics that PATCH with this body would give. Nothing changes."""
    span, holder = span_of(start, end), await holder_of(request, id)
    body = await body_of(request, holder.metrics)

    def read(past: History, since: float) -> tuple[bytes, dict[str, Any], Evidence]:
        steps = steps_allowed(past, holder.limits)
        query = pages.Query(kind == "smoothed", *span, steps, None, last, width)
        more = {
            "config": orjson.Fragment(past.compiled.text),
            "refiltered_from": since / 1e6 if since > EARLIEST else None,
        }
        return b"".join(pages.as_json(past, query, False)), more, evidence(past, JUDGED)

    with holder.metrics.holding("fits"):
        page, more, found = await holder.preview(id, body, read)
    return json(b"%b,%b" % (page[:-1], orjson.dumps(more | {"diagnostics": await diagnose(found)})[1:]))
