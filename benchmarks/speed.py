"""Speed and scale, in whole processes. Each part takes a scratch folder, and returns its figures by name."""

from collections import Counter
from itertools import product
from pathlib import Path
from statistics import median

import numpy as np

import dbfe_fem
from benchmarks import cases
from benchmarks.pages import Figures, table
from benchmarks.small_cases import SMALL
from benchmarks.timing import Process, dbfe
from dbfe_fem.arrays import Array
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.simulator.runs import Simulator

_CALIBRATIONS = "case | nodes | verdict | seconds | lean runs | GiB"
_PHASES = {
    "simulator": "simulator runs",
    "reduction": "making reduced models",
    "search": "searching",
    "expansion": "DBFE",
    "sampling": "sampling",
    "checks": "refined runs",
}


def _seeds(case: Path, count: int, ranks: int = 1) -> list[Process]:
    return [dbfe("calibrate", case, seed=seed, ranks=ranks) for seed in range(1, count + 1)]


def _spread(values: list[float], digits: int) -> str:
    middle, low, high = (f"{pick(values):,.{digits}f}" for pick in (median, min, max))
    return f"{middle} ({low} to {high})" if len(values) > 1 else middle


def _row(name: str, runs: list[Process]) -> list[str]:
    verdicts = ", ".join(f"`{verdict}`" for verdict in Counter(run.summary["verdict"] for run in runs))
    costs = _spread([run.seconds for run in runs], 1), _spread([run.lean_runs for run in runs], 0)
    return [
        name,
        f"{runs[0].summary['mesh']['unknowns']:,}",
        verdicts,
        *costs,
        f"{max(r.gib for r in runs):.1f}",
    ]


def _phases(name: str, runs: list[Process]) -> list[str]:
    seconds = np.array([[run.summary["seconds"].get(phase, 0.0) for phase in _PHASES] for run in runs])
    rest = [run.seconds for run in runs] - seconds.sum(axis=1)
    return [name, *(f"{column:.1f}" for column in np.median(np.column_stack([seconds, rest]), axis=0))]


def calibration(folder: Path) -> Figures:
    case = cases.paper(folder / "paper")
    cold = dbfe("calibrate", case, cache=folder / "cache")
    dbfe("calibrate", case)
    paper = _seeds(case, 7)
    small = {name: _seeds(make(folder / str(number)), 3) for number, (name, make) in enumerate(SMALL.items())}
    rows = [_row(name, runs) for name, runs in {"the paper's": paper, **small}.items()]
    medians = [median(run.seconds for run in runs) for runs in small.values()]
    profiled = [_phases("the paper's", paper), _phases(*next(iter(small.items())))]
    return {
        "calibrations": table(_CALIBRATIONS, rows),
        "phases": table(f"case | {' | '.join(_PHASES.values())} | starting and saving", profiled),
        "paper seconds": f"{median(run.seconds for run in paper):.0f}",
        "small seconds": f"{min(medians):.0f} to {max(medians):.0f}",
        "cold seconds": f"{cold.seconds:.0f}",
        "lean seconds": _spread([run.lean_seconds for run in paper], 3),
    }


def ranks(folder: Path) -> Figures:
    name, make = list(SMALL.items())[1]
    chosen = [(name, make(folder / "small"), 5), ("the paper's", cases.paper(folder / "paper"), 3)]
    rows = []
    for name, case, count in (*chosen, ("the paper's, finer", cases.paper(folder / "large", 160), 2)):
        # In turns, so that both meet the same drift.
        pairs = [
            [dbfe("calibrate", case, seed=seed, ranks=n) for n in (1, 2)] for seed in range(1, count + 1)
        ]
        seconds = [_spread([run.seconds for run in runs], 1) for runs in zip(*pairs, strict=True)]
        gains = _spread([one.seconds / two.seconds for one, two in pairs], 2)
        rows.append([name, f"{pairs[0][0].summary['mesh']['unknowns']:,}", *seconds, gains])
    return {"ranks": table("case | nodes | one rank, s | two ranks, s | times faster", rows)}


def large(folder: Path) -> Figures:
    chosen = {
        "the paper's, on 160 by 160 cells": cases.paper(folder / "paper", 160),
        "a lognormal field of 100 modes, 64 readings": cases.many_modes(folder / "modes"),
        "a cube, with three unknowns": cases.block(folder / "cube"),
    }
    return {"large": table(_CALIBRATIONS, [_row(name, _seeds(case, 1)) for name, case in chosen.items()])}


def _stds(run: Process) -> Array:
    return np.array([probe["std"] for probe in run.summary["probes"]])


def galerkin(folder: Path) -> Figures:
    chosen = {
        "18 modes at order 3, and rank 12": cases.paper_prior(folder / "fixed", modes=18, rank=12, order=3),
        "the adaptive basis, to 20%": cases.paper_prior(folder / "adaptive", tolerance=0.2, max_terms=4000),
    }
    rows = []
    for name, case in chosen.items():
        ours, full = (dbfe("propagate", case, "--method", method) for method in ("dbfe", "gpc"))
        terms = " and ".join(dict.fromkeys(f"{run.summary['terms']:,}" for run in (ours, full)))
        seconds = [f"{ours.seconds:.1f}", f"{full.seconds:.1f}", f"{full.seconds / ours.seconds:.1f}"]
        rows.append([name, terms, *seconds, f"{np.abs(_stds(ours) / _stds(full) - 1).max():.1%}"])
    return {"galerkin": table("basis | terms | DBFE, s | gPC, s | times faster | their stds differ by", rows)}


def _reference_variance(case: Path) -> Array:
    """Simulator runs on a trapezoid rule in the source's position, with antithetic draws of the field."""
    model = Discretisation(problem := dbfe_fem.load(case))
    simulator, rng = Simulator(model), np.random.default_rng(0)
    nodes = np.array([node for node in product(0.45 * np.arange(-10, 11), repeat=2) if np.hypot(*node) < 4.6])
    grid, weights, fields = simulator.regular_grid(problem.step), np.exp(-np.sum(nodes**2, axis=1) / 2), []
    for node in nodes:
        modes = rng.standard_normal(len(model.unknowns) - 2)
        for sign in (1, -1):
            draw = model.unknowns.from_scores(np.append(node, sign * modes)[None])
            fields.append(simulator.run(draw, grid, [problem.end]).fields[:, 0])
    mean = np.average(fields, axis=0, weights=np.repeat(weights, 2))
    variance = np.average((fields - mean) ** 2, axis=0, weights=np.repeat(weights, 2))
    return _by_position(model.space.coordinates, variance)


def _by_position(coordinates: Array, values: Array) -> Array:
    return values[np.lexsort(coordinates.round(9).T)]


def propagation(folder: Path) -> Figures:
    chosen = {
        "a plume with 25 variables": cases.plume(folder / "plume"),
        "the plate": cases.DEMOS / "plate" / "case.toml",
        "the paper's": cases.paper_prior(folder / "paper"),
    }
    rows = []
    for name, case in chosen.items():
        ours, drawn = (dbfe("propagate", case, "--method", method) for method in ("dbfe", "mc"))
        summary = ours.summary
        route = (
            f"{summary['draws']:,} draws, `{summary['stand_in']}`"
            if summary["draws"]
            else f"{summary['terms']:,} terms"
        )
        costs = [
            f"{ours.seconds:.1f}",
            f"{ours.lean_runs:,.0f}",
            f"{ours.gib:.1f}",
            f"{summary['error']:.2%}",
        ]
        rows.append([name, route, *costs, f"{drawn.seconds:.1f}", f"{drawn.summary['error']:.1%}"])
    case = cases.paper_prior(folder / "loose", tolerance=0.2)
    reference, loose = _reference_variance(case), dbfe("propagate", case)
    std = dbfe_fem.propagate(dbfe_fem.load(case), seed=1).std()
    variance = _by_position(std.function_space.tabulate_dof_coordinates()[:, :2], std.x.array**2)
    error = np.abs(variance - reference).sum() / reference.sum()
    header = "case | by | seconds | lean runs | GiB | error | 1,000 Monte Carlo runs, s | their error"
    return {
        "propagation": table(header, rows),
        "variance": f"{error:.1%} in L1, in {loose.seconds:.1f} s or {loose.lean_runs:.0f} lean runs",
    }


def size(folder: Path) -> Figures:
    runs = [
        dbfe("propagate", cases.paper_prior(folder / str(cells), cells, rank=12, order=2))
        for cells in (10, 315, 999)
    ][1:]
    rows = [
        [
            f"{r.summary['mesh']['unknowns']:,}",
            f"{r.seconds:.0f}",
            f"{r.seconds / runs[0].seconds:.1f}",
            f"{r.gib:.1f}",
        ]
        for r in runs
    ]
    return {"size": table("nodes | seconds | times as long | GiB", rows)}
