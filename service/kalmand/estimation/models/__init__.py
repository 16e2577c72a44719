"""How states move between steps."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy

from kalmand.estimation import Array
from kalmand.estimation.sections import Gaussian
from kalmand.estimation.spec import Model

if TYPE_CHECKING:
    from kalmand.estimation.plan import OwnFilter


class Bias(NamedTuple):
    sd: Array
    """For each of a sensor's components."""
    rate: float
    """At which it is forgotten, each second."""


@dataclass(frozen=True, eq=False)
class Motion:
    """A motion model, compiled."""

    type: str
    struct: Model
    states: list[str]
    u: Array = field(default_factory=lambda: np.zeros(0))
    partial_prior: Gaussian | None = None
    """For a model of which something is known before any reading."""
    names: dict[str, tuple[int, float]] | None = None
    """What an expression sensor may use, if that is more than the states and the time."""
    unbounded: bool = False
    """Whether the work grows with the gap."""
    value: Array | None = None
    """The H of a `value` sensor, if the model is a time series."""
    biases: dict[str, Bias] = field(default_factory=dict)
    """By sensor. They are the last states."""
    inner: "Motion | None" = None
    """The model without them."""
    own: "OwnFilter | None" = None

    @property
    def shown(self) -> "Motion":
        """The model that the config describes."""
        return self.inner or self

    def with_biases(self, gaussian: Gaussian) -> Gaussian:
        """A Gaussian of the shown states, and the biases as they start."""
        if not self.biases:
            return gaussian
        sd = np.concatenate([it.sd for it in self.biases.values()])
        return Gaussian(
            np.append(gaussian.mean, 0 * sd),
            scipy.linalg.block_diag(gaussian.root, np.diag(sd)),
            gaussian.diffuse,
        )

    @property
    def default_prior(self) -> Gaussian:
        """That of a track without `initial`."""
        return self.partial_prior or Gaussian.unknown(len(self.states))
