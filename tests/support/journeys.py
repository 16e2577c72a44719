"""Simulated truths and readings of the kinds that tracks with no settings meet."""

import numpy as np
from scipy.signal import lfilter


def drive(rng, seconds, speeds=(0, 0, 6, 13, 20), push=1.6):
    """A position each second, in metres, of a vehicle that stops, starts and takes corners."""
    positions, speed, heading = [np.zeros(2)], 0.0, rng.uniform(0, 2 * np.pi)
    while len(positions) < seconds:
        wanted, corner = rng.choice(speeds), rng.normal(0, 1.2) * (rng.random() < 0.6)
        for _ in range(rng.integers(15, 100)):
            speed += np.clip(wanted - speed, -push, push)
            most = min(0.35, 2 * push / speed) if speed > 0.5 else 0
            heading, corner = heading + np.clip(corner, -most, most), corner - np.clip(corner, -most, most)
            positions.append(positions[-1] + speed * np.array([np.cos(heading), np.sin(heading)]))
    return np.array(positions[:seconds])


def wandering(rng, shape, sd, memory):
    """Errors whose correlation falls to 1/e in `memory` readings."""
    rho = np.exp(-1 / memory)
    return sd * np.sqrt(1 - rho**2) * lfilter([1], [1, -rho], rng.normal(size=shape), axis=0)


def _integrated(rng, t, dims, times):
    """White noise integrated so many times, on a grid that is finer than the readings'."""
    fine = np.linspace(0, t[-1], 8 * len(t))
    x = rng.normal(size=(len(fine), dims))
    for _ in range(times):
        x = np.cumsum(x, axis=0)
    return np.transpose([np.interp(t, fine, axis) for axis in x.T])


def _levels(rng, t, dims):
    """Constant between a few random times. A level of one reading would be a spike."""
    changes = np.sort(rng.choice(t[8:-8:3], rng.integers(1, 9), replace=False))
    return rng.normal(size=(len(changes) + 1, dims))[np.searchsorted(changes, t)]


def _waves(rng, t, dims):
    cycles, phases = rng.uniform(0.3, 12, (3, 1, dims)), rng.uniform(0, 6.3, (3, 1, dims))
    return (np.sin(2 * np.pi * cycles * t[:, None] / t[-1] + phases) / cycles).sum(axis=0)


def _driven(rng, t, dims):
    seconds = np.arange(rng.integers(200, 3000))
    path = drive(rng, len(seconds))[:, :dims] + 1e-3 * seconds[:, None]
    return np.transpose([np.interp(t / t[-1] * seconds[-1], seconds, axis) for axis in path.T])


MOTIONS = {
    "random walk": lambda rng, t, dims: _integrated(rng, t, dims, 1),
    "random velocity": lambda rng, t, dims: _integrated(rng, t, dims, 2),
    "random acceleration": lambda rng, t, dims: _integrated(rng, t, dims, 3),
    "line": lambda rng, t, dims: t[:, None] * rng.normal(size=dims),
    "levels": _levels,
    "legs": lambda rng, t, dims: np.cumsum(_levels(rng, t, dims) * np.diff(t, prepend=0)[:, None], axis=0),
    "waves": _waves,
    "drive": _driven,
}


def random_track(rng, count=200):
    """Its kind, times, truth and readings. The noise is from 1/30 to 30 times a usual step."""
    kind, dims = rng.choice(list(MOTIONS)), rng.integers(1, 3)
    gaps = [np.ones(count), rng.uniform(0.5, 1.5, count), 0.05 + rng.exponential(1, count)][rng.integers(3)]
    t = np.cumsum(gaps)
    truth = MOTIONS[kind](rng, t, dims)
    sd = np.sqrt(np.mean(np.diff(truth, axis=0) ** 2)) * 10 ** rng.uniform(-1.5, 1.5)
    unit = 10 ** rng.uniform(-3, 3) / sd
    return kind, t * 10 ** rng.uniform(-1, 3), truth * unit, rng.normal(truth, sd) * unit
