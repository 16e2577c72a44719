"""What a reading says about a state. Missing components are left out throughout."""

import math

from kalmand.estimation import frames
from kalmand.estimation.algebra import copy, dot
from kalmand.estimation.layout import OWN_H, OWN_R, Sensor, Spec, as_entry, noise_of, z_of
from kalmand.estimation.native import Matrix, element, kernel, row, view, zeros
from kalmand.estimation.roots import factor


@kernel
def sensor_of(spec: Spec, entry: Matrix) -> Sensor:
    return element(spec.sensors, as_entry(entry).sensor)


@kernel
def present(spec: Spec, entry: Matrix) -> int:
    """How many components the reading has."""
    z, count = z_of(spec, entry), 0
    for i in range(z.cols):
        count += not math.isnan(z[i])
    return count


@kernel
def locates(spec: Spec, entry: Matrix) -> bool:
    return sensor_of(spec, entry).locates and not as_entry(entry).flags & OWN_H


@kernel
def noise_root(spec: Spec, entry: Matrix, N: Matrix) -> None:
    sensor, z = sensor_of(spec, entry), z_of(spec, entry)
    own = as_entry(entry).flags & OWN_R
    if N.rows == sensor.size and not own:
        copy(sensor.root, N)
        return
    R, kept = noise_of(spec, entry, sensor.size) if own else sensor.R, zeros(N.rows, N.rows)
    flat, k = view(kept, 0, 1, N.rows * N.rows), 0
    for i in range(sensor.size):
        for j in range(sensor.size):
            if not (math.isnan(z[i]) or math.isnan(z[j])):
                flat[k] = R[i, j]
                k += 1
    factor(kept, N)


@kernel
def linearise(spec: Spec, entry: Matrix, x: Matrix, residual: Matrix, H: Matrix) -> None:
    """The reading less what x would give, and the Jacobian."""
    sensor, z = sensor_of(spec, entry), z_of(spec, entry)
    own = as_entry(entry).flags & OWN_H
    whole = view(entry, spec.entry_size, sensor.size, spec.n) if own else sensor.H
    miss = zeros(1, sensor.size)
    for i in range(sensor.size):
        miss[i] = z[i] - dot(row(whole, i), x)
    if spec.geographic and locates(spec, entry):
        frames.offset(spec, x, x[0] if math.isnan(z[0]) else z[0], x[1] if math.isnan(z[1]) else z[1], miss)
    k = 0
    for i in range(sensor.size):
        if not math.isnan(z[i]):
            residual[k] = miss[i]
            copy(row(whole, i), row(H, k))
            k += 1
