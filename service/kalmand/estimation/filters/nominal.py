"""The Kalman filter linearised about the trajectory that the initial mean follows without readings.

The belief's figures hold that nominal state.
"""

from kalmand.estimation.algebra import add, copy, transform
from kalmand.estimation.filters import kalman
from kalmand.estimation.layout import Spec, figures_of, mean_of
from kalmand.estimation.native import Matrix, kernel, zeros


@kernel
def transition(
    spec: Spec, gaussian: Matrix, u: Matrix, t: float, dt: float, mean: Matrix, F: Matrix, N: Matrix
) -> int:
    nominal, departure = figures_of(spec, gaussian), zeros(1, spec.n)
    fault = spec.model.linearise(spec.model, nominal, u, t, dt, mean, F, N)
    copy(mean_of(gaussian, spec.n), departure)
    add(-1.0, nominal, departure)
    transform(F, departure, mean)
    return fault


@kernel
def advance(spec: Spec, gaussian: Matrix, u: Matrix, t: float, dt: float) -> int:
    n, nominal = spec.n, figures_of(spec, gaussian)
    fault, moved = kalman.advance(spec, gaussian, u, t, dt), zeros(1, n)
    if not fault:
        spec.model.linearise(spec.model, nominal, u, t, dt, moved, zeros(n, n), zeros(n, n))
        copy(moved, nominal)
    return fault
