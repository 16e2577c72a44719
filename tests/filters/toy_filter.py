"""A whole filter in one file: the Kalman filter with underweighting, which takes each R as `factor`·R."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from kalmand.estimation import gaussian, sensors
from kalmand.estimation.algebra import add, copy
from kalmand.estimation.filters import FILTERS
from kalmand.estimation.layout import as_entry, as_innovation, noise_of, width_for, z_of
from kalmand.estimation.native import Matrix, Struct, downcast, kernel, zeros
from kalmand.estimation.plan import Ability, Filter, Kernels, Plan, setting
from kalmand.estimation.sections import Belief, Place, Section, section
from kalmand.estimation.spec import Spec
from kalmand.estimation.status import ACCEPTED, OWN_R


@dataclass(frozen=True, kw_only=True)
class ToyFilter(Filter):
    """Trusts readings a little less than their R says."""

    type: Literal["toy"]
    factor: float = setting(1.1, ge=1, description="What R is multiplied by.")
    fails_at: float | None = setting(None, description="A reading that makes the kernel raise an exception.")

    figures: ClassVar = {"mean_nis": (float, "Over all readings that were used.")}

    @property
    def abilities(self):
        return frozenset({Ability.PINS, Ability.EXACT_READINGS})

    def plan(self, setup):
        belief = Belief(setup.n, [Section("mean_nis", reported=("mean_nis",))], [Section("used")])
        fails_at = float("nan") if self.fails_at is None else self.fails_at
        return Plan(
            belief, Kernels(update=update), Toy(factor=self.factor, fails_at=fails_at, **belief.places())
        )


class Toy(Struct):
    factor: float
    fails_at: float
    mean_nis: Place
    used: Place


as_toy = downcast(Toy)


@kernel
def update(spec: Spec, belief: Matrix, entry: Matrix, innovation: Matrix, gate_scale: float) -> int:
    toy, sensor = as_toy(spec.settings), sensors.sensor_of(spec, entry)
    amended, m = zeros(1, max(entry.cols, width_for(spec, OWN_R))), sensor.size
    copy(entry, amended)
    if belief[0] == 0 and not as_entry(entry).flags & OWN_R:
        as_entry(amended).flags |= OWN_R
        add(toy.factor, sensor.R, noise_of(spec, amended, m))
    status = gaussian.gaussian_update(spec, belief, amended, innovation, gate_scale)
    if z_of(spec, entry)[0] == toy.fails_at:
        raise ArithmeticError("the toy filter was told to fail")
    if status == ACCEPTED:
        mean, used = section(belief, toy.mean_nis), section(belief, toy.used)
        used[0] += 1
        mean[0] += (as_innovation(innovation).nis - mean[0]) / used[0]
    return status


FILTERS.append(ToyFilter)
