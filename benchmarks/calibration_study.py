"""Simulation-based calibration: python -m benchmarks.calibration_study

Draw a truth from the prior, make noisy readings with the simulator, and calibrate with the defaults. If the
posteriors are right, the truth's rank among the draws is uniform, and 90% intervals hold 90% of truths.
Each trial is kept as a file, so an interrupted study goes on where it stopped.
"""

import argparse
import json
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import dbfe_fem
from benchmarks import pages
from dbfe_fem.arrays import Array
from dbfe_fem.dbfe.moments import at_probes
from dbfe_fem.fem.probes import PointSites
from dbfe_fem.jobs.calibration import Calibration
from dbfe_fem.problem import Problem, Readings
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.stochastic.unknowns import select

type Trial = dict[str, Any]

CASE = Path(__file__).with_suffix(".toml")
NOISE = 0.03
LEVEL = 0.9
SIMULATED_DRAWS = 99


def trial(problem: Problem, seed: int) -> Trial:
    """Calibrate on one truth. For each quantity: the truth's rank in (0, 1), its z-score, and the std."""
    truth_seed, noise_seed, calibration_seed = map(int, np.random.SeedSequence(seed).generate_state(3))
    unknowns = dbfe_fem.check(problem).model.unknowns
    truth = unknowns.from_scores(np.random.default_rng(truth_seed).standard_normal((1, len(unknowns))))
    sensors, times = problem.probe_points[:-1], problem.probe_times
    run = dbfe_fem.simulate(replace(problem, probe_points=sensors), truth, noise=NOISE, seed=noise_seed)
    readings = Readings(
        np.tile(sensors, (len(times), 1)),
        np.repeat(times, len(sensors)),
        run.readings,
        np.full(len(run.readings), NOISE),
    )
    try:
        result = dbfe_fem.calibrate(replace(problem, readings=(readings,)), seed=calibration_seed)
    except dbfe_fem.ConvergenceError as failure:
        return {"seed": seed, "verdict": "failed", "reason": str(failure)}
    draws = {name: chains.reshape(-1, *chains.shape[2:]) for name, chains in result.draws.items()}
    drawn, true = quantities(result, draws, readings), quantities(result, truth, readings)
    return {
        "seed": seed,
        "verdict": result.verdict,
        "reason": result.reason,
        "warnings": [warning.code for warning in result.warnings],
        "rounds": len(result.outcome.rounds),
        "simulator_runs": result.simulator_runs,
        "truth": {name: value.item() for name, value in true.items()},
        "rank": {name: rank(true[name].item(), values) for name, values in drawn.items()},
        "z": {name: (true[name].item() - values.mean()) / values.std() for name, values in drawn.items()},
        "std": {name: values.std() for name, values in drawn.items()},
    }


def quantities(result: Calibration, draws: dict[str, Array], readings: Readings) -> dict[str, Array]:
    """What is ranked, (draws,) each. Those that need the simulator take evenly spaced draws only.

    The misfit depends on the readings. It exposes a posterior that ignores them, which the others do not.
    """
    model, problem = result.model, result.model.problem
    modes = PointSites(model.space, problem.probe_points[-1:]).read(model.coefficients.modes["g"])[0]
    simulator, count = Simulator(model), len(draws["g"])
    grid, times = simulator.regular_grid(problem.step), simulator.output_times
    rows = np.linspace(0, count - 1, min(count, SIMULATED_DRAWS)).astype(int).tolist()
    runs = [simulator.run(select(draws, row), grid, times) for row in rows]
    return {
        **{name: draws[name] for name in problem.parameters},
        **{f"g, mode {i + 1}": column for i, column in enumerate(draws["g"].T)},
        "g at the probe": draws["g"] @ modes,
        "u at the probe": np.array([at_probes(simulator, run.fields, times)[-1] for run in runs]),
        "misfit": np.array([np.sum(((run.readings - readings.values) / NOISE) ** 2) for run in runs]),
    }


def rank(truth: float, draws: Array) -> float:
    """Uniform over len(draws) + 1 points in (0, 1), if the truth is one more draw."""
    return float((np.sum(draws < truth) + 0.5) / (len(draws) + 1))


def coverage(ranks: Array) -> tuple[float, float]:
    """The share of central intervals that hold the truth, and its binomial standard error."""
    share = float(np.mean(np.abs(ranks - 0.5) < LEVEL / 2))
    return share, float(np.sqrt(share * (1 - share) / len(ranks)))


def study(count: int, folder: Path) -> list[Trial]:
    problem, trials = dbfe_fem.load(CASE), []
    folder.mkdir(parents=True, exist_ok=True)
    for seed in range(count):
        file = folder / f"{seed}.json"
        if not file.exists():
            file.write_text(json.dumps(trial(problem, seed)))
        trials.append(found := json.loads(file.read_text()))
        worst = max(map(abs, found.get("z", {}).values()), default=np.nan)
        print(f"truth {seed}: {found['verdict']}, largest |z| {worst:.1f}", flush=True)
    return trials


def columns(trials: list[Trial], key: str) -> dict[str, Array]:
    """By quantity, over all trials that gave draws, whatever their verdict."""
    rows = [found[key] for found in trials if key in found]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def table(trials: list[Trial]) -> str:
    from scipy.stats import chisquare

    ranks, z, stds, truths = (columns(trials, key) for key in ("rank", "z", "std", "truth"))
    rows = []
    for name, values in ranks.items():
        share, error = coverage(values)
        p = chisquare(np.histogram(values, 10, (0, 1))[0]).pvalue
        narrowing = "" if name == "misfit" else f"{truths[name].std() / np.median(stds[name]):.0f}"
        rms = np.sqrt(np.mean(z[name] ** 2))
        rows.append([name, f"{100 * share:.1f} ± {100 * error:.1f}", f"{rms:.2f}", f"{p:.2f}", narrowing])
    return pages.table("quantity | coverage, % | rms z | uniformity, p | prior std / posterior std", rows)


def verdicts(trials: list[Trial]) -> str:
    return ", ".join(f"{count} `{word}`" for word, count in Counter(t["verdict"] for t in trials).items())


def draw_ranks(trials: list[Trial], file: Path) -> None:
    from matplotlib.figure import Figure
    from scipy.stats import binom

    figure = Figure(figsize=(8, 5.6), layout="constrained")
    panels = figure.subplots(3, 3, sharex=True, sharey=True)
    for axes, (name, values) in zip(panels.flat, columns(trials, "rank").items(), strict=True):
        axes.axhspan(*binom.interval(0.95, len(values), 0.1), color="0.88")
        axes.hist(values, 10, range=(0, 1), color="#0072b2", alpha=0.75, edgecolor="white")
        axes.set_title(f"{name}: {coverage(values)[0]:.1%} covered", fontsize=10)
        axes.set_xlim(0, 1)
    figure.supxlabel("rank of the truth among the posterior draws", fontsize=10)
    figure.supylabel("truths", fontsize=10)
    figure.savefig(file, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", type=int, default=200)
    parser.add_argument("--out", type=Path, default=Path("results/calibration_study"))
    options = parser.parse_args()
    if options.truths < 1:
        parser.error("--truths must be at least 1")
    trials = study(options.truths, options.out)
    print(table(trials), verdicts(trials), sep="\n\n")
    draw_ranks(trials, options.out / "coverage_ranks.png")


if __name__ == "__main__":
    main()
