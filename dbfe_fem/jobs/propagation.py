"""What `propagate` returns."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, ClassVar

from dbfe_fem.arrays import Array
from dbfe_fem.dbfe.expansion import Expansion
from dbfe_fem.jobs.result import Uncertain
from dbfe_fem.propagation.refinement import Attempt
from dbfe_fem.report import accuracy, unknowns
from dbfe_fem.report.maps import Maps
from dbfe_fem.report.page import Body, Picture, Section, Table, Verdict
from dbfe_fem.report.solution import moments_pictures, probe_table
from dbfe_fem.storage.expansion_file import write_expansions
from dbfe_fem.storage.fields_file import Field, eigenfields

LARGE_ERROR = 0.05
"""The share of the std beyond which an error is worth a warning, whatever the tolerance."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Propagation(Uncertain):
    """`sobol` maps each unknown to its first-order and total indices at the probes.

    The moments come from the `stand_in`: the "expansion", or so many `draws` on a "reduced" model or the
    "simulator". With draws, the `expansion` is only as good as `expansion_error`. Monte Carlo has none.
    """

    command: ClassVar[str] = "propagate"
    error: float
    expansion: Expansion | None
    sobol: dict[str, tuple[Array, Array]]
    attempts: tuple[Attempt, ...]
    stand_in: str = "expansion"
    draws: int = 0
    expansion_error: float | None = None

    @property
    def ok(self) -> bool:
        return all(warning.code != "tolerance_missed" for warning in self.warnings)

    def _findings(self) -> dict[str, Any]:
        findings, expansion = super()._findings(), self.expansion
        for i, probe in enumerate(findings["probes"] if expansion else ()):
            probe["sobol"] = {
                name: {"first": float(first[i]), "total": float(whole[i])}
                for name, (first, whole) in self.sobol.items()
            }
        return findings | {
            "rank": expansion.rank if expansion else 0,
            "terms": expansion.terms if expansion else 0,
            "error": self.error,
            "stand_in": self.stand_in,
            "draws": self.draws,
            "expansion_error": self.expansion_error,
            "attempts": [asdict(attempt) for attempt in self.attempts],
        }

    def _fields(self) -> Iterator[Field]:
        yield from super()._fields()
        yield from eigenfields(self.expansion, self.moments.times) if self.expansion else ()

    def _write(self, draft: Path) -> dict[str, Any]:
        written = super()._write(draft)
        if self.expansion is None:
            return written
        error = self.expansion_error or self.error
        is_close = self.ok and not self.draws and error <= max(LARGE_ERROR, self.pde.problem.solver.tolerance)
        doubt = "" if is_close else f"Its error is {error:.3g} of the std."
        write_expansions(self.pde, [(self.expansion, None)], self._origin() | {"doubt": doubt}, draft)
        return {"expansions": 1}

    def _body(self) -> Body:
        maps = Maps(self.pde, self.pde.sensors.points)
        attempts = self.summary["attempts"]
        expansion: list[Picture | Table] = [
            *accuracy.spectrum(self.expansion, [a["error"] for a in attempts], "attempt", "std"),
            accuracy.steps_table("The expansions that were tried.", "attempt", "std", attempts),
        ]
        sections = [
            Section("Maps", [*moments_pictures(self.moments, maps), probe_table(self.summary["probes"])]),
            Section("What matters most", accuracy.sobol(self.summary["probes"], self.sobol)),
            Section("The prior", [unknowns.prior_table(self.pde.problem.parameters)]),
            Section("The expansion", expansion),
        ]
        return "Uncertainty propagation", self._verdict(), sections

    def _verdict(self) -> Verdict:
        purpose = (
            "This page shows how uncertain u is, given only what is assumed about the unknowns (the prior)."
        )
        error = f"{100 * self.error:.2g}% of the standard deviation" if self.error < 0.995 else "over the std"
        if self.expansion is None:
            sampled = f"Chance leaves the mean and the std off by about {error}."
            return Verdict(
                "plain", f"Monte Carlo, from {self.simulator_runs:,} simulator runs", [sampled, purpose]
            )
        lines = [f"Against independent simulator runs, the error is {error}.", purpose]
        if self.draws:
            model = "a reduced model" if self.stand_in == "reduced" else "the simulator"
            lines.insert(
                1, f"It comes from {self.draws:,} draws on {model}, which were sooner than an expansion."
            )
        if not self.ok:
            return Verdict("bad", "The tolerance was missed: treat these numbers as rough", lines)
        if self.error > self.pde.problem.solver.tolerance:
            return Verdict(
                "fair", "The expansion's size was fixed, and its error is above the tolerance", lines
            )
        return Verdict("good", "The result meets its tolerance", lines)
