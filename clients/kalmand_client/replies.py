"""Typed views of the service's replies.

A view converts a field only when it is read, so replies that are counted or passed on as `raw` cost
no arrays.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
T = TypeVar("T")


@dataclass(repr=False, eq=False)
class View:
    """`raw` is the reply as a dict, with any fields that this client does not know.

    `view["name"]` is a field of `raw`. Arrays may stand there in place of lists.
    """

    raw: dict[str, Any]

    # Otherwise Python would iterate by asking for the fields 0, 1, 2, …
    __iter__ = None

    def __getitem__(self, name: str) -> Any:
        return self.raw[name]

    def __contains__(self, name: object) -> bool:
        return name in self.raw

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, View) or type(other) is not type(self):
            return NotImplemented
        return _same(self.raw, other.raw)

    __hash__ = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self.raw.items())
        return f"{type(self).__name__}({fields})"


def _same(a: Any, b: Any) -> bool:
    """Equality that looks inside arrays, where NaN stands for a list's None."""
    a, b = (value.tolist() if isinstance(value, np.ndarray) else value for value in (a, b))
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[name], b[name]) for name in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    return bool(a == b) or all(value is None or value != value for value in (a, b))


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
    #: Of a finite model's states, and the index of the one that its likeliest path has then.
    probabilities = _Field[Array | None](_array)
    likeliest = _Field[int | None](int)

    @property
    def sd(self) -> Array:
        """The standard deviation of each state."""
        return np.sqrt(np.diagonal(self.cov))


class Information(View):
    """An estimate as its inverse covariance, and that times its mean. Independent ones add."""

    t = _Field[float](float)
    information = _Field[Array](_array)
    information_mean = _Field[Array](_array)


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


class Reading(View):
    """A reading that a track took in. NaN in an array marks a missing component."""

    t = _Field[float](float)
    sensor = _Field[str]()
    z = _Field[Array | None](_array)
    status = _Field[str]()
    nis = _Field[float | None](float)
    #: Where the reading puts the object, if one reading of its sensor says so.
    position = _Field[Array | None](_array)


class Forecast(Gaussian):
    """What a sensor would read at time `t`, with its noise."""

    sensor = _Field[str]()


def _arrays(values: dict[str, Any]) -> dict[str, Array]:
    return {name: _array(value) for name, value in values.items()}


class Learned(View):
    """The noise that a track has learned so far."""

    #: For each axis.
    q = _Field[Array | None](_array)
    #: The rate, each second, at which the velocity is expected to die away.
    fading = _Field[float | None](float)
    #: For each sensor, the variance of each component.
    R = _Field[dict[str, Array] | None](_arrays)


class Fit(View):
    """Fitted parameters. `values` and `standard_errors` are by name, and `config` holds the values."""

    config = _Field[dict[str, Any]]()
    method = _Field[str]()
    log_likelihood = _Field[float](float)
    values = _Field[dict[str, Any]]()
    standard_errors = _Field[dict[str, Any]]()
    #: From mcmc, by name: `mean`, `sd`, `quantiles`, `ess` and `r_hat`.
    posterior = _Field[dict[str, Any] | None]()
    converged = _Field[bool]()
    applied = _Field[bool]()
    readings = _Field[int]()
    outliers = _Field[int]()
    evaluations = _Field[int]()
    warnings = _Field[list[str]]()


class _Estimates(View):
    status = _Field[str]()
    filtered = _Field[Gaussian | None](Gaussian)
    predicted = _Field[Gaussian | None](Gaussian)
    smoothed = _Field[Gaussian | None](Gaussian)
    #: The effective sample size, from a particle filter.
    ess = _Field[float | None](float)
    #: From an IMM: that of `model`, then those of `filter.models`.
    mode_probabilities = _Field[Array | None](_array)
    #: From a finite model, as in a `Gaussian`.
    probabilities = _Field[Array | None](_array)
    likeliest = _Field[int | None](int)
    #: From a grid: the probability in its outermost cells.
    edge = _Field[float | None](float)
    #: From an autoregression.
    coefficients = _Field[Array | None](_array)
    reflection = _Field[Array | None](_array)
    variance = _Field[float | None](float)
    learned = _Field[Learned | None](Learned)
    #: For each sensor that has one, the bias of each component.
    bias = _Field[dict[str, Array] | None](_arrays)
    #: A Gaussian for each pin, in time order.
    pinned = _Field[list[Gaussian] | None](lambda pins: list(map(Gaussian, pins)))


class Result(_Estimates):
    """What became of one measurement, and the track's estimates just after it."""

    track = _Field[str | None]()
    t = _Field[float | None](float)
    innovation = _Field[Innovation | None](Innovation)
    reason = _Field[Reason | None](Reason)
    warnings = _Field[list[str] | None]()


class _Described(_Estimates):
    filter = _Field[str]()
    frame = _Field[str]()
    states = _Field[list[str]]()
    #: How many leading states are positions.
    dims = _Field[int]()
    counts = _Field[dict[str, int]]()
    log_likelihood = _Field[float | None](float)
    #: The Unix time at which the service last heard of the track.
    heard = _Field[float](float)
    reading = _Field[Reading | None](Reading)
    #: The seconds that are added to the times of each sensor whose clock was repaired.
    clock = _Field[dict[str, float] | None]()


class Track(_Described):
    """A track as it is now."""

    id = _Field[str]()
    config = _Field[dict[str, Any]]()
    #: What its filter can do, such as "pins".
    abilities = _Field[list[str]]()


class Event(_Described):
    """News of a track: `event` is "estimate", "status" or "deleted"."""

    event = _Field[str]()
    track = _Field[str]()


class Status(View):
    """The service as a whole. `measurements` counts them by status since it started."""

    version = _Field[str]()
    time = _Field[float](float)
    uptime = _Field[float](float)
    tracks = _Field[int]()
    subscribers = _Field[int]()
    measurements = _Field[dict[str, int]]()
    map = _Field[dict[str, str] | None]()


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


def unnamed_states(size: int) -> list[str]:
    """Names for states whose own the service could not give."""
    return [f"x{index}" for index in range(size)]


_ARRAYS = ("t", "mean", "cov", "ess", "mode_probabilities", "probabilities", "likeliest")


@dataclass(frozen=True, eq=False)
class History:
    """The estimates at k steps, oldest first: `t` is (k,), `mean` (k, n) and `cov` (k, n, n).

    The other fields come with `readings=True`: each step's `readings` and `learned`, a particle filter's
    `ess` (k,) and an IMM's `mode_probabilities` (k, modes).
    `states` has the n names, unless the service could not give them.
    A finite model's steps always have `probabilities` (k, states), and `likeliest` (k,).
    """

    t: Array
    mean: Array
    cov: Array
    readings: list[list[Reading]] | None = None
    ess: Array | None = None
    mode_probabilities: Array | None = None
    states: list[str] | None = None
    probabilities: Array | None = None
    likeliest: NDArray[np.int64] | None = None
    learned: list[Learned] | None = None

    @classmethod
    def of(
        cls, steps: list[dict[str, Any]] | dict[str, Any], readings: bool, states: list[str] | None = None
    ) -> Self:
        """From the items of a page, or from its arrays."""
        if isinstance(steps, dict) and len(steps["t"]):
            own = states if states and len(states) == steps["mean"].shape[1] else None
            given: dict[str, Any] = {name: np.array(steps[name]) for name in _ARRAYS if name in steps}
            return cls(**given, states=own)
        if isinstance(steps, dict) or not steps:
            arrays = np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0))
            return cls(*arrays, [] if readings else None, states=states)
        return cls(
            **{
                name: np.array([step[name] for step in steps], int if name == "likeliest" else float)
                for name in _ARRAYS
                if name in steps[0]
            },
            readings=[list(map(Reading, step["readings"])) for step in steps] if readings else None,
            learned=[Learned(step["learned"]) for step in steps] if "learned" in steps[0] else None,
            # The track may have been replaced between the two requests.
            states=states if states and len(states) == len(steps[0]["mean"]) else None,
        )

    @classmethod
    def joined(cls, pages: list[Self]) -> Self:
        """From one or more pages, in order."""
        names = [name for name in _ARRAYS if getattr(pages[0], name) is not None]
        readings = [step for page in pages for step in page.readings or ()]
        return cls(
            **{name: np.concatenate([getattr(page, name) for page in pages]) for name in names},
            readings=None if pages[0].readings is None else readings,
            learned=[step for page in pages for step in page.learned or ()] or None,
            states=pages[0].states,
        )

    @property
    def sd(self) -> Array:
        """The standard deviation of each state at each step, (k, n)."""
        return np.sqrt(np.diagonal(self.cov, axis1=1, axis2=2))

    def to_frame(self, backend: str | None = None, *, datetimes: bool = False, zone: str = "UTC") -> Any:
        """A row for each step: `t`, each state and each `<state>_sd`.

        `backend` is "pandas" or "polars", and defaults to whichever is installed. `t` is in seconds, or with
        `datetimes` is read as Unix time and shown in `zone`.
        """
        # Here, so that the views alone do not load narwhals.
        from kalmand_client.frames import Form, frame_of

        states = self.states or unnamed_states(self.mean.shape[1])
        form = Form(dated=datetimes, zone=zone)
        return frame_of(form, np.rint(self.t * 1e6), states, self.mean, self.sd, backend=backend)

    def __len__(self) -> int:
        return len(self.t)

    def __iter__(self) -> Iterator[Gaussian]:
        for t, mean, cov in zip(self.t.tolist(), self.mean.tolist(), self.cov.tolist(), strict=True):
            yield Gaussian({"t": t, "mean": mean, "cov": cov})
