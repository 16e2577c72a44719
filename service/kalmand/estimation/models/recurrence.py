"""Discrete models written as expressions: x ← f(x, u, t) + noise, once each step."""

from kalmand.estimation.algebra import bounded, copy, identity
from kalmand.estimation.models.linear import compose
from kalmand.estimation.native import Matrix, kernel, part, view, zeros
from kalmand.estimation.spec import Model
from kalmand.estimation.status import EXHAUSTED, NUMERICAL, OK


@kernel
def evaluate(model: Model, points: Matrix, u: Matrix, t: float, out: Matrix, jacobian: Matrix) -> None:
    """The model's expressions at each column of points. `out` may be the points."""
    given = zeros(1, 1 + u.cols)
    given[0] = t
    copy(u, part(given, 1, u.cols))
    model.program.run(model.program, zeros(1, points.rows), points, given, out, jacobian)


@kernel
def propagate(model: Model, points: Matrix, u: Matrix, t: float, dt: float, tolerance: float) -> int:
    evaluate(model, points, u, t, points, zeros(0, 0))
    return OK


@kernel
def linearise(
    model: Model, x: Matrix, u: Matrix, t: float, dt: float, mean: Matrix, F: Matrix, N: Matrix
) -> int:
    steps, point, jacobian = int(dt / model.step + 0.5), view(mean, 0, x.cols, 1), zeros(x.cols, x.cols)
    if steps > model.budget:
        return EXHAUSTED
    copy(x, mean)
    identity(F)
    for k in range(steps):
        evaluate(model, point, u, t + k * model.step, point, jacobian)
        if not bounded(mean):
            return NUMERICAL
        compose(jacobian, model.noise, F, N)
    return OK
