"""A filter on a setup, ready to run: what all tracks of one config share."""

import copy
import math
from typing import ClassVar

import numpy as np

from kalmand.estimation import Array, assembly, gaussian, window
from kalmand.estimation.learning.plan import LearnedNoise
from kalmand.estimation.plan import Ability, Filter, OwnFilter, Setup, Versioned
from kalmand.estimation.sections import NOMINAL, Gaussian
from kalmand.estimation.views import Entries, State
from kalmand.problems import Problem

STACKED = 16_384
"""The largest belief that is copied onto the stack."""


class Core(Versioned):
    """The sections that every filter has: those that `Layout` names itself."""

    version: ClassVar[int] = 2


def _runner(setup: Setup, filter: Filter) -> Filter | OwnFilter:
    own, model = setup.motion.own, f"the {setup.motion.type} model"
    if own is None:
        return filter
    if filter.type != own.filter:
        raise Problem(f"filter.type: {model} runs only under {own.filter}; leave the filter out")
    if given := [name for name, value in vars(filter).items() if name != "type" and value is not None]:
        raise Problem(f"filter.{given[0]}: {model} has no use for it; leave it out")
    if setup.motion.biases:
        raise Problem(
            f"sensors.{next(iter(setup.motion.biases))}.bias: {model} has no state for it; leave it out"
        )
    return own


class Estimator:
    def __init__(self, setup: Setup, filter: Filter) -> None:
        runner = _runner(setup, filter)
        self.setup, self.filter, self.abilities = setup, filter, runner.abilities
        for name, sensor in setup.sensors.items():
            if sensor.dof and Ability.STUDENT_T not in self.abilities:
                cure = '"filter": {"type": "particle"}; use that'
                raise Problem(f"sensors.{name}.dof: Student-t noise needs {cure}")
            self.check_noise(sensor.fields["root"], f"sensors.{name}.R")
        self.plan = runner.plan(setup)
        self.parts: dict[str, Versioned] = {"track": Core(), filter.type: filter}
        if setup.motion.own:
            self.parts[setup.motion.type] = setup.motion.own
        if setup.learned:
            learner = self.parts["learned_noise"] = LearnedNoise()
            self.plan = learner.plan(setup, self.plan, self.abilities)
        self.versions = {name: part.version for name, part in self.parts.items()}
        self.layout = layout = assembly.layout_of(setup, self.plan.belief)
        self.spec = assembly.spec_of(setup, self.plan, layout)
        self.n, self.shown, belief = setup.n, layout.shown, layout.belief
        first = {"t": setup.start, "u": setup.motion.u, **setup.prior.by_section(), **belief.initial}
        self._first_state = layout.state.row(first)
        self.saved_states = 1 if self.plan.lookahead else window.SAVED_STATES
        """With only one, each entry runs again as it leaves the window."""
        self.spare_size = belief.sections.size if belief.sections.size > STACKED else 0
        self.kept_kernels = 0 if self.plan.messages and not self.plan.kept else setup.lag
        """Backward kernels, which a switching smoother has none of."""
        self.kept_width = 2 * layout.gaussian.size + self.plan.kept

    def check_noise(self, root: Array, field: str) -> None:
        """Refuse a singular R, given as its root, unless the filter takes one."""
        if Ability.EXACT_READINGS not in self.abilities and not np.diag(root).all():
            cure = "give a positive definite R, or use ukf"
            raise Problem(f"{field}: the {self.filter.type} filter cannot take an exact reading; {cure}")

    @property
    def track_bytes(self) -> int:
        """About how much memory a track takes with its window full."""
        setup, layout = self.setup, self.layout
        entries = (max(setup.window, setup.lag) * 5 // 4 + 1) * layout.entry.size
        states = (self.saved_states + 1) * layout.state.size + self.spare_size
        return 8 * (states + entries + self.kept_kernels * self.kept_width)

    def snap(self, anchor: float, t: float) -> int:
        """The nearest time on a discrete model's grid."""
        return int(window.snap(self.spec, anchor, t))

    def first_state(self) -> State:
        return State(self.layout, self.layout.state, self._first_state.copy())

    def state_after(self, entry: Entries) -> State:
        """To go on from one entry, which may be of another config. The filter's own sections start afresh."""
        state = self.first_state()
        lasting = [NOMINAL, *self.layout.belief.attached.shapes]
        shared = [it for it in lasting if it in state and it in entry and entry[it].size == state[it].size]
        kept = ["t", "u", *self.layout.gaussian.shapes, *shared]
        state.update({name: entry[name][0] for name in kept})
        return state

    def state_of(self, t: float, estimate: Gaussian, u: Array, entry: Entries) -> State:
        """A Gaussian with an entry's `aux`. It has no memory, so only a `probe` can run it."""
        state = self.first_state()
        state.update({it.name: entry[it.name][0] for it in self.layout.belief.aux})
        state.update({"t": t, "u": u, **estimate.by_section()})
        if NOMINAL in state:
            state[NOMINAL] = estimate.mean
        return state

    def whole(self) -> "Estimator":
        """The same, but it reports the biases as states too."""
        whole = copy.copy(self)
        whole.shown, whole.spec = self.n, self.spec.replace(reported=self.n)
        return whole

    def spacious(self) -> "Estimator":
        """The same for a track that is never stored. It saves states however large, to run no entry twice."""
        spacious = copy.copy(self)
        spacious.saved_states = window.SAVED_STATES
        return spacious

    def probe(self, gaussian_only: bool) -> "Estimator":
        """The same, behind a gate that refuses everything, so that a reading only gives its innovation."""
        update = self.spec.fields["gaussian_update" if gaussian_only else "update"]
        if gaussian_only and Ability.MODES in self.abilities:
            update = gaussian.gaussian_update
        probe, closed = copy.copy(self), np.full(self.layout.max_dim_z + 1, -1.0)
        probe.spec = self.spec.replace(thresholds=closed, start=math.nan, lag=0, update=update)
        return probe
