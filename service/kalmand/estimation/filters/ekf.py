"""The extended Kalman filter: the Kalman filter on the Jacobians of a model f and a sensor h at a point p.

    predict   x ← f(p) + F·(x - p),  P ← F·P·F' + Q
    update    S = H·P·H' + R,  K = P·H'·S⁻¹,  x ← x + K·(z - h(p) - H·(x - p)),  P ← P - K·S·K'

Plainly, p is the mean. Iterated, each update's result is the next p, which is Gauss-Newton on the posterior.
Linearised about the nominal trajectory, p ← f(p) follows the initial mean and ignores the readings. All three
are in Jazwinski, Stochastic Processes and Filtering Theory (1970), chapter 8.
"""

from dataclasses import dataclass
from typing import Literal

from kalmand.estimation.algebra import add, copy, transform
from kalmand.estimation.gaussian import gaussian_predict
from kalmand.estimation.layout import mean_of
from kalmand.estimation.native import Matrix, Struct, downcast, kernel, part, zeros
from kalmand.estimation.plan import Ability, Filter, Kernel, Kernels, Plan, Setup, setting
from kalmand.estimation.sections import NOMINAL, Belief, Section
from kalmand.estimation.spec import Spec
from kalmand.problems import Problem


@dataclass(frozen=True, kw_only=True)
class ExtendedFilter(Filter):
    type: Literal["ekf"]
    iterations: int = setting(1, ge=1, le=100)
    linearize: Literal["estimate", "nominal"] = "estimate"

    @staticmethod
    def kernels() -> tuple[Kernel, ...]:
        return iterated_update, nominal_transition, nominal_predict, nominal_update

    @property
    def abilities(self) -> frozenset[Ability]:
        return super().abilities - ({Ability.LEARNED_NOISE} if self.linearize == "nominal" else set())

    def plan(self, setup: Setup) -> Plan:
        if self.linearize == "estimate":
            settings = Iterations(count=self.iterations)
            return Plan(Belief(setup.n), Kernels(gaussian_update=iterated_update), gaussian_settings=settings)
        if setup.initial is None:
            raise Problem("initial: the nominal trajectory starts from initial.mean; add it")
        cure = "linearize about the estimate"
        if self.iterations > 1:
            raise Problem(f"filter.iterations: iterating leaves the nominal trajectory; {cure}")
        if setup.geographic:
            raise Problem(f"filter.linearize: the axes of wgs84 follow the estimate; {cure}")
        return Plan(
            Belief(setup.n, aux=[Section(NOMINAL, (setup.n,), setup.initial.mean)]),
            Kernels(nominal_transition, nominal_predict, nominal_update),
        )


class Iterations(Struct):
    count: int


as_iterations = downcast(Iterations)


@kernel
def iterated_update(
    spec: Spec, gaussian: Matrix, entry: Matrix, innovation: Matrix, gate_scale: float
) -> int:
    count = as_iterations(spec.gaussian_settings).count
    return spec.ekf_update(spec, gaussian, entry, innovation, gate_scale, mean_of(gaussian, spec.n), count)


@kernel
def nominal_of(spec: Spec, estimate: Matrix) -> Matrix:
    return part(estimate, spec.at.nominal, spec.n)


@kernel
def nominal_transition(
    spec: Spec, estimate: Matrix, u: Matrix, t: float, dt: float, mean: Matrix, F: Matrix, N: Matrix
) -> int:
    nominal, departure = nominal_of(spec, estimate), zeros(1, spec.n)
    fault = spec.model.linearise(spec.model, nominal, u, t, dt, mean, F, N)
    copy(mean_of(estimate, spec.n), departure)
    add(-1.0, nominal, departure)
    transform(F, departure, mean)
    return fault


@kernel
def nominal_predict(spec: Spec, estimate: Matrix, u: Matrix, t: float, dt: float) -> int:
    n, nominal = spec.n, nominal_of(spec, estimate)
    fault, moved = gaussian_predict(spec, estimate, u, t, dt), zeros(1, n)
    if not fault:
        spec.model.linearise(spec.model, nominal, u, t, dt, moved, zeros(n, n), zeros(n, n))
        copy(moved, nominal)
    return fault


@kernel
def nominal_update(spec: Spec, estimate: Matrix, entry: Matrix, innovation: Matrix, gate_scale: float) -> int:
    return spec.ekf_update(spec, estimate, entry, innovation, gate_scale, nominal_of(spec, estimate), 1)
