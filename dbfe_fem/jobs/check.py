"""Reads and validates everything, and solves nothing."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.inference.likelihood import Likelihood
from dbfe_fem.jobs.common import started
from dbfe_fem.jobs.result import Result
from dbfe_fem.problem import Problem
from dbfe_fem.report import unknowns
from dbfe_fem.report.maps import SIGNED, Layer, Maps
from dbfe_fem.report.mesh import mesh_pictures, mesh_table
from dbfe_fem.report.page import Body, Section, Verdict
from dbfe_fem.simulator.time_grid import check_step


@dataclass(frozen=True, eq=False, kw_only=True)
class Check(Result):
    command: ClassVar[str] = "check"

    def _findings(self) -> dict[str, Any]:
        return {"readings": len(self.pde.sensors.times), "understood": _understood(self.pde)}

    def _body(self) -> Body:
        maps = Maps(self.pde, self.pde.sensors.points)
        pde, summary, rng = self.pde, self.summary, np.random.default_rng(self.seed)
        draws = []
        for name, modes in pde.coefficients.modes.items():
            count = 5 if pde.space.domain.gdim == 1 else max(2, 4 // len(maps.views))
            fields = modes @ rng.standard_normal((modes.shape[1], count))
            caption = (
                f"Random draws from the prior of the field {name}. The real field should look like them."
            )
            if pde.space.domain.gdim == 1:
                draws.append(maps.curves(caption, name, fields, []))
            else:
                layers = [Layer(f"{name}, draw {i}", field, SIGNED) for i, field in enumerate(fields.T, 1)]
                draws.append(maps.picture(caption, layers))
        priors = pde.problem.parameters
        sections = [
            Section("The mesh", [*mesh_pictures(maps, summary["mesh"]), mesh_table(summary["mesh"])]),
            Section("The prior", [unknowns.prior_table(priors), *unknowns.densities(priors, {}), *draws]),
        ]
        lines = [line for line in summary["understood"] if not line.startswith("Prior of")]
        return "Check", Verdict("good", "The case is valid. Nothing was solved", lines), sections


def _understood(pde: Discretisation) -> list[str]:
    problem = pde.problem
    steps = f"in steps of {problem.step:g}" if problem.step else "in steps chosen for the tolerance"
    lines = [f"Equation: {'nonlinear' if pde.terms.nonlinear else 'linear'}, to t = {problem.end:g} {steps}"]
    for name, prior in problem.parameters.items():
        low, median, high = prior.from_normal(ndtri([0.05, 0.5, 0.95]))
        lines.append(f"Prior of {name}: median {median:.4g}, 90% between {low:.4g} and {high:.4g}")
    for part in (part for part in problem.readings if len(part.times)):
        lines.append(
            f"{part.source}: {len(part.times):,} readings from {len(np.unique(part.points, axis=0))} "
            "sensor(s), "
            f"t from {part.times.min():g} to {part.times.max():g}, values from {part.values.min():g} "
            f"to {part.values.max():g}"
        )
    return lines


def check(problem: Problem, *, seed: int | None = None) -> Check:
    """Raise InputError for whatever a calibration would refuse.

    The result's summary says what was understood.
    """
    with started(problem, seed) as job:
        if problem.step is not None:
            check_step(problem.end, problem.step)
        if len(job.pde.sensors.times):
            Likelihood(problem.readings, problem.discrepancy is not None)
        return Check(**job.shared_fields())
