"""The main job: the posterior of every unknown, checked against the full simulator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from os import PathLike
from typing import Any, Literal, cast

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.dbfe.moments import Moments, field_moments
from dbfe_fem.dbfe.solve import unconverged_notices
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.forward.experiment import Forward
from dbfe_fem.forward.joint import JointForward, JointStandIn
from dbfe_fem.inference import loop
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.diagnostics import prior_notices, residual_notices, tail_notices
from dbfe_fem.inference.laplace import calibrate_laplace
from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.inference.schedule import Stage
from dbfe_fem.inference.verdict import FAILURE_REMEDY
from dbfe_fem.jobs.calibration import Calibration
from dbfe_fem.jobs.common import check_method, check_samples, has_waves, started
from dbfe_fem.jobs.experiment import Experiment
from dbfe_fem.jobs.findings import Findings, findings_of, kept_predictions
from dbfe_fem.jobs.resolution import Resolution
from dbfe_fem.jobs.study import as_one
from dbfe_fem.parallel import directed
from dbfe_fem.problem import Problem
from dbfe_fem.progress import stage
from dbfe_fem.storage.checkpoint import Checkpoint


def calibrate(
    problem: Problem | Sequence[Problem],
    *,
    method: Literal["dbfe", "direct", "laplace"] = "dbfe",
    samples: int | None = None,
    seed: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Calibration:
    """Sample the posterior of every unknown, and check it against the simulator.

    Args:
        problem: What to calibrate. Several problems are calibrated together, and share unknowns by name.
        method: "dbfe" samples expansions and stand-ins. "direct" samples the simulator itself, and "laplace"
            gives the Gaussian about the best fit.
        samples: The number of draws. By default the chains run until they converge.
        seed: Repeats a run. By default one is drawn, and recorded.
        checkpoint: A file from which an interrupted run goes on, after the search or its last round.

    Returns:
        The draws, their verdict, and what they say of u.
    """
    check_method(method, ("dbfe", "direct", "laplace"))
    check_samples(samples)
    with started(problem, seed) as job:
        study, modes = as_one(job.pdes), {name: m for pde in job.pdes for name, m in pde.fields.items()}
        if not (study.parameters or study.fields or study.discrepancy):
            raise InputError("There is nothing to calibrate. Declare an unknown in [parameters] or [fields].")
        policy = Policy.of(study.solver, replace(study.sampler, samples=samples or study.sampler.samples))
        posterior = Posterior(study, job.pde.unknowns, modes)
        forward = JointForward([Forward(pde, job.stopwatch) for pde in job.pdes])
        store = (
            None
            if checkpoint is None or method != "dbfe"
            else Checkpoint(checkpoint, job.pde, seed, job.pdes[1:])
        )
        state, original_seed = (store and store.load(job.rng)) or (None, job.seed)
        job = replace(job, seed=original_seed)
        has_waves(job.pdes, wanted=bool(policy.fixed_keys))
        chooses_steps = any(not (pde.problem.is_steady or pde.problem.step) for pde in job.pdes)

        def infer(model: Any) -> Findings:
            context = Context(
                model, posterior, policy, job.rng, job.stopwatch, method=method, chooses_steps=chooses_steps
            )
            if method == "laplace":
                outcome = calibrate_laplace(context)
            elif method == "direct":
                outcome = loop.calibrate_directly(context)
            else:
                keep = partial(store.save, rng=job.rng, seed=job.seed) if store else lambda _: None
                outcome = loop.calibrate(context, state, keep)
            return findings_of(outcome, forward.probes_at)

        found = directed(job.pde.comm, forward, infer)
        stand_in = cast(JointStandIn, found.stand_in)
        scores, evidence = found.chains.flat, found.evidence
        shifts: dict[str, float] = {}
        stage(Stage.RESOLVE.value, 1.0)
        with job.stopwatch.phase("checks"):
            moments, rows, u = _predictions(forward, stand_in, found)
            kept = kept_predictions(len(rows), len(posterior.likelihood.observed))
            rows = rows[kept]
            predicted = posterior.predict(scores[rows], u[kept])
            job.warnings.extend(_search_notices(forward, found))
            if found.verdict != "unverified":
                labels = found.labels[rows]
                resolution = Resolution(forward.parts, posterior, scores[rows], predicted, labels, moments)
                job.warnings.extend([*resolution.notices, *_notices(posterior, scores, rows, predicted)])
                evidence += resolution.evidence
                shifts = resolution.shifts
        shape, values = found.chains.draws.shape[:2], posterior.values(scores)
        draws = {name: value.reshape(*shape, *value.shape[1:]) for name, value in values.items()}
        shared = job.shared_fields() | {"method": method, "draws": draws}
        experiments = tuple(
            Experiment(
                **shared | {"pde": part.pde},
                number=number,
                moments=moments[number],
                simulator_runs=part.simulator.runs,
                expansions=tuple(part.expansions[slot] for slot in found.stored),
                at_readings=tuple(forward.local[slot][number] for slot in found.stored),
            )
            for number, part in enumerate(forward.parts)
        )
        return Calibration(
            **vars(experiments[0]) | {"simulator_runs": forward.runs},
            experiments=experiments,
            study=study,
            predicted=predicted,
            predicted_rows=rows,
            posterior=posterior,
            outcome=found,
            log_evidence=evidence,
            shifts=shifts,
            search={
                "stand_in": stand_in.kind(),
                "runs": sum(part.evaluations for part in forward.parts),
                "failed_runs": sum(part.failures for part in forward.parts),
            },
        )


def _predictions(
    forward: JointForward, stand_in: JointStandIn, found: Findings
) -> tuple[list[Moments], Array, Array]:
    """Each experiment's moments of u, and some rows of the draws with u at the readings."""
    rows, probes = found.rows, found.probes
    if found.parts and found.readings is not None and probes is not None:
        moments = []
        for part, own in zip(forward.parts, forward.probes, strict=True):
            fields = field_moments((part.expansions[slot], terms) for slot, terms in found.parts)
            times = part.expansions[found.parts[0][0]].times
            moments.append(Moments(times, *fields, probes[:, own].mean(axis=0), probes[:, own].std(axis=0)))
        return moments, rows, found.readings
    scores = found.chains.flat[rows, : len(forward.parts[0].pde.unknowns)]
    runs = [own.forward.moments(scores, own if found.trusts_stand_in else None) for own in stand_in.parts]
    moments, sound = [run[0] for run in runs], reduce(np.intersect1d, (run[1] for run in runs))
    if probes is not None and len(probes) > len(rows):
        moments = [
            replace(one, probe_mean=probes[:, own].mean(axis=0), probe_std=probes[:, own].std(axis=0))
            for one, own in zip(moments, forward.probes, strict=True)
        ]
    if found.readings is not None:
        return moments, rows[sound], found.readings[sound]
    return moments, rows[sound], np.hstack([readings[np.isin(its, sound)] for _, its, readings in runs])


def _search_notices(forward: JointForward, found: Findings) -> list[Notice]:
    notices = unconverged_notices(found.unconverged)
    if found.doubt:
        message = (
            f"The search could not resolve the whole prior: {found.doubt}. A narrow peak elsewhere may have "
            "been missed. To rule that out, use fewer unknowns or narrower priors."
        )
        notices.append(Notice("search_unresolved", message))
    if failures := sum(part.failures for part in forward.parts):
        message = (
            f"{failures:,} of {forward.runs + sum(part.evaluations for part in forward.parts):,} runs failed "
            f"for numerical reasons, in about {found.failed:.2%} of the prior. The posterior leaves those "
            f"places out. {FAILURE_REMEDY}"
        )
        notices.append(Notice("failed_runs", message))
    return notices


def _notices(posterior: Posterior, scores: Array, rows: Array, predicted: Array) -> list[Notice]:
    """What agreement with the simulator cannot show."""
    hyperparameters = posterior.likelihood.hyperparameters
    own = {
        name: scores[:, columns] for name, columns in posterior.columns.items() if name not in hyperparameters
    }
    priors = posterior.inner.parameters | posterior.outer.parameters
    bounded = [name for name, prior in priors.items() if not prior.germ.is_unbounded]
    values = posterior.values(scores)
    return [
        *residual_notices(posterior.likelihood, predicted, posterior.values(scores[rows])),
        *prior_notices(own, bounded),
        *tail_notices({name: values[name] for name in own if name in priors}),
    ]
