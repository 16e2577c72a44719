"""Running the kernels of a large commit on other cores, while the loop reads, logs and answers others.

Whatever needs one of its tracks meanwhile calls `settle`, so nothing sees a track that is being stepped.
"""

import asyncio
import contextlib
import os
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import numpy as np

from kalmand.engine.stepping import Work
from kalmand.estimation.buffer import Outcome

FEWEST_READINGS = 200
"""A commit of fewer is stepped sooner than a thread can be woken for it."""
SMOOTHING = 0.1
"""The weight of the latest commit in the costs."""

_THREADS = [ThreadPoolExecutor(1, f"kalmand-step-{it}") for it in (0, 1)]
"""Not one pool, in which they would take turns and so find no track in their core's cache."""
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

Feeding = Callable[[Work], Callable[[], Outcome]]
Conclusion = Callable[[Work, Outcome], None]


class Underway:
    def __init__(self, jobs: list[tuple[Work, Future[Outcome]]], conclude: Conclusion) -> None:
        self._jobs, self._conclude, loop = jobs, conclude, asyncio.get_running_loop()
        self.settled: asyncio.Future[None] = loop.create_future()

        def wake(_: object) -> None:
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(self._settle_if_done)

        for _, job in jobs:
            job.add_done_callback(wake)

    def _settle_if_done(self) -> None:
        if all(job.done() for _, job in self._jobs):
            self.settle()

    def settle(self) -> None:
        """Block until the kernels are done, and bring their tracks up to date."""
        jobs, self._jobs = self._jobs, []
        if not jobs:
            return
        try:
            for work, outcome in [(work, job.result()) for work, job in jobs]:
                self._conclude(work, outcome)
            end = partial(self.settled.set_result, None)
        except Exception as error:
            end = partial(self.settled.set_exception, error)
        if not self.settled.cancelled():
            end()


class Cores:
    def __init__(self) -> None:
        self._kernels = self._loop = 0.0
        """The CPU seconds that each has lately taken for a reading."""
        self._loop_time = time.thread_time()

    def run(self, work: Work, feeding: Feeding, conclude: Conclusion) -> Underway | None:
        """None if the work is done already."""
        before, self._loop_time = self._loop_time, time.thread_time()
        if len(work.tracks) < FEWEST_READINGS:
            conclude(work, feeding(work)())
            return None
        # Other work of the loop's, as after a pause, must not count for long.
        latest = min((self._loop_time - before) / len(work.tracks), 3 * self._kernels)
        self._loop += SMOOTHING * (latest - self._loop)
        jobs = [
            (part, thread.submit(self._timed, feeding(part), len(part.tracks)))
            for part, thread in zip(self._parts(work), _THREADS, strict=False)
        ]
        return Underway(jobs, conclude)

    @property
    def _behind(self) -> bool:
        """Whether the loop would have to wait for one thread."""
        return _CORES > 1 and self._kernels > self._loop

    def _parts(self, work: Work) -> list[Work]:
        """The whole, or halves that have no track in common."""
        odd = bytes([it.key & 1 for it in work.tracks] if self._behind else ())
        if not (0 in odd and 1 in odd):
            return [work]
        side = np.frombuffer(odd, np.uint8)
        return [work.only(np.flatnonzero(side == it).tolist()) for it in (0, 1)]

    def _timed(self, feed: Callable[[], Outcome], count: int) -> Outcome:
        start = time.thread_time()
        outcome = feed()
        self._kernels += SMOOTHING * ((time.thread_time() - start) / count - self._kernels)
        return outcome
