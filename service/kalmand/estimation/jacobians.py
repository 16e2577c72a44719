"""A config's model and sensors as matrices, from the kernels that its tracks run on."""

import numpy as np

from kalmand.estimation import Array, sensors
from kalmand.estimation.estimator import Estimator
from kalmand.estimation.native import entry_point, matrix_of, zeros
from kalmand.estimation.native.compiler import Table
from kalmand.estimation.spec import spec_at


@entry_point
def _motion(address: float, x: Array, u: Array, t: float, dt: float, mean: Array, F: Table, N: Table) -> int:
    model = spec_at(address).model
    return model.linearise(
        model, matrix_of(x), matrix_of(u), t, dt, matrix_of(mean), matrix_of(F), matrix_of(N)
    )


@entry_point
def _reading(address: float, entry: Array, x: Array, H: Table) -> None:
    sensors.linearise(spec_at(address), matrix_of(entry), matrix_of(x), zeros(1, len(H)), matrix_of(H))


def of_model(
    estimator: Estimator, x: Array, u: Array, t: float, dt: float
) -> tuple[Array, Array, Array] | None:
    """Where x goes in dt, the Jacobian F, and a root of the noise. None if the model fails."""
    n = estimator.n
    mean, F, N = np.zeros(n), np.zeros((n, n)), np.zeros((n, n))
    return None if _motion(estimator.spec.address, x, u, t, dt, mean, F, N) else (mean, F, N)


def of_sensor(estimator: Estimator, index: int, x: Array, t: float) -> Array:
    layout = estimator.layout
    entry = layout.entry.row({"t": t * 1e6, "sensor": index, "u": estimator.setup.motion.u})
    H = np.zeros((layout.sensors[index], estimator.n))
    _reading(estimator.spec.address, entry, x, H)
    return H
