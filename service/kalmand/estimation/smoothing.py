"""Estimates of the past given later readings (Rauch, Tung and Striebel), in square-root form.

A backward pass carries hindsight, a Gaussian, from entry to entry. A link says how one step depends
on the next: it holds the predicted mean, the gain G, and the Gaussian that is left if the next step
is just as predicted.
"""

import math

from kalmand.estimation import frames
from kalmand.estimation.algebra import ROUNDING, add, bounded, copy, dot, fill, multiply, transform
from kalmand.estimation.filters.kalman import unplaced
from kalmand.estimation.layout import (
    ACCEPTED,
    RESTARTED,
    Spec,
    Track,
    as_entry,
    as_state,
    estimate_of,
    input_of,
    mean_of,
    root_of,
    z_of,
)
from kalmand.estimation.native import Matrix, block, kernel, part, row, view, zeros
from kalmand.estimation.native.compiler import Sized
from kalmand.estimation.roots import compress, regress, tolerances

# In place of hindsight's count of diffuse columns:
NOTHING = -1.0
"""No later reading has been passed yet."""
SEVERED = -2.0
"""The track started again at this step, so what came later says nothing of the step before."""


@kernel
def link_size(spec: Spec) -> int:
    return 2 * spec.gaussian_size - 1


@kernel
def allow_for_learning(spec: Spec, later: Matrix, predicted: Matrix, wide: Matrix) -> None:
    """Add noise, in the last columns of a prediction's root, as far as the next estimate departs from it.

    Under one model an update moves the mean no further than its NIS says, and never widens the spread.
    When the learned noise changes it may do both, and a backward pass would magnify the difference.
    """
    n, gaussian, nis = spec.n, estimate_of(spec, later), as_entry(later).nis
    spoilt, L, white, move = zeros(n, 2 * n), zeros(n, n), zeros(n, n + 1), zeros(1, n)
    copy(block(wide, 0, 0, n, 2 * n), spoilt)
    compress(spoilt, 0, L)
    copy(root_of(gaussian, n), white)
    frames.difference(spec, mean_of(gaussian, n), predicted, white, move)
    distance = widest = 0.0
    for i in range(n):
        white[i, n], line = move[i], row(white, i)
        for k in range(i):
            add(-L[i, k], row(white, k), line)
        for j in range(n + 1):
            line[j] = line[j] / L[i, i] if L[i, i] != 0.0 else 0.0
        distance, widest = distance + line[n] ** 2, max(widest, dot(part(line, 0, n), part(line, 0, n)))
    # The margins leave the small shifts among a bank's weights alone.
    excess = max(distance - (0.0 if math.isnan(nis) else nis) - 0.5, 0.0) + max(widest - 1.5, 0.0)
    if gaussian[0] == 0:
        add(math.sqrt(min(excess, 1e100)), L, block(wide, 0, 2 * n, n, n))


@kernel
def make_link(spec: Spec, earlier: Matrix, later: Matrix, at: float, link: Matrix) -> None:
    """Link the state at time `at` to the later entry's. It is the earlier one's time, or noise is held."""
    n, gaussian, u, t = spec.n, estimate_of(spec, earlier), input_of(spec, earlier), as_entry(earlier).t
    until, learns = as_entry(later).t, spec.method.bank_count > 0 and gaussian[0] == 0
    joint, F, pivots, root = zeros(2 * n, (2 + learns) * n), zeros(n, n), zeros(1, n), root_of(gaussian, n)
    fill(0.0, link)
    rest = part(link, n + n * n, spec.gaussian_size)
    spec.transition(
        spec, gaussian, u, t / 1e6, (until - t) / 1e6, part(link, 0, n), F, block(joint, 0, n, n, n)
    )
    multiply(F, root, block(joint, 0, 0, n, n))
    if learns:
        allow_for_learning(spec, later, part(link, 0, n), block(joint, 0, 0, n, 3 * n))
    if at == t:
        copy(mean_of(gaussian, n), mean_of(rest, n))
        copy(root, block(joint, n, 0, n, n))
    else:
        spec.transition(
            spec, gaussian, u, t / 1e6, (at - t) / 1e6, mean_of(rest, n), F, block(joint, n, n, n, n)
        )
        multiply(F, root, block(joint, n, 0, n, n))
    tolerances(block(joint, 0, n, n, n), pivots)
    rest[0] = regress(joint, int(gaussian[0]), pivots, view(link, n, n, n), root_of(rest, n))


@kernel
def follow_link(spec: Spec, link: Matrix, gaussian: Matrix) -> None:
    """Turn the smoothed Gaussian at the later end of a link into that at its earlier end."""
    n, mean, root = spec.n, mean_of(gaussian, spec.n), root_of(gaussian, spec.n)
    G, rest = view(link, n, n, n), part(link, n + n * n, spec.gaussian_size)
    surprise, change, wide = zeros(1, n), zeros(1, n), zeros(n, 2 * n)
    frames.difference(spec, mean, part(link, 0, n), root, surprise)
    transform(G, surprise, change)
    own, diffuse = int(rest[0]), int(rest[0] + gaussian[0])
    copy(block(root_of(rest, n), 0, 0, n, own), wide)
    multiply(G, root, block(wide, 0, own, n, n))
    copy(block(root_of(rest, n), 0, own, n, n - own), block(wide, 0, own + n, n, n - own))
    for j in range(own, diffuse):
        # Rounding in the gain must not make a known state look undetermined.
        largest = 0.0
        for i in range(n):
            largest = max(largest, abs(wide[i, j]))
        for i in range(n):
            wide[i, j] = wide[i, j] if abs(wide[i, j]) > ROUNDING * largest else 0.0
    gaussian[0] = compress(wide, diffuse, root)
    copy(mean_of(rest, n), mean)
    frames.shift(spec, mean, change, root)


@kernel
def retreat(spec: Spec, earlier: Matrix, later: Matrix, hindsight: Matrix, link: Matrix, known: bool) -> None:
    if hindsight[0] == NOTHING:
        copy(part(estimate_of(spec, later), 0, hindsight.cols), hindsight)
    t, until = as_entry(earlier).t, as_entry(later).t
    if until == t:
        return
    source = zeros(1, earlier.cols if estimate_of(spec, earlier)[0] > 0 else 0)
    if source.cols > 0 and spec.geographic:
        # A state that has no place yet is put near the next, where local axes hold.
        copy(earlier, source)
        for i in range(2):
            if unplaced(estimate_of(spec, source), spec.n, i):
                estimate_of(spec, source)[1 + i] = hindsight[1 + i]
        earlier, known = source, False
    if not known:
        make_link(spec, earlier, later, t, link)
    follow_link(spec, link, hindsight)
    if not bounded(hindsight):
        hindsight[0] = NOTHING


PLANAR_RETREAT = Sized(retreat, (("n", 4), ("gaussian_size", 21)))
"""A full Result spends most of its arithmetic here, and most tracks have four states."""


@kernel
def conclude(spec: Spec, entry: Matrix, hindsight: Matrix, out: Matrix) -> None:
    copy(part(estimate_of(spec, entry), 0, hindsight.cols) if hindsight[0] < 0 else hindsight, out)


@kernel
def step_back(
    spec: Spec, earlier: Matrix, later: Matrix, hindsight: Matrix, link: Matrix, known: bool
) -> bool:
    """Carry hindsight back by one entry. Returns whether the link was used, and so is now known."""
    if as_entry(later).status == RESTARTED:
        hindsight[0] = SEVERED
    crossing = as_entry(later).t > as_entry(earlier).t
    if hindsight[0] == SEVERED:
        hindsight[0] = NOTHING if crossing else SEVERED
        return False
    spec.retreat(spec, earlier, later, hindsight, link, known)
    return crossing


@kernel
def fixed_lag(track: Track, out: Matrix) -> float:
    """The smoothed Gaussian `lag` steps back. Returns its time, or NaN if there is no such step."""
    spec, entries, step = track.spec, track.entries, as_state(track.state).steps
    target, i, hindsight = step - spec.lag, track.count - 1, zeros(1, spec.gaussian_size)
    if target < 1:
        return math.nan
    hindsight[0] = NOTHING
    while step > target:
        i -= 1
        step -= entries[i, 0] < entries[i + 1, 0]
        slot = row(track.links, step % spec.lag)
        link = part(slot, 1, slot.cols - 1)
        if step_back(spec, row(entries, i), row(entries, i + 1), hindsight, link, slot[0] == step):
            slot[0] = step
    spec.conclude(spec, row(entries, i), hindsight, out)
    return entries[i, 0]


@kernel
def probe_at(spec: Spec, earlier: Matrix, t: float, probe: Matrix) -> bool:
    """Make the entry that a step without a reading would have had at time t. False if that fails."""
    copy(earlier, probe)
    head, start = as_entry(probe), as_entry(earlier).t
    fill(math.nan, z_of(spec, probe))
    head.t, head.status = t, ACCEPTED
    gaussian, u = estimate_of(spec, probe), input_of(spec, probe)
    return t == start or not spec.advance(spec, gaussian, u, start / 1e6, (t - start) / 1e6)


@kernel
def link_between(spec: Spec, earlier: Matrix, later: Matrix, t: float, probe: Matrix, link: Matrix) -> bool:
    """Link a time between two entries to the later one. False if that fails."""
    sound = probe_at(spec, earlier, t, probe)
    # Held noise cannot be split in two: the one draw acts on both sides of t.
    make_link(spec, earlier if spec.model.held else probe, later, t, link)
    return sound


@kernel
def between(spec: Spec, earlier: Matrix, later: Matrix, t: float, hindsight: Matrix, out: Matrix) -> bool:
    """The smoothed Gaussian at a time between two entries, given hindsight at the later one."""
    probe, link = zeros(1, earlier.cols), zeros(1, link_size(spec))
    sound = link_between(spec, earlier, later, t, probe, link)
    step_back(spec, probe, later, hindsight, link, True)
    spec.conclude(spec, probe, hindsight, out)
    return sound
