"""The tables that describe priors."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, ValidationInfo, model_validator

from dbfe_fem.errors import suggestion
from dbfe_fem.problem.values import Number, Positive, Section, UnknownKey
from dbfe_fem.stochastic import priors


class Normal(Section):
    mean: Number
    std: Positive


class Lognormal(Section):
    median: Positive
    sigma: Positive


class Uniform(Section):
    low: Number
    high: Number

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low >= self.high:
            raise ValueError("low must be less than high. A known value belongs in [constants].")
        return self


class Loguniform(Uniform):
    low: Positive
    high: Positive


class Gamma(Section):
    shape: Positive
    rate: Positive


class InverseGamma(Section):
    shape: Positive
    scale: Positive


class Beta(Uniform):
    a: Positive
    b: Positive
    low: Number = 0.0
    high: Number = 1.0


_FAMILIES: dict[str, tuple[type[Section], Any]] = {
    "normal": (Normal, priors.normal),
    "lognormal": (Lognormal, priors.lognormal),
    "uniform": (Uniform, priors.uniform),
    "loguniform": (Loguniform, priors.loguniform),
    "gamma": (Gamma, priors.gamma),
    "beta": (Beta, priors.beta),
}


def _prior(entries: Any, info: ValidationInfo) -> priors.Prior:
    if not isinstance(entries, dict):
        raise ValueError(
            'a parameter is a table such as { prior = "normal", mean = 0, std = 1 }. '
            "A known value belongs in [constants]."
        )
    arguments = dict(entries)
    family = arguments.pop("prior", None)
    if family is None:
        for key, value in arguments.items():
            if str(value) in _FAMILIES:
                raise UnknownKey(key, "Did you mean 'prior'?")
        raise ValueError(f"the key 'prior' is missing. Add it, with one of {', '.join(_FAMILIES)}.")
    if str(family) not in _FAMILIES:
        raise ValueError(f"{family!r} is not a known prior. {suggestion(str(family), _FAMILIES)}")
    table, build = _FAMILIES[family]
    prior: priors.Prior = build(**dict(table.model_validate(arguments, context=info.context)))
    return prior


Parameter = Annotated[Any, BeforeValidator(_prior)]
