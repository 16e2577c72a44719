"""The readings of a file, as columns."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Recording:
    """Readings in time order; those at the same time keep the order of the file."""

    track_ids: list[str]
    track: Ints
    """Each reading's index into `track_ids`."""
    t: Floats
    """Seconds, or the file's own numbers where it gives no unit."""
    z: Floats
    """A row per reading, NaN where a component is missing. Geographic rows are latitude, longitude."""
    line: Ints
    names: list[str]
    """The components of `z`: `["value"]` when several columns each make a track."""
    R: Floats | None = None
    """A variance per reading, NaN where none is stated."""
    geographic: bool = False
    absolute_time: bool = False
    """Whether `t` is Unix time."""
    choices: list[str] = field(default_factory=list)
    """Sentences on what was chosen."""
    unusable: int = 0
    examples: list[str] = field(default_factory=list)
    """The first few unusable rows, with their line numbers."""
    sensor_ids: list[str] = field(default_factory=list)
    sensor: Ints | None = None
    """Each reading's index into `sensor_ids`, where an empty id is the default sensor."""
    whole: list[bytes] | None = None
    """The JSON of each reading, when the file already holds measurements. `z` is then padded with NaN."""

    def __len__(self) -> int:
        return len(self.t)

    def measurements(self, start: int = 0, stop: int | None = None) -> list[dict[str, Any]]:
        """The readings from `start` to `stop`, as the service takes them."""
        rows = slice(start, stop)
        found: list[dict[str, Any]] = [
            {"track": self.track_ids[track], "t": t}
            for track, t in zip(self.track[rows].tolist(), self.t[rows].tolist(), strict=True)
        ]
        if self.whole is not None:
            return [orjson.loads(text) | known for text, known in zip(self.whole[rows], found, strict=True)]
        for measurement, z in zip(found, self.z[rows].tolist(), strict=True):
            measurement["z"] = z
        for row in np.flatnonzero(np.isnan(self.z[rows]).any(axis=1)).tolist():
            z = [None if math.isnan(value) else value for value in found[row]["z"]]
            found[row]["z"] = None if z.count(None) == len(z) else z
        if self.R is not None:
            for measurement, R in zip(found, self.R[rows].tolist(), strict=True):
                if not math.isnan(R):
                    measurement["R"] = R
        if self.sensor is not None:
            for measurement, sensor in zip(found, self.sensor[rows].tolist(), strict=True):
                if self.sensor_ids[sensor]:
                    measurement["sensor"] = self.sensor_ids[sensor]
        return found
