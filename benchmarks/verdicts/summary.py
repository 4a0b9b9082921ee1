"""Runs many of the study's problems, and makes tables of how they went."""

import json
import multiprocessing
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.pages import table
from benchmarks.verdicts.families import FAMILIES
from benchmarks.verdicts.study import run, without_ensemble

type Rows = Sequence[dict[str, Any]]

_COLUMNS = (
    "problems | several peaks | on expansions | reduced stand-in | `unverified` | trusted and wrong | "
    "largest shift | most misplaced"
)


def run_all(
    families: Sequence[str], numbers: range, folder: Path, *, has_ensemble: bool = True, processes: int = 2
) -> Rows:
    rows = []
    with multiprocessing.get_context("spawn").Pool(
        processes, None if has_ensemble else without_ensemble
    ) as pool:
        jobs = [(family, number) for number in numbers for family in families]
        for row in pool.imap_unordered(partial(run, folder), jobs):
            rows.append(row)
            print(json.dumps(row), flush=True)
        # Leaving the block would terminate the workers, which PETSc reports as a crash.
        pool.close()
        pool.join()
    return sorted(rows, key=lambda row: (list(FAMILIES).index(row["family"]), row["number"]))


def by_group(kind: str, groups: Mapping[str, Rows]) -> str:
    lines = []
    for name, own in groups.items():
        trusted = [row for row in own if row["verdict"] != "unverified"]
        counts = [len(own), sum(row["peaks"] > 1 for row in own), sum(row["is_expanded"] for row in own)]
        counts += [sum(row["stand_in"] == "reduced" for row in own), len(own) - len(trusted)]
        shift, mass = (max((row[key] for row in trusted), default=np.nan) for key in ("shift", "misplaced"))
        lines.append([name, *counts, sum(row["is_wrong"] for row in trusted), f"{shift:.2f}", f"{mass:.1%}"])
    return table(f"{kind} | {_COLUMNS}", lines)


def by_family(rows: Rows) -> str:
    families = dict.fromkeys(row["family"] for row in rows)
    groups = {name.replace("_", " "): [row for row in rows if row["family"] == name] for name in families}
    return by_group("family", groups | {"all": rows})
