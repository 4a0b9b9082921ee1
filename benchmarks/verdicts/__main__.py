"""python -m benchmarks.verdicts [FAMILY]... [--first N] [--count N] [--processes N] [--no-ensemble]"""

import argparse
import json
import multiprocessing
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.verdicts.families import FAMILIES
from benchmarks.verdicts.study import run, without_ensemble


def table(rows: Sequence[dict[str, Any]]) -> str:
    header = (
        "family | problems | several peaks | on expansions | `unverified` | trusted and wrong | "
        "largest shift | most misplaced"
    )
    lines = [f"| {header} |", "|---" * 8 + "|"]
    for family in (*dict.fromkeys(row["family"] for row in rows), "all"):
        own = [row for row in rows if family in (row["family"], "all")]
        trusted = [row for row in own if row["verdict"] != "unverified"]
        counts = [len(own), sum(row["peaks"] > 1 for row in own), sum(row["is_expanded"] for row in own)]
        counts += [len(own) - len(trusted), sum(row["is_wrong"] for row in trusted)]
        shift, mass = (max((row[key] for row in trusted), default=np.nan) for key in ("shift", "misplaced"))
        lines.append(
            f"| {family.replace('_', ' ')} | {' | '.join(map(str, counts))} | {shift:.2f} | {mass:.1%} |"
        )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES), metavar="FAMILY")
    parser.add_argument("--first", type=int, default=0, help="the first problem's number, which seeds it")
    parser.add_argument("--count", type=int, default=26, help="problems of each family")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--no-ensemble", action="store_true", help="search as on a large mesh")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/verdicts"))
    arguments = parser.parse_args()
    numbers, rows = range(arguments.first, arguments.first + arguments.count), []
    prepare = without_ensemble if arguments.no_ensemble else None
    with multiprocessing.get_context("spawn").Pool(arguments.processes, prepare) as pool:
        jobs = [(family, number) for number in numbers for family in arguments.families]
        for row in pool.imap_unordered(partial(run, arguments.output), jobs):
            rows.append(row)
            print(json.dumps(row), flush=True)
        # Leaving the block would terminate the workers, which PETSc reports as a crash.
        pool.close()
        pool.join()
    rows.sort(key=lambda row: (list(FAMILIES).index(row["family"]), row["number"]))
    (arguments.output / "rows.json").write_text(json.dumps(rows, indent=1))
    print(table(rows))


if __name__ == "__main__":
    main()
