"""The standard load: two-dimensional constant-velocity tracks that report in turn, at uneven intervals."""

from collections.abc import Sequence

import numpy as np
import orjson
from numpy.typing import NDArray

from kalmand_client.packing import pack

LAG = 10
HORIZON = 1.0
PROCESS_NOISE = 0.5
SENSOR_VARIANCE = 25.0
PRIOR_VARIANCE = 1e4
HOME, METRES_A_DEGREE = np.array([50.0, 8.0]), np.array([111_229, 71_696])

CONFIG = {
    "model": {"type": "constant_velocity", "dims": 2, "q": PROCESS_NOISE},
    "sensors": {"default": {"type": "position", "R": SENSOR_VARIANCE}},
    "initial": {"mean": [0, 0, 0, 0], "cov": PRIOR_VARIANCE},
    "lag": LAG,
    "horizon": HORIZON,
}

Lanes = Sequence[Sequence[bytes]]
"""Encoded frames for each connection. A track keeps to one connection, so its readings stay in order."""


class Fleet:
    """Seeded tracks that move as `CONFIG` says. Each call goes on where the last one ended."""

    def __init__(
        self, tracks: int, seed: int = 0, *, geographic: bool = False, prefix: str = "track"
    ) -> None:
        """A `geographic` one gives the same motion as latitude and longitude, to a centimetre."""
        self._geographic = geographic
        self._rng = np.random.default_rng(seed)
        self._names = [f"{prefix}-{number}" for number in range(tracks)]
        self._milliseconds = np.zeros(tracks, dtype=np.int64)
        self._position = self._rng.normal(0, 100, (tracks, 2))
        self._velocity = self._rng.normal(0, 10, (tracks, 2))

    def frames(self, steps: int, frame_size: int, connections: int = 1) -> Lanes:
        """`steps` more readings of each track, less those that fill no frame. A frame of one is no list."""
        lanes: list[list[bytes]] = [[] for _ in range(connections)]
        waiting: list[list[dict[str, object]]] = [[] for _ in range(connections)]
        for _ in range(steps):
            readings = self._step()
            for number, (lane, items) in enumerate(zip(lanes, waiting, strict=True)):
                items.extend(readings[number::connections])
                whole = len(items) - len(items) % frame_size
                for start in range(0, whole, frame_size):
                    frame = items[start] if frame_size == 1 else items[start : start + frame_size]
                    # The copy sheds the spare room in orjson's buffer.
                    lane.append(bytes(memoryview(orjson.dumps(frame))))
                del items[:whole]
        return lanes

    def packed_frames(self, steps: int, frame_size: int) -> Lanes:
        """The same as arrays, on one connection. The frame size must divide the number of tracks."""
        frames = []
        for _ in range(steps):
            t, z = self._move()
            for start in range(0, len(t), frame_size):
                rows = slice(start, start + frame_size)
                frames.append(pack({"track": self._names[rows], "t": t[rows], "z": z[rows]}))
        return [frames]

    def _step(self) -> list[dict[str, object]]:
        rows = zip(self._names, *(it.tolist() for it in self._move()), strict=True)
        return [{"track": name, "t": t, "z": reading} for name, t, reading in rows]

    def _move(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        gaps = self._rng.integers(500, 1500, len(self._names))
        dt = gaps[:, None] / 1000
        first, second, error = self._rng.standard_normal((3, *self._position.shape))
        # The Cholesky factor of q [[dt, dt²/2], [dt²/2, dt³/3]], for velocity and position.
        kick = np.sqrt(PROCESS_NOISE * dt)
        self._position += dt * (self._velocity + kick * (first / 2 + second / np.sqrt(12)))
        self._velocity += kick * first
        self._milliseconds += gaps
        z = self._position + np.sqrt(SENSOR_VARIANCE) * error
        return self._milliseconds / 1000, np.round(
            HOME + z / METRES_A_DEGREE, 7
        ) if self._geographic else np.round(z, 3)
