"""Entries as users see them."""

import math
from typing import Any

from kalmand.estimation.layout import ENTRY_HEAD, LATE, OUTLIER, OWN_H, OWN_ORIGIN, Spec
from kalmand.tracks.design import Design


def estimate_at(spec: Spec) -> int:
    """Where in an entry its Gaussian begins."""
    return spec.entry_size - spec.figures - spec.gaussian_size


def reading(design: Design, entry: list[float]) -> dict[str, Any]:
    """The reading of an entry, for an encoder that writes NaN as null."""
    _, sent, index, flags, status, nis = entry[:ENTRY_HEAD]
    sensor, widest = design.readers[int(index)], design.spec.widest
    z, position = entry[ENTRY_HEAD : ENTRY_HEAD + sensor.size], None
    present = not math.isnan(nis)
    if present and sensor.locates and not int(flags) & OWN_H:
        position = z
        if sensor.curved:
            own = entry[ENTRY_HEAD + widest :]
            x, y = own[:2] if int(flags) & OWN_ORIGIN else sensor.fields["origin"][:2].tolist()
            position = [x + z[0] * math.cos(z[1]), y + z[0] * math.sin(z[1])]
    return {
        "t": sent / 1e6,
        "sensor": list(design.config.sensors)[int(index)],
        "z": z if present else None,
        "status": "outlier" if status == OUTLIER else "reordered" if int(flags) & LATE else "accepted",
        "nis": nis,
        "position": position,
    }
