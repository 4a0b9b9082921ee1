"""The kinds of value in a case file, as pydantic types. Numbers may be constant expressions."""

from collections.abc import Callable
from datetime import date, datetime, time
from typing import Annotated, Any
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

from dbfe_fem.errors import suggestion
from dbfe_fem.problem.scope import spoken
from dbfe_fem.symbolic.expression import Expression
from dbfe_fem.symbolic.parser import translate
from dbfe_fem.tables.stamps import read_start


class UnknownKey(ValueError):
    """Its arguments are the key and the advice."""


class Section(BaseModel):
    """A table of the case file. It is validated with the case's `Scope` as the context."""

    model_config = ConfigDict(strict=True, frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, entries: Any) -> Any:
        for key in entries if isinstance(entries, dict) else ():
            if key not in cls.model_fields:
                raise UnknownKey(key, suggestion(key, cls.model_fields))
        return entries


def _translate(value: Any, info: ValidationInfo) -> Expression:
    assert info.context is not None
    return translate(value, info.context.names)


def _constant(value: Any, info: ValidationInfo) -> float:
    expression = _translate(value, info)
    if not expression.is_number():
        names = spoken(expression.names)
        raise ValueError(f"this must be a fixed number, but it depends on {names}. Use only constants.")
    return float(expression.value)


def _whole(value: Any, info: ValidationInfo) -> int:
    result = _constant(value, info)
    if abs(result - round(result)) > 1e-12 * abs(result):
        raise ValueError("this must be a whole number.")
    return round(result)


def positive_or_parameter(value: Any, info: ValidationInfo) -> float | str:
    expression = _translate(value, info)
    assert info.context is not None
    if expression.operation == "symbol" and info.context.sections.get(expression.value) == "parameters":
        return str(expression.value)
    if not expression.is_number() or expression.value <= 0:
        raise ValueError("this must be a positive number, or the name of one parameter.")
    return float(expression.value)


def _source_position(value: Any, info: ValidationInfo) -> float:
    if names := _translate(value, info).names:
        raise ValueError(
            f"a point source stands at a fixed place, but this depends on {spoken(names)}. "
            "For an uncertain or moving position put a narrow Gaussian in equation.source, such as "
            '"rate / (2*pi*w^2) * exp(-((x-a)^2 + (y-b)^2) / (2*w^2))" with w a few cells wide.'
        )
    return _constant(value, info)


def _start(value: Any) -> datetime:
    if isinstance(value, date):
        return value if isinstance(value, datetime) else datetime.combine(value, time())
    return read_start(str(value))


def _zone(value: Any) -> Any:
    try:
        ZoneInfo(value)
    except (KeyError, ValueError, TypeError, OSError):
        near = suggestion(str(value), available_timezones())
        raise ValueError(
            "this is no time zone. " + (near if near.endswith("?") else 'Give one such as "Europe/Berlin".')
        ) from None
    return value


def _is(kinds: tuple[type, ...], description: str) -> Callable[[Any], Any]:
    def check(value: Any) -> Any:
        if type(value) not in kinds:
            raise ValueError(f"this must be {description}.")
        return value

    return check


def _at_most_three(entries: list[Any]) -> list[Any]:
    if not 1 <= len(entries) <= 3:
        raise ValueError("give one entry an axis: 1, 2 or 3 of them.")
    return entries


def at_most(limit: int) -> AfterValidator:
    def check(value: int) -> int:
        if value > limit:
            raise ValueError(f"this is past the limit of {limit:,}. Lower it.")
        return value

    return AfterValidator(check)


# One value stands for a list of one.
listed = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
per_axis = AfterValidator(_at_most_three)

Number = Annotated[float, BeforeValidator(_constant)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_whole)]
Count = Annotated[Whole, Field(ge=1)]
Point = Annotated[list[Number], listed, per_axis]
SourcePoint = Annotated[list[Annotated[float, BeforeValidator(_source_position)]], listed, per_axis]
Zone = Annotated[str, BeforeValidator(_zone)]
Start = Annotated[datetime, BeforeValidator(_start)]
PositiveOrParameter = Annotated[Any, BeforeValidator(positive_or_parameter)]
Label = Annotated[Any, BeforeValidator(_is((str, int), "a name in quotes, or a whole number"))]
Setting = Annotated[Any, BeforeValidator(_is((str, int, float, bool), "text, a number, true or false"))]
