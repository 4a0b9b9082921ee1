"""Poses one random problem: its case file, its synthetic readings, and its reference."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import ndarray as Array

from benchmarks import cases
from benchmarks.cases import Tables
from benchmarks.verdicts import reference
from benchmarks.verdicts.families import FAMILIES, Trial
from benchmarks.verdicts.large_families import LARGE_FAMILIES, LargeTrial

ALL_FAMILIES = FAMILIES | LARGE_FAMILIES
"""A family's place here seeds its problems, so a new one goes last."""

_FARTHEST_TRUTH = 4.0


@dataclass(frozen=True)
class Problem:
    """A case whose files are written. `summarise` makes its reference, which is the dear part."""

    case: Path
    readings: Array
    summarise: Callable[[np.random.Generator], dict[str, Array]]


def generator(family: str, number: int) -> np.random.Generator:
    return np.random.default_rng([list(ALL_FAMILIES).index(family), number])


def write(family: str, rng: np.random.Generator, folder: Path) -> Problem:
    """Draw a problem of the family with its truth and its synthetic readings, and write its files."""
    trial = ALL_FAMILIES[family](rng)
    return _small(trial, rng, folder) if isinstance(trial, Trial) else _large(trial, rng, folder)


def pose(family: str, number: int, folder: Path) -> tuple[Path, dict[str, Array]]:
    """Return a case file, and by name each compared quantity's reference mean, std and then draws.

    The reference is kept in the folder, and is used again while the readings stay the same.
    """
    rng = generator(family, number)
    problem = write(family, rng, folder)
    kept = folder / "reference.npz"
    if not _is_current(kept, problem.readings):
        np.savez(kept, readings=problem.readings, **problem.summarise(rng))
    with np.load(kept) as arrays:
        summaries = {name: arrays[name] for name in arrays if name != "readings"}
    # The grid of two unknowns lists a known noise level too.
    if "sigma" in summaries and np.ptp(summaries["sigma"][2:]) == 0:
        del summaries["sigma"]
    return problem.case, summaries


def _is_current(kept: Path, readings: Array) -> bool:
    if not kept.exists():
        return False
    with np.load(kept) as arrays:
        former = arrays["readings"]
    # A field's modes differ by round-off between machines.
    return former.shape == readings.shape and np.abs(former - readings).max() <= 1e-7 * np.abs(readings).max()


def _small(trial: Trial, rng: np.random.Generator, folder: Path) -> Problem:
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
    noise = std if trial.is_noise_known else cases.between(low, high, "loguniform")
    case = cases.write(folder, _observed(trial.tables, noise))
    _write_readings(folder, trial.sensors, trial.times, readings)

    def summarise(rng: np.random.Generator) -> dict[str, Array]:
        levels = np.geomspace(low, high, 1201)[1::2] if high > low else np.array([std])
        likelihood = reference.Noise(levels, len(readings))
        return reference.summarise(lambda z: respond(z) - readings, priors, likelihood, rng)

    return Problem(case, readings, summarise)


def _large(trial: LargeTrial, rng: np.random.Generator, folder: Path) -> Problem:
    truth = rng.standard_normal(trial.model.size)
    truth[0] = rng.uniform(*trial.truths)
    response = trial.model.respond(truth)
    count = len(trial.sensors) * (1 if trial.times is None else len(trial.times))
    std = np.abs(response[:count]).max() * np.exp(rng.uniform(*np.log(trial.noises)))
    stds = np.full(count, std)
    if trial.meter_noise:
        stds = np.append(stds, trial.meter_noise * response[count])
    readings = rng.normal(response[: len(stds)], stds)

    noise = std if trial.is_noise_known else _noise_prior(std, rng)
    tables = _observed(trial.tables, noise)
    tables["observations"] |= trial.observations
    if trial.meter_noise:
        sensors = {"meter": {"through": "left"}}
        meter = {"file": "flow.csv", "noise": stds[-1], "sensor": "sensor", "sensors": sensors}
        tables["observations"] = [tables["observations"], meter]
    case = cases.write(folder, tables)
    _write_readings(folder, trial.sensors, trial.times, readings[:count])
    if trial.meter_noise:
        (folder / "flow.csv").write_text(f"sensor,value\nmeter,{readings[-1]:.18e}\n")

    def summarise(rng: np.random.Generator) -> dict[str, Array]:
        return trial.model.summarise(readings, stds if trial.is_noise_known else noise, rng)

    return Problem(case, readings, summarise)


def _noise_prior(std: float, rng: np.random.Generator) -> Tables:
    """Draw a prior for the noise level that holds the true one, but is not centred on it."""
    guess = std * np.exp(rng.uniform(-1.5, 1.5))
    if rng.integers(2):
        return cases.lognormal(guess, 1)
    return cases.between(guess / 20, guess * 20, "loguniform")


def _observed(tables: Tables, noise: float | Tables) -> Tables:
    """Add the table of readings, whose `noise` is a std or the prior of an unknown one."""
    if not isinstance(noise, dict):
        return tables | {"observations": {"file": "readings.csv", "noise": noise}}
    parameters = tables["parameters"] | {"sigma": noise}
    return tables | {"parameters": parameters, "observations": {"file": "readings.csv", "noise": "sigma"}}


def _write_readings(folder: Path, sensors: Array, times: Array | None, readings: Array) -> None:
    positions = sensors.reshape(len(sensors), -1)
    repeats = len(readings) // len(sensors)
    columns = {name: np.tile(axis, repeats) for name, axis in zip("xy", positions.T, strict=False)}
    if times is not None:
        columns["t"] = np.repeat(times, len(sensors))
    columns["value"] = readings
    rows = np.column_stack(list(columns.values()))
    np.savetxt(folder / "readings.csv", rows, delimiter=",", header=",".join(columns), comments="")
