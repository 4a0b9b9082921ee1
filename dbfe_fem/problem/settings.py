"""The tables of settings that a case file and a Model both take."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from dbfe_fem import limits
from dbfe_fem.problem import SolverSettings
from dbfe_fem.problem.values import (
    Count,
    Positive,
    Section,
    Setting,
    Whole,
    at_most,
    listed,
    per_axis,
)


class Time(Section):
    end: Positive
    step: Positive | None = None
    start: Literal["steady"] | None = None

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if self.step is not None and self.end / self.step > limits.STEPS:
            raise ValueError(
                f"that is past the limit of {limits.STEPS:,} steps. Raise step, or leave it out."
            )
        return self


def timing(time: Time | None) -> dict[str, Any]:
    """As a Problem takes it. Without a time, it is steady."""
    if time is None:
        return {"end": 0.0, "step": math.inf, "starts_steady": True}
    return {"end": time.end, "step": time.step, "starts_steady": time.start is not None}


class RandomField(Section):
    kernel: Literal["squared_exponential", "exponential", "matern32", "matern52"]
    std: Positive
    length: Annotated[list[Positive], listed, per_axis]
    modes: Annotated[Count, at_most(limits.MODES)] | None = None
    variance: Annotated[Positive, Field(le=1)] = 0.95

    @model_validator(mode="after")
    def _one_cut(self) -> Self:
        if {"modes", "variance"} <= self.model_fields_set:
            raise ValueError("give either modes or variance, not both.")
        return self


class Solver(Section):
    tolerance: Annotated[Positive, Field(lt=1)] = SolverSettings.tolerance
    rank: Annotated[Count, at_most(limits.MODES)] | None = None
    order: Annotated[Count, at_most(limits.TERMS)] | None = None
    focus: bool = SolverSettings.focus
    budget: Annotated[Whole, Field(ge=0), at_most(limits.SAMPLES)] = SolverSettings.budget
    max_terms: Annotated[Count, at_most(limits.TERMS)] = SolverSettings.max_terms
    petsc: dict[str, Setting] = Field({})

    def settings(self) -> SolverSettings:
        return SolverSettings(**dict(self), keeps_expansion="max_terms" in self.model_fields_set)


class Sampler(Section):
    samples: Annotated[Count, at_most(limits.SAMPLES)] | None = None
    burn_in: Annotated[Whole, Field(ge=0), at_most(limits.SAMPLES)] | None = None
