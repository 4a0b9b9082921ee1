"""A case file to a Problem: rank 0 reads and checks all that needs no mesh, then every rank builds."""

import dataclasses
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from types import MappingProxyType

import numpy as np
from mpi4py import MPI

from dbfe_fem.case import schema
from dbfe_fem.case.coefficients import Coefficients, parse_coefficients
from dbfe_fem.case.document import read_case
from dbfe_fem.case.equation import place, weak_form
from dbfe_fem.case.measurements import no_readings, read_map, read_readings, read_series
from dbfe_fem.case.selection import cells_where, condition, cuts, thin_layers
from dbfe_fem.case.sensors import Probes, Unplaced, parse_part, placed_readings
from dbfe_fem.case.stabilisation import stabilised
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.geometry.boxes import box
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.geometry.maps import Map
from dbfe_fem.parallel import on_root
from dbfe_fem.problem import Component, Discrepancy, Problem, Readings, SamplerSettings, Store, settings
from dbfe_fem.problem.faults import entry_key
from dbfe_fem.problem.readings import outside
from dbfe_fem.problem.scope import Scope, map_symbol
from dbfe_fem.problem.stores import with_store
from dbfe_fem.problem.validity import validated
from dbfe_fem.progress import reporting
from dbfe_fem.stochastic import priors
from dbfe_fem.stochastic.kernels import RandomField
from dbfe_fem.symbolic.expression import Expression
from dbfe_fem.tables.text import decode, locate, read_bytes

_LARGEST_FILE = 16 << 20
_STEADY = "the case has no [time], and is steady"
_ONE_IN_A_THOUSAND = np.array(-3.09)  # as a standard normal score


@dataclass(frozen=True)
class _Description:
    """Everything but the mesh."""

    text: str
    case: schema.Case
    scope: Scope
    coefficients: Coefficients
    regions: dict[str, Expression]
    maps: dict[str, Map]
    readings: list[tuple[Readings, list[Unplaced]]]
    probes: Probes
    mesh_file: Path | None
    notices: list[Notice]


@reporting("Reading the case")
def load(
    path: str | PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    replace: Mapping[str, float] = MappingProxyType({}),
    end: float | None = None,
    readings: bool = True,
) -> Problem:
    """Read a case file, and the mesh and data files that it names. Collective.

    Args:
        path: The case file, in TOML.
        comm: The ranks that share the mesh.
        replace: New values for entries of [constants], by name.
        end: A new end time. Probe times after it are dropped.
        readings: If false, the observation files are not opened, and each gives an empty `Readings`.

    Returns:
        The problem, for `check`, `simulate`, `propagate`, `calibrate` or `design`.

    Raises:
        InputError: On every rank, if a file is missing or invalid.
    """
    file = Path(path)
    with _blaming(file):
        description = on_root(comm, lambda: _describe(file, replace, end, readings))
        mesh = description.case.mesh
        if description.mesh_file is None:
            planes = [plane for test in description.regions.values() for plane in cuts(test)]
            domain = box(comm, mesh.box or (), mesh.cells or (), mesh.scale, mesh.grading, planes)
        else:
            from dbfe_fem.geometry.mesh_files import read_mesh

            domain = read_mesh(comm, description.mesh_file, mesh.scale)
        name = file.resolve().parent.name if file.stem == "case" else file.stem
        return _build(description, dataclasses.replace(domain, symmetry=mesh.symmetry), name or file.stem)


@contextmanager
def _blaming(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _describe(file: Path, replace: Mapping[str, float], end: float | None, read: bool) -> _Description:
    text = decode(read_bytes(file, _LARGEST_FILE))
    case, scope = read_case(text, replace, end)
    if end is not None and case.probes.times:
        kept = [time for time in case.probes.times if time < 0 or not outside(np.array(time), end)]
        case = case.model_copy(update={"probes": case.probes.model_copy(update={"times": kept})})
    _check_probe_times(case)
    notices: list[Notice] = []
    histories, maps = {}, {}
    for name, table in case.series.items():
        if case.time is None:
            raise InputError(f"series.{name} is a history, but {_STEADY}. Add [time], or remove the series.")
        histories[name], remarks = read_series(file.parent, table, f"series.{name}", case.end)
        notices += remarks
    scope.define(histories)
    for name, source in case.maps.items():
        maps[map_symbol(name)], remarks = read_map(file.parent, source, f"maps.{name}", case.mesh.scale)
        notices += remarks
    regions = {name: condition(text, f"regions.{name}", scope) for name, text in case.regions.items()}
    coefficients = parse_coefficients(case, scope)
    sets, noise_names = [], set()
    for index, entry in enumerate(case.observations):
        key = entry_key("observations", index, len(case.observations))
        reads = _reads(case, entry, key) if entry.measures is None else entry.measures
        measures = scope.expression(reads, f"{key}.measures", is_read=True)
        entry = entry if case.time else entry.timeless(key, _STEADY)
        parts = (
            parse_part(sensor, f"{key}.sensors.{name}", case, scope)
            for name, sensor in (entry.sensors or {}).items()
        )
        noise_names |= _noise_parameters(case, entry, key)
        found, remarks = (
            read_readings(file.parent, entry, key, case.end) if read else (no_readings(entry), [])
        )
        sets.append((dataclasses.replace(found, measures=measures), [part for part in parts if part]))
        notices += remarks
    probes, used = Probes.parse(case, scope), scope.used() | noise_names
    for name in (*case.parameters, *case.fields):
        if name not in used:
            message = f"{scope.sections[name]}.{name} is used nowhere, so readings cannot inform it."
            notices.append(Notice("unused_name", message))
    if case.mesh.cells is not None:
        scope.check_coordinates(len(case.mesh.cells))
    mesh_file = None if case.mesh.file is None else locate(file.parent, case.mesh.file, "mesh.file")
    return _Description(text, case, scope, coefficients, regions, maps, sets, probes, mesh_file, notices)


def _reads(case: schema.Case, entry: schema.Observations, key: str) -> str:
    """What sensors measure by default. A store's reads its value, whichever field is named."""
    are_stores = entry.sensors and all(sensor.store for sensor in entry.sensors.values())
    return next(iter(case.by_field)) if are_stores else case.field(None, f"{key}.measures")


def _check_probe_times(case: schema.Case) -> None:
    if case.probes.times and case.time is None:
        raise InputError(f"probes.times: {_STEADY}. Remove the times, or add [time].")
    for number, time in enumerate(case.probes.times or (), 1):
        if outside(np.array(time), case.end):
            raise InputError(
                f"probes.times[{number}] = {time:.10g} is outside 0 to time.end = {case.end:.10g}. "
                "Change end, or remove that time."
            )


def _noise_parameters(case: schema.Case, entry: schema.Observations, key: str) -> set[str]:
    """The parameters that describe this entry's noise."""
    settings = {"noise": entry.noise, "correlation_time": entry.correlation_time}
    names = {setting: name for setting, name in settings.items() if isinstance(name, str)}
    for setting, name in names.items():
        if case.parameters[name].from_normal(_ONE_IN_A_THOUSAND) < 0:
            raise InputError(
                f"{key}.{setting} = {name!r}: the prior of {name} can be negative. "
                "Give it a lognormal, loguniform or gamma prior."
            )
    return set(names.values())


def _build(description: _Description, domain: Domain, name: str) -> Problem:
    case, gdim, end = description.case, domain.gdim, description.case.end
    description.scope.check_coordinates(gdim)
    maps = description.maps
    for region, test in description.regions.items():
        if region in domain.regions:
            raise InputError(
                f"regions.{region}: the mesh has a region of that name already. Rename this one."
            )
        domain.regions[region] = cells_where(
            domain, maps, test, f"regions.{region} = {case.regions[region]!r}"
        )
    placed = place(description.coefficients, domain)
    form = weak_form(description.coefficients, placed, domain, maps)
    layered = [(given.key, given.expression) for given in (*form.integrals, *form.initial)]
    layered += [(f"regions.{region}", test) for region, test in description.regions.items()]
    probe_points, probe_kinds = description.probes.on(domain, maps)
    problem = Problem(
        domain=domain,
        degree=case.mesh.degree,
        **settings.timing(case.time),
        integrals=tuple(form.integrals),
        initial=tuple(form.initial),
        dirichlet=tuple(form.dirichlet),
        positive=tuple(form.positive),
        data=maps,
        components=tuple(map(Component, placed)),
        probe_points=probe_points,
        probe_kinds=probe_kinds,
        probe_times=tuple(min(max(time, 0.0), end) for time in case.probes.times or [end]),
        parameters=case.parameters,
        fields={key: _field(key, entry, gdim) for key, entry in case.fields.items()},
        readings=tuple(placed_readings(*found, domain, maps) for found in description.readings),
        discrepancy=_discrepancy(case.discrepancy),
        solver=case.solver.settings(),
        sampler=SamplerSettings(**dict(case.sampler)),
        name=name,
        case_text=description.text,
        notices=(*domain.notices, *description.notices, *form.notices, *thin_layers(domain, layered)),
    )
    for store, data in description.coefficients.stores.items():
        problem = with_store(
            problem,
            Store(store, form.joined.get(store, ""), tuple(form.tied[store])),
            form.transfers[store],
            **data,
        )
    for field in placed:
        problem = stabilised(problem, field, placed, maps)
    return validated(problem)


def _field(name: str, entry: settings.RandomField, gdim: int) -> RandomField:
    if len(entry.length) not in (1, gdim):
        raise InputError(
            f"fields.{name}.length = {entry.length}: the mesh is {gdim}-dimensional. "
            "Give one number, or one an axis."
        )
    length = tuple(entry.length * (gdim // len(entry.length)))
    return RandomField(entry.kernel, entry.std, length, entry.modes, entry.variance)


def _discrepancy(entry: schema.Discrepancy | None) -> Discrepancy | None:
    if entry is None:
        return None
    return Discrepancy(priors.inverse_gamma(**dict(entry.variance)), priors.gamma(**dict(entry.strength)))
