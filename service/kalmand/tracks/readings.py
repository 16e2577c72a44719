"""A track's readings as users see them."""

import math
from typing import Any

from kalmand.config.compiled import CompiledConfig
from kalmand.estimation.status import LATE, OUTLIER, OWN_H, OWN_ORIGIN
from kalmand.estimation.views import Reading


def describe(compiled: CompiledConfig, reading: Reading) -> dict[str, Any]:
    """NaN stands for what is missing."""
    sensor, flags = compiled.sensor_models[reading.sensor], reading.flags
    z, position, present = reading.z[: sensor.size], None, not math.isnan(reading.nis)
    if present and sensor.locates and not flags & OWN_H:
        position = z
        if sensor.nonlinear:
            x, y = reading.origin[:2] if flags & OWN_ORIGIN else sensor.fields["origin"][:2].tolist()
            position = [x + z[0] * math.cos(z[1]), y + z[0] * math.sin(z[1])]
    return {
        "t": reading.sent / 1e6,
        "sensor": compiled.sensor_names[reading.sensor],
        "z": z if present else None,
        "status": "outlier" if reading.status == OUTLIER else "reordered" if flags & LATE else "accepted",
        "nis": reading.nis,
        "position": position,
    }
