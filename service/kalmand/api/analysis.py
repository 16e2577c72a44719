"""Diagnostics of a track, and the analysis of a config."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any, Literal

import orjson
from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, Field

from kalmand.analysis import diagnosis, innovations
from kalmand.analysis.request import AnalysisRequest
from kalmand.api import schemas
from kalmand.api.requests import body_of, holder_of, json, service_of
from kalmand.config.compiled import CompiledConfig
from kalmand.config.parts import Rows, parse
from kalmand.estimation.views import Table
from kalmand.tracks import spans
from kalmand.tracks.history import History
from kalmand.wire import bodies

router = APIRouter(prefix="/v1", responses=schemas.PROBLEMS, tags=["tuning"])

JUDGED = COSTLY_SPAN = 500
_WORKER = ThreadPoolExecutor(1, "analysis")
"""Its own thread, so that no number of requests can take those that ingest needs."""

Flag = Literal[
    "r_too_small", "r_too_large", "q_too_small", "q_too_large", "disturbed",
    "manoeuvre", "bias", "correlated", "outliers", "clock",
]  # fmt: skip
ByComponent = list[float | None]


class Nis(BaseModel):
    mean: float = Field(description="Per degree of freedom, without outliers. The ideal is 1.")
    bounds: tuple[float, float] = Field(description="Where a right model puts the mean, 95 times in 100.")
    inside: float = Field(description="The share of readings within their own 95% bounds.")
    ratio: float = Field(description="The median over a right model's, outliers included.")
    wild: float = Field(description="The share of readings beyond their own 99.9% bound.")


class Tolerances(BaseModel):
    """A figure beyond these raises a flag, unless chance may explain it. Null where it is not judged."""

    least_ratio: float | None
    greatest_ratio: float | None
    wild: float
    bias: float | None = Field(description="In standard deviations.")
    lag1: float | None


class Bias(BaseModel):
    mean: ByComponent
    in_sd: ByComponent
    p: ByComponent


class Whiteness(BaseModel):
    lag1: ByComponent
    p: ByComponent = Field(description="Of the Ljung-Box test.")


class SensorDiagnostics(BaseModel):
    readings: int
    outlier_rate: float
    late_rate: float
    nis: Nis | None
    bias: Bias | None
    whiteness: Whiteness | None
    miss: ByComponent | None = Field(description="The median size of the residuals, outliers included.")
    tolerances: Tolerances | None = Field(description="Null with too few readings to judge.")
    flags: list[Flag]
    advice: list[str]


class Diagnostics(BaseModel):
    status: Literal["ok", "flagged", "too_few_readings"]
    start: float | None = Field(alias="from")
    to: float | None
    sensors: dict[str, SensorDiagnostics]
    flags: list[Flag]
    advice: list[str] = Field(description="Empty when all is well.")


class Stability(BaseModel):
    stable: bool = Field(description="Whether the state dies away when left alone.")
    spectral_radius: float
    eigenvalues: Rows = Field(description="Of F, each as [real, imaginary].")


class Observability(BaseModel):
    observable: bool
    rank: int
    unobservable_states: list[str]
    detectable: bool


class Reach(BaseModel):
    reachable: bool
    rank: int
    unreachable_states: list[str]
    stabilizable: bool


class Reachability(BaseModel):
    noise: Reach
    input: Reach | None


class SteadyState(BaseModel):
    gain: Rows
    predicted_cov: Rows
    filtered_cov: Rows
    spectral_radius: float = Field(description="The share of an old error that survives a step.")


class TrueError(BaseModel):
    claimed_sd: list[float] | None
    real_sd: list[float] | None
    optimal_sd: list[float] | None
    real_cov: Rows | None
    reason: str | None = Field(description="Why a figure is null.")


class Curves(BaseModel):
    amplitude: list[float]
    phase: list[float] = Field(description="In radians, unwrapped.")


class ResponsePath(Curves):
    """From one component of a sensor's readings to the estimate of one state."""

    sensor: str
    component: int
    state: str
    poles: Rows = Field(description="Each as [real, imaginary].")
    zeros: Rows
    wiener: Curves | None = Field(description="The same for the best smoother under the config's model.")


class FrequencyResponse(BaseModel):
    frequencies: list[float] = Field(description="In Hz.")
    paths: list[ResponsePath]


class Analysis(BaseModel):
    states: list[str]
    dt: float
    linearized: bool
    F: Rows
    Q: Rows | None
    H: Rows
    stability: Stability
    observability: Observability
    reachability: Reachability
    steady_state: SteadyState | None
    reason: str | None = Field(description="Why there is no steady state.")
    response: FrequencyResponse | None
    truth: TrueError | None
    warnings: list[str]
    notes: list[str]


Evidence = tuple[CompiledConfig, spans.Span, int, Table]


def evidence(past: History, last: int) -> Evidence:
    count = min(last, COSTLY_SPAN) if past.compiled.heavy else last
    return past.compiled, spans.latest(past, count + innovations.LEAD_IN), count, past.clocks


async def diagnose(found: Evidence) -> dict[str, Any]:
    return await asyncio.get_running_loop().run_in_executor(_WORKER, diagnosis.diagnose, *found)


@router.get("/tracks/{id}/diagnostics", response_model=Diagnostics)
async def get_diagnostics(
    request: Request,
    id: str,
    last: Annotated[
        int,
        Query(ge=1, le=10_000, description=f"Readings to judge; {COSTLY_SPAN} at most on a costly track."),
    ] = JUDGED,
) -> Response:
    """Whether the latest readings bear the model out, and what to change if they do not."""
    found = await (await holder_of(request, id)).ask(id, lambda past: evidence(past, last))
    return json(orjson.dumps(await diagnose(found)))


@router.post(
    "/analyze", response_model=Analysis, openapi_extra=schemas.body(schemas.reference(AnalysisRequest))
)
async def analyze(request: Request) -> Response:
    """What a config can see and how well, before any data."""
    metrics = (await service_of(request)).metrics
    body = await body_of(request, metrics)

    def work() -> dict[str, Any]:
        from kalmand.analysis import report  # Its kernels are no part of starting the service.

        return report.analyze(parse(AnalysisRequest, bodies.parse_json(body, metrics.limits)), metrics.limits)

    return json(orjson.dumps(await asyncio.get_running_loop().run_in_executor(_WORKER, work)))
