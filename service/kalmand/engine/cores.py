"""Sharing the kernels of a costly commit with a second core.

The loop waits for both halves, so nothing else ever sees a track that is being stepped.
"""

import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from kalmand.engine.stepping import Work
from kalmand.estimation.buffer import Outcome

FEWEST_READINGS = 300
LEAST_COST = 3e-6
"""Seconds of the kernels for each reading. Dividing the work takes a third of that."""

_SECOND = ThreadPoolExecutor(1, "kalmand-second")
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Cores:
    def __init__(self) -> None:
        self._cost = 0.0
        """As it was in the last large commit."""

    def share(self, work: Work, feed: Callable[[Work], Outcome]) -> Iterator[tuple[Work, Outcome]]:
        """The work whole, or in halves that have no track in common."""
        if len(work.tracks) < FEWEST_READINGS:
            yield work, feed(work)
            return
        odd = bytes([it.key & 1 for it in work.tracks] if _CORES > 1 and self._cost >= LEAST_COST else ())
        if 0 in odd and 1 in odd:
            side = np.frombuffer(odd, np.uint8)
            own, other = (work.only(np.flatnonzero(side == it).tolist()) for it in (0, 1))
            job = _SECOND.submit(feed, other)
            yield own, self._timed(own, feed)
            yield other, job.result()
        else:
            yield work, self._timed(work, feed)

    def _timed(self, work: Work, feed: Callable[[Work], Outcome]) -> Outcome:
        start = time.thread_time()
        outcome = feed(work)
        self._cost = (time.thread_time() - start) / len(work.tracks)
        return outcome
