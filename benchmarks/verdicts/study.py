"""One random problem: its synthetic readings, our posterior, and how far that is from the reference."""

from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from numpy import ndarray as Array

import dbfe_fem
from benchmarks import cases
from benchmarks.verdicts import reference
from benchmarks.verdicts.families import FAMILIES
from dbfe_fem.simulator import runner

LARGEST_SHIFT, LARGEST_MISPLACED = 0.3, 0.05
_FARTHEST_TRUTH = 4.0


def without_ensemble() -> None:
    runner.LARGEST_ENSEMBLE = 0


def pose(family: str, number: int, folder: Path) -> tuple[Path, dict[str, Array]]:
    """A case file, and the reference's summaries by name. They are kept in the folder, and used again."""
    rng = np.random.default_rng([list(FAMILIES).index(family), number])
    trial = FAMILIES[family](rng)
    priors = trial.tables["parameters"]

    def respond(scores: Array) -> Array:
        return trial.respond(*map(reference.value, priors.values(), scores.T))

    # Truths lie evenly out to 4 std of an unbounded prior. Beyond 2.5, a bounded one is all at its bound.
    truth = np.array([rng.uniform(-1, 1) * _FARTHEST_TRUTH, rng.standard_normal()])
    truth[0] *= 2.5 / _FARTHEST_TRUTH if "low" in next(iter(priors.values())) else 1
    (exact,) = respond(truth[None])
    # A truth that no sensor sees still has noise.
    size = max(
        np.abs(exact).max(), 1e-3 * np.median(np.abs(respond(rng.standard_normal((99, 2)))).max(axis=1))
    )
    std = size * np.exp(rng.uniform(*np.log(trial.noises)))
    readings = exact + std * rng.standard_normal(len(exact))
    low, high = (std, std) if trial.is_noise_known else (std / 10, max(1.0, 100 * std))
    tables = trial.tables | {
        "observations": {"file": "readings.csv", "noise": std if trial.is_noise_known else "sigma"}
    }
    if not trial.is_noise_known:
        tables["parameters"] = priors | {"sigma": cases.between(low, high, "loguniform")}
    case, sensors = cases.write(folder, tables), trial.sensors.reshape(len(trial.sensors), -1)
    rows = np.column_stack(
        [np.tile(sensors, (len(trial.times), 1)), np.repeat(trial.times, len(sensors)), readings]
    )
    header = ",".join([*"xy"[: sensors.shape[1]], "t", "value"])
    np.savetxt(folder / "readings.csv", rows, delimiter=",", header=header, comments="")

    kept = folder / "reference.npz"
    if not kept.exists() or not np.array_equal(np.load(kept)["readings"], readings):
        levels = np.geomspace(low, high, 1201)[1::2] if high > low else np.array([std])
        noise = reference.Noise(levels, len(readings))
        np.savez(
            kept,
            readings=readings,
            **reference.summarise(lambda z: respond(z) - readings, priors, noise, rng),
        )
    return case, {name: np.load(kept)[name] for name in tables["parameters"]}


def misplaced(ours: Array, theirs: Array) -> float:
    """The most mass that lies on the wrong side of a cut.

    Cuts are at the reference's first and last decile, and in every wide gap between its draws.
    """
    ordered = np.sort(theirs)
    marks = ordered[:: len(ordered) // 200]
    gaps = np.diff(marks)
    wide = gaps > 20 * np.median(gaps)
    cuts = np.append(np.quantile(ordered, [0.1, 0.9]), (marks[:-1] + gaps / 2)[wide])
    return float(
        np.abs(
            np.searchsorted(np.sort(ours), cuts) / len(ours) - np.searchsorted(ordered, cuts) / len(ordered)
        ).max()
    )


def run(folder: Path, job: tuple[str, int]) -> dict[str, Any]:
    family, number = job
    case, truth = pose(family, number, folder / f"{family}-{number}")
    start = perf_counter()
    result = dbfe_fem.calibrate(dbfe_fem.load(case), seed=number)
    pairs = [(result.draws[name].ravel(), theirs) for name, theirs in truth.items()]
    shift = max(float(abs(ours.mean() - theirs[0]) / theirs[1]) for ours, theirs in pairs)
    mass, summary = max(misplaced(ours, theirs[2:]) for ours, theirs in pairs), result.summary
    return {
        "family": family,
        "number": number,
        "verdict": result.verdict,
        "reason": result.reason,
        "is_wrong": shift > LARGEST_SHIFT or mass > LARGEST_MISPLACED,
        "shift": shift,
        "misplaced": mass,
        "peaks": len(summary["peaks"]),
        "is_expanded": summary["rounds"][-1]["expansions"] > 0,
        "stand_in": summary["search"]["stand_in"],
        "warnings": [warning.code for warning in result.warnings],
        "seconds": perf_counter() - start,
    }
