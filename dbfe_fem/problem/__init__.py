"""An experiment, its sensors, the settings, and what makes them valid."""

from dbfe_fem.problem.description import (
    Discrepancy,
    Given,
    Integral,
    Problem,
    Readings,
    SamplerSettings,
    SolverSettings,
    Support,
)

__all__ = [
    "Discrepancy",
    "Given",
    "Integral",
    "Problem",
    "Readings",
    "SamplerSettings",
    "SolverSettings",
    "Support",
]
