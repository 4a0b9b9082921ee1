"""Calibrates random problems with synthetic readings, and compares each with an independent reference."""

import argparse
import json
from pathlib import Path

from benchmarks.verdicts.families import FAMILIES
from benchmarks.verdicts.large_families import LARGE_FAMILIES
from benchmarks.verdicts.problems import ALL_FAMILIES
from benchmarks.verdicts.summary import LARGE_COUNT, SMALL_COUNT, by_family, prepare_all, run_all


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.verdicts", description=__doc__)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=f"any of {', '.join(ALL_FAMILIES)}")
    parser.add_argument("--many", action="store_true", help="default to the families of many unknowns")
    parser.add_argument("--first", type=int, default=0, help="the first problem's number, which seeds it")
    parser.add_argument(
        "--count", type=int, help=f"problems of each family ({SMALL_COUNT}, or {LARGE_COUNT} with --many)"
    )
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--no-ensemble", action="store_true", help="search as on a large mesh")
    parser.add_argument("--references-only", action="store_true", help="make the references, and stop")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/verdicts"))
    arguments = parser.parse_args()
    if unknown := set(arguments.families) - ALL_FAMILIES.keys():
        parser.error(f"unknown family: {', '.join(sorted(unknown))}")
    families = arguments.families or list(LARGE_FAMILIES if arguments.many else FAMILIES)
    count = arguments.count or (LARGE_COUNT if arguments.many else SMALL_COUNT)
    numbers = range(arguments.first, arguments.first + count)
    if arguments.references_only:
        prepare_all(families, numbers, arguments.output, processes=arguments.processes)
        return
    options = {"has_ensemble": not arguments.no_ensemble, "processes": arguments.processes}
    rows = run_all(families, numbers, arguments.output, **options)
    (arguments.output / "rows.json").write_text(json.dumps(rows, indent=1))
    print(by_family(rows))


if __name__ == "__main__":
    main()
