"""python -m benchmarks [PART ...]: measures the figures of the docs, and writes them there.

Run it on an idle machine.
"""

import argparse
import tempfile
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import fields, pages, speed, studies
from benchmarks.alternatives import alternatives
from benchmarks.blocks import far_from_gaussian
from benchmarks.real_size.parts import real_size, stiff, tenfold
from benchmarks.systems import systems

PARTS = {
    part.__name__: part
    for part in (
        *(real_size, tenfold, stiff),
        *(speed.calibration, speed.ranks, speed.large, alternatives),
        *(speed.propagation, speed.galerkin, speed.size, systems),
        *(fields.modes, fields.samplers, far_from_gaussian),
        *(studies.paper, studies.coverage, studies.design, studies.validation, studies.measured),
        studies.verdicts,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("results/benchmarks"), help="for scratch files"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - PARTS.keys():
        parser.error(f"unknown part: {', '.join(unknown)}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.parts or PARTS:
        with tempfile.TemporaryDirectory(dir=arguments.output) as scratch, threadpool_limits(1):
            figures = PARTS[name](Path(scratch).resolve())
        print(*(f"{key}:\n{text}\n" for key, text in figures.items()), sep="\n", flush=True)
        pages.write(figures)


if __name__ == "__main__":
    main()
