"""Interacting multiple models (Blom and Bar-Shalom, 1988), over modes whose states may differ in size.

With μ the modes' probabilities and p[i, j] that of switching from mode i to mode j over the gap:

    mix       c[j] = Σ p[i, j]·μ[i]; mode j starts from the moments of all, weighted by p[i, j]·μ[i] / c[j]
    filter    each mode predicts and updates as an extended Kalman filter, with the likelihood Λ[j]
    combine   μ[j] ∝ c[j]·Λ[j]; the belief's Gaussian is the mixture's moments, in the first mode's states

Where a mode has states that another lacks, it fills them in from its own estimate, so mixing does not drag
them toward zero.
"""

import dataclasses
import math
import os.path
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from kalmand.estimation import assembly, frames, sensors
from kalmand.estimation import gaussian as kalman
from kalmand.estimation.algebra import add, bounded, copy, fill, multiply
from kalmand.estimation.layout import as_innovation, innovation_cov_of, mean_of, residual_of, root_of
from kalmand.estimation.models import Motion
from kalmand.estimation.native import Matrix, Struct, block, downcast, element, kernel, part, row, view, zeros
from kalmand.estimation.plan import Ability, Filter, Kernel, Kernels, ModelSettings, Plan, Setup, setting
from kalmand.estimation.roots import compress
from kalmand.estimation.sections import STARTED, Belief, Gaussian, Place, Section, section
from kalmand.estimation.spec import Spec
from kalmand.estimation.status import ACCEPTED, NUMERICAL, OK, OUTLIER
from kalmand.problems import Problem


@dataclass(frozen=True, kw_only=True)
class MultipleModelFilter(Filter):
    type: Literal["imm"]
    models: list[ModelSettings] = setting(min_length=1, max_length=7, description="Those mixed with `model`.")
    sojourn: float = setting(20.0, gt=0, lt=1e11, description="Mean seconds in a mode.")

    figures: ClassVar[dict[str, tuple[Any, str]]] = {
        "mode_probabilities": (list[float], "An IMM's, `model` first.")
    }
    parameters = ("models", "sojourn")
    analysed_as = "Of the IMM in the {at}, only `model` was analysed, as a Kalman filter."

    @staticmethod
    def kernels() -> tuple[Kernel, ...]:
        return transition, gaussian_predict, gaussian_update

    @property
    def abilities(self) -> frozenset[Ability]:
        return super().abilities - {Ability.LEARNED_NOISE, Ability.GAUSSIAN_INNOVATIONS} | {Ability.MODES}

    def plan(self, setup: Setup) -> Plan:
        modes = (setup.motion, *(self._mode(setup, i) for i in range(len(self.models))))
        shared = np.array([[len(os.path.commonprefix([a.states, b.states])) for b in modes] for a in modes])  # noqa: RUF071
        if not (common := int(shared.min())):
            cure = "begin their states with the same names"
            raise Problem(f"filter.models: the models have no state in common; {cure}")
        for name, sensor in setup.sensors.items():
            if not sensor.nonlinear:
                sensors.check_readable(sensor.fields["H"], False, common, f"sensors.{name}")
        count, sizes = len(modes), [mode.default_prior.row().size for mode in modes]
        probabilities = Section("probabilities", (count,), 1 / count, reported=("mode_probabilities",))
        belief = Belief(setup.n, aux=[probabilities, Section("gaussians", (sum(sizes),)), Section(STARTED)])
        layout, specs = assembly.layout_of(setup, belief), []
        for mode in modes:
            own = dataclasses.replace(setup, motion=mode, sensors=setup.build_sensors(mode), initial=None)
            specs.append(assembly.spec_of(own, Plan(Belief(own.n)), layout))
        largest = max(len(mode.states) for mode in modes)
        settings = Modes(
            count=count, specs=specs, shared=shared, largest=largest, sojourn=self.sojourn, **belief.places()
        )
        kernels = Kernels(transition, gaussian_predict, gaussian_update)
        return Plan(belief, kernels, gaussian_settings=settings, readable=common, modes=modes)

    def _mode(self, setup: Setup, index: int) -> Motion:
        at, first = f"filter.models.{index}", setup.motion
        mode = setup.build_model(self.models[index], at)
        if len({(it.struct.dims, it.struct.step, len(it.u)) for it in (mode, first)}) > 1:
            raise Problem(f"{at}: its dims, step or inputs differ from those of `model`; make them the same")
        if mode.type == "expression" and not set(mode.states) <= set(first.states):
            cause = "`initial` cannot start a state that `model` lacks"
            raise Problem(f"{at}.states: {cause}; put this model first")
        if mode.type != "constant_acceleration":
            return mode
        # What the acceleration gains in a sojourn. A diffuse one would throw away what `initial` says.
        known, n = 2 * first.struct.dims, len(mode.states)
        sd = np.where(np.arange(n) < known, 1.0, math.sqrt(mode.struct.q * self.sojourn))
        return dataclasses.replace(mode, partial_prior=Gaussian(np.zeros(n), np.diag(sd), known))


class Modes(Struct):
    count: int
    specs: Spec
    """Each is an extended Kalman filter that reads the entries of the whole."""
    shared: Matrix
    """How many leading states each pair of modes has in common."""
    largest: int
    sojourn: float
    probabilities: Place
    gaussians: Place
    started: Place


as_modes = downcast(Modes)


@kernel
def modes_of(spec: Spec) -> Modes:
    return as_modes(spec.gaussian_settings)


@kernel
def mode_spec(spec: Spec, j: int) -> Spec:
    return element(modes_of(spec).specs, j)


@kernel
def probabilities_of(spec: Spec, belief: Matrix) -> Matrix:
    return section(belief, modes_of(spec).probabilities)


@kernel
def mode_of(spec: Spec, belief: Matrix, j: int) -> Matrix:
    start = 0
    for i in range(j):
        start += mode_spec(spec, i).gaussian_size
    return part(section(belief, modes_of(spec).gaussians), start, mode_spec(spec, j).gaussian_size)


@kernel
def embed(spec: Spec, source: Matrix, i: int, own: Matrix, j: int, out: Matrix) -> None:
    """A Gaussian of mode i in the states of mode j, with those that it lacks taken from `own`."""
    m, n, shared = mode_spec(spec, i).n, mode_spec(spec, j).n, int(modes_of(spec).shared[i, j])
    wide, diffuse = zeros(n, m + n), int(source[0])
    copy(block(root_of(source, m), 0, 0, shared, diffuse), wide)
    copy(block(root_of(own, n), shared, 0, n - shared, n), block(wide, shared, diffuse, n - shared, n))
    copy(
        block(root_of(source, m), 0, diffuse, shared, m - diffuse),
        block(wide, 0, diffuse + n, shared, m - diffuse),
    )
    copy(mean_of(own, n), mean_of(out, n))
    copy(part(source, 1, shared), mean_of(out, n))
    out[0] = compress(wide, diffuse + int(own[0]), root_of(out, n))


@kernel
def determined(spec: Spec, belief: Matrix) -> bool:
    """Start the modes if need be. Until the readings determine every one, each goes by itself."""
    started, diffuse = section(belief, modes_of(spec).started), 0.0
    for j in range(modes_of(spec).count):
        if started[0] == 0.0:
            probabilities_of(spec, belief)[j] = 1.0 / modes_of(spec).count
            embed(spec, belief, 0, mode_spec(spec, j).prior, j, mode_of(spec, belief, j))
        diffuse += mode_of(spec, belief, j)[0]
    started[0] = 1.0
    return diffuse == 0.0


@kernel
def mix(spec: Spec, belief: Matrix, weights: Matrix, j: int, out: Matrix) -> None:
    """The moments of a mixture of the modes, in the states of mode j."""
    target, own = mode_spec(spec, j), mode_of(spec, belief, j)
    n, count = target.n, weights.cols
    one, offsets, centre, wide = zeros(1, own.cols), zeros(count, n), zeros(1, n), zeros(n, count * (n + 1))
    for i in range(count):
        embed(spec, mode_of(spec, belief, i), i, own, j, one)
        frames.difference(target, mean_of(one, n), mean_of(own, n), root_of(one, n), row(offsets, i))
        add(weights[i], row(offsets, i), centre)
        add(math.sqrt(weights[i]), root_of(one, n), block(wide, 0, i * n, n, n))
    for i in range(count):
        for k in range(n):
            wide[k, count * n + i] = math.sqrt(weights[i]) * (offsets[i, k] - centre[k])
    out[0] = compress(wide, 0, root_of(out, n))
    copy(mean_of(own, n), mean_of(out, n))
    frames.shift(target, mean_of(out, n), centre, root_of(out, n))


@kernel
def combine(spec: Spec, belief: Matrix) -> None:
    if determined(spec, belief):
        mix(spec, belief, probabilities_of(spec, belief), 0, belief)
    else:
        copy(mode_of(spec, belief, 0), belief)


@kernel
def switching(spec: Spec, dt: float) -> float:
    """The probability of one given other mode after dt, when each is left once a sojourn on average."""
    count = modes_of(spec).count
    return -math.expm1(-count / (count - 1) * dt / modes_of(spec).sojourn) / count


@kernel
def gaussian_predict(spec: Spec, belief: Matrix, u: Matrix, t: float, dt: float) -> int:
    count, before, weights = modes_of(spec).count, zeros(1, belief.cols), zeros(1, modes_of(spec).count)
    mixing, leave = determined(spec, belief), switching(spec, dt)
    copy(belief, before)
    for j in range(count):
        if mixing:
            probabilities = probabilities_of(spec, before)
            probability = probabilities_of(spec, belief)[j] = leave + (1.0 - count * leave) * probabilities[j]
            for i in range(count):
                weights[i] = probabilities[i] * (1.0 - (count - 1) * leave if i == j else leave) / probability
            mix(spec, before, weights, j, mode_of(spec, belief, j))
        mode = mode_spec(spec, j)
        fault = mode.gaussian_predict(mode, mode_of(spec, belief, j), u, t, dt)
        if fault:
            return fault
    combine(spec, belief)
    return OK


@kernel
def pool(probabilities: Matrix, innovations: Matrix, out: Matrix) -> None:
    """The moments of the modes' innovations together."""
    residual, innovation_cov = residual_of(out), innovation_cov_of(out)
    fill(0.0, residual)
    fill(0.0, innovation_cov)
    for j in range(probabilities.cols):
        add(probabilities[j], residual_of(row(innovations, j)), residual)
        add(probabilities[j], innovation_cov_of(row(innovations, j)), innovation_cov)
    for j in range(probabilities.cols):
        own = residual_of(row(innovations, j))
        for i in range(own.cols):
            for k in range(own.cols):
                innovation_cov[i, k] += probabilities[j] * ((own[i] - residual[i]) * (own[k] - residual[k]))
    kalman.complete_innovation(out)


@kernel
def gaussian_update(spec: Spec, belief: Matrix, entry: Matrix, innovation: Matrix, gate_scale: float) -> int:
    """A reading is an outlier only if it is one for every mode."""
    mixing, count = determined(spec, belief), modes_of(spec).count
    after, innovations, status, best = (
        zeros(1, belief.cols),
        zeros(count, innovation.cols),
        OUTLIER,
        -math.inf,
    )
    copy(belief, after)
    probabilities = probabilities_of(spec, after)
    for j in range(count):
        mode, own = mode_spec(spec, j), row(innovations, j)
        as_innovation(own).size = as_innovation(innovation).size
        fault = mode.gaussian_update(mode, mode_of(spec, after, j), entry, own, math.inf)
        if fault:
            return fault
        if (mixing or j == 0) and kalman.gate_status(spec, own, gate_scale) == ACCEPTED:
            status = ACCEPTED
        best = max(best, as_innovation(own).log_likelihood + math.log(probabilities[j]))
    copy(row(innovations, 0), innovation)
    if mixing:
        pool(probabilities, innovations, innovation)
        total = 0.0
        for j in range(count):
            probabilities[j] = math.exp(
                as_innovation(row(innovations, j)).log_likelihood + math.log(probabilities[j]) - best
            )
            total += probabilities[j]
        for j in range(count):
            probabilities[j] /= total
        as_innovation(innovation).log_likelihood = best + math.log(total)
    if status == ACCEPTED:
        combine(spec, after)
        if not bounded(after):
            return NUMERICAL
        copy(after, belief)
    return status


@kernel
def motion_of(
    spec: Spec, belief: Matrix, j: int, u: Matrix, t: float, dt: float, line: Matrix, noise: Matrix
) -> int:
    """Overwrite the rows that mode j shares with its motion from the mixture: the mean above F, and noise."""
    mode, n = mode_spec(spec, j), spec.n
    m, shared = mode.n, int(modes_of(spec).shared[0, j])
    start, mean, F, N = zeros(1, mode.gaussian_size), zeros(1, m), zeros(m, m), zeros(m, m)
    embed(spec, belief, 0, mode_of(spec, belief, j), j, start)
    fault = mode.transition(mode, start, u, t, dt, mean, F, N)
    copy(part(mean, 0, shared), line)
    fill(0.0, block(line, 1, 0, shared, n))
    copy(block(F, 0, 0, shared, shared), block(line, 1, 0, n, n))
    fill(0.0, block(noise, 0, 0, shared, noise.cols))
    copy(block(N, 0, 0, shared, m), block(noise, 0, n * (j > 0), n, m))
    extra = block(root_of(start, m), shared, 0, m - shared, m)
    multiply(block(F, 0, shared, shared, m - shared), extra, block(noise, 0, n + m, shared, m))
    return fault


@kernel
def transition(
    spec: Spec, belief: Matrix, u: Matrix, t: float, dt: float, mean: Matrix, F: Matrix, N: Matrix
) -> int:
    """For smoothing: the modes' motions averaged, with their disagreement added to the noise."""
    n, count, first = spec.n, modes_of(spec).count, mode_spec(spec, 0)
    start = zeros(1, spec.at.estimate_size)
    copy(part(belief, 0, start.cols), start)
    if not determined(spec, start):
        return first.transition(first, belief, u, t, dt, mean, F, N)
    width = n + 2 * modes_of(spec).largest
    lines, noise, wide = zeros(count * (n + 1), n), zeros(n, width), zeros(n, count * (width + n + 1))
    weights, centre, offset, leave = zeros(1, count), zeros(n + 1, n), zeros(1, n), switching(spec, dt)
    first_line, first_noise = zeros(n + 1, n), zeros(n, width)
    fault = motion_of(spec, start, 0, u, t, dt, first_line, first_noise)
    for j in range(count):
        line, weights[j] = (
            block(lines, j * (n + 1), 0, n + 1, n),
            leave + (1.0 - count * leave) * probabilities_of(spec, start)[j],
        )
        copy(first_line, line)
        copy(first_noise, noise)
        if j > 0:
            fault = fault or motion_of(spec, start, j, u, t, dt, line, noise)
        frames.difference(spec, row(line, 0), row(first_line, 0), block(line, 1, 0, n, n), offset)
        copy(offset, line)
        add(weights[j], line, centre)
        add(math.sqrt(weights[j]), noise, block(wide, 0, j * width, n, width))
    for j in range(count):
        line, columns = (
            block(lines, j * (n + 1), 0, n + 1, n),
            block(wide, 0, count * width + j * (n + 1), n, n + 1),
        )
        add(-1.0, centre, line)
        multiply(block(line, 1, 0, n, n), root_of(start, n), block(noise, 0, 1, n, n))
        copy(view(line, 0, n, 1), noise)
        add(math.sqrt(weights[j]), block(noise, 0, 0, n, n + 1), columns)
    compress(wide, 0, N)
    copy(block(centre, 1, 0, n, n), F)
    copy(row(first_line, 0), mean)
    frames.shift(spec, mean, row(centre, 0), F)
    return fault
