"""Checks that a timed service did the work: all was accepted, and the estimates are its rival's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import orjson

from kalmand_client._columnar import results_of
from kalmand_client.packing import is_packed, unpack

TOLERANCE = 1e-8
_SAMPLE_SIZE = 2000


class Replies:
    """Counts accepted measurements without parsing, and keeps the first replies as a sample."""

    def __init__(self, frame_size: int, frames: Sequence[bytes] = (), gated: bool = False) -> None:
        """Replies to `frames` of arrays need them, to tell each row's track. A gate may turn a few away."""
        self._frames, self._statuses = frames, ("accepted", "outlier") if gated else ("accepted",)
        self.accepted = 0
        self.size = 0
        """Bytes, over all replies."""
        self._frame_size = frame_size
        self._sample: list[bytes] = []

    def add(self, reply: bytes) -> None:
        if is_packed(reply):
            taken = sum(len(it["rows"]) for it in unpack(reply)["groups"] if it["status"] in self._statuses)
        else:
            taken = sum(reply.count(b'"%b"' % it.encode()) for it in self._statuses)
        if taken != self._frame_size:
            raise RuntimeError(f"Not every measurement was accepted. The reply begins {reply[:500]!r}.")
        if self.accepted < _SAMPLE_SIZE:
            self._sample.append(reply)
        self.accepted += self._frame_size
        self.size += len(reply)

    def typical(self) -> bytes:
        """A real reply, padded with spaces to the mean size of all."""
        return min(self._sample, key=len).ljust(round(self.size * self._frame_size / self.accepted))

    def require_agreement(self, reference: "Replies") -> None:
        """Every field of the reference's Results must be in these, with the same value."""
        ours, theirs = self._results(), reference._results()
        shared = ours.keys() & theirs.keys()
        if not shared:
            raise RuntimeError("The samples share no measurement. Time the services for longer.")
        for key in sorted(shared):
            _require_same(ours[key], theirs[key], f"{key[0]} at t={key[1]}: result")

    def _results(self) -> dict[tuple[str, float], Any]:
        frames = [
            results_of(unpack(reply), unpack(self._frames[k])["track"])
            if is_packed(reply)
            else orjson.loads(reply)
            for k, reply in enumerate(self._sample)
        ]
        results = [result for frame in frames for result in (frame if isinstance(frame, list) else [frame])]
        return {(result["track"], round(result["t"], 6)): result for result in results}


def _require_same(value: Any, expected: Any, path: str) -> None:
    if isinstance(expected, dict) and isinstance(value, dict):
        for name, field in expected.items():
            _require_same(value.get(name), field, f"{path}.{name}")
        return
    if isinstance(expected, float | list) and np.shape(value) == np.shape(expected) and value is not None:
        same = np.allclose(value, expected, rtol=TOLERANCE, atol=TOLERANCE)
    else:
        same = value == expected
    if not same:
        raise RuntimeError(f"The services disagree. {path} is {value} against {expected}.")
