"""Bayesian calibration of PDEs by dynamically bi-orthogonal field equations.

The names in `__all__` are the public interface. Each is imported when first used, so that importing the
package is quick and needs no DOLFINx.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "InputError": "errors",
    "ConvergenceError": "errors",
    "load": "case",
    "check": "jobs.check",
    "simulate": "jobs.simulate",
    "propagate": "jobs.propagate",
    "calibrate": "jobs.calibrate",
    "predict": "jobs.predict",
    "load_expansion": "storage.expansion_file",
    "design": "jobs.design",
    "compare": "jobs.compare",
    "Model": "model",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dbfe_fem' has no attribute '{name}'")
    if _HOMES[name] != "errors":
        import_module("dbfe_fem.fem")
    return getattr(import_module(f"dbfe_fem.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
