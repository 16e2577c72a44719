"""A particle filter's cloud: drawing it, resampling it, and taking its moments.

The figures are the effective sample size, and whether the cloud has been drawn. After them the belief
holds the count of random streams, the log weights, the weights, and the particles as columns. A
particle is held as its offset from the mean, which in a geographic frame is in metres.
"""

import math

from kalmand.estimation import chance, frames
from kalmand.estimation.algebra import add, copy, fill
from kalmand.estimation.layout import Spec, belief_of, figures_of, mean_of, root_of, track_at
from kalmand.estimation.native import Matrix, block, entry_point, kernel, matrix_of, part, row, view, zeros
from kalmand.estimation.native.compiler import Table
from kalmand.estimation.roots import factor

ESS, DRAWN = range(2)


def private_size(n: int, particles: int) -> int:
    return 1 + (2 + n) * particles


@kernel
def counter_of(spec: Spec, belief: Matrix) -> Matrix:
    return part(belief, spec.gaussian_size + spec.figures, 1)


@kernel
def table_of(spec: Spec, belief: Matrix) -> Matrix:
    return view(belief, spec.gaussian_size + spec.figures + 1, 2 + spec.n, spec.method.particles)


@kernel
def log_weights_of(spec: Spec, belief: Matrix) -> Matrix:
    return row(table_of(spec, belief), 0)


@kernel
def weights_of(spec: Spec, belief: Matrix) -> Matrix:
    return row(table_of(spec, belief), 1)


@kernel
def offsets_of(spec: Spec, belief: Matrix) -> Matrix:
    return block(table_of(spec, belief), 2, 0, spec.n, spec.method.particles)


@kernel
def level(spec: Spec, belief: Matrix) -> None:
    """Give every particle the same weight."""
    count = spec.method.particles
    fill(-math.log(count), log_weights_of(spec, belief))
    fill(1.0 / count, weights_of(spec, belief))
    figures_of(spec, belief)[ESS] = count


@kernel
def shake(spec: Spec, belief: Matrix, scale: float, root: Matrix, draws: Matrix, out: Matrix) -> None:
    """Add Gaussian noise to each column. `draws` is a row of working space."""
    for j in range(root.cols):
        drawn = False
        for i in range(root.rows):
            if scale * root[i, j] != 0.0:
                if not drawn:
                    chance.normals(spec.method.seed, counter_of(spec, belief), draws)
                    drawn = True
                add(scale * root[i, j], draws, row(out, i))


@kernel
def sample(spec: Spec, belief: Matrix, bandwidth: float, draws: Matrix, out: Matrix) -> None:
    """Resample systematically into `out`, and smooth by a kernel that keeps the mean and covariance.

    Each particle is drawn toward the mean by just what the kernel's noise gives back (Liu and West).
    """
    weights, offsets, count = weights_of(spec, belief), offsets_of(spec, belief), out.cols
    chance.uniforms(spec.method.seed, counter_of(spec, belief), part(draws, 0, 1))
    shift, total = draws[0], 0.0
    # Mark where each parent's children start, then carry the marks forward: no branch to mispredict.
    fill(0.0, draws)
    for parent in range(1, count):
        total += weights[parent - 1]
        first = int(total * count + shift - 1e-9)
        if first < count:
            draws[first] = parent
    shrink = math.sqrt(1.0 - bandwidth * bandwidth)
    for i in range(spec.n):
        parent = 0
        for p in range(count):
            parent = max(parent, int(draws[p]))
            out[i, p] = shrink * offsets[i, parent]
    # A sample's variance falls short by one part in its size. Left alone, that adds up over many steps.
    shortfall = 1.0 / figures_of(spec, belief)[ESS] + 1.0 / count if bandwidth > 0.0 else 0.0
    shake(spec, belief, math.sqrt(bandwidth * bandwidth + shortfall), root_of(belief, spec.n), draws, out)


@kernel
def resample(spec: Spec, belief: Matrix, bandwidth: float, work: Matrix) -> None:
    fresh = block(work, 1, 0, spec.n, work.cols)
    sample(spec, belief, bandwidth, row(work, 0), fresh)
    copy(fresh, offsets_of(spec, belief))
    level(spec, belief)


@kernel
def draw(spec: Spec, belief: Matrix, draws: Matrix) -> None:
    figures_of(spec, belief)[DRAWN] = 1.0
    fill(0.0, offsets_of(spec, belief))
    shake(spec, belief, 1.0, root_of(belief, spec.n), draws, offsets_of(spec, belief))
    level(spec, belief)


@kernel
def refresh(spec: Spec, belief: Matrix, work: Matrix) -> None:
    """Draw the cloud from the Gaussian if there is none, or resample it if half its size is lost."""
    figures = figures_of(spec, belief)
    if figures[DRAWN] == 0.0:
        draw(spec, belief, row(work, 0))
    elif figures[ESS] < spec.method.particles / 2:
        resample(spec, belief, spec.method.bandwidth, work)


@kernel
def moment(weights: Matrix, a: Matrix, a0: float, b: Matrix, b0: float, degree: int) -> float:
    """Σ w, Σ w·(a - a0) or Σ w·(a - a0)·(b - b0), by degree. Four sums side by side keep the adder busy."""

    def term(p: int) -> float:
        return weights[p] * (a[p] - a0 if degree > 0 else 1.0) * (b[p] - b0 if degree > 1 else 1.0)

    s0 = s1 = s2 = s3 = 0.0
    whole = a.cols - a.cols % 4
    for p in range(0, whole, 4):
        s0, s1, s2, s3 = s0 + term(p), s1 + term(p + 1), s2 + term(p + 2), s3 + term(p + 3)
    for p in range(whole, a.cols):
        s0 += term(p)
    return (s0 + s1) + (s2 + s3)


@kernel
def covariance(weights: Matrix, values: Matrix, centre: Matrix, out: Matrix) -> None:
    """The weighted mean and covariance of columns."""
    for i in range(values.rows):
        centre[i] = moment(weights, row(values, i), 0.0, weights, 0.0, 1)
        for j in range(i + 1):
            out[i, j] = out[j, i] = moment(weights, row(values, i), centre[i], row(values, j), centre[j], 2)


@kernel
def recentre(spec: Spec, belief: Matrix) -> None:
    """Make the belief's Gaussian the moments of the cloud."""
    n, offsets = spec.n, offsets_of(spec, belief)
    centre, P, scrap = zeros(1, n), zeros(n, n), zeros(1, n)
    covariance(weights_of(spec, belief), offsets, centre, P)
    factor(P, root_of(belief, n))
    for i in range(n):
        middle = centre[i]
        for p in range(offsets.cols):
            offsets[i, p] -= middle
    if spec.geographic:
        copy(mean_of(belief, n), scrap)
        frames.shift(spec, scrap, centre, offsets)
    frames.shift(spec, mean_of(belief, n), centre, root_of(belief, n))


@entry_point
def export(address: float, out: Table) -> None:
    """Write a row for each particle of a track: its weight, then its state."""
    track = track_at(address)
    spec, rows = track.spec, matrix_of(out)
    n, belief, offset = spec.n, track.spare, zeros(1, spec.n)
    copy(belief_of(spec, track.state), belief)
    if figures_of(spec, belief)[DRAWN] == 0.0:
        draw(spec, belief, view(rows, 0, 1, rows.rows))
    for p in range(rows.rows):
        rows[p, 0], state = weights_of(spec, belief)[p], part(row(rows, p), 1, n)
        copy(block(offsets_of(spec, belief), 0, p, n, 1), view(offset, 0, n, 1))
        copy(mean_of(belief, n), state)
        frames.shift(spec, state, offset, block(rows, 0, 0, n, 0))
