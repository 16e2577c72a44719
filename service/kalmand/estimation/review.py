"""The estimates that follow from a track's entries: filtered, smoothed, and between steps."""

from typing import NamedTuple

import numpy as np

from kalmand.estimation import Array, frames, smoothing
from kalmand.estimation.algebra import bounded
from kalmand.estimation.estimator import Estimator
from kalmand.estimation.layout import as_entry, estimate_of
from kalmand.estimation.native import entry_point, matrix_of, row, zeros
from kalmand.estimation.native.compiler import Table
from kalmand.estimation.reports import Gaussians, write_gaussian
from kalmand.estimation.sections import NOMINAL, STARTED, Gaussian
from kalmand.estimation.spec import spec_at
from kalmand.estimation.views import Entries


@entry_point
def _review(address: float, entries: Table, smooth: bool, carried: Array, out: Table) -> None:
    """Write the Gaussians at the first entries, one to each row of `out`, filtered or smoothed.

    What the smoother carries is taken at the last entry, and left at the first.
    """
    spec, rows, smoothed = spec_at(address), matrix_of(entries), matrix_of(carried)
    gaussian, kept = zeros(1, spec.gaussian_size + spec.attached), zeros(1, smoothing.kept_size(spec))
    for i in range(rows.rows - 1, -1, -1):
        entry = row(rows, i)
        if smooth and i + 1 < rows.rows:
            smoothing.step_back(spec, entry, row(rows, i + 1), smoothed, kept, False)
        if i < len(out):
            if smooth:
                spec.smoothed_estimate(spec, entry, smoothed, gaussian)
            estimate = gaussian if smooth else estimate_of(spec, entry)
            write_gaussian(spec, as_entry(entry).t, estimate, row(matrix_of(out), i), 0)


@entry_point
def _interpolate(address: float, entries: Table, t: float, carried: Array, source: Array, out: Array) -> bool:
    spec, rows, gaussian = spec_at(address), matrix_of(entries), matrix_of(source)
    ok = spec.between(spec, row(rows, 0), row(rows, 1), t, matrix_of(carried), gaussian)
    write_gaussian(spec, t, gaussian, matrix_of(out), 0)
    return ok and bounded(gaussian)


@entry_point
def _shift(address: float, states: Table, changes: Table) -> None:
    none = zeros(matrix_of(states).cols, 0)
    for i in range(len(states)):
        frames.shift(spec_at(address), row(matrix_of(states), i), row(matrix_of(changes), i), none)


def filtered(estimator: Estimator, entries: Entries) -> Gaussians:
    """One for each step."""
    ends = entries.last_of_steps()
    out = Gaussians.blank(estimator, len(ends))
    _review(estimator.spec.address, ends.rows, False, np.empty(0), out.numbers)
    return out


class BackwardPass(NamedTuple):
    """A smoother on its way from a track's newest entry to its oldest. It is never changed."""

    estimator: Estimator
    reached: Entries
    """The oldest entry that it has passed, if any."""
    carried: Array

    @classmethod
    def begin(cls, estimator: Estimator) -> "BackwardPass":
        nothing = np.full(estimator.spec.carried_size, smoothing.NOTHING)
        return cls(estimator, Entries.blank(estimator.layout), nothing)

    def _over(self, entries: Entries, out: Gaussians) -> Array:
        rows = Entries.joined([entries, self.reached]).rows if len(self.reached) else entries.rows
        carried = self.carried.copy()
        _review(self.estimator.spec.address, rows, True, carried, out.numbers)
        return carried

    def through(self, entries: Entries) -> "BackwardPass":
        """Go on over the entries just before."""
        carried = self._over(entries, Gaussians.blank(self.estimator, 0))
        return BackwardPass(self.estimator, entries.first().copy(), carried)

    def smoothed(self, entries: Entries) -> Gaussians:
        """One for each step of the entries just before."""
        return self.smoothing(entries)[1]

    def smoothing(self, entries: Entries) -> tuple["BackwardPass", Gaussians]:
        """Both `through` and `smoothed`, in one pass."""
        out, ends = Gaussians.blank(self.estimator, len(entries)), entries.step_ends()
        passed = BackwardPass(self.estimator, entries.first().copy(), self._over(entries, out))
        return passed, out if ends.all() else out.at(ends)

    def _to(self, earlier: Entries, t: float, carried: Array) -> Gaussians | None:
        out, rows = Gaussians.one(self.estimator), Entries.joined([earlier, self.reached]).rows
        ok = _interpolate(self.estimator.spec.address, rows, t, carried, out.source, out.numbers[0])
        return out if ok else None

    def between(self, earlier: Entries, t: float) -> Gaussians | None:
        """At a time between the entry just before and the one reached. None if the model fails there."""
        return self._to(earlier, t, self.carried.copy())

    def with_paths(self, count: int) -> "BackwardPass":
        """A particle smoother with at least that many paths. Its own are copied, and part as they go on."""
        if not self.estimator.plan.messages:
            return self
        head, paths = np.split(self.carried, [self.estimator.spec.gaussian_size + 1])
        paths = paths.reshape(self.estimator.n, -1)
        return self._replace(carried=np.append(head, np.tile(paths, -(-count // paths.shape[1]))))

    def paths(self, earlier: Entries, t: float, count: int) -> Array | None:
        """The same as `between`, as a row for each path. If it has none, they are drawn from the Gaussian."""
        spec, carried = self.estimator.spec, self.carried.copy()
        if (found := self._to(earlier, t, carried)) is None:
            return None
        gaussian = found.gaussian(self.estimator.layout)
        if gaussian.diffuse:
            return np.empty((0, spec.n))
        if self.estimator.plan.messages and carried[0] == 0 and carried[spec.gaussian_size] > 0:
            offsets = carried[spec.gaussian_size + 1 :].reshape(spec.n, -1).T
        else:
            offsets = np.random.default_rng(0).standard_normal((count, spec.n)) @ gaussian.root.T
        states = np.tile(gaussian.mean, (len(offsets), 1))
        _shift(spec.address, states, np.ascontiguousarray(offsets - offsets.mean(axis=0)))
        return states


def before_first(estimator: Estimator, first: Entries, t: float) -> Entries | None:
    """An entry for what was known at a time before any reading: the prior, or nothing.

    None if that would take running a nonlinear model backward.
    """
    setup, entry = estimator.setup, Entries.blank(estimator.layout, 1)
    estimate = estimator.layout.belief.estimate.shapes
    entry["u"] = setup.motion.u
    if t >= setup.start:
        prior = estimator.first_state()
        entry.update({name: prior[name] for name in ("t", *estimate)})
        return entry
    if setup.motion.struct.nonlinear or NOMINAL in entry:
        return None
    entry.update({"t": t} | {name: first[name] for name in estimate if name != STARTED})
    unknown = Gaussian(first["mean"][0], np.eye(setup.n), setup.n)
    entry.set_gaussian(unknown if setup.initial or setup.geographic else setup.prior)
    return entry
