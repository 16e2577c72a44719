"""Getting back a track that has really moved, without following false readings.

An outlier raises a challenger: a second Gaussian that has forgotten where the track was, and takes
every reading from then on. False readings contradict each other, or the sensors that still pass
the gate, and it starts again. If enough outliers agree with it instead, it takes the track over.
"""

import math

from kalmand.estimation import sensors
from kalmand.estimation.algebra import add, copy, dot, identity
from kalmand.estimation.layout import (
    ACCEPTED,
    OUTLIER,
    RESTARTED,
    Spec,
    as_entry,
    as_innovation,
    as_state,
    belief_of,
    challenger_of,
    innovation_size,
    mean_of,
    residual_of,
    root_of,
    spread_of,
)
from kalmand.estimation.native import Matrix, block, kernel, part, row, zeros
from kalmand.estimation.roots import compress

SUPPORT = 4
"""Outliers in agreement that move a track. One fewer does after a false start, which used one up."""

CLOSER = 0.3
"""An outlier also agrees if the challenger misses by this share of the track's miss: R may be too small."""

PATIENCE = 8
"""After this many outliers, agreement is judged twice as loosely each time, so no track is locked out."""


@kernel
def forget(spec: Spec, belief: Matrix, entry: Matrix, innovation: Matrix, challenger: Matrix) -> None:
    """Widen the belief enough to admit the outlier, and whatever motion lies behind it."""
    n, m, diffuse = spec.n, as_innovation(innovation).size, int(belief[0])
    copy(part(belief, 0, challenger.cols), challenger)
    if spec.method.respawns:
        challenger[challenger.cols - 1] = 0.0
    wide = zeros(n, 3 * n + m)
    scale, opened = spec.inflation, 0
    if sensors.locates(spec, entry) and not spec.method.nominal:
        opened = spec.model.dims * min(spec.model.order, 2)
        identity(block(wide, 0, 0, opened, opened))
    else:
        # A nonlinear model is linearised badly over a much wider spread.
        scale *= 1.0 if spec.model.curved else math.sqrt(min(as_innovation(innovation).nis, 1e12))
        residual, H = zeros(1, m), zeros(m, n)
        sensors.linearise(spec, entry, mean_of(belief, n), residual, H)
        for i in range(m):
            size = dot(row(H, i), row(H, i))
            for j in range(n):
                wide[j, 3 * n + i] = 10.0 * residual[i] * H[i, j] / size if size > 0.0 else 0.0
        if spec.prior[0] == 0:
            copy(root_of(spec.prior, n), block(wide, 0, 2 * n, n, n))
    add(scale, root_of(belief, n), block(wide, 0, opened, n, n))
    challenger[0] = compress(wide, opened + diffuse, root_of(challenger, n))


@kernel
def agrees(spec: Spec, rival: Matrix, innovation: Matrix, streak: int) -> bool:
    slack = 4.0 * 2.0 ** min(max(streak - PATIENCE, 0), 700)
    if as_innovation(rival).nis <= slack * spec.thresholds[as_innovation(rival).freedom]:
        return True
    ours, theirs, spread = 0.0, 0.0, spread_of(innovation)
    for i in range(spread.rows):
        ours += residual_of(rival)[i] ** 2 / spread[i, i]
        theirs += residual_of(innovation)[i] ** 2 / spread[i, i]
    return ours < CLOSER**2 * theirs


@kernel
def challenge(spec: Spec, vector: Matrix, entry: Matrix, innovation: Matrix, status: int) -> int:
    """Show the challenger a reading that the track has accepted or refused. Returns the final status."""
    state, sensor = as_state(vector), as_entry(entry).sensor
    belief, challenger = belief_of(spec, vector), challenger_of(spec, vector)
    rival = zeros(1, innovation_size(spec))
    as_innovation(rival).size = as_innovation(innovation).size
    if status == ACCEPTED:
        if sensor == state.suspect or spec.fuse(spec, challenger, entry, rival, 1.0) != ACCEPTED:
            state.streak = state.support = 0
        return ACCEPTED

    state.streak += 1
    taken = state.support > 0 and spec.fuse(spec, challenger, entry, rival, math.inf) == ACCEPTED
    if taken and agrees(spec, rival, innovation, state.streak):
        state.support += 1
    else:
        forget(spec, belief, entry, innovation, challenger)
        state.suspect = sensor
        state.support = spec.fuse(spec, challenger, entry, rival, math.inf) == ACCEPTED
    if state.support < SUPPORT - (state.streak > SUPPORT):
        return OUTLIER
    copy(challenger, belief)
    copy(rival, innovation)
    state.streak = state.support = 0
    return RESTARTED
