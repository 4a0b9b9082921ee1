"""An experiment, its sensors, the settings, and what makes them valid."""

from dbfe_fem.problem.description import (
    LUMP,
    Component,
    Discrepancy,
    Given,
    Integral,
    Part,
    Probe,
    Problem,
    Readings,
    SamplerSettings,
    SolverSettings,
    Store,
    Support,
)

__all__ = [
    "LUMP",
    "Component",
    "Discrepancy",
    "Given",
    "Integral",
    "Part",
    "Probe",
    "Problem",
    "Readings",
    "SamplerSettings",
    "SolverSettings",
    "Store",
    "Support",
]
