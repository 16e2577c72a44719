"""The readings of a file, as columns."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import orjson
from numpy.typing import NDArray

from kalmand_client.devices.fix import MOTION

if TYPE_CHECKING:
    from kalmand_client.files.table import Column, Table

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Origin:
    """The file's own table."""

    table: "Table"
    columns: list["Column"]
    """Those of the readings."""
    vector: bool
    """Whether they are the components of one reading, and not a track each."""
    commas: bool = False
    """Whether its numbers have decimal commas."""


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
    altitude: Floats | None = None
    speed: Floats | None = None
    course: Floats | None = None
    """Of a position, in metres, m/s and degrees, with NaN for what is unknown. See `in_full`."""
    from_receiver: bool = False
    """Whether `R` is the accuracy that a receiver states."""
    of_motion: Mask | None = None
    """In full, which readings are of speed and course."""
    origin: Origin | None = None
    cell: Ints | None = None
    """With an origin, each reading's row in it. For a track a column: row · columns + column."""
    quantities: list[str] = field(default_factory=list)
    """Where each column makes a track, the column of each of `track_ids`."""

    def __len__(self) -> int:
        return len(self.t)

    def rows(self, chosen: NDArray[Any], without: str = "") -> "Recording":
        """Only some of the readings, by their indices or a mask."""
        own = vars(self).items()
        columns: dict[str, Any] = {a: b[chosen] for a, b in own if isinstance(b, np.ndarray) and a != without}
        if self.whole is not None:
            columns["whole"] = [self.whole[row] for row in np.arange(len(self))[chosen].tolist()]
        return replace(self, **columns)

    def in_full(self, *, motion: bool = True) -> "Recording":
        """With all that the `gps` profile takes: altitudes, and after a position its speed and course."""
        full = replace(self, altitude=None, speed=None, course=None, of_motion=np.zeros(len(self), np.bool_))
        if self.altitude is not None:
            full = replace(full, z=np.column_stack([self.z, self.altitude]), names=[*self.names, "alt"])
        if not motion or self.speed is None or self.course is None or self.sensor is not None:
            return full
        moving = np.isfinite(self.speed) & (np.isfinite(self.course) | (self.speed == 0))
        rows = np.repeat(np.arange(len(self)), 1 + moving)
        full, added = full.rows(rows), np.diff(rows, prepend=-1) == 0
        full.z[added] = np.nan
        full.z[added, 0], full.z[added, 1] = self.speed[moving], self.course[moving]
        R = None if full.R is None else np.where(added, np.nan, full.R)
        return replace(full, R=R, of_motion=added, sensor_ids=["", MOTION], sensor=added.astype(np.int64))

    @property
    def correlated(self) -> bool:
        """Whether its measurements say so of their `R`."""
        return self.from_receiver and self.of_motion is not None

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
            # A fix without an altitude, or a speed and a course.
            z = z[:2] if self.of_motion is not None and z[-1] is None else z
            found[row]["z"] = None if z.count(None) == len(z) else z
        if self.R is not None:
            for measurement, R in zip(found, self.R[rows].tolist(), strict=True):
                if not math.isnan(R):
                    measurement.update({"R": R, "correlated": True} if self.correlated else {"R": R})
        if self.sensor is not None:
            for measurement, sensor in zip(found, self.sensor[rows].tolist(), strict=True):
                if self.sensor_ids[sensor]:
                    measurement["sensor"] = self.sensor_ids[sensor]
        return found
