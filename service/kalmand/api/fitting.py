"""Fitting a track's config to its readings."""

import asyncio
import threading
from typing import Any, Literal

import orjson
from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field

from kalmand.api import schemas
from kalmand.api.requests import body_of, json, service_of
from kalmand.tracks import rework, values
from kalmand.tracks.config import Config, Part, parse
from kalmand.tracks.design import design_of
from kalmand.tracks.problems import Problem
from kalmand.tracks.service import Service

EVALUATIONS = 20_000
STORED_NUMBERS = 8_000_000
"""The most that a fit loads: an entry grows with the square of the number of states."""

router = APIRouter(prefix="/v1")


class FitRequest(Part):
    method: Literal["mle", "em"] = "mle"
    parameters: list[str] | None = Field(
        None,
        min_length=1,
        max_length=100,
        description="Such as model.q or model.F.0.1. The default is the model's noise and every sensor's R.",
    )
    apply: bool = Field(False, description="Change the track to the fitted config, if the fit converges.")
    readings: int = Field(5000, ge=1, le=100_000, description="How many of the latest readings to use.")
    seconds: float = Field(20.0, gt=0, le=300, description="The longest that the search may take.")


class Fit(BaseModel):
    config: dict[str, Any]
    method: Literal["mle", "em"]
    log_likelihood: float = Field(description="Of the readings used, with no gate.")
    values: dict[str, Any] = Field(description="By parameter.")
    standard_errors: dict[str, Any] = Field(description="Shaped like `values`; null where there is none.")
    converged: bool
    applied: bool
    readings: int = Field(description="How many were used.")
    outliers: int = Field(description="How many were left out.")
    evaluations: int
    warnings: list[str]


async def _fit(service: Service, track_id: str, asked: FitRequest) -> dict[str, Any]:
    past = await service.past(track_id)
    if not past.count:
        raise Problem("The track has no reading to fit; send it measurements first", "no_estimate", 409)
    entries, recorded = await rework.latest(past, min(asked.readings, STORED_NUMBERS // past.width))
    abandoned = threading.Event()

    def work() -> dict[str, Any]:
        # SciPy's optimisers are slow to import.
        from kalmand.fitting.fit import fit
        from kalmand.fitting.likelihood import Budget, Readings

        readings = Readings(past, entries, recorded.before)
        budget = Budget(asked.seconds, EVALUATIONS, abandoned, service.vitals.give_way)
        return fit(readings, asked.parameters, asked.method, budget)

    try:
        report = await asyncio.to_thread(work)
    finally:
        abandoned.set()
    report["applied"] = asked.apply and report["converged"]
    if report["applied"]:
        design = await asyncio.to_thread(design_of, parse(Config, report["config"]))
        await service.reconfigure(past, design)
    elif asked.apply:
        report["warnings"].append("The track keeps its config, as only a converged fit is applied.")
    return report


@router.post(
    "/tracks/{id}/fit",
    tags=["tuning"],
    response_model=Fit,
    responses=schemas.PROBLEMS,
    openapi_extra=schemas.body(schemas.reference(FitRequest)),
)
async def fit_track(request: Request, id: str) -> Response:
    """Estimate numbers of the config from the track's latest readings, with standard errors."""
    service = await service_of(request)
    asked = parse(FitRequest, values.parse_json(await body_of(request, service) or b"{}", service.limits))
    with service.vitals.holding("fits"):
        return json(orjson.dumps(await _fit(service, id, asked)))
