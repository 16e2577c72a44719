"""Bounds on what a request may ask for, and on what is kept. Lowering one never removes a track."""

from pydantic import BaseModel, ConfigDict, Field

from kalmand.problems import Problem


class Limits(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    body_bytes: int = Field(16 << 20, ge=1024, description="bytes in a body or a frame")
    nesting: int = Field(32, ge=8, le=200, description="levels of nesting in JSON")
    config_values: int = Field(1_000_000, ge=1000, description="brackets and commas in a config")
    batch: int = Field(100_000, ge=1, description="measurements in a batch")
    reply_bytes: int = Field(512 << 20, ge=1 << 16, description="bytes that one reply may come to")
    queued: int = Field(200_000, ge=1, description="measurements waiting to be stored and filtered")
    senders: int = Field(10_000, ge=1, description="ingest sockets")
    subscribers: int = Field(1000, ge=0, description="subscribers")
    stall: float = Field(30, gt=0, description="seconds that a connection may stand still")
    fits: int = Field(2, ge=1, description="fits and previews at once")

    tracks: int = Field(2_000_000, ge=1, description="tracks")
    track_bytes: int = Field(8 << 30, ge=1 << 16, description="bytes for the tracks in memory")
    resident_bytes: int = Field(
        256 << 20, ge=0, description="bytes of tracks beyond which quiet ones leave memory"
    )
    quiet_seconds: float = Field(2, ge=0, le=1e9, description="seconds of silence until a track is quiet")
    profiles: int = Field(1000, ge=2, description="profiles, with the built-in ones")
    history_seconds: float = Field(
        0, ge=0, le=1e11, description="seconds for which history is kept; 0 for ever"
    )
    store_bytes: int = Field(
        0, ge=0, description="bytes in the store, beyond which old history goes; 0 for any"
    )

    # Kernels keep their matrices on the stack, which is what bounds these two.
    states: int = Field(64, ge=1, le=80, description="states in a model")
    components: int = Field(64, ge=1, le=80, description="components in a reading")
    sensors: int = Field(64, ge=1, description="sensors on a track")
    window: int = Field(1000, ge=32, description="steps in `lag` or `window`")
    step_readings: int = Field(1000, ge=1, description="readings at one step of a track")
    backlog: int = Field(500_000, ge=1, description="readings in a track's backlog")
    refiltered_bytes: int = Field(512 << 20, ge=1 << 10, description="bytes of history to filter again")
    particles: int = Field(100_000, ge=1000, description="particles")
    pins: int = Field(64, ge=0, le=10_000, description="pins on a track")
    expression: int = Field(10_000, ge=100, le=50_000, description="characters in a list of expressions")
    work: int = Field(10**9, ge=10**5, le=10**12, description="operations for one gap or prediction")

    def check(self, name: str, field: str, value: float, status: int = 422) -> None:
        if value > getattr(self, name):
            raise self.exceeded(name, field, status)

    def exceeded(self, name: str, field: str, status: int = 422) -> Problem:
        what, variable = type(self).model_fields[name].description, f"KALMAND_LIMITS__{name.upper()}"
        cure = "try again shortly" if status in (408, 429, 503) else "ask for less"
        detail = f"{field}: the limit is {getattr(self, name)} {what}; {cure}, or raise {variable}"
        return Problem(detail, "limit", status)
