"""The settings of one run."""

from dataclasses import dataclass
from math import inf
from typing import Literal

_RANGES = {
    "tracks": (1, inf),
    "steps": (1, inf),
    "rate": (1e-3, 1e5),
    "jitter": (0, 1),
    "dropouts": (0, 1),
    "outliers": (0, 1),
    "late": (0, 1),
    "late_by": (1, inf),
    "seed": (0, inf),
    "batch": (1, inf),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """As the options of `kalmand simulate`.

    With `steps=None` the run has no end, and with `rate=None` it has the scenario's own rate.
    `start` is the Unix time at which a `realtime` run begins; from the past, it first catches up.
    """

    tracks: int = 20
    steps: int | None = 300
    rate: float | None = None
    jitter: float = 0.0
    dropouts: float = 0.0
    outliers: float = 0.0
    late: float = 0.0
    late_by: int = 5
    seed: int = 0
    transport: Literal["ws", "http"] = "ws"
    realtime: bool = False
    start: float | None = None
    batch: int = 500
    prefix: str | None = None

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                allowed = f"at least {low:g}" if high == inf else f"from {low:g} to {high:g}"
                raise ValueError(f"{name} must be {allowed}, not {value}")
        if self.prefix and "/" in self.prefix:
            raise ValueError(f"prefix must be free of '/', as a track id is, not {self.prefix!r}")
        if self.transport not in ("ws", "http"):
            raise ValueError(f"transport must be 'ws' or 'http', not {self.transport!r}")
