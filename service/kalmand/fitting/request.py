"""What a fit is asked for with."""

from typing import Literal

from pydantic import Field

from kalmand.config.parts import Part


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
