"""The schema of a config. Whether its parts fit together is for `design` to say."""

from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)
from pydantic_core import PydanticCustomError

from kalmand.tracks.problems import Problem, choices, quote


def _expecting(what: str) -> WrapValidator:
    """One error for a union, in place of one for each of its members."""

    def validate(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"expected {what}, with finite numbers only, but got {quote(value)}") from None

    return WrapValidator(validate)


T = TypeVar("T", bound=BaseModel)

# Without `fail_fast`, a long list of wrong values would make an error for each.
Numbers = Annotated[list[float], Field(fail_fast=True)]
Rows = Annotated[list[Numbers], Field(fail_fast=True)]
Covariance = Annotated[
    float | Numbers | Rows,
    _expecting("a variance, a list of variances or a covariance matrix"),
    Field(description="Variances: a number (times the identity), a list (the diagonal) or a full matrix."),
]
Vector = Annotated[float | Numbers, _expecting("a number or a list of numbers")]
Time = Annotated[float | str, _expecting("seconds or an RFC 3339 string")]
Density = Annotated[float, Field(ge=0, le=1e100)]
Step = Annotated[float, Field(ge=1e-6, lt=1e11, description="Seconds in one step of a discrete model.")]
Seconds = Annotated[float, Field(gt=0, lt=1e11)]


class Part(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_fields(cls, data: Any) -> Any:
        for name in data if isinstance(data, dict) else ():
            if name not in cls.model_fields:
                context = {"name": ascii(name)[1:-1][:60], "cure": choices(name, cls.model_fields)}
                raise PydanticCustomError("unknown_field", "unknown field; {cure}", context)
        return data


class KinematicModel(Part):
    """Positions, then velocities, then accelerations."""

    type: Literal["random_walk", "constant_velocity", "constant_acceleration"]
    dims: int | None = Field(
        None, ge=1, description="Left out of a profile, it is the length of the first z."
    )
    q: Annotated[Density | Literal["auto"], _expecting('a number from 0 to 1e100, or "auto"')] = Field(
        description="Spectral density of the highest derivative, or its variance if discrete."
    )
    noise: Literal["continuous", "discrete"] = "continuous"


class LinearModel(Part):
    """dx/dt = A·x + B·u + noise of density Qc; or, each `step`, x ← F·x + B·u + noise of covariance Q."""

    type: Literal["linear"]
    A: Rows | None = None
    Qc: Covariance | None = None
    F: Rows | None = None
    Q: Covariance | None = None
    step: Step | None = None
    B: Rows | None = None
    u: Vector | None = Field(None, description="The control input until a measurement gives another.")
    states: list[str] | None = None


class TurnModel(Part):
    """[x, y, vx, vy, turn_rate], with spectral densities of the noise on velocity and on turn rate."""

    type: Literal["coordinated_turn"]
    q: Density
    q_turn: Density


class ExpressionModel(Part):
    """`dxdt` with noise of density Qc; or, each `step`, x ← `f` with noise of covariance Q."""

    type: Literal["expression"]
    states: list[str] = Field(min_length=1)
    dxdt: list[str] | None = None
    Qc: Covariance | None = None
    f: list[str] | None = None
    Q: Covariance | None = None
    step: Step | None = None
    params: dict[str, float] | None = None
    work: int | None = Field(None, ge=10**5, description="Operations for one gap. The default is the limit.")
    inputs: list[str] | None = Field(None, description="Names for the components of `u`.")
    u: Vector | None = None


class Seasonal(Part):
    """A pattern that repeats, and sums to zero over its period."""

    period: float = Field(ge=2, le=1e9, description="In steps.")
    variance: Density = Field(0.0, description="Of the pattern's change in a step.")
    form: Literal["dummy", "harmonic"] | None = Field(
        None, description="The default is dummy, unless `harmonics` is given or the period is not whole."
    )
    harmonics: int | None = Field(None, ge=1, description="The default is all: half the period.")


class Arma(Part):
    """y[k] = ar[0]·y[k-1] + … + e[k] + ma[0]·e[k-1] + …, which must be stationary."""

    ar: list[float] = []
    ma: list[float] = []
    variance: Density = Field(description="Of e.")


_ONE, _SEVERAL = "one object", "a list of objects"
Seasonals = Annotated[
    Annotated[Seasonal, Tag(_ONE)] | Annotated[list[Seasonal], Tag(_SEVERAL)],
    Discriminator(lambda value: _SEVERAL if isinstance(value, list) else _ONE),
]


class StructuralModel(Part):
    """A series that is the sum of those components that are given."""

    type: Literal["structural"]
    step: Step
    level: Density | None = Field(None, description="The variance of the level's change in a step.")
    trend: Density | None = Field(None, description="The variance of the slope's change in a step.")
    seasonal: Seasonals | None = None
    arma: Arma | None = None


class RegressionModel(Part):
    """The states are the coefficients, after the intercept. Each reading brings its `regressors`."""

    type: Literal["regression"]
    regressors: list[str] = Field(min_length=1)
    intercept: bool = True
    drift: Covariance = Field(0.0, description="Of the coefficients' change in a `step`, or else a second.")
    step: Step | None = None


ModelConfig = Annotated[
    KinematicModel | TurnModel | LinearModel | ExpressionModel | StructuralModel | RegressionModel,
    Field(discriminator="type"),
]


class SensorPart(Part):
    R: Annotated[Covariance | Literal["auto"], _expecting('a variance, a list of them, a matrix or "auto"')]
    dof: float | None = Field(None, ge=0.1, le=1e6, description="Student-t noise, for the particle filter.")


class KinematicSensor(SensorPart):
    type: Literal["position", "velocity", "acceleration"]


class ValueSensor(SensorPart):
    """The value of a structural or regression model's series."""

    type: Literal["value"]


class LinearSensor(SensorPart):
    type: Literal["linear"]
    H: Rows


class RangeOrBearingSensor(SensorPart):
    type: Literal["range", "bearing"]
    origin: list[float] | None = None


class RadarSensor(SensorPart):
    """[range, bearing], or with `range_rate` [range, bearing, rate]."""

    type: Literal["range_bearing"]
    origin: list[float] | None = None
    range_rate: bool = False


class ExpressionSensor(SensorPart):
    type: Literal["expression"]
    h: list[str] = Field(min_length=1)
    angles: list[int] | None = Field(None, description="The indices of z that wrap at ±π.")
    params: dict[str, float] | None = None


class KalmanFilter(Part):
    type: Literal["kalman"]


class AlphaBetaFilter(Part):
    """Left out, the gains are the steady-state Kalman ones for each gap."""

    type: Literal["alpha_beta", "alpha_beta_gamma"]
    alpha: float | None = Field(None, gt=0, lt=2)
    beta: float | None = Field(None, ge=0, lt=4)
    gamma: float | None = Field(None, ge=0, lt=100)


class ExtendedFilter(Part):
    type: Literal["ekf"]
    iterations: int = Field(1, ge=1, le=100)
    linearize: Literal["estimate", "nominal"] = "estimate"


class SigmaPointFilter(Part):
    type: Literal["ukf"]
    points: Literal["unscented", "cubature", "gauss_hermite"] = "unscented"
    alpha: float = Field(1.0, ge=1e-4, le=10)
    beta: float = Field(2.0, ge=-100, le=100)
    kappa: float = Field(0.0, ge=-100, le=100)
    order: int = Field(3, ge=2, le=50, description="Gauss-Hermite points along each state.")


class ParticleFilter(Part):
    type: Literal["particle"]
    particles: int = Field(1000, ge=2)
    seed: int = Field(0, ge=0, lt=2**53)
    update: Literal["importance", "rejection"] = "importance"
    bandwidth: float | None = Field(None, ge=0, le=1, description="The kernel's share of the cloud's spread.")
    tries: int = Field(50, ge=1, le=1000, description="Proposals a particle, at most, in a rejection update.")


class MultipleModelFilter(Part):
    type: Literal["imm"]
    models: list[ModelConfig] = Field(min_length=1, max_length=7, description="Those mixed with `model`.")
    sojourn: Seconds = Field(20.0, description="Mean seconds in a mode.")


class Initial(Part):
    mean: Vector
    cov: Covariance
    t: Time | None = Field(None, description="Left out, this is the prior at the first step.")


SensorConfig = Annotated[
    KinematicSensor | ValueSensor | LinearSensor | RadarSensor | RangeOrBearingSensor | ExpressionSensor,
    Field(discriminator="type"),
]
FilterConfig = Annotated[
    KalmanFilter | AlphaBetaFilter | ExtendedFilter | SigmaPointFilter | ParticleFilter | MultipleModelFilter,
    Field(discriminator="type"),
]


class Config(Part):
    """How a track is filtered."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "model": {"type": "constant_velocity", "dims": 2, "q": 0.5},
                    "sensors": {"gps": {"type": "position", "R": 25}},
                    "gate": 0.9999,
                }
            ]
        }
    )

    model: ModelConfig
    sensors: dict[str, SensorConfig] = Field(min_length=1)
    filter: FilterConfig | None = Field(None, description="The default is kalman if all is linear, else ekf.")
    initial: Initial | None = Field(None, description="Left out, the start is diffuse.")
    frame: Literal["cartesian", "wgs84"] = "cartesian"
    lag: int = Field(10, ge=0, description="Steps between the newest and the smoothed estimate.")
    horizon: float = Field(1.0, ge=0, lt=1e11, description="Seconds from the newest step to the prediction.")
    window: int | None = Field(
        None, ge=0, description="Steps that a late reading may trail by: 32, or `lag`."
    )
    gate: float | None = Field(None, gt=0, lt=1, description="Probability mass of the chi-square gate.")
    timeout: Seconds = Field(60.0, description="Seconds of silence until the status is `lost`.")
    expire: Seconds | None = Field(None, description="Seconds of silence until the track is deleted.")
    retention: Seconds | None = Field(None, description="Seconds of history kept behind the newest step.")

    def text(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()

    def changed(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)


class Pin(Part):
    t: Time


def parse(schema: type[T], data: Any) -> T:
    try:
        return schema.model_validate(data)
    except ValidationError as failure:
        raise Problem(
            "; ".join(_explain(error, data) for error in failure.errors(include_url=False)[:5])
        ) from None


def _explain(error: Any, data: Any) -> str:
    path: list[str] = []
    for name in error["loc"]:
        if isinstance(data, dict) and name not in data and name == data.get("type"):
            continue  # Pydantic names the member of a tagged union as if it were a field.
        if name in (_ONE, _SEVERAL):
            continue
        path.append(str(name)[:60])
        data = data[name] if isinstance(data, list) else data.get(name) if isinstance(data, dict) else None
    context, message = error.get("ctx", {}), error["msg"].removeprefix("Value error, ")
    match error["type"]:
        case "unknown_field":
            path.append(context["name"])
        case "missing":
            message = "this field is required; add it"
        case "union_tag_not_found":
            path.append("type")
            message = "this field is required; add it"
        case "union_tag_invalid":
            path.append("type")
            known = context["expected_tags"].replace("'", "").split(", ")
            message = f"unknown type {quote(context['tag'])}; {choices(context['tag'], known)}"
        case "model_type" | "model_attributes_type" | "dict_type":
            message = f"expected a JSON object but got {quote(error['input'])}"
        case "value_error":
            pass
        case _:
            message = f"{message[0].lower()}{message[1:]}, but got {quote(error['input'])}"
    return f"{'.'.join(path) or 'body'}: {message}"
