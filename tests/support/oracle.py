"""The definition of the right answer: the joint Gaussian of all states and readings, conditioned.

Every state and reading is an affine function of independent sources (the prior, each gap's process noise
and each reading's noise). There is no filter or smoother recursion here to share a mistake with.
"""

import math
from bisect import bisect
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from support.dynamics import covariance, dynamics_of, exact, eye, high_precision, microseconds, zeros

# The prior variance that stands for infinity, and the variance above which that prior still shows.
DIFFUSE = Decimal("1e80")
UNDETERMINED = 1e45


class Gaussian(NamedTuple):
    t: float
    mean: np.ndarray
    cov: np.ndarray

    @property
    def determined(self):
        return np.diag(self.cov) < UNDETERMINED


class Innovation(NamedTuple):
    residual: np.ndarray
    cov: np.ndarray
    nis: float
    log_likelihood: float


class Oracle:
    """What a track with this config must believe after these measurements, given in order of arrival."""

    @high_precision()
    def __init__(self, config, measurements):
        self.config, self.measurements = config, measurements
        self.dynamics = dynamics_of(config)
        self.initial = config.get("initial", {})
        self.origin = microseconds(self.initial.get("t", measurements[0]["t"]))
        self.times = [self.snap(measurement["t"]) for measurement in measurements]
        self.steps = sorted(set(self.times))
        self.in_time_order = sorted(range(len(measurements)), key=self.times.__getitem__)
        self._lay_out_states()
        self._lay_out_readings()
        self._factorise()

    def snap(self, t):
        time, step = microseconds(t), self.dynamics.step
        return self.origin + round((time - self.origin) / step) * step if step else time

    def _input_after(self, time):
        u = self.config["model"].get("u", [0] * self.dynamics.B.shape[1])
        for index in self.in_time_order:
            if self.times[index] <= time:
                u = self.measurements[index].get("u", u)
        return exact(np.atleast_1d(u))

    def _lay_out_states(self):
        """Each step's state as `mean + loading @ sources`."""
        n = self.dynamics.size
        mean = exact(self.initial["mean"]) if self.initial else zeros(n)
        self.sources = [covariance(self.initial["cov"], n) if self.initial else eye(n) * DIFFUSE]
        previous = self.origin if "t" in self.initial else self.steps[0]
        loading = eye(n)
        self.states = {previous: (mean, loading)}
        for time in self.steps:
            if time > previous:
                F, B, G, W = self.dynamics.transition(time - previous)
                mean, loading = F @ mean + B @ self._input_after(previous), np.hstack([F @ loading, G])
                self.sources.append(W)
                self.states[time], previous = (mean, loading), time

    def _widen(self, loading):
        return np.hstack([loading, zeros(len(loading), sum(map(len, self.sources)) - loading.shape[1])])

    def _with_sources(self, loading):
        """The covariance of `loading @ sources` with the sources."""
        parts = np.hsplit(loading, np.cumsum([len(W) for W in self.sources])[:-1])
        return np.hstack([part @ W for part, W in zip(parts, self.sources, strict=True)])

    def _lay_out_readings(self):
        sensors = self.config["sensors"]
        fallback = next(iter(sensors)) if len(sensors) == 1 else "default"
        loadings, deviations, noises = [self._widen(zeros(0, 0))], [], []
        self.rows, self.rows_until = {}, {}
        for index in self.in_time_order:
            measurement, time, start = self.measurements[index], self.times[index], len(deviations)
            z = np.atleast_1d(np.array(measurement["z"], dtype=float))
            present = np.flatnonzero(~np.isnan(z))
            if len(present):
                sensor = sensors[measurement.get("sensor", fallback)] | measurement
                H = self.dynamics.observation(sensor)[present]
                mean, loading = self.states[time]
                loadings.append(self._widen(H @ loading))
                deviations.extend(exact(z[present]) - H @ mean)
                self.rows[index] = slice(start, len(deviations))
                noises.append((self.rows[index], covariance(sensor["R"], len(z))[np.ix_(present, present)]))
            self.rows_until[time] = len(deviations)
        readings = np.vstack(loadings)
        self.deviations = np.array(deviations, dtype=object)
        self.readings_with_sources = self._with_sources(readings)
        self.S = self.readings_with_sources @ readings.T
        for rows, R in noises:
            self.S[rows, rows] += R

    def _factorise(self):
        """S = L D L', so that conditioning on the first k readings uses the first k columns."""
        rest, self.L = self.S.copy(), self.S * 0
        for i in range(len(rest)):
            self.L[i:, i] = rest[i:, i] / rest[i, i]
            rest[i + 1 :, i + 1 :] -= np.outer(self.L[i + 1 :, i], rest[i, i + 1 :])
        self.D = np.diag(rest)
        self.surprises = self._decorrelate(self.deviations)

    def _decorrelate(self, rows):
        rows = rows.copy()
        for i in range(1, len(rows)):
            rows[i] -= self.L[i, :i] @ rows[:i]
        return rows

    def _condition(self, mean, loading, count):
        loading = self._widen(loading)
        cov = self._with_sources(loading) @ loading.T
        if count:
            cross = self._decorrelate(self.readings_with_sources[:count] @ loading.T).T
            gain = cross / self.D[:count]
            mean, cov = mean + gain @ self.surprises[:count], cov - gain @ cross.T
        return mean, cov

    @high_precision()
    def filtered(self, step=-1):
        time = self.steps[step]
        return _rounded(time, *self._condition(*self.states[time], self.rows_until[time]))

    def smoothed(self, step):
        return self.at(self.steps[step] / 1e6)

    def predicted(self):
        return self.at(self.steps[-1] / 1e6 + self.config.get("horizon", 1))

    def lagged(self):
        lag = self.config.get("lag", 10)
        return self.smoothed(-1 - lag) if lag < len(self.steps) else None

    @high_precision()
    def at(self, t):
        """The state at any time, given all of the measurements."""
        time, known = self.snap(t), sorted(self.states)
        if time in self.states:
            return _rounded(time, *self._condition(*self.states[time], len(self.D)))
        if time > known[-1]:
            mean, cov = self._condition(*self.states[known[-1]], len(self.D))
            F, B, G, W = self.dynamics.transition(time - known[-1])
            return _rounded(time, F @ mean + B @ self._input_after(time), F @ cov @ F.T + G @ W @ G.T)
        if self.dynamics.holds_noise and time > known[0]:
            # The gap has one noise draw, so a step inserted here would change the model.
            previous = known[bisect(known, time) - 1]
            mean, loading = self.states[previous]
            F, _, G, _ = self.dynamics.transition(time - previous)
            return _rounded(time, *self._condition(F @ mean, np.hstack([F @ loading, G]), len(self.D)))
        return Oracle(self.config, [*self.measurements, {"t": t, "z": None}]).at(t)

    @high_precision()
    def innovation(self, index):
        """The reading that arrived at `index`, against all that precede it in time."""
        if index not in self.rows:
            return None
        rows = self.rows[index]
        L, D, surprises = self.L[rows, rows], self.D[rows], self.surprises[rows]
        # A component that only fixes a diffuse state says nothing about the fit.
        scored = [(float(e * e / d), float(d)) for e, d in zip(surprises, D, strict=True) if d < UNDETERMINED]
        return Innovation(
            (L @ surprises).astype(float),
            (L * D @ L.T).astype(float),
            sum(nis for nis, _ in scored),
            sum(-(nis + math.log(2 * math.pi * variance)) / 2 for nis, variance in scored),
        )

    def log_likelihood(self):
        return sum(self.innovation(index).log_likelihood for index in self.rows)


def _rounded(time, mean, cov):
    return Gaussian(time / 1e6, mean.astype(float), cov.astype(float))
