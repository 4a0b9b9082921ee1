"""python -m benchmarks.verdicts [FAMILY]... [--first N] [--count N] [--processes N] [--no-ensemble]"""

import argparse
import json
from pathlib import Path

from benchmarks.verdicts.families import FAMILIES
from benchmarks.verdicts.summary import by_family, run_all


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES), metavar="FAMILY")
    parser.add_argument("--first", type=int, default=0, help="the first problem's number, which seeds it")
    parser.add_argument("--count", type=int, default=26, help="problems of each family")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--no-ensemble", action="store_true", help="search as on a large mesh")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/verdicts"))
    arguments = parser.parse_args()
    numbers = range(arguments.first, arguments.first + arguments.count)
    options = {"has_ensemble": not arguments.no_ensemble, "processes": arguments.processes}
    rows = run_all(arguments.families, numbers, arguments.output, **options)
    (arguments.output / "rows.json").write_text(json.dumps(rows, indent=1))
    print(by_family(rows))


if __name__ == "__main__":
    main()
