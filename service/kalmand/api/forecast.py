"""Predictions in measurement space."""

import json as jsonlib
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from kalmand.api import schemas
from kalmand.api.requests import holder_of, json, time_of
from kalmand.problems import Problem, quote
from kalmand.tracks import measurements

router = APIRouter(prefix="/v1", responses=schemas.PROBLEMS)

_AT = "Seconds, or RFC 3339. The default is `horizon` after the newest step, and at least one `step`."
Numbers = Annotated[
    list[str] | None, Query(description="As in a measurement: JSON, or numbers with commas between them.")
]


class Forecast(schemas.Gaussian):
    """The Gaussian of a reading, with the sensor's noise."""

    sensor: str = Field(description="The sensor that would read it.")


def _value(texts: list[str], field: str) -> Any:
    """Repeating a parameter is the same as putting commas between its values."""
    text = ",".join(texts).strip()
    try:
        value = jsonlib.loads(text) if text.startswith(("[", "{")) else [*map(float, text.split(","))]
    except (ValueError, RecursionError):
        raise Problem(f"{field}: cannot read {quote(text)}; give numbers such as 1.5,2 or JSON") from None
    return value[0] if field == "R" and len(value) == 1 and not text.startswith(("[", "{")) else value


@router.get("/tracks/{id}/forecast", tags=["estimates"], response_model=Forecast)
async def get_forecast(
    request: Request,
    id: str,
    at: Annotated[str | None, Query(description=_AT)] = None,
    sensor: Annotated[str | None, Query(description="The default is as in a measurement.")] = None,
    regressors: Numbers = None,
    origin: Numbers = None,
    H: Numbers = None,
    R: Numbers = None,
) -> Response:
    """What a sensor would read at any time, given all data. With `R=0`, its noise is left out."""
    given = {"regressors": regressors, "origin": origin, "H": H, "R": R}
    fields = {name: _value(texts, name) for name, texts in given.items() if texts}
    probe = measurements.convert({"z": None, "sensor": sensor, **fields})
    if isinstance(probe, measurements.Unreadable):
        raise probe.problem
    t = None if at is None else time_of(at, "at")
    return json(await (await holder_of(request, id)).forecast(id, t, probe))
