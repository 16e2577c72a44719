"""A scenario's readings as they reach the service: jittered, lost, corrupted and delayed."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kalmand_client.replies import Array
from kalmand_client.simulator.options import Options
from kalmand_client.simulator.scenario import Scenario

#: Steps in which a diffuse start settles. They have no faults and are not scored.
WARM_UP = 5
#: The range of an outlier's error, in standard deviations of the sensor.
OUTLIER_SIZE = (20.0, 100.0)


class Reading(NamedTuple):
    track: int
    step: int
    micros: int
    z: list[float]
    truth: Array
    #: The error of `z`, in standard deviations of the sensor.
    noise: Array
    origin: list[float] | None


def rate(scenario: Scenario, options: Options) -> float:
    return scenario.rate if options.rate is None else options.rate


def period(scenario: Scenario, options: Options) -> float:
    """The seconds between the times that two readings carry."""
    return 1.0 if scenario.discrete else 1 / rate(scenario, options)


def arrivals(scenario: Scenario, options: Options) -> Iterator[list[Reading]]:
    """The readings that arrive in each period. Times are microseconds from the start of the run."""
    # Separate streams, so that a seed gives the same truth and noise whichever faults are on.
    motion, timing, sensor, faults = np.random.default_rng(options.seed).spawn(4)
    tracks = options.tracks
    delayed: defaultdict[int, list[Reading]] = defaultdict(list)
    states = scenario.start(tracks, motion)
    micros = np.zeros(tracks, dtype=np.int64)

    for step in itertools.count() if options.steps is None else range(options.steps):
        if step:
            due = np.rint((step - options.jitter * timing.random(tracks)) * 1e6 * period(scenario, options))
            gaps = np.maximum(due.astype(np.int64) - micros, 1)
            micros = micros + gaps
            states = scenario.advance(states, gaps[:, None] / 1e6, motion)

        chances = np.array([[options.dropouts], [options.outliers], [options.late]]) * (step >= WARM_UP)
        lost, wild, late = faults.random((3, tracks)) < chances
        delays = late * faults.integers(1, options.late_by, tracks, endpoint=True)
        noise = sensor.standard_normal((tracks, len(scenario.noise)))
        stretch = faults.uniform(*OUTLIER_SIZE, tracks) / np.linalg.norm(noise, axis=1)
        noise[wild] *= stretch[wild, None]
        z = scenario.read(states, noise * scenario.noise).tolist()
        origins = scenario.origins(states)
        truth = states[:, : states.shape[1] - scenario.hidden]

        on_time: list[Reading] = []
        for track in np.flatnonzero(~lost).tolist():
            queue = delayed[step + int(delays[track])] if delays[track] else on_time
            origin = None if origins is None else origins[track].tolist()
            queue.append(
                Reading(track, step, int(micros[track]), z[track], truth[track], noise[track], origin)
            )
        yield on_time + delayed.pop(step, [])

    if delayed:
        yield [reading for step in sorted(delayed) for reading in delayed[step]]
