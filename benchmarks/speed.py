"""The comparisons of speed and scale. Each takes a scratch folder and returns what it measured."""

from itertools import product
from pathlib import Path

import numpy as np

import dbfe_fem
from benchmarks import cases
from benchmarks.timing import Process, dbfe, lone_run_seconds, run_seconds
from dbfe_fem.arrays import Array
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.simulator.runs import Simulator

type Figures = dict[str, object]

_PAPER_DIRECT_RUNS = 11_000
_MONTE_CARLO_RUNS = 10_000


def _calibrated(run: Process) -> Figures:
    summary = run.summary
    unknowns = summary["parameters"] | summary["discrepancy"]
    return {
        "seconds": run.seconds,
        "gib": run.gib,
        "verdict": summary["verdict"],
        "least_ess": min((unknown["ess"] for unknown in unknowns.values()), default=None),
        "unknowns": summary["mesh"]["unknowns"],
        **{key: summary[key] for key in ("simulator_runs", "terms", "rank")},
        "phases": summary["seconds"],
    }


def calibration(folder: Path) -> Figures:
    case = cases.PAPER / "case.toml"
    cold = dbfe("calibrate", case, folder / "out", cache=folder / "cache")
    runs = [
        dbfe("calibrate", case, folder / "out", "--seed", str(seed), cache=folder / "cache")
        for seed in (1, 2, 3)
    ]
    run = sorted(runs, key=lambda run: run.seconds)[1]
    ours, lean = run_seconds(case)
    return _calibrated(run) | {
        "cold_seconds": cold.seconds,
        "our_run_seconds": ours,
        "lean_run_seconds": lean,
        "cost_in_lean_runs": run.seconds / lean,
        "speedup": _PAPER_DIRECT_RUNS * lean / run.seconds,
    }


def _stds(run: Process) -> Array:
    return np.array([probe["std"] for probe in run.summary["probes"]])


def galerkin(folder: Path) -> Figures:
    case = cases.paper_prior(folder, modes=18, rank=12, order=3)
    dbfe("simulate", case, folder / "warm")
    ours, full = (dbfe("propagate", case, folder / method, "--method", method) for method in ("dbfe", "gpc"))
    return {
        "terms": ours.summary["terms"],
        "seconds": ours.seconds,
        "gpc_seconds": full.seconds,
        "speedup": full.seconds / ours.seconds,
        "solver_speedup": full.summary["seconds"]["expansion"] / ours.summary["seconds"]["expansion"],
        "largest_std_difference": float(np.abs(_stds(ours) / _stds(full) - 1).max()),
    }


def _reference_variance(case: Path) -> Array:
    """Simulator runs on a trapezoid rule in the source's position, with antithetic draws of the field."""
    model = Discretisation(problem := dbfe_fem.load(case))
    simulator, rng = Simulator(model), np.random.default_rng(0)
    nodes = np.array([node for node in product(0.45 * np.arange(-10, 11), repeat=2) if np.hypot(*node) < 4.6])
    weights, fields = np.exp(-np.sum(nodes**2, axis=1) / 2), []
    for node in nodes:
        modes = rng.standard_normal(len(model.unknowns) - 2)
        for sign in (1, -1):
            draw = model.unknowns.from_scores(np.append(node, sign * modes)[None])
            fields.append(
                simulator.run(draw, simulator.regular_grid(problem.step), [problem.end]).fields[:, 0]
            )
    mean = np.average(fields, axis=0, weights=np.repeat(weights, 2))
    variance = np.average((fields - mean) ** 2, axis=0, weights=np.repeat(weights, 2))
    return _by_position(model.space.coordinates, variance)


def _by_position(coordinates: Array, values: Array) -> Array:
    return values[np.lexsort(coordinates.round(9).T)]


def variance(folder: Path) -> Figures:
    case = cases.paper_prior(folder, tolerance=0.2)
    reference, run = _reference_variance(case), dbfe("propagate", case, folder / "out")
    expansion = dbfe_fem.load_expansion(folder / "out")
    found = _by_position(expansion.space.coordinates, expansion.frame().variance)
    ours, lean = run_seconds(case)
    return {
        "seconds": run.seconds,
        "l1_error": float(np.abs(found - reference).sum() / reference.sum()),
        "our_run_seconds": ours,
        "lean_run_seconds": lean,
        "speedup": _MONTE_CARLO_RUNS * lean / run.seconds,
        "speedup_over_our_monte_carlo": _MONTE_CARLO_RUNS * ours / run.seconds,
    }


def _fixed_order(folder: Path, cells: int, ranks: int = 1) -> Process:
    case = cases.paper_prior(folder / str(cells), cells, rank=12, order=2)
    return dbfe("propagate", case, folder / f"out-{cells}-{ranks}", ranks=ranks)


def size(folder: Path) -> Figures:
    _, small, large = (_fixed_order(folder, cells) for cells in (10, 315, 999))
    return {
        "unknowns": [run.summary["mesh"]["unknowns"] for run in (small, large)],
        "seconds": [small.seconds, large.seconds],
        "ratio": large.seconds / small.seconds,
        "gib": large.gib,
        "phases": large.summary["seconds"],
    }


def ranks(folder: Path) -> Figures:
    _, one, two = _fixed_order(folder, 10), _fixed_order(folder, 499), _fixed_order(folder, 499, ranks=2)
    phases = [run.summary["seconds"] for run in (one, two)]
    return {"seconds": [one.seconds, two.seconds], "speedup": one.seconds / two.seconds, "phases": phases}


def _against_direct(case: Path, output: Path) -> Figures:
    run = dbfe("calibrate", case, output)
    a_run = lone_run_seconds(case)
    return _calibrated(run) | {"run_seconds": a_run, "speedup": _PAPER_DIRECT_RUNS * a_run / run.seconds}


def modes(folder: Path) -> Figures:
    return _against_direct(cases.many_modes(folder), folder / "out")


def solid(folder: Path) -> Figures:
    return _against_direct(cases.block(folder), folder / "out")
