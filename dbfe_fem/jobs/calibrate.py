"""The main job: the posterior of every unknown, checked against the full simulator."""

from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, Literal

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.inference import calibration as loop
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.diagnostics import prior_notices, residual_notices
from dbfe_fem.inference.objections import FAILURE_REMEDY
from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.jobs.calibration import Calibration
from dbfe_fem.jobs.common import check_method, check_samples, started
from dbfe_fem.jobs.findings import Findings, findings_of
from dbfe_fem.jobs.forward import Forward
from dbfe_fem.jobs.resolution import resolution_notices
from dbfe_fem.parallel import directed
from dbfe_fem.problem import Problem
from dbfe_fem.progress import stage
from dbfe_fem.propagation.moments import Moments, field_moments
from dbfe_fem.propagation.solve import unconverged_notices
from dbfe_fem.storage.checkpoint import Checkpoint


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
    With a `checkpoint` file, an interrupted run goes on from the search, or from its last finished round.
    """
    check_method(method, ("dbfe", "direct"))
    check_samples(samples)
    if not (problem.parameters or problem.fields or problem.discrepancy):
        raise InputError("There is nothing to calibrate. Declare an unknown in [parameters] or [fields].")
    policy = Policy.of(problem.solver, replace(problem.sampler, samples=samples or problem.sampler.samples))
    with started(problem, seed) as job:
        posterior, forward = (
            Posterior(problem, job.pde.unknowns, job.pde.fields),
            Forward(job.pde, job.stopwatch),
        )
        store = None if checkpoint is None or method == "direct" else Checkpoint(checkpoint, job.pde, seed)
        state, original_seed = (store and store.load(job.rng)) or (None, job.seed)
        job = replace(job, seed=original_seed)

        def infer(model: Any) -> Findings:
            context = Context(model, posterior, policy, job.rng, job.stopwatch)
            if method == "direct":
                return findings_of(context, loop.calibrate_directly(context), forward.probes_at)
            keep = partial(store.save, rng=job.rng, seed=job.seed) if store else lambda _: None
            return findings_of(context, loop.calibrate(context, state, keep), forward.probes_at)

        found = directed(job.pde.comm, forward, infer)
        scores = found.chains.flat
        stage("Checking the mesh and the steps", 1.0)
        with job.stopwatch.phase("checks"):
            moments, rows, u = _predictions(forward, found)
            predicted = posterior.predict(scores[rows], u)
            job.warnings.extend(_search_notices(forward, found))
            if found.verdict != "unverified":
                job.warnings.extend(_notices(forward, posterior, scores, rows, predicted))
        shape, values = found.chains.draws.shape[:2], posterior.values(scores)
        return Calibration(
            method=method,
            moments=moments,
            simulator_runs=forward.simulator.runs,
            draws={name: value.reshape(*shape, *value.shape[1:]) for name, value in values.items()},
            predicted=predicted,
            predicted_rows=rows,
            expansions=tuple(forward.expansions[slot] for slot in found.stored),
            posterior=posterior,
            outcome=found,
            search={
                "stand_in": forward.stand_in,
                "runs": forward.evaluations,
                "failed_runs": forward.failures,
            },
            **job.shared_fields(),
        )


def _predictions(forward: Forward, found: Findings) -> tuple[Moments, Array, Array]:
    """The moments of u, and some rows of the draws with u at the readings."""
    rows, probes = found.rows, found.probes
    if found.parts and found.readings is not None and probes is not None:
        fields = field_moments((forward.expansions[slot], terms) for slot, terms in found.parts)
        times = forward.expansions[found.parts[0][0]].times
        return Moments(times, *fields, probes.mean(axis=0), probes.std(axis=0)), rows, found.readings
    scores = found.chains.flat[rows, : len(forward.pde.unknowns)]
    moments, sound, readings = forward.moments(scores, by_simulator=not found.trusts_stand_in)
    if probes is not None and len(probes) > len(rows):
        moments = replace(moments, probe_mean=probes.mean(axis=0), probe_std=probes.std(axis=0))
    return moments, rows[sound], readings


def _search_notices(forward: Forward, found: Findings) -> list[Notice]:
    notices = unconverged_notices(found.unconverged)
    if found.doubt:
        message = (
            f"The search could not resolve the whole prior: {found.doubt}. A narrow peak elsewhere may have "
            "been missed. To rule that out, use fewer unknowns or narrower priors."
        )
        notices.append(Notice("search_unresolved", message))
    if forward.failures:
        message = (
            f"{forward.failures:,} of {forward.evaluations + forward.simulator.runs:,} runs failed for "
            f"numerical reasons, in about {found.failed:.2%} of the prior. The posterior leaves those "
            f"places out. {FAILURE_REMEDY}"
        )
        notices.append(Notice("failed_runs", message))
    return notices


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
