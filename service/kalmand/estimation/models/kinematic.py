"""Random walk, constant velocity and constant acceleration, in closed form."""

import math

from kalmand.estimation.native import Matrix, kernel
from kalmand.estimation.spec import Model
from kalmand.estimation.status import OK

# Cholesky factors of ∫ΓΓ' over one second, for orders 1 to 3; rows end in zeros.
_R3, _R5 = math.sqrt(3.0), math.sqrt(5.0)
_UNIT_ROOTS = (
    *(1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0),
    *(1 / _R3, 0.0, 0.0, _R3 / 2, 0.5, 0.0, 0.0, 0.0, 0.0),
    *(_R5 / 10, 0.0, 0.0, _R5 / 4, _R3 / 12, 0.0, _R5 / 3, _R3 / 3, 1 / 3),
)


@kernel
def linearise(
    model: Model, x: Matrix, u: Matrix, t: float, dt: float, mean: Matrix, F: Matrix, N: Matrix
) -> int:
    dims, order = model.dims, model.order
    taylor, powers = (1.0, dt, dt * dt / 2), (1.0, dt, dt * dt)
    for i in range(order):
        for j in range(i, order):
            for axis in range(dims):
                F[i * dims + axis, j * dims + axis] = taylor[j - i]
                mean[i * dims + axis] += taylor[j - i] * x[j * dims + axis]
        for j in range(i + 1):
            if not model.discrete_noise:
                value = (
                    math.sqrt(model.q * abs(dt))
                    * powers[order - 1 - i]
                    * _UNIT_ROOTS[9 * order - 9 + 3 * i + j]
                )
            elif j == 0 and dt < 0.0 and order == 3:
                # Run backward, the noise is F⁻¹Γ. For the other kinds the formulas give that as they stand.
                value = math.sqrt(model.q) * (i == 2)
            elif j == 0 and dt != 0.0:
                value = math.sqrt(model.q) * (taylor[2 - i] if order > 1 else 1.0)
            else:
                value = 0.0
            for axis in range(dims):
                N[i * dims + axis, j * dims + axis] = value
    return OK
