"""Runs many of the study's problems, and makes tables of how they went."""

import json
import multiprocessing
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.pages import table
from benchmarks.verdicts.problems import ALL_FAMILIES
from benchmarks.verdicts.study import prepare, run, without_ensemble

type Row = dict[str, Any]
type Rows = Sequence[Row]

SMALL_COUNT = 26
LARGE_COUNT = 25

_COLUMNS = (
    "problems | unknowns | several peaks | on expansions | reduced stand-in | `unverified` | "
    "trusted and wrong | largest shift | largest std error | most misplaced"
)


def run_all(
    families: Sequence[str], numbers: range, folder: Path, *, has_ensemble: bool = True, processes: int = 2
) -> Rows:
    setup = None if has_ensemble else without_ensemble
    return _each(partial(run, folder), families, numbers, processes, setup)


def prepare_all(families: Sequence[str], numbers: range, folder: Path, *, processes: int = 2) -> Rows:
    """Make the problems' files and references, and calibrate nothing."""
    return _each(partial(prepare, folder), families, numbers, processes)


def _each(
    work: Callable[[tuple[str, int]], Row],
    families: Sequence[str],
    numbers: range,
    processes: int,
    setup: Callable[[], None] | None = None,
) -> Rows:
    rows = []
    with multiprocessing.get_context("spawn").Pool(processes, setup) as pool:
        jobs = [(family, number) for number in numbers for family in families]
        for row in pool.imap_unordered(work, jobs):
            rows.append(row)
            print(json.dumps(row), flush=True)
        # Leaving the block would terminate the workers, which PETSc reports as a crash.
        pool.close()
        pool.join()
    return sorted(rows, key=lambda row: (list(ALL_FAMILIES).index(row["family"]), row["number"]))


def by_group(kind: str, groups: Mapping[str, Rows]) -> str:
    return table(f"{kind} | {_COLUMNS}", [[name, *_entries(own)] for name, own in groups.items()])


def _entries(rows: Rows) -> list[object]:
    trusted = [row for row in rows if row["verdict"] != "unverified"]
    fewest = min(row["unknowns"] for row in rows)
    most = max(row["unknowns"] for row in rows)

    def largest(error: str) -> float:
        return max((row[error] for row in trusted), default=np.nan)

    return [
        len(rows),
        most if fewest == most else f"{fewest} to {most}",
        sum(row["peaks"] > 1 for row in rows),
        sum(row["is_expanded"] for row in rows),
        sum(row["stand_in"] == "reduced" for row in rows),
        len(rows) - len(trusted),
        sum(row["is_wrong"] for row in trusted),
        f"{largest('shift'):.2f}",
        f"{largest('std_error'):.0%}",
        f"{largest('misplaced'):.1%}",
    ]


def by_family(rows: Rows) -> str:
    families = dict.fromkeys(row["family"] for row in rows)
    groups = {name.replace("_", " "): [row for row in rows if row["family"] == name] for name in families}
    return by_group("family", groups | {"all": rows})
