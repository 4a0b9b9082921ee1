"""What `calibrate` returns."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from dolfinx import fem

from dbfe_fem.arrays import Array
from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.jobs.findings import Findings
from dbfe_fem.jobs.result import Uncertain
from dbfe_fem.parallel import on_root_only
from dbfe_fem.propagation.expansion import Expansion
from dbfe_fem.report import accuracy, unknowns
from dbfe_fem.report.fit import Fit
from dbfe_fem.report.maps import SIGNED, SPREAD, Layer, Maps
from dbfe_fem.report.page import Body, Section, Table, Verdict
from dbfe_fem.report.solution import moments_picture, probe_table
from dbfe_fem.report.terminal import peak_rows
from dbfe_fem.storage.expansion_file import write_expansions
from dbfe_fem.storage.fields_file import Field, eigenfields
from dbfe_fem.storage.posterior_file import write_posterior
from dbfe_fem.storage.stored_posterior import StoredPosterior

_SCOPE = (
    "The unknowns below were estimated from the readings. The verdict vouches for that computation; whether "
    "the equation itself suits the readings shows under 'Fit'."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration(Uncertain):
    """`draws` are by name, (chains, length), or (chains, length, modes) for a field's coefficients.

    `predicted` (some, readings) is what the sensors would read without noise, at the flattened draws
    `predicted_rows`. `expansions` stood in for the simulator, the one that served most draws first.
    """

    command: ClassVar[str] = "calibrate"
    draws: dict[str, Array]
    predicted: Array
    predicted_rows: Array
    expansions: tuple[Expansion, ...]
    posterior: Posterior
    outcome: Findings
    search: dict[str, Any]

    @property
    def verdict(self) -> str:
        return self.outcome.verdict

    @property
    def reason(self) -> str:
        return self.outcome.reason

    @property
    def ok(self) -> bool:
        return self.verdict != "unverified"

    def field_moments(self, name: str, modes: Array) -> tuple[Array, Array]:
        """A random field's posterior mean and std at the places where its `modes` (places, modes) are
        given.
        """
        draws = self.draws[name].reshape(-1, modes.shape[1])
        centred = draws - draws.mean(axis=0)
        return modes @ draws.mean(axis=0), ((modes @ (centred.T @ centred / len(draws))) * modes).sum(
            axis=1
        ) ** 0.5

    def field(self, name: str) -> tuple[fem.Function, fem.Function]:
        """A random field's posterior mean and std."""
        mean, std = self.field_moments(name, self.pde.coefficients.modes[name])
        return self.pde.space.function(mean, f"{name}_mean"), self.pde.space.function(std, f"{name}_std")

    def stored(self) -> StoredPosterior:
        return StoredPosterior.of(self.pde, self.draws, self.verdict, self.reason, self.warnings)

    def _findings(self) -> dict[str, Any]:
        findings, pde, outcome = super()._findings(), self.pde, self.outcome
        fields = {
            name: self.field_moments(name, pde.probes.read(modes))
            for name, modes in pde.coefficients.modes.items()
        }
        for i, probe in enumerate(findings["probes"]):
            point = i % pde.probes.count
            probe["fields"] = {
                name: {"mean": float(m[point]), "std": float(s[point])} for name, (m, s) in fields.items()
            }
        hyperparameters = self.posterior.likelihood.hyperparameters
        return findings | {
            "verdict": self.verdict,
            "reason": self.reason,
            "efficiency": outcome.efficiency,
            "rank": max((expansion.rank for expansion in self.expansions), default=0),
            "terms": max((expansion.terms for expansion in self.expansions), default=0),
            "rounds": [asdict(done) for done in outcome.rounds],
            "search": self.search | {"candidates": outcome.candidates, "resolved": not outcome.doubt},
            "peaks": self._peaks(),
            "readings": len(pde.sensors.times),
            "readings_skipped": sum(part.skipped for part in pde.problem.readings),
            "parameters": {name: self._described(name) for name in pde.problem.parameters},
            "discrepancy": {
                name.removeprefix("discrepancy."): self._described(name) for name in hyperparameters
            },
        }

    def _peaks(self) -> list[dict[str, Any]]:
        labels, names = self.outcome.labels, self.pde.problem.parameters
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

    def _fields(self) -> Iterator[Field]:
        yield from super()._fields()
        yield from eigenfields(self.expansions[0], self.moments.times) if self.expansions else ()
        for name, modes in self.pde.coefficients.modes.items():
            mean, std = self.field_moments(name, modes)
            yield f"{name}_mean", None, mean
            yield f"{name}_std", None, std

    def _write(self, draft: Path) -> dict[str, Any]:
        super()._write(draft)
        if self.expansions:
            doubt = "" if self.verdict == "verified" else f"Its calibration is {self.verdict}. {self.reason}"
            if self.outcome.are_stored_rough and not doubt:
                doubt = "An expansion fell short, and its calibration sampled with a stand-in instead."
            pairs = list(zip(self.expansions, self.outcome.stored.values(), strict=True))
            write_expansions(self.pde, pairs, self._origin() | {"doubt": doubt}, draft)
        rows, rng = self.predicted_rows, np.random.default_rng([self.seed, 1])
        on_root_only(
            self.pde.comm,
            lambda: write_posterior(
                self.stored(), self.posterior, self.predicted, rows, self._origin(), rng, draft
            ),
        )
        return {"expansions": len(self.expansions)}

    def _body(self) -> Body:
        maps = Maps(self.pde, self.pde.sensors.points)
        summary, posterior = self.summary, self.posterior
        summaries = summary["parameters"] | {f"discrepancy.{n}": s for n, s in summary["discrepancy"].items()}
        known = posterior.inner.parameters | posterior.outer.parameters
        priors = {name: known[name] for name in summaries}
        fields = []
        for name, modes in self.pde.coefficients.modes.items():
            mean, std = self.field_moments(name, modes)
            caption = f"The field {name} as the readings reveal it, and how uncertain it remains."
            fields.append(
                maps.picture(
                    caption, [Layer(f"mean of {name}", mean, SIGNED), Layer(f"std of {name}", std, SPREAD)]
                )
            )
        # The fit needs no other rank, and rank 0 alone shows it.
        scores = self.outcome.chains.flat[self.predicted_rows]
        fit = Fit(posterior, scores, self.predicted, self.seed) if self.pde.comm.rank == 0 else None
        has_discrepancy = bool(summary["discrepancy"])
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
            Section(
                "Maps", [*fields, moments_picture(self.moments, maps), probe_table(self.summary["probes"])]
            ),
            Section("Fit", [fit.bands(), fit.residual_picture()] if fit else []),
            Section("Model error", [fit.discrepancy_picture(maps)] if fit and has_discrepancy else []),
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

    def _headline(self) -> Verdict:
        if self.verdict == "unverified":
            return Verdict("bad", "Unverified: do not rely on these numbers", [self.reason])
        if self.verdict == "corrected":
            headline = "Corrected: the fast model fell short, so the full simulator put the result right"
        else:
            headline = "Verified: the result agrees with the full simulator"
        count = len(self.summary["peaks"])
        several = [f"The posterior has {count} separate peaks, so its means mislead."] if count > 1 else []
        return Verdict("good", headline, [*several, self.reason, _SCOPE])
