"""What `calibrate` returns."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.jobs.experiment import Experiment
from dbfe_fem.jobs.findings import Findings
from dbfe_fem.parallel import on_root_only
from dbfe_fem.problem import Problem
from dbfe_fem.problem.readings import described_readings, readings_digest
from dbfe_fem.report import accuracy, unknowns
from dbfe_fem.report.fit import Fit
from dbfe_fem.report.maps import Maps
from dbfe_fem.report.page import Body, Section, Table, Verdict
from dbfe_fem.report.terminal import caveat, peak_rows
from dbfe_fem.sampling.evidence import Evidence
from dbfe_fem.storage.posterior_file import write_posterior
from dbfe_fem.storage.stored_posterior import StoredPosterior

_SCOPE = (
    "The unknowns below were estimated from the readings. The verdict vouches for that computation; whether "
    "the equation itself suits the readings shows under 'Fit'."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration(Experiment):
    """It is the first of its `experiments` too. `study` has the unknowns and the readings of all.

    `predicted` (some, readings) is what the sensors would read without noise, at the flattened draws
    `predicted_rows`. `shifts` says by how many standard deviations each refinement would move the result.
    """

    experiments: tuple[Experiment, ...]
    study: Problem
    predicted: Array
    predicted_rows: Array
    posterior: Posterior
    outcome: Findings
    log_evidence: Evidence
    search: dict[str, Any]
    shifts: dict[str, float] = field(default_factory=dict)

    @property
    def verdict(self) -> str:
        return self.outcome.verdict

    @property
    def reason(self) -> str:
        return self.outcome.reason

    @property
    def ok(self) -> bool:
        return self.verdict != "unverified"

    @property
    def name(self) -> str:
        return self.study.name

    @property
    def pdes(self) -> list[Discretisation]:
        return [experiment.pde for experiment in self.experiments]

    def stored(self) -> StoredPosterior:
        return StoredPosterior.of(self.pdes, self.draws, self.verdict, self.reason, self.warnings)

    def _findings(self) -> dict[str, Any]:
        findings, study, outcome, is_study = (
            super()._findings(),
            self.study,
            self.outcome,
            len(self.experiments) > 1,
        )
        findings["probes"] = [
            probe | ({"experiment": one.pde.problem.name} if is_study else {})
            for one in self.experiments
            for probe in one.probes()
        ]
        expansions = [expansion for one in self.experiments for expansion in one.expansions]
        hyperparameters = self.posterior.likelihood.hyperparameters
        search = {
            "candidates": outcome.candidates,
            "resolved": outcome.is_exhaustive and not outcome.doubt,
            "integrated_out": outcome.latent,
        }
        return findings | {
            "verdict": self.verdict,
            "reason": self.reason,
            "efficiency": outcome.efficiency,
            "rank": max((expansion.rank for expansion in expansions), default=0),
            "terms": max((expansion.terms for expansion in expansions), default=0),
            "informed_directions": outcome.informed,
            "rounds": [asdict(done) for done in outcome.rounds],
            "search": self.search | search,
            "peaks": self._peaks(),
            "log_evidence": {
                "value": _finite(self.log_evidence.value),
                "error": _finite(self.log_evidence.error),
            },
            "refinement_shifts": {name: _finite(shift) for name, shift in self.shifts.items()},
            "readings_digest": readings_digest(study.readings),
            **described_readings(study.readings),
            "readings_skipped": sum(part.skipped for part in study.readings),
            "parameters": {name: self._described(name) for name in study.parameters},
            "discrepancy": {
                name.removeprefix("discrepancy."): self._described(name) for name in hyperparameters
            },
        }

    def _peaks(self) -> list[dict[str, Any]]:
        labels, names = self.outcome.labels, self.study.parameters
        counts = np.bincount(labels)
        shown = [
            peak
            for peak in np.argsort(-counts, kind="stable")
            if counts[peak] >= Policy.checked_weight * len(labels)
        ]
        within = ({name: self.draws[name].ravel()[labels == peak] for name in names} for peak in shown)
        return [
            {
                "weight": float(counts[peak] / counts[shown].sum()),
                "parameters": {
                    name: {"mean": float(a.mean()), "std": float(a.std())} for name, a in draws.items()
                },
            }
            for peak, draws in zip(shown, within, strict=True)
        ]

    def _described(self, name: str) -> dict[str, float]:
        draws, column, chains = self.draws[name], self.posterior.columns[name].start, self.outcome.chains
        numbers = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.05, 0.5, 0.95])]
        numbers += [chains.ess[column], min(chains.rhat[column], 1e6)]
        return dict(
            zip(("mean", "std", "q05", "q50", "q95", "ess", "rhat"), map(float, numbers), strict=True)
        )

    def _origin(self) -> dict[str, Any]:
        return super()._origin() | {"verdict": self.verdict, "reason": self.reason}

    def _write(self, draft: Path) -> dict[str, Any]:
        doubt = "" if self.verdict == "verified" else f"Its calibration is {self.verdict}. {self.reason}"
        if self.outcome.are_stored_rough and not doubt:
            doubt = "An expansion fell short, and its calibration sampled with a stand-in instead."
        for experiment in self.experiments:
            experiment.write(draft, {"verdict": self.verdict, "reason": self.reason}, doubt)
        rows, rng = self.predicted_rows, np.random.default_rng([self.seed, 1])
        heights = self.posterior.log_joint(self.outcome.chains.flat[rows], self.predicted)
        on_root_only(
            self.pde.comm,
            lambda: write_posterior(
                self.stored(), self.posterior, self.predicted, rows, heights, self._origin(), rng, draft
            ),
        )
        return {"expansions": len(self.expansions)}

    def _body(self) -> Body:
        summary, posterior = self.summary, self.posterior
        summaries = summary["parameters"] | {f"discrepancy.{n}": s for n, s in summary["discrepancy"].items()}
        known = posterior.inner.parameters | posterior.outer.parameters
        priors = {name: known[name] for name in summaries}
        by_experiment = [section for experiment in self.experiments for section in self._sections(experiment)]
        rounds, expansion = summary["rounds"], next(iter(self.expansions), None)
        focusing = "The rounds that followed the search of the prior, and what each led to."
        columns = unknowns.by_variable(self.draws, posterior.columns)
        header, *rows = peak_rows(summary["peaks"])
        apart = (
            "The readings fit each of these, and nothing between them. Read them one by one: a mean over "
            "several peaks may lie where the posterior is not."
        )
        sections = [
            Section("Separate peaks", [Table(apart, header, rows)]),
            Section(
                "The unknowns",
                [
                    unknowns.posterior_table(priors, summaries),
                    *unknowns.densities(priors, self.draws),
                    unknowns.pairs(columns, list(summary["parameters"])),
                ],
            ),
            *by_experiment,
            Section("Chains", [unknowns.traces(columns, self.outcome.chains)]),
            Section(
                "The expansion",
                [
                    *accuracy.spectrum(expansion, [r["error"] for r in rounds], "round", "noise"),
                    accuracy.steps_table(focusing, "round", "noise", rounds),
                ],
            ),
        ]
        return "Calibration", self._headline(), sections

    def _sections(self, experiment: Experiment) -> list[Section]:
        pde, scores = experiment.pde, self.outcome.chains.flat[self.predicted_rows]
        maps, of = Maps(pde, pde.sensors.points), f" of {pde.problem.name}" * (len(self.experiments) > 1)
        # The fit needs no other rank, and rank 0 alone shows it.
        fit = (
            Fit(self.posterior, scores, self.predicted, self.seed, experiment.number)
            if pde.comm.rank == 0
            else None
        )
        return [
            Section(f"Maps{of}", experiment.pictures(maps)),
            Section(f"Fit{of}", [fit.bands(), fit.residual_picture()] if fit else []),
            Section(
                f"Model error{of}", [fit.discrepancy_picture(maps)] if fit and pde.problem.discrepancy else []
            ),
        ]

    def _headline(self) -> Verdict:
        if self.verdict == "unverified":
            return Verdict("bad", "Unverified: do not rely on these numbers", [self.reason])
        if self.verdict == "corrected":
            headline = "Corrected: the fast model fell short, so the full simulator put the result right"
        else:
            headline = "Verified: the result agrees with the full simulator"
        if doubt := caveat(self.shifts):
            headline += f", but {doubt}"
        count = len(self.summary["peaks"])
        several = [f"The posterior has {count} separate peaks, so its means mislead."] if count > 1 else []
        informed = (
            f"The readings inform {self.outcome.informed:,} of {self.posterior.dimension:,} directions among "
            "the unknowns: in so many, the prior's variance is at least halved."
        )
        return Verdict(
            "fair" if doubt else "good",
            headline,
            [*several, self.reason, *[informed] * bool(self.study.fields), _SCOPE],
        )


def _finite(number: float) -> float:
    """JSON has no infinity."""
    return float(np.clip(np.nan_to_num(number, nan=1e300), -1e300, 1e300))
