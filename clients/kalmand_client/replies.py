"""Typed views of the service's replies.

A view converts a field only when it is read, so replies that are counted or passed on as `raw` cost
no arrays.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
T = TypeVar("T")


@dataclass(repr=False)
class View:
    """`raw` is the reply as a plain dict, with any fields that this client does not know."""

    raw: dict[str, Any]

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self.raw.items())
        return f"{type(self).__name__}({fields})"


class _Field(Generic[T]):
    """A field of `raw`, converted on first use; None where the reply has none."""

    def __init__(self, convert: Callable[[Any], T] = lambda value: value) -> None:
        self._convert = convert

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, view: View | None, owner: type) -> T:
        value: Any = self
        if view is not None:
            value = view.raw.get(self._name)
            value = view.__dict__[self._name] = None if value is None else self._convert(value)
        converted: T = value
        return converted


def _array(values: Any) -> Array:
    return np.array(values, dtype=np.float64)


class Gaussian(View):
    """An estimate of the state at time `t`."""

    t = _Field[float](float)
    mean = _Field[Array](_array)
    cov = _Field[Array](_array)

    @property
    def sd(self) -> Array:
        """The standard deviation of each state."""
        return np.sqrt(np.diagonal(self.cov))


class Innovation(View):
    """How a reading differed from its prediction, over the components that were present."""

    residual = _Field[Array](_array)
    cov = _Field[Array](_array)
    nis = _Field[float](float)
    log_likelihood = _Field[float](float)


class Reason(View):
    """Why a measurement was rejected."""

    code = _Field[str]()
    message = _Field[str]()


class _Estimates(View):
    status = _Field[str]()
    filtered = _Field[Gaussian | None](Gaussian)
    predicted = _Field[Gaussian | None](Gaussian)
    smoothed = _Field[Gaussian | None](Gaussian)


class _Reported(_Estimates):
    #: The effective sample size, from a particle filter.
    ess = _Field[float | None](float)
    #: From an IMM: that of `model`, then those of `filter.models`.
    mode_probabilities = _Field[Array | None](_array)


class Result(_Reported):
    """What became of one measurement, and the track's estimates just after it."""

    track = _Field[str | None]()
    t = _Field[float | None](float)
    innovation = _Field[Innovation | None](Innovation)
    reason = _Field[Reason | None](Reason)


class Track(_Reported):
    """A track as it is now."""

    id = _Field[str]()
    config = _Field[dict[str, Any]]()
    states = _Field[list[str]]()
    counts = _Field[dict[str, int]]()
    log_likelihood = _Field[float | None](float)


class Event(_Estimates):
    """News of a track: `event` is "estimate", "status" or "deleted"."""

    event = _Field[str]()
    track = _Field[str]()


def _by_level(quantiles: dict[str, list[float]]) -> dict[float, Array]:
    return {float(level): _array(values) for level, values in quantiles.items()}


class Cloud(View):
    """A particle filter's k particles at time `t`: `particles` is (k, n) and `weights` (k,)."""

    t = _Field[float](float)
    states = _Field[list[str]]()
    ess = _Field[float](float)
    particles = _Field[Array](_array)
    weights = _Field[Array](_array)
    #: For each level, such as 0.5, that quantile of each state over the whole cloud.
    quantiles = _Field[dict[float, Array]](_by_level)


@dataclass(frozen=True, eq=False)
class History:
    """The estimates at k steps, oldest first: `t` is (k,), `mean` (k, n) and `cov` (k, n, n)."""

    t: Array
    mean: Array
    cov: Array

    @property
    def sd(self) -> Array:
        """The standard deviation of each state at each step, (k, n)."""
        return np.sqrt(np.diagonal(self.cov, axis1=1, axis2=2))

    def __len__(self) -> int:
        return len(self.t)

    def __iter__(self) -> Iterator[Gaussian]:
        for t, mean, cov in zip(self.t.tolist(), self.mean.tolist(), self.cov.tolist(), strict=True):
            yield Gaussian({"t": t, "mean": mean, "cov": cov})
