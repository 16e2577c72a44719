"""A Kalman filter whose noise comes from banks."""

import math
from collections.abc import Callable

from kalmand.estimation import frames, sensors
from kalmand.estimation.algebra import bounded, copy, dot, fill
from kalmand.estimation.gate import SUPPORT
from kalmand.estimation.layout import (
    as_entry,
    as_innovation,
    mean_of,
    noise_of,
    residual_of,
    root_of,
    width_for,
    z_of,
)
from kalmand.estimation.learning import bank as banks
from kalmand.estimation.learning import members
from kalmand.estimation.learning.bank import SLOW, WEIGHT, Bank, as_head, axis_of, cells_of, table_of
from kalmand.estimation.learning.members import COUNT, FADING
from kalmand.estimation.native import Matrix, Struct, downcast, element, kernel, part, row, zeros
from kalmand.estimation.roots import factor
from kalmand.estimation.sections import Place, section
from kalmand.estimation.spec import Spec
from kalmand.estimation.status import ACCEPTED, NUMERICAL, OUTLIER, OWN_H, OWN_R

LEAST_LENIENCY = 4.0
"""Twice as many standard deviations: the first miss of a real manoeuvre should pass."""
WARM_UP = 5
"""Readings' worth of evidence before the gate applies."""


class Learner(Struct):
    banks: Bank
    bank_count: int
    q: Place
    fading: Place
    """The rate at which the velocity fades."""
    variances: Matrix
    """For each sensor, where its learned R lies in a belief, or -1."""
    adopts: bool
    """Whether one bank sees all that the track does, so that its mixture can be the estimate."""
    patience: int
    update: Callable[[Spec, Matrix, Matrix, Matrix, float], int]
    """The filter's own, which the learned noise is handed to."""


as_learner = downcast(Learner)


@kernel
def transition(
    spec: Spec, gaussian: Matrix, u: Matrix, t: float, dt: float, mean: Matrix, F: Matrix, N: Matrix
) -> int:
    """The kinematic model, built for q = 1, with each axis' own q."""
    x, local, dims = mean_of(gaussian, spec.n), zeros(1, spec.n), spec.model.dims
    q, fading = (
        section(gaussian, as_learner(spec.settings).q),
        section(gaussian, as_learner(spec.settings).fading)[0],
    )
    frames.localise(spec, x, local)
    fault = spec.model.linearise(spec.model, local, u, t, dt, mean, F, N)
    if fading > 0.0:
        reach, left, xx, xv, vv = members.fading_motion(fading, dt)
        for i in range(dims):
            v = dims + i
            mean[i], mean[v], F[i, v], F[v, v] = local[i] + reach * local[v], left * local[v], reach, left
            N[i, i], N[v, i], N[v, v] = (
                math.sqrt(xx),
                xv / math.sqrt(xx),
                math.sqrt(max(vv - xv * xv / xx, 0.0)),
            )
    for k in range(spec.n):
        sd = math.sqrt(q[k % dims])
        for j in range(k + 1):
            N[k, j] *= sd
    frames.arrive(spec, x, mean, F)
    return fault


@kernel
def gaussian_update(
    spec: Spec, gaussian: Matrix, entry: Matrix, innovation: Matrix, gate_scale: float
) -> int:
    """Hand the reading on as if it had stated the learned R, unless it has its own."""
    at, m = (
        int(as_learner(spec.settings).variances[as_entry(entry).sensor]),
        sensors.sensor_of(spec, entry).size,
    )
    amended = zeros(1, max(entry.cols, width_for(spec, OWN_R)))
    copy(entry, amended)
    if at >= 0 and not as_entry(entry).flags & OWN_R:
        as_entry(amended).flags |= OWN_R
        for i in range(m):
            noise_of(spec, amended, m)[i, i] = gaussian[at + i]
    return as_learner(spec.settings).update(spec, gaussian, amended, innovation, gate_scale)


@kernel
def memory_of(bank: Bank, belief: Matrix) -> Matrix:
    return part(belief, bank.start, bank.size)


@kernel
def follow(spec: Spec, bank: Bank, memory: Matrix, z: Matrix, angles: Matrix, steps: Matrix) -> None:
    """The steps from the latest reading to z, which becomes the latest."""
    for i in range(bank.axes):
        axis = axis_of(memory, i)
        axis.latest = z[i] if axis.seen == 0 and not math.isnan(z[i]) else axis.latest
        steps[i] = sensors.wrap(z[i] - axis.latest) if angles.cols and angles[i] else z[i] - axis.latest
    if bank.level:
        base, moved, table = zeros(1, 3), zeros(1, 2), table_of(bank, memory)
        for i in range(bank.axes):
            base[i] = axis_of(memory, i).latest
        lat, lon = base[0] if math.isnan(z[0]) else z[0], base[1] if math.isnan(z[1]) else z[1]
        c, s = frames.offset(spec, base, lat, lon, moved)
        steps[0], steps[1] = moved[0] + 0.0 * z[0], moved[1] + 0.0 * z[1]
        # Into the axes of the new reading: the step, and with it every vector that the members hold.
        if not math.isnan(z[0] + z[1]):
            steps[0], steps[1] = c * steps[0] - s * steps[1], s * steps[0] + c * steps[1]
            for j in range(COUNT):
                cells = cells_of(bank, table, j)
                for k in range(bank.order):
                    at = members.mean_at(k)
                    cells[0, at], cells[1, at] = (
                        c * cells[0, at] - s * cells[1, at],
                        s * cells[0, at] + c * cells[1, at],
                    )
    for i in range(bank.axes):
        axis_of(memory, i).latest = axis_of(memory, i).latest if math.isnan(z[i]) else z[i]


@kernel
def show(spec: Spec, bank: Bank, memory: Matrix, entry: Matrix, stated: Matrix) -> bool:
    """Give a bank its sensor's reading, and note its stated variances. False if those are correlated."""
    sensor, z, steps = sensors.sensor_of(spec, entry), zeros(1, bank.axes), zeros(1, bank.axes)
    own, independent = as_entry(entry).flags & OWN_R, True
    fill(math.nan, stated)
    if bank.implied:
        sensors.implied_position(spec, entry, z)
    else:
        copy(part(z_of(spec, entry), 0, bank.axes), z)
        if own or bank.variances < 0:
            R = noise_of(spec, entry, sensor.size) if own else sensor.R
            for i in range(bank.axes):
                stated[i] = R[i, i]
                for j in range(i):
                    independent &= R[i, j] == 0.0
    follow(spec, bank, memory, z, part(sensor.angles, 0, 0 if bank.implied else sensor.angles.cols), steps)
    banks.take(bank, memory, as_entry(entry).t, steps, stated)
    return independent


@kernel
def publish(spec: Spec, bank: Bank, memory: Matrix, scales: Matrix, stated: bool, belief: Matrix) -> None:
    """Set the learned noise to the weighted geometric means of the members' noise."""
    head, table = as_head(memory), table_of(bank, memory)
    log_scale, log_density, fading, best = 0.0, 0.0, 0.0, 0
    for j in range(COUNT):
        if scales[j] > 0.0:
            log_scale += table[j, WEIGHT] * math.log(scales[j])
            log_density += table[j, WEIGHT] * math.log(members.density(j, bank.order, bank.fades, head.gap))
            fading += table[j, WEIGHT] * FADING[j]
            best = j if table[j, WEIGHT] > table[best, WEIGHT] else best
    scale, q = math.exp(log_scale), math.exp(log_scale + log_density)
    if spec.model.discrete_noise:
        q *= 1.0 / head.gap if spec.model.order == 2 else head.gap
    for i in range(bank.axes):
        if bank.variances >= 0 and not stated:
            belief[bank.variances + i] = scale * axis_of(memory, i).share
        if bank.leads:
            section(belief, as_learner(spec.settings).q)[i] = q * axis_of(memory, i).share
    if bank.leads:
        steady = FADING[best] == 0.0 or not bank.fades
        section(belief, as_learner(spec.settings).fading)[0] = 0.0 if steady else fading / head.gap


@kernel
def adopt(spec: Spec, bank: Bank, memory: Matrix, scales: Matrix, gaussian: Matrix) -> None:
    """Make the Gaussian the mixture of the members, which have had all along to settle on their noise."""
    n, dims, order, table = spec.n, bank.axes, bank.order, table_of(bank, memory)
    x, root, offset, P, L = (
        mean_of(gaussian, n),
        root_of(gaussian, n),
        zeros(1, n),
        zeros(order, order),
        zeros(order, order),
    )
    fill(0.0, gaussian)
    for i in range(dims):
        x[i] = axis_of(memory, i).latest
        fill(0.0, P)
        for j in range(COUNT):
            for k in range(order):
                offset[k * dims + i] += table[j, WEIGHT] * cells_of(bank, table, j)[i, members.mean_at(k)]
        for j in range(COUNT):
            cell, scale = row(cells_of(bank, table, j), i), scales[j] * axis_of(memory, i).share
            for k in range(order if scale > 0.0 else 0):
                at = members.mean_at(k)
                for l in range(k + 1):  # noqa: E741
                    apart = (cell[at] - offset[k * dims + i]) * (
                        cell[members.mean_at(l)] - offset[l * dims + i]
                    )
                    P[k, l] = P[l, k] = P[k, l] + table[j, WEIGHT] * (scale * cell[at + 1 + l] + apart)
        factor(P, L)
        for k in range(order):
            for l in range(k + 1):  # noqa: E741
                root[k * dims + i, l * dims + i] = L[k, l]
    frames.shift(spec, x, offset, root)


@kernel
def leniency(memory: Matrix) -> float:
    """How much wider the gate is while the noise is uncertain, or is low only for the moment."""
    head = as_head(memory)
    if head.evidence < WARM_UP:
        return math.inf
    lull = max(head.usual / (head.recent * banks.WIDENING), 1.0)
    # Outliers that go on, and do not agree on a new place, mean that the noise itself has grown.
    doubt = 10.0 ** min(max(head.refused - SUPPORT + 1, 0), 200)
    return max((1.0 + 30.0 / head.evidence) * (1.0 + 7.5 * head.volatility), LEAST_LENIENCY) * lull * doubt


@kernel
def judge(
    spec: Spec, belief: Matrix, entry: Matrix, innovation: Matrix, gate_scale: float, out: Matrix
) -> int:
    """Update a copy of the Gaussian with the noise as it stands, behind the gate that the banks allow."""
    copy(part(belief, 0, out.cols), out)
    status = spec.gaussian_update(spec, out, entry, innovation, gate_scale)
    if status != OUTLIER:
        return status
    judging = as_learner(spec.settings).banks
    for b in range(as_learner(spec.settings).bank_count - 1, -1, -1):
        bank = element(as_learner(spec.settings).banks, b)
        judging = bank if bank.sensor == as_entry(entry).sensor else judging
    memory, residual = memory_of(judging, belief), residual_of(innovation)
    # A turn or a stop is a miss of the order of a step, however exact the readings were until then.
    near = judging.sensor == as_entry(entry).sensor and dot(residual, residual) < as_head(memory).stride / 4
    status = spec.gaussian_update(
        spec, out, entry, innovation, math.inf if near else gate_scale * leniency(memory)
    )
    as_head(memory).refused += status == OUTLIER and judging.sensor == as_entry(entry).sensor
    return status


@kernel
def rescale(spec: Spec, bank: Bank, before: Matrix, belief: Matrix) -> None:
    """Early on, all that the Gaussian knows came from the first sensor, at a scale that was then a guess."""
    by_axis = bank.axes == spec.model.dims and not element(spec.sensors, bank.sensor).nonlinear
    for k in range(spec.n):
        at = bank.variances + (k % bank.axes if by_axis else 0)
        ratio = math.sqrt(belief[at] / before[at])
        for j in range(int(belief[0]), spec.n):
            root_of(belief, spec.n)[k, j] *= ratio


@kernel
def update(spec: Spec, belief: Matrix, entry: Matrix, innovation: Matrix, gate_scale: float) -> int:
    learner = as_learner(spec.settings)
    if belief[spec.at.started] == 0.0:
        belief[spec.at.started] = 1.0
        for b in range(learner.bank_count):
            banks.restart(element(learner.banks, b), memory_of(element(learner.banks, b), belief))
    judged, scales, stated = (
        zeros(1, spec.at.estimate_size),
        zeros(1, COUNT),
        zeros(1, spec.max_dim_z),
    )
    status = judge(spec, belief, entry, innovation, gate_scale, judged)
    if status != ACCEPTED:
        return status
    gaussian, usable, news = part(belief, 0, spec.gaussian_size), True, False
    for b in range(learner.bank_count):
        bank = element(learner.banks, b)
        if bank.sensor != as_entry(entry).sensor or as_entry(entry).flags & OWN_H:
            continue
        memory = memory_of(bank, belief)
        if as_head(memory).evidence == 0:
            # Like a reading that fixes a diffuse state, one that first shows the scale has no likelihood.
            as_innovation(innovation).nis = as_innovation(innovation).log_likelihood = 0.0
        independent, head = show(spec, bank, memory, entry, stated), as_head(memory)
        known, ready = not math.isnan(stated[0]), judged[0] == 0 and head.evidence > learner.patience
        if head.evidence == 0:
            # A guess at one sensor's noise must not spoil what the others have found.
            usable &= known or b == 0 or belief[0] > 0
            continue
        banks.scales(bank, memory, scales)
        publish(spec, bank, memory, scales, known, belief)
        for i in range(bank.axes):
            ready &= axis_of(memory, i).seen >= bank.order
        if learner.adopts and ready and independent:
            for j in range(COUNT if known else 0):
                scales[j] = table_of(bank, memory)[j, SLOW]
            adopt(spec, bank, memory, scales, gaussian)
            return ACCEPTED if bounded(belief) else NUMERICAL
        news = True
        if b == 0 and bank.variances >= 0 and head.evidence <= WARM_UP and learner.patience == 0:
            rescale(spec, bank, judged, belief)
    if news:
        again = zeros(1, innovation.cols)
        copy(innovation, again)
        return spec.gaussian_update(spec, belief, entry, again, math.inf)
    if usable:
        copy(part(judged, 0, gaussian.cols), gaussian)
    return ACCEPTED
