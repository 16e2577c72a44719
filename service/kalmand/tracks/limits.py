"""Bounds on what a request may ask for."""

from pydantic import BaseModel, ConfigDict, Field

from kalmand.tracks.problems import Problem


class Limits(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    body_bytes: int = Field(16 << 20, ge=1024, description="bytes in a body or a frame")
    batch: int = Field(100_000, ge=1, description="measurements in a batch")
    # Kernels keep their matrices on the stack, which is what bounds these two.
    states: int = Field(64, ge=1, le=100, description="states in a model")
    components: int = Field(64, ge=1, le=100, description="components in a reading")
    sensors: int = Field(64, ge=1, description="sensors on a track")
    window: int = Field(1000, ge=32, description="steps in `lag` or `window`")
    step_readings: int = Field(1000, ge=1, description="readings at one step of a track")

    particles: int = Field(100_000, ge=1000, description="particles")
    expression: int = Field(10_000, ge=100, le=50_000, description="characters in a list of expressions")

    pins: int = Field(64, ge=0, le=10_000, description="pins on a track")
    stall: float = Field(30, gt=0, description="seconds that a subscriber may take nothing")

    def check(self, name: str, field: str, value: float, status: int = 422) -> None:
        if value > getattr(self, name):
            raise self.exceeded(name, field, status)

    def exceeded(self, name: str, field: str, status: int = 422) -> Problem:
        what, variable = type(self).model_fields[name].description, f"KALMAND_LIMITS__{name.upper()}"
        detail = f"{field}: the limit is {getattr(self, name)} {what}; ask for less, or raise {variable}"
        return Problem(detail, "limit", status)
