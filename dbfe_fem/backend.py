"""Finds DOLFINx: the wheel's, or the user's own."""

import sys
import time
from importlib import import_module
from importlib.util import find_spec
from typing import Any


class MissingSolverError(ImportError):
    """DOLFINx is not installed, or is not one that will do."""


def require_dolfinx() -> None:
    if find_spec("dolfinx_solver"):
        # The wheel must load MPI before any compiled module.
        import_module("dolfinx_solver")
    elif not find_spec("dolfinx"):
        raise MissingSolverError(
            'DOLFINx 0.11 is missing: run pip install ".[solver]" in the dbfe-fem checkout, '
            "or install fenics-dolfinx with conda or Spack."
        )


def check_dolfinx() -> None:
    dolfinx = import_module("dolfinx")
    scalar = dolfinx.default_scalar_type.__name__
    if not dolfinx.__version__.startswith("0.11.") or scalar != "float64":
        raise MissingSolverError(
            f"this is DOLFINx {dolfinx.__version__} with {scalar} numbers, and version 0.11 with float64 is "
            'needed. Install that, or run pip install ".[solver]" in a new environment.'
        )


def end_all_ranks_on_error() -> None:
    """An uncaught error on one rank would else leave the others waiting for it for ever."""
    world, report = import_module("mpi4py.MPI").COMM_WORLD, sys.excepthook

    def abort(*error: Any) -> None:
        report(*error)
        sys.stderr.flush()
        # Others that have met it too get the time to say so.
        time.sleep(0.5)
        world.Abort(1)

    if world.size > 1:
        sys.excepthook = abort
