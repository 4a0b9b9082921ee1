"""Calibrates one random problem on its synthetic readings, and says how far that is from the reference."""

import tomllib
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from numpy import ndarray as Array

import dbfe_fem
from benchmarks.cases import Tables
from benchmarks.verdicts import reference
from benchmarks.verdicts.comparison import compare
from benchmarks.verdicts.problems import pose
from dbfe_fem.jobs.calibration import Calibration
from dbfe_fem.simulator import runner


def without_ensemble() -> None:
    runner.LARGEST_ENSEMBLE = 0


def prepare(folder: Path, job: tuple[str, int]) -> dict[str, Any]:
    """Make a problem's files and its reference, and calibrate nothing."""
    family, number = job
    start = perf_counter()
    case, _ = pose(family, number, folder / f"{family}-{number}")
    unknowns = _unknowns(tomllib.loads(case.read_text()))
    return {"family": family, "number": number, "unknowns": unknowns, "seconds": perf_counter() - start}


def run(folder: Path, job: tuple[str, int]) -> dict[str, Any]:
    family, number = job
    case, theirs = pose(family, number, folder / f"{family}-{number}")
    tables = tomllib.loads(case.read_text())
    start = perf_counter()
    result = dbfe_fem.calibrate(dbfe_fem.load(case), seed=number)
    summary = result.summary
    seconds = perf_counter() - start
    return {
        "family": family,
        "number": number,
        "unknowns": _unknowns(tables),
        "verdict": result.verdict,
        "reason": result.reason,
        **compare(_quantities(result, tables.get("parameters", {})), theirs),
        "peaks": len(summary["peaks"]),
        "is_expanded": summary["rounds"][-1]["expansions"] > 0,
        "stand_in": summary["search"]["stand_in"],
        "warnings": [warning.code for warning in result.warnings],
        "seconds": seconds,
    }


def _unknowns(tables: Tables) -> int:
    modes = sum(field["modes"] for field in tables.get("fields", {}).values())
    return len(tables.get("parameters", {})) + modes


def _quantities(result: Calibration, priors: Tables) -> dict[str, Array]:
    """Return all that a reference may hold, by name: the mean, the std, and then any draws."""
    draws = {name: result.draws[name].ravel() for name in priors}
    draws |= dict(reference.compared(name, prior, draws[name]) for name, prior in priors.items())
    quantities = {name: np.append([own.mean(), own.std()], own) for name, own in draws.items()}
    for index, probe in enumerate(result.summary["probes"]):
        for field, moments in {None: probe, **probe["fields"]}.items():
            quantities[reference.probe_name(index, field)] = np.array([moments["mean"], moments["std"]])
    return quantities
