"""Pushes a posterior through a case: to new points, later times or changed forcing."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.jobs.calibration import Calibration
from dbfe_fem.jobs.common import check_method, check_samples, started
from dbfe_fem.jobs.prediction import Prediction
from dbfe_fem.jobs.pushforward import Pushed, Pushforward
from dbfe_fem.parallel import on_root
from dbfe_fem.problem import Probe, Problem
from dbfe_fem.storage.posterior_file import read_posterior
from dbfe_fem.storage.stored_posterior import StoredPosterior
from dbfe_fem.symbolic.expression import state

_DRAWS, _RUNS = 20_000, 400


def predict(
    problem: Problem,
    posterior: Calibration | str | PathLike[str],
    *,
    points: ArrayLike | None = None,
    times: ArrayLike | None = None,
    threshold: float | None = None,
    field: str | None = None,
    method: Literal["dbfe", "mc"] = "dbfe",
    samples: int | None = None,
    seed: int | None = None,
) -> Prediction:
    """Push a posterior through a problem, which may have other probes, a later end or other forcing.

    Args:
        problem: What to predict.
        posterior: A calibration, or the folder that one was saved in.
        points: Places (count, gdim) that stand in for the problem's probes.
        times: Times that stand in for those of its probes.
        threshold: A value, for which the summary gives the probability that u is above it.
        field: Which of several fields to predict.
        method: "dbfe" uses expansions where the simulator bears them out, and "mc" runs the simulator.
        samples: The most draws to use. By default it is 20,000 through an expansion, and else 400.
        seed: Repeats a run. By default one is drawn, and recorded.

    Returns:
        Draws of u at the probes, and its mean and std over the mesh.
    """
    check_method(method, ("dbfe", "mc"))
    check_samples(samples)
    if threshold is not None and not np.isfinite(threshold):
        raise InputError(f"threshold = {threshold}: give a finite number.")
    if isinstance(posterior, Calibration):
        stored = posterior.stored()
    else:
        stored = on_root(problem.domain.comm, lambda: read_posterior(Path(posterior)))
    problem = _probed(problem, points, times)
    kinds = {row: problem.probe_kinds.get(row, Probe()) for row in range(len(problem.probe_points))}
    plain = [
        row
        for row, probe in kinds.items()
        if not probe.measures and not (probe.part and probe.part.kind == "store")
    ]
    if field is not None or (threshold is not None and plain and len(problem.components) > 1):
        name = problem.field_named(field, "for the threshold (--field)")
        problem = replace(
            problem,
            probe_kinds=kinds | {row: replace(kinds[row], measures=state(name), text=name) for row in plain},
        )
    with started(problem, seed) as job:
        # Time steps are then controlled at the probes.
        job.pde.sensors.watch(job.pde.probes, job.pde.problem.probe_times)
        draws = on_root(job.pde.comm, lambda: stored.draws_for(job.pde))
        pushforward = Pushforward(job, draws)
        pushed = pushforward.by_expansion(samples or _DRAWS) if method == "dbfe" else None
        pushed = pushed or pushforward.by_simulator(samples or _RUNS)
        job.warnings.extend(_inherited(stored, job.warnings))
        verdict, reason = _verdict(stored, pushed)
        return Prediction(
            method="mc" if pushed.error is None else "dbfe",
            moments=pushed.moments,
            simulator_runs=pushforward.simulator.runs,
            draws=job.pde.probe_units * pushed.probes,
            threshold=None if threshold is None else float(threshold),
            error=pushed.error,
            verdict=verdict,
            reason=reason,
            source=stored.source,
            **job.shared_fields(),
        )


def _numbers(name: str, given: ArrayLike) -> Array:
    try:
        numbers = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} = {given!r}: give numbers, as many in each row.") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} = {numbers.tolist()}: give finite numbers.")
    return numbers


def _probed(problem: Problem, points: ArrayLike | None, times: ArrayLike | None) -> Problem:
    """The problem with these probes, and no readings."""
    if problem.is_steady and times is not None:
        raise InputError("times: the case has no [time], and so is steady. Leave the times out.")
    gdim = problem.domain.gdim
    places = problem.probe_points if points is None else _numbers("points", points)
    instants = np.ravel(problem.probe_times if times is None else _numbers("times", times))
    if not places.size or not instants.size:
        raise InputError("There is no point and time to predict at. Add [probes], or give points (--at).")
    places = places.reshape(-1, 1) if gdim == 1 and places.ndim < 2 else np.atleast_2d(places)
    if places.shape[1:] != (gdim,):
        raise InputError(
            f"points = {places.tolist()}: give {gdim} coordinate(s) for each point of this mesh."
        )
    for time in instants[(instants < 0) | (instants > problem.end)]:
        raise InputError(
            f"The time {time:g} is outside 0 to the end, {problem.end:g}. Remove it, or set a later end."
        )
    kinds = problem.probe_kinds if points is None else {}
    return replace(
        problem, probe_points=places, probe_kinds=kinds, probe_times=tuple(instants.tolist()), readings=()
    )


def _inherited(stored: StoredPosterior, known: list[Notice]) -> list[Notice]:
    notices = [
        Notice(notice.code, f"From the calibration: {notice.message}")
        for notice in stored.warnings
        if notice not in known
    ]
    if stored.has_discrepancy:
        message = "The intervals are those of u. The discrepancy that the calibration found is not added."
        notices.append(Notice("discrepancy_left_out", message))
    return notices


def _verdict(stored: StoredPosterior, pushed: Pushed) -> tuple[str, str]:
    if stored.verdict == "unverified":
        return "unverified", f"The posterior is unverified. {stored.reason}"
    if pushed.failed:
        return "unverified", (
            f"{pushed.failed} of {pushed.failed + len(pushed.probes)} runs failed and were left out, which "
            "biases the result. Shorten time.step, or predict less far."
        )
    how = "Each draw is a simulator run."
    if pushed.error is not None:
        how = f"Simulator runs agree with the prediction's expansion to {pushed.error:.2%} of the std."
    return stored.verdict, f"The posterior is {stored.verdict}. {how}"
