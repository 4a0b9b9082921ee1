"""Writes a result's files into a folder: all of them, or none. Every public function is collective."""

import json
import os
import tempfile
import tomllib
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError
from dbfe_fem.parallel import on_root
from dbfe_fem.problem import Problem
from dbfe_fem.storage.ownership import READINGS, REPORT, digest, outgoing, outputs
from dbfe_fem.storage.provenance import FORMAT, MARK
from dbfe_fem.storage.staging import DRAFT, SUMMARY, commit, drafting, recover, sync


def check_folder(
    comm: MPI.Comm,
    folder: Path,
    command: str,
    inputs: Collection[Path],
    *,
    report: bool,
    experiments: int = 1,
) -> None:
    """Refuse a folder that `save` would refuse, before any work is spent. Nothing is created."""

    def check() -> None:
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        os.rmdir(tempfile.mkdtemp(prefix=".dbfe-", dir=nearest))
        recover(folder)
        outgoing(folder, outputs(command, experiments, report=report), inputs)

    with _blaming(folder):
        on_root(comm, check)


def save(
    problems: Sequence[Problem],
    path: Path,
    summary: dict[str, Any],
    write: Callable[[Path], dict[str, Any]],
    *,
    report: bool,
    inputs: Collection[Path] | None,
) -> None:
    """Replace an earlier run's files with those that `write` makes. What it returns joins the summary."""
    comm = problems[0].domain.comm
    kept = (
        [file for problem in problems for file in _possible_inputs(problem, path)]
        if inputs is None
        else inputs
    )
    check_folder(comm, path, summary["command"], kept, report=report, experiments=len(problems))
    save_summary(comm, path, summary, write, kept)


def save_summary(
    comm: MPI.Comm,
    path: Path,
    summary: dict[str, Any],
    write: Callable[[Path], dict[str, Any]] = lambda _: {},
    kept: Collection[Path] = (),
) -> None:
    with _blaming(path), ExitStack() as stack:
        on_root(comm, lambda: stack.enter_context(drafting(path)))
        text = json.dumps(summary | write(path / DRAFT), indent=2) + "\n"
        on_root(comm, lambda: (path / DRAFT / SUMMARY).write_text(text))
        on_root(comm, lambda: commit(path, outgoing(path, os.listdir(path / DRAFT), kept)))


def save_report(comm: MPI.Comm, folder: Path, page: str | None) -> None:
    """Add rank 0's page to a saved result."""

    def write() -> None:
        with drafting(folder):
            draft = folder / DRAFT / REPORT
            draft.write_text(f"{page}\n<!-- {MARK}, format {FORMAT} -->\n", encoding="utf-8")
            sync(draft)
            draft.replace(folder / REPORT)

    with _blaming(folder / REPORT):
        on_root(comm, write)


def named_files(problem: Problem) -> list[str]:
    """The files that the problem's case names, as they are written there."""

    def within(node: Any) -> Iterator[str]:
        names = (node.get(key) for key in ("file", "positions") if isinstance(node, dict))
        yield from (name.replace("\\", "/") for name in names if isinstance(name, str))
        for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
            yield from within(child)

    with suppress(ValueError):
        return list(within(tomllib.loads((problem.case_text or "").translate({0xA0: " ", 0x202F: " "}))))
    return []


def _possible_inputs(problem: Problem, folder: Path) -> list[Path]:
    """A problem does not know where its case lies, so any file of a name that it reads may be the one."""
    names = named_files(problem) if problem.case_text else [READINGS]
    return [folder / Path(name).name for name in names]


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {path} ({error.strerror or error}). Choose an output folder that you may "
            "write to and that has room."
        ) from None


def write_readings(problem: Problem, probes: int, values: Array, folder: Path) -> str:
    """readings.csv, of `values` at the probes: in long form if they are just points, else a column each.

    Returns its digest.
    """
    points, times = problem.probe_points, problem.probe_times
    if probes == len(points) and not any(probe.part for probe in problem.probe_kinds.values()):
        columns = dict(zip("xyz", np.tile(points, (len(times), 1)).T, strict=False))
        columns |= {"t": np.repeat(times, len(points)), "value": values}
    else:
        columns = {"t": np.array(times)} | {f"probe_{i + 1}": values[i::probes] for i in range(probes)}
    if problem.is_steady:
        del columns["t"]
    rows, header = np.column_stack(list(columns.values())), ",".join(columns)

    def write() -> str:
        np.savetxt(folder / READINGS, rows, "%.15g", ",", header=header, comments="")
        return digest(folder / READINGS)

    return on_root(problem.domain.comm, write)
