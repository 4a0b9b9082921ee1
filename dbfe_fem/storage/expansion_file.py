"""expansion.h5: a run's expansions, with the mesh, priors, laws and bases that give them meaning."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.dbfe.expansion import Expansion, Frame
from dbfe_fem.errors import InputError, log
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.parallel import on_each, on_root
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.priors import AnyPrior, Germ, Prior, TabulatedPrior
from dbfe_fem.stochastic.unknowns import InputLaw, Unknowns
from dbfe_fem.storage.hdf5 import Writer, read_rows, reading, writing
from dbfe_fem.storage.mesh_store import read_space, write_space
from dbfe_fem.storage.provenance import check_format
from dbfe_fem.storage.staging import stored_file
from dbfe_fem.surrogate.expansions import LocalExpansion

NAME = "expansion.h5"
FORMAT = 2
"""Format 1 holds one scalar field, u, and still serves for that. Format 2 gives fields a last axis, of
components.
"""


def write_expansions(
    pde: Discretisation,
    expansions: Sequence[tuple[Expansion, LocalExpansion | None]],
    origin: Mapping[str, Any],
    folder: Path,
    suffix: str = "",
) -> None:
    """Collective. A calibration's expansions come with their readings. `origin["doubt"]` says why they
    should not be trusted, if there is a reason.
    """
    problem, unknowns = pde.problem, pde.unknowns
    is_scalar = list(pde.space.parts) == ["u"]
    with writing(
        pde.comm, folder / f"expansion{suffix}.h5", {**origin, "format": 1 if is_scalar else FORMAT}
    ) as file:
        units = {name: pde.space.unit(name) for name in pde.space.parts}
        file.attributes("/", {} if is_scalar else {"components": json.dumps(units)})
        priors = {name: asdict(prior) for name, prior in unknowns.parameters.items()}
        declared = [
            name
            for name in dict.fromkeys([*problem.parameters, *problem.fields, *unknowns.columns])
            if name in unknowns.columns
        ]
        description = {"parameters": priors, "modes": unknowns.modes, "declared": declared}
        file.attributes("/", {"unknowns": json.dumps(description, default=lambda array: array.tolist())})
        file.shared("probes/points", problem.probe_points)
        file.attributes("probes", {"labels": json.dumps(pde.probe_list.labels)})
        file.shared("probes/times", np.array(problem.probe_times))
        write_space(file, pde.space)
        for index, (expansion, local) in enumerate(expansions):
            group = f"expansions/{index}"
            _write_expansion(file, group, expansion)
            probes = [expansion.frame(time).at(pde.probes) for time in problem.probe_times]
            file.shared(
                f"{group}/probes",
                pde.probe_units[:, None] * np.vstack([np.empty((0, expansion.terms)), *probes]),
            )
            if local:
                _write_readings(file, f"{group}/readings", local, pde.sensors.units)


def _write_expansion(file: Writer, group: str, expansion: Expansion) -> None:
    law, space = expansion.law, expansion.space
    is_scalar = list(space.parts) == ["u"]

    def nodal(state: Array) -> Array:
        """Each component in its unit."""
        values = np.stack([space.nodal(state, name) / space.unit(name) for name in space.parts], axis=-1)
        return values[: space.nodes.owned, ..., 0] if is_scalar else values[: space.nodes.owned]

    # Format 1 has no units, so its own go into the mean and the coefficients.
    unit = space.unit("u") if is_scalar else 1.0
    if law.centre is not None and law.factor is not None:
        file.shared(f"{group}/centre", law.centre)
        file.shared(f"{group}/factor", law.factor)
    file.shared(f"{group}/indices", expansion.basis.indices)
    file.shared(f"{group}/times", expansion.times)
    for step, frame in enumerate(expansion.frames):
        file.spread(f"{group}/frames/{step}/mean", unit * nodal(frame.mean))
        file.spread(f"{group}/frames/{step}/modes", nodal(frame.modes))
        file.shared(f"{group}/frames/{step}/coefficients", unit * frame.coefficients)


def _write_readings(file: Writer, group: str, local: LocalExpansion, units: Array) -> None:
    interpolation = sparse.csr_array(sparse.diags_array(units) @ local.interpolation)
    file.shared(f"{group}/record", local.record)
    for part in ("data", "indices", "indptr"):
        file.shared(f"{group}/{part}", getattr(interpolation, part))


def load_expansion(
    path: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD, *, index: int = 0
) -> Expansion:
    """Read a saved DBFE expansion, which gives u for any value of the unknowns without a solve. Collective.

    Args:
        path: An expansion.h5, or the folder that holds one.
        comm: The ranks that share the mesh. Their number need not be that of the run that wrote the file.
        index: Which expansion to read. A calibration stores one for each of the posterior's heavier peaks,
            the most used first.

    Returns:
        The expansion, on the mesh that was stored with it.

    Raises:
        InputError: If the file cannot be read, or has no expansion with that index.
    """
    source = on_root(comm, lambda: stored_file(Path(path), NAME))

    def read_header() -> tuple[InputLaw, ChaosBasis, Array, dict[str, float]]:
        with reading(source) as file:
            _check(source, file, speak=comm.rank == 0)
            if not 0 <= index < (count := len(file["expansions"])):
                raise InputError(f"{source} holds {count} expansion(s). Give an index from 0 to {count - 1}.")
            group = file[f"expansions/{index}"]
            return (
                *_chart_and_basis(file, group),
                group["times"][()],
                json.loads(file.attrs.get("components", '{"u": 1}')),
            )

    law, basis, times, units = on_each(comm, read_header)
    space, rows = read_space(source, comm, units)

    def state(dataset: h5py.Dataset) -> Array:
        values = read_rows(dataset, rows)
        values = values[..., None] if list(units) == ["u"] else values
        whole = np.empty((space.size, *values.shape[1:-1]))
        for number, dofs in enumerate(space.dofs.values()):
            whole[dofs] = values[..., number]
        return whole

    def read_frames() -> tuple[Frame, ...]:
        with reading(source) as file:
            groups = (file[f"expansions/{index}/frames/{step}"] for step in range(len(times)))
            return tuple(Frame(state(g["mean"]), state(g["modes"]), g["coefficients"][()]) for g in groups)

    return Expansion(space, law, basis, times, on_each(comm, read_frames))


def load_local_expansions(path: Path) -> tuple[list[LocalExpansion], list[str], str]:
    """Every expansion without its mesh, the unknowns' names in the case's order, and the case's text."""
    source = stored_file(path, NAME)
    with reading(source) as file:
        _check(source, file, speak=True)
        expansions = []
        for index in range(len(file["expansions"])):
            group = file[f"expansions/{index}"]
            law, basis = _chart_and_basis(file, group)
            record, interpolation = np.empty((0, len(basis))), sparse.csr_array((0, 0))
            if "readings" in group:
                record, *parts = (group["readings"][k][()] for k in ("record", "data", "indices", "indptr"))
                interpolation = sparse.csr_array(tuple(parts), shape=(len(parts[2]) - 1, len(record)))
                interpolation.check_format()
            expansions.append(LocalExpansion(law, basis, group["probes"][()], interpolation, record))
        return expansions, json.loads(file.attrs["unknowns"])["declared"], file.attrs["case"]


def _check(source: Path, file: h5py.File, *, speak: bool) -> None:
    check_format(source, file.attrs, FORMAT)
    if file.attrs["doubt"] and speak:
        log.warning("Warning: %s may be inaccurate. %s", source, file.attrs["doubt"])


def _chart_and_basis(file: h5py.File, group: h5py.Group) -> tuple[InputLaw, ChaosBasis]:
    description = json.loads(file.attrs["unknowns"])
    priors = {name: _prior(entries) for name, entries in description["parameters"].items()}
    placement = (group[name][()] for name in ("centre", "factor") if name in group)
    law = InputLaw(Unknowns(priors, description["modes"]), *placement)
    return law, ChaosBasis(law.germs, group["indices"][()])


def _prior(entries: dict[str, Any]) -> AnyPrior:
    if "scores" in entries:
        return TabulatedPrior(np.array(entries["scores"]), np.array(entries["values"]))
    return Prior(Germ(**entries["germ"]), entries["shift"], entries["scale"], entries["link"])
