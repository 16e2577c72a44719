"""Noticing tracks that are lost or have expired, whether or not they are in memory."""

import heapq
import math
import time
from operator import attrgetter

from kalmand.engine.registry import Registry
from kalmand.engine.track import Listed, LiveTrack

SWEPT = 5000
"""Deadlines at a time, which takes some ten milliseconds."""


class Timeouts:
    """Each track has one deadline in a heap. Readings leave it alone; it is renewed when it comes up."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._deadlines: list[tuple[float, int]] = []

    def watch(self, track: Listed) -> None:
        # The track's own timeout may shrink, so a longer one is looked at again each `shortest_timeout`.
        silent = min(track.timeout, max(time.time() - track.heard, 0) + track.shortest_timeout)
        wait = min(math.inf if track.lost else silent, track.expire or math.inf)
        track.due = track.heard + wait if wait < math.inf else math.inf
        if wait < math.inf:
            heapq.heappush(self._deadlines, (track.due, track.key))
        if len(self._deadlines) > 2 * self._registry.count + 1000:
            self._deadlines = sorted((it.due, it.key) for it in self._registry.every() if it.due < math.inf)

    def heard(self, tracks: set[LiveTrack]) -> None:
        for track in filter(attrgetter("lost"), tracks):
            track.lost = False
            self.watch(track)

    def sweep(self, now: float) -> tuple[set[str], list[Listed]]:
        """The ids of the tracks that are newly lost, and the tracks that have expired."""
        lost, expired = set[str](), list[Listed]()
        for _ in range(SWEPT):
            if not (self._deadlines and self._deadlines[0][0] < now):
                break
            due, key = heapq.heappop(self._deadlines)
            track = self._registry.keyed(key)
            if track is None or track.due != due:
                continue
            if has_expired(track, now):
                track.due = math.inf
                expired.append(track)
                continue
            if not track.lost and track.heard + track.timeout < now:
                track.lost = True
                lost.add(track.id)
            self.watch(track)
        return lost, expired


def has_expired(track: Listed, now: float) -> bool:
    return track.heard + (track.expire or math.inf) < now
