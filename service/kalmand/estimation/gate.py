"""Reacquiring a track that has really moved, without following false readings.

An outlier begins a tentative estimate: a second Gaussian that has forgotten where the track was, and takes
every reading from then on. False readings contradict each other, or the sensors that still pass the gate,
and it begins again. If enough outliers agree with it instead, it is confirmed and takes the track over.
"""

import math

from kalmand.estimation import sensors
from kalmand.estimation.algebra import add, copy, dot, identity
from kalmand.estimation.layout import (
    as_entry,
    as_innovation,
    as_state,
    belief_of,
    innovation_cov_of,
    innovation_size,
    mean_of,
    residual_of,
    root_of,
    tentative_of,
)
from kalmand.estimation.native import Matrix, block, kernel, part, row, zeros
from kalmand.estimation.roots import compress
from kalmand.estimation.spec import Spec
from kalmand.estimation.status import ACCEPTED, OUTLIER, RESTARTED

SUPPORT = 4
"""Outliers in agreement that move a track. One fewer does after a false start, which used one up."""

CLOSER = 0.3
"""An outlier also agrees if its tentative innovation is this share of the track's: R may be too small."""

INFLATION, NONLINEAR_INFLATION = 10.0, 2.0
"""Of the standard deviations that are not forgotten. A nonlinear model is linearised badly over wide ones."""

PATIENCE = 8
"""After this many outliers, agreement is judged twice as loosely each time, so no track is locked out."""


@kernel
def forget(spec: Spec, belief: Matrix, entry: Matrix, innovation: Matrix, tentative: Matrix) -> None:
    """Widen the belief enough to admit the outlier, and whatever motion lies behind it."""
    n, m, diffuse = spec.n, as_innovation(innovation).size, int(belief[0])
    copy(part(belief, 0, tentative.cols), tentative)
    if spec.at.started:
        tentative[spec.at.started] = 0.0
    wide = zeros(n, 3 * n + m)
    scale, opened = NONLINEAR_INFLATION if spec.model.nonlinear else INFLATION, 0
    if sensors.locates(spec, entry) and not spec.at.nominal:
        opened = spec.model.dims * min(spec.model.order, 2)
        identity(block(wide, 0, 0, opened, opened))
    else:
        scale *= 1.0 if spec.model.nonlinear else math.sqrt(min(as_innovation(innovation).nis, 1e12))
        residual, H = zeros(1, m), zeros(m, n)
        sensors.linearise(spec, entry, mean_of(belief, n), residual, H)
        for i in range(m):
            size = dot(row(H, i), row(H, i))
            for j in range(n):
                wide[j, 3 * n + i] = 10.0 * residual[i] * H[i, j] / size if size > 0.0 else 0.0
        if spec.prior[0] == 0:
            copy(root_of(spec.prior, n), block(wide, 0, 2 * n, n, n))
    add(scale, root_of(belief, n), block(wide, 0, opened, n, n))
    tentative[0] = compress(wide, opened + diffuse, root_of(tentative, n))


@kernel
def agrees(spec: Spec, own_innovation: Matrix, innovation: Matrix, streak: int) -> bool:
    gate_scale = 4.0 * 2.0 ** min(max(streak - PATIENCE, 0), 700)
    if as_innovation(own_innovation).nis <= gate_scale * spec.thresholds[as_innovation(own_innovation).dof]:
        return True
    ours, theirs, innovation_cov = 0.0, 0.0, innovation_cov_of(innovation)
    for i in range(innovation_cov.rows):
        ours += residual_of(own_innovation)[i] ** 2 / innovation_cov[i, i]
        theirs += residual_of(innovation)[i] ** 2 / innovation_cov[i, i]
    return ours < CLOSER**2 * theirs


@kernel
def reacquire(spec: Spec, vector: Matrix, entry: Matrix, innovation: Matrix, status: int) -> int:
    """Show the tentative estimate a reading that the track has accepted or refused. Returns the status."""
    state, sensor = as_state(vector), as_entry(entry).sensor
    belief, tentative = belief_of(spec, vector), tentative_of(spec, vector)
    own_innovation = zeros(1, innovation_size(spec))
    as_innovation(own_innovation).size = as_innovation(innovation).size
    if status == ACCEPTED:
        if (
            sensor == state.suspect
            or spec.gaussian_update(spec, tentative, entry, own_innovation, 1.0) != ACCEPTED
        ):
            state.streak = state.support = 0
        return ACCEPTED

    state.streak += 1
    taken = (
        state.support > 0
        and spec.gaussian_update(spec, tentative, entry, own_innovation, math.inf) == ACCEPTED
    )
    if taken and agrees(spec, own_innovation, innovation, state.streak):
        state.support += 1
    else:
        forget(spec, belief, entry, innovation, tentative)
        state.suspect = sensor
        state.support = spec.gaussian_update(spec, tentative, entry, own_innovation, math.inf) == ACCEPTED
    if state.support < SUPPORT - (state.streak > SUPPORT):
        return OUTLIER
    copy(tentative, belief)
    copy(own_innovation, innovation)
    state.streak = state.support = 0
    return RESTARTED
