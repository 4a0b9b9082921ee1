"""Several experiments as one study: unknowns of one name are one unknown. All is collective."""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np

from dbfe_fem.errors import InputError
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.geometry.entity_measure import entity_measures
from dbfe_fem.parallel import total
from dbfe_fem.problem import Problem
from dbfe_fem.stochastic.priors import AnyPrior
from dbfe_fem.stochastic.unknowns import Unknowns
from dbfe_fem.storage.fingerprint import fingerprint

_SCORES = np.arange(-3.0, 4.0)
_OWN_SETTINGS = ("tolerance", "petsc")
"""Each experiment is solved with its own. All other settings are the study's."""


def experiments(given: Problem | Sequence[Problem]) -> list[Problem]:
    """As a list. Refuses those that cannot go together."""
    problems = (
        [given] if isinstance(given, Problem) else list(given) if isinstance(given, list | tuple) else []
    )
    if not problems or not all(isinstance(problem, Problem) for problem in problems):
        raise InputError("Give a problem, from `load` or `Model.problem`, or a list of them.")
    digests = [fingerprint(problem) for problem in problems] if len(problems) > 1 else []
    for number, second in enumerate(problems):
        for first in problems[:number]:
            _check_pair(first, second)
        if digests and digests[number] in digests[:number]:
            raise InputError(f"{second.name} is given twice, so its readings would count twice. Remove one.")
        if digests and not any(len(table.times) for table in second.readings):
            raise InputError(f"{second.name} has no readings. Add an [observations] table, or leave it out.")
    return problems


def _check_pair(first: Problem, second: Problem) -> None:
    both = f"in {first.name} and in {second.name}"
    remedy = "Unknowns of one name are one unknown: declare it alike, or rename one."
    for name in sorted(first.parameters.keys() & second.fields | first.fields.keys() & second.parameters):
        raise InputError(f"'{name}' is a parameter in one and a field in the other, {both}. {remedy}")
    pairs = {
        f"parameters.{n}": (first.parameters[n], second.parameters[n])
        for n in first.parameters
        if n in second.parameters
    }
    if first.discrepancy and second.discrepancy:
        pairs |= {
            f"discrepancy.{n}": (prior, vars(second.discrepancy)[n])
            for n, prior in vars(first.discrepancy).items()
        }
    for key in (key for key, priors in pairs.items() if not _are_alike(*priors)):
        raise InputError(f"{key} has different priors {both}. {remedy}")
    for name in (name for name in first.fields if name in second.fields):
        if first.fields[name] != second.fields[name]:
            raise InputError(f"fields.{name} has different priors {both}. {remedy}")
        if not _have_one_shape(first.domain, second.domain):
            raise InputError(
                f"fields.{name} lies on different meshes {both}. Give them one mesh, or rename one field."
            )
    _merged([first.solver, second.solver], "solver", both)
    _merged([first.sampler, second.sampler], "sampler", both)


def _are_alike(first: AnyPrior, second: AnyPrior) -> bool:
    ours, theirs = first.from_normal(_SCORES), second.from_normal(_SCORES)
    return bool(np.allclose(ours, theirs, 0, 1e-6 * np.abs(np.gradient(ours))))


def _have_one_shape(first: Domain, second: Domain) -> bool:
    """Their cells may differ, since modes are functions of position."""
    if (first.gdim, first.tdim, first.symmetry) != (second.gdim, second.tdim, second.symmetry):
        return False
    size, shapes = np.ptp(first.bounds(), axis=0).max(), []
    for domain in (first, second):
        sizes = entity_measures(domain.mesh, domain.tdim, domain.all_cells())
        measure, *moments = total(domain.comm, [sizes.sum(), *(sizes @ domain.midpoints())])
        shapes.append([np.log(measure), *np.append(domain.bounds(), np.divide(moments, measure)) / size])
    return bool(np.abs(np.diff(shapes, axis=0)).max() < 1e-3)


def _merged[T](tables: Sequence[T], section: str, where: str = "") -> T:
    """The first, with every setting that another has changed from its default."""
    changes = {}
    for setting in (f for f in fields(tables[0]) if f.name not in _OWN_SETTINGS):  # type: ignore[arg-type]
        values = {getattr(table, setting.name) for table in tables} - {setting.default}
        if len(values) > 1:
            raise InputError(
                f"{section}.{setting.name} differs {where}, and a study has only one. Make them the same."
            )
        changes[setting.name] = next(iter(values), setting.default)
    return replace(tables[0], **changes)  # type: ignore[type-var]


def share_unknowns(pdes: Sequence[Discretisation]) -> None:
    """Give each the unknowns of all, so that one law and one basis serve them."""
    priors: dict[str, AnyPrior] = {}
    for pde in pdes:
        # A prior that one has cut off is cut off for all.
        priors |= {
            n: p
            for n, p in pde.unknowns.parameters.items()
            if n not in priors or p is not pde.problem.parameters[n]
        }
    shared = Unknowns(priors, {name: count for pde in pdes for name, count in pde.unknowns.modes.items()})
    for pde in pdes:
        pde.unknowns = shared


def as_one(pdes: Sequence[Discretisation]) -> Problem:
    """The first problem with the unknowns, the readings and the settings of all: what inference sees."""
    problems, gdim = [pde.problem for pde in pdes], max(pde.space.domain.gdim for pde in pdes)
    readings = tuple(
        replace(
            table,
            points=np.pad(table.points, ((0, 0), (0, gdim - table.points.shape[1])), constant_values=np.nan),
            experiment=number,
            has_discrepancy=pde.problem.discrepancy is not None,
        )
        for number, pde in enumerate(pdes)
        for table in pde.sensors.readings
    )
    return replace(
        problems[0],
        name=study_name(problems),
        parameters={name: prior for problem in problems for name, prior in problem.parameters.items()},
        fields={name: field for problem in problems for name, field in problem.fields.items()},
        readings=readings,
        discrepancy=next((problem.discrepancy for problem in problems if problem.discrepancy), None),
        solver=_merged([problem.solver for problem in problems], "solver"),
        sampler=_merged([problem.sampler for problem in problems], "sampler"),
    )


def study_name(problems: Sequence[Problem]) -> str:
    names = [problem.name for problem in problems]
    return "+".join(names) if len(names) <= 3 else f"{names[0]}+{len(names) - 1}-more"
