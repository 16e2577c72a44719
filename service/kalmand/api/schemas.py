"""The shapes of bodies, for the OpenAPI document. Requests and replies do not pass through these."""

from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, create_model

from kalmand.config.parts import Covariance, Rows
from kalmand.config.schema import Config, Label
from kalmand.engine.tallies import State
from kalmand.estimation.filters import FILTERS, OWN_FILTERS
from kalmand.estimation.plan import Ability

T = TypeVar("T")
TrackStatus = Literal["initializing", "tracking", "coasting", "lost"]
ResultStatus = Literal["accepted", "reordered", "duplicate", "outlier", "backfilled", "rejected"]


class Measurement(BaseModel):
    model_config = ConfigDict(
        extra="forbid", json_schema_extra={"examples": [{"track": "bus-14", "t": 12.5, "z": [3.1, 4.0]}]}
    )

    z: float | list[float | None] | None = Field(description="A null component is missing.")
    track: str | int | None = Field(None, description="Required unless the path names the track.")
    t: float | str | None = Field(
        None, description="Seconds, or RFC 3339. The default is the time of arrival."
    )
    sensor: str | None = Field(
        None, description="The default is the only sensor, or the one called `default`."
    )
    R: Covariance | None = None
    H: Rows | None = Field(None, description="In place of the sensor's, for this reading.")
    origin: list[float] | None = Field(None, description="Where the sensor is, for this reading.")
    u: float | list[float] | None = Field(None, description="The control input from this time on.")
    regressors: float | list[float] | dict[str, float] | None = Field(
        None, description="For a regression model: in the order of its `regressors`, or by name."
    )
    correlated: bool = Field(
        False, description="`R` is a receiver's accuracy, whose error fixes mostly share."
    )


class Gaussian(BaseModel):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"t": 12.5, "mean": [3.1, 0.4], "cov": [[0.7, 0.5], [0.5, 1.0]]}]}
    )

    t: float
    mean: list[float]
    cov: Rows
    probabilities: list[float] | None = Field(None, description="Of a finite model's states.")
    likeliest: int | None = Field(None, description="The state that its likeliest path has then.")


class Information(BaseModel):
    t: float
    information: Rows = Field(description="The inverse covariance. It is singular where nothing is known.")
    information_mean: list[float] = Field(description="The information times the mean.")


class Innovation(BaseModel):
    """How the components that were present differed from their prediction."""

    residual: list[float]
    cov: Rows
    nis: float
    log_likelihood: float


class Reason(BaseModel):
    code: Literal["invalid", "unknown_sensor", "too_late", "future", "numerical", "limit", "forbidden"]
    message: str


class Learned(BaseModel):
    """The noise that the config leaves as "auto", as it stands."""

    q: list[float] | None = Field(None, description="For each axis.")
    fading: float | None = Field(None, description="The rate, each second, at which the velocity dies away.")
    R: dict[str, list[float]] | None = Field(None, description="The variances of each sensor.")


_FIGURES: dict[str, Any] = {
    "learned": (Learned | None, None),
    "bias": (dict[str, list[float]] | None, Field(None, description="Of each sensor that has one.")),
} | {
    name: (kind | None, Field(None, description=meaning))
    for figures in [it.figures for it in FILTERS] + [it.figures for it in OWN_FILTERS]
    for name, (kind, meaning) in figures.items()
}
if TYPE_CHECKING:
    Figures = BaseModel
else:
    Figures = create_model("Figures", **_FIGURES)


class Reading(BaseModel):
    t: float
    sensor: str
    z: list[float | None] | None
    status: Literal["accepted", "reordered", "outlier"]
    nis: float | None
    position: list[float | None] | None = Field(description="Where the reading puts the object, if it does.")


class Step(Gaussian, Figures):
    readings: list[Reading] | None = None


class Estimates(Figures):
    filtered: Gaussian | None = Field(None, description="At the newest step.")
    predicted: Gaussian | None = Field(None, description="`horizon` seconds after the newest step.")
    smoothed: Gaussian | None = Field(None, description="`lag` steps before the newest, once there is one.")
    pinned: list[Gaussian] | None = Field(None, description="At each pinned time, if the track has pins.")


class Cloud(BaseModel):
    t: float
    states: list[str]
    ess: float
    particles: Rows
    weights: list[float]
    quantiles: dict[str, list[float]] = Field(description="For each probability, a value of each state.")


class Result(Estimates):
    track: str | None = Field(description="Null only if a rejected measurement gave no valid one.")
    t: float | None = Field(description="Null only if a rejected measurement gave no valid one.")
    status: ResultStatus
    innovation: Innovation | None = None
    reason: Reason | None = None
    warnings: list[str] | None = None


class Track(Estimates):
    id: str
    config: Config
    filter: str
    abilities: list[str] = Field(description=f"Those of its filter, among: {', '.join(Ability)}.")
    frame: Literal["cartesian", "wgs84", "angle"]
    states: list[str]
    labels: dict[str, Label] | None = Field(None, description="Those of the config, if it has any.")
    dims: int = Field(description="How many leading states are positions.")
    reading: Reading | None = Field(description="The one that was taken in last.")
    status: TrackStatus
    counts: dict[ResultStatus, int]
    warnings: list[str] | None = Field(None, description="On creation or change, if something is amiss.")
    clock: dict[str, float] = Field(description="The seconds added to the times of each repaired sensor.")
    backlog: int | None = Field(None, description="Readings that are stored, and not in the estimates yet.")
    ahead: list[float] | None = Field(
        None, description="The times of readings that are set aside until then."
    )
    log_likelihood: float
    heard: float = Field(
        description="When the track was created or last took a measurement, in Unix seconds."
    )


class Profile(BaseModel):
    name: str
    config: Config
    built_in: bool


class Page(BaseModel, Generic[T]):
    items: list[T]
    next: str | None = Field(description="The `cursor` of the next page.")


class History(Page[Step]):
    bucket: float | None = Field(None, description="With `width`: its seconds, if any step was left out.")


class Example(BaseModel):
    name: str
    config: Config


class Map(BaseModel):
    tiles: str
    attribution: str
    link: str | None = Field(None, description="Where the attribution leads.")


class Key(BaseModel):
    role: Literal["read", "write", "admin"]
    prefix: str = Field(description="Of the ids of the tracks that it covers.")


class Fault(BaseModel):
    time: float
    via: str = Field(description="The bridge or the device route.")
    track: str | None
    message: str


class Device(BaseModel):
    name: str
    counts: dict[str, int]
    last_error: Fault | None


class Bridge(Device):
    role: Literal["source", "sink"]
    type: str
    address: str
    state: State


class Store(BaseModel):
    bytes: int = Field(description="Of the log, the snapshots and the history. Replicas count once.")
    full: bool


class Deleted(BaseModel):
    deleted: int


class Status(BaseModel):
    version: str
    time: float
    uptime: float
    nodes: int
    tracks: int
    subscribers: int
    measurements: dict[ResultStatus, int] = Field(description="Since the service started.")
    store: Store
    bridges: list[Bridge]
    devices: list[Device] = Field(description="The device routes that have been used.")
    rejections: list[Fault] = Field(description="The latest from devices and sources, newest first.")
    map: Map | None = Field(description="The tiles that the dashboard offers, unless they are forbidden.")
    key: Key | None = Field(description="What the caller's may do. Null if the service has no keys.")


class Health(BaseModel):
    status: Literal["ok"]


class Problem(BaseModel):
    """RFC 9457."""

    type: str
    title: str
    status: int
    code: str
    detail: str = Field(description="The field, the cause and the cure.")


BODIES: list[type[BaseModel]] = []
"""Schemas that routes refer to by name."""


def reference(schema: type[BaseModel]) -> dict[str, Any]:
    if schema not in BODIES:
        BODIES.append(schema)
    return {"$ref": f"#/components/schemas/{schema.__name__}"}


def body(schema: dict[str, Any]) -> dict[str, Any]:
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}


PATCH = body({"type": "object", "examples": [{"sensors": {"gps": {"R": 9}}, "gate": None}]})
PROBLEM = {
    "description": "A problem",
    "content": {"application/problem+json": {"schema": reference(Problem)}},
}
PROBLEMS: dict[int | str, dict[str, Any]] = {"4XX": PROBLEM, 503: PROBLEM}
