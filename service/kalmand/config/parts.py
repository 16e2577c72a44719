"""What every part of a config is made of, and how its errors are put into words."""

from typing import Annotated, Any, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)
from pydantic_core import PydanticCustomError

from kalmand.problems import Problem, choices, quote


def expecting(what: str) -> WrapValidator:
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
    expecting("a variance, a list of variances or a covariance matrix"),
    Field(description="Variances: a number (times the identity), a list (the diagonal) or a full matrix."),
]
Vector = Annotated[float | Numbers, expecting("a number or a list of numbers")]
Time = Annotated[float | str, expecting("seconds or an RFC 3339 string")]
Density = Annotated[float, Field(ge=0, le=1e100)]
Step = Annotated[float, Field(ge=1e-6, lt=1e11, description="Seconds in one step of a discrete model.")]
Seconds = Annotated[float, Field(gt=0, lt=1e11)]


ONE, SEVERAL = "one object", "a list of objects"
MOMENTS, INFORMATION = "the moment form", "the information form"
"""The tags of fields that take either."""


class Part(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_fields(cls, data: Any) -> Any:
        for name in data if isinstance(data, dict) else ():
            if name not in cls.model_fields:
                context = {"name": ascii(name)[1:-1][:60], "cure": choices(name, cls.model_fields)}
                raise PydanticCustomError("unknown_field", "unknown field; {cure}", context)
        return data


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
        if name in (ONE, SEVERAL, MOMENTS, INFORMATION):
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
