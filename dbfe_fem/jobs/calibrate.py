"""The main job: the posterior of every unknown, checked against the full simulator."""

from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Literal

import numpy as np

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.inference.calibration import Calibrator, Outcome, flat
from dbfe_fem.inference.diagnostics import prior_notices, residual_notices
from dbfe_fem.inference.direct import sample_directly
from dbfe_fem.inference.focusing import Focusing
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.jobs.calibration import Calibration
from dbfe_fem.jobs.common import check_method, check_samples, started
from dbfe_fem.jobs.forward import Forward
from dbfe_fem.jobs.resolution import resolution_notices
from dbfe_fem.problem import Problem
from dbfe_fem.propagation.expansion import Expansion
from dbfe_fem.propagation.moments import Moments, field_moments, sampled_moments
from dbfe_fem.storage.checkpoint import Checkpoint

_PREDICTED_DRAWS = 400
_RUNS_FOR_FIELDS = 200
_LARGEST_PROBE_ERROR = 0.15


def calibrate(
    problem: Problem,
    *,
    method: Literal["dbfe", "direct"] = "dbfe",
    samples: int | None = None,
    seed: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Calibration:
    """Sample the posterior.

    `samples` fixes the number of draws; by default the chains run until they converge.
    With a `checkpoint` file, an interrupted run goes on from its last finished round.
    """
    check_method(method, ("dbfe", "direct"))
    check_samples(samples)
    if not (problem.parameters or problem.fields or problem.discrepancy):
        raise InputError("There is nothing to calibrate. Declare an unknown in [parameters] or [fields].")
    sampler = replace(problem.sampler, samples=samples or problem.sampler.samples)
    with started(problem, seed) as job:
        posterior = Posterior(problem, job.pde.unknowns, job.pde.fields)
        forward = Forward(job.pde, job.stopwatch)
        if method == "direct":
            outcome = sample_directly(forward, posterior, sampler, job.rng)
        else:
            store = None if checkpoint is None else Checkpoint(checkpoint, job.pde, seed)
            state, original_seed = (store and store.load(job.rng)) or (None, job.seed)
            job = replace(job, seed=original_seed)
            focusing = Focusing(forward, posterior, problem.solver, job.rng, job.stopwatch)
            keep = partial(store.save, rng=job.rng, seed=job.seed) if store else None
            outcome = Calibrator(focusing, sampler, keep).run(state)
        scores = flat(outcome.chains)
        with job.stopwatch.phase("checks"):
            moments, expansions, rows, u = _predictions(forward, posterior, outcome)
            predicted = posterior.measure(u, posterior.values(scores[rows]))
            if outcome.verdict != "unverified":
                job.warnings.extend(_notices(forward, posterior, scores, rows, predicted))
        shape = outcome.chains.draws.shape[:2]
        return Calibration(
            method=method,
            moments=moments,
            simulator_runs=forward.simulator.runs,
            draws={
                name: value.reshape(*shape, *value.shape[1:])
                for name, value in posterior.values(scores).items()
            },
            predicted=predicted,
            predicted_rows=rows,
            expansions=expansions,
            posterior=posterior,
            outcome=outcome,
            **job.shared_fields(),
        )


def _predictions(
    forward: Forward, posterior: Posterior, outcome: Outcome
) -> tuple[Moments, tuple[Expansion, ...], Array, Array]:
    """The moments of u; the expansions used, the busiest first; and some rows of the draws with u at
    the readings.
    """
    scores, atlas = flat(outcome.chains)[:, : len(posterior.inner)], outcome.atlas
    some = scores[evenly(len(scores), 8000)]
    served = sorted(atlas.terms(some), key=lambda part: -len(part[1])) if atlas else []
    expansions = tuple(patch.expansion for patch, _, _ in served)
    rows = evenly(len(scores), _RUNS_FOR_FIELDS if outcome.by_simulator else _PREDICTED_DRAWS)
    if atlas and not outcome.by_simulator and outcome.probe_error <= _LARGEST_PROBE_ERROR:
        probes, fields = (
            atlas.at_probes(some),
            field_moments((patch.expansion, terms) for patch, _, terms in served),
        )
        moments = Moments(expansions[0].times, *fields, probes.mean(axis=0), probes.std(axis=0))
        return moments, expansions, rows, atlas.at_readings(scores[rows])
    readings: list[Array] = []
    values = posterior.inner.from_scores(scores[rows])
    moments, failed = sampled_moments(forward.simulator, forward.grid, values, len(rows), readings.append)
    if outcome.by_simulator:
        probes = np.array(
            [forward.probes_at[row.tobytes()] for row in scores if row.tobytes() in forward.probes_at]
        )
        if len(probes) > len(rows):
            moments = replace(moments, probe_mean=probes.mean(axis=0), probe_std=probes.std(axis=0))
    return moments, expansions, np.delete(rows, failed), np.array(readings)


def _notices(
    forward: Forward, posterior: Posterior, scores: Array, rows: Array, predicted: Array
) -> list[Notice]:
    """What agreement with the simulator cannot show."""
    hyperparameters = posterior.likelihood.hyperparameters
    own = {
        name: scores[:, columns] for name, columns in posterior.columns.items() if name not in hyperparameters
    }
    return [
        *resolution_notices(forward, posterior, scores[rows], predicted),
        *residual_notices(posterior.likelihood, predicted, posterior.values(scores[rows])),
        *prior_notices(own),
    ]
