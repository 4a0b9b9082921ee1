"""What every stored file says of its origin, and the check that this release can read it."""

from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from numbers import Integral
from pathlib import Path
from platform import python_version
from typing import Any

import dolfinx
import numpy as np
import scipy
from petsc4py import PETSc

from dbfe_fem.errors import InputError
from dbfe_fem.problem import Problem

FORMAT = 1
MARK = "written by dbfe-fem"
"""Stands near the start or the end of each file, and tells it from a user's file of the same name."""


def provenance(problem: Problem, command: str, seed: int) -> dict[str, Any]:
    """Text and small whole numbers, which every format can hold. A seed may be too long for an integer."""
    return {
        "origin": MARK,
        "format": FORMAT,
        "command": command,
        "seed": seed if seed < 2**63 else str(seed),
        "ranks": problem.domain.comm.size,
        "versions": _versions(),
        "case": problem.case_text or "",
    }


@cache
def _versions() -> str:
    versions = {
        "dbfe-fem": version("dbfe-fem"),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "chaospy": version("chaospy"),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "python": python_version(),
    }
    return ", ".join(f"{name} {number}" for name, number in versions.items())


def check_format(path: Path, entries: Mapping[str, Any], newest: int = FORMAT) -> None:
    number = entries.get("format")
    if not isinstance(number, Integral):
        raise InputError(f"{path} has no format number, so dbfe-fem did not write it. Check the path.")
    if int(number) > newest:
        raise InputError(
            f"{path} is in format {number}, from a newer dbfe-fem, and this one reads format {newest}. "
            "Upgrade the package."
        )
