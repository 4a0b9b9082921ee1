"""Reads and validates everything, and solves nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.inference.likelihood.gaussian import Likelihood
from dbfe_fem.jobs.common import started
from dbfe_fem.jobs.result import Result
from dbfe_fem.jobs.study import as_one
from dbfe_fem.problem import Problem
from dbfe_fem.problem.readings import described_readings
from dbfe_fem.report import unknowns
from dbfe_fem.report.maps import Maps
from dbfe_fem.report.mesh import mesh_pictures, mesh_table
from dbfe_fem.report.page import Body, Section, Verdict
from dbfe_fem.simulator.time_grid import check_step


@dataclass(frozen=True, eq=False, kw_only=True)
class Check(Result):
    command: ClassVar[str] = "check"
    others: tuple[Discretisation, ...] = ()

    @property
    def pdes(self) -> list[Discretisation]:
        return [self.pde, *self.others]

    def _findings(self) -> dict[str, Any]:
        lines = [
            f"{pde.problem.name}: " * bool(self.others) + line
            for pde in self.pdes
            for line in _understood(pde)
        ]
        return described_readings(as_one(self.pdes).readings) | {"understood": lines}

    def _body(self) -> Body:
        lines = [line for line in self.summary["understood"] if "Prior of " not in line]
        meshes = [one["mesh"] for one in self.summary.get("experiments", [self.summary])]
        sections = [
            section for pair in zip(self.pdes, meshes, strict=True) for section in self._sections(*pair)
        ]
        return "Check", Verdict("good", "The case is valid. Nothing was solved", lines), sections

    def _sections(self, pde: Discretisation, mesh: dict[str, Any]) -> list[Section]:
        maps, rng = Maps(pde, pde.sensors.points), np.random.default_rng(self.seed)
        draws = []
        for name, modes in pde.coefficients.modes.items():
            caption = (
                f"Random draws from the prior of the field {name}. The real field should look like them."
            )
            draws.append(
                maps.draws(caption, name, modes @ rng.standard_normal((modes.shape[1], maps.draw_count)))
            )
        priors, of = pde.problem.parameters, f" of {pde.problem.name}" * bool(self.others)
        return [
            Section(f"The mesh{of}", [*mesh_pictures(maps, mesh), mesh_table(mesh)]),
            Section(
                f"The prior{of}", [unknowns.prior_table(priors), *unknowns.densities(priors, {}), *draws]
            ),
        ]


def _understood(pde: Discretisation) -> list[str]:
    problem, symmetry = pde.problem, pde.space.domain.symmetry
    steps = f"in steps of {problem.step:g}" if problem.step else "in steps chosen for the tolerance"
    span = (
        "steady"
        if problem.is_steady
        else "from its steady state " * problem.starts_steady + f"to t = {problem.end:g} {steps}"
    )
    lines = [f"Equation: {'nonlinear' if pde.terms.nonlinear else 'linear'}, {span}"]
    lines += [f"Fields: {', '.join(pde.space.parts)}"] if list(pde.space.parts) != ["u"] else []
    lines += [f"Symmetry: {symmetry}, with x as the radius"] if symmetry else []
    lines += [
        f"Store {store.name}: "
        f"{f'{store.field} equals it at its boundary' if store.tied else 'joined by a transfer'}"
        for store in problem.stores
    ]
    for name, prior in problem.parameters.items():
        low, median, high = prior.from_normal(ndtri([0.05, 0.5, 0.95]))
        lines.append(f"Prior of {name}: median {median:.4g}, 90% between {low:.4g} and {high:.4g}")
    for part in (part for part in problem.readings if len(part.times)):
        times = "" if problem.is_steady else f"t from {part.times.min():g} to {part.times.max():g}, "
        lines.append(
            f"{part.source}: {len(part.times):,} readings from {len(np.unique(part.places, axis=0))} "
            f"sensor(s), {times}values from {part.values.min():g} to {part.values.max():g}"
        )
    return lines


def check(problem: Problem | Sequence[Problem], *, seed: int | None = None) -> Check:
    """Validate a problem as `calibrate` would, without solving it. Collective.

    Args:
        problem: A problem, or the several experiments of a study.
        seed: The seed of all random draws. By default one is drawn, and recorded in the result.

    Returns:
        A result whose `summary` says how the equation, the priors and the readings were understood.

    Raises:
        InputError: For input that a calibration would refuse.
    """
    with started(problem, seed, solves=False) as job:
        for pde in job.pdes:
            check_step(pde.problem.end, pde.problem.step or np.inf)
        if len(job.pde.sensors.times):
            study = as_one(job.pdes)
            Likelihood(study.readings, study.discrepancy is not None)
        return Check(**job.shared_fields(), others=tuple(job.pdes[1:]))
