"""The parts of `python -m benchmarks`. Each takes a scratch folder, and returns its figures by name."""

import sys
from collections.abc import Iterable
from pathlib import Path

from benchmarks.pages import Figures, table
from benchmarks.real_size.aquifer import aquifer
from benchmarks.real_size.camera import camera
from benchmarks.real_size.ground import ground
from benchmarks.real_size.measuring import BLOCK, Costs, measure
from benchmarks.real_size.quench import TENFOLD_SIZE, quench
from benchmarks.real_size.stiff import STIFF
from benchmarks.timing import Process, dbfe

_QUENCH = "a quenched part"
CASES = {_QUENCH: quench, "an unconfined aquifer": aquifer, "a year of logs": ground, "a camera": camera}
_COSTS = (
    f"case | nodes | readings | a plain run, s | `simulate` | one run | one run of {BLOCK} | `calibrate` | "
    "`calibrate`, s | verdict | GiB | the fit | distance, stds"
)

_calibrated: dict[str, Process] = {}
"""The calibrations that `real_size` has timed in this process, so that `tenfold` need not repeat one."""


def _shown(row: list[str]) -> list[str]:
    """Prints a row as soon as it is known, since the next may take minutes."""
    print(*row, sep=" | ", file=sys.stderr, flush=True)
    return row


def _nodes(run: Process) -> str:
    return f"{run.summary['mesh']['unknowns']:,}"


def _verdict(run: Process) -> str:
    return f"`{run.summary['verdict']}`"


def _span(values: Iterable[float], digits: int = 0) -> str:
    ordered = sorted(values)
    return f"{ordered[0]:,.{digits}f} to {ordered[-1]:,.{digits}f}"


def _costs_row(name: str, costs: Costs) -> list[str]:
    run = costs.calibration
    return [
        name,
        _nodes(run),
        f"{run.summary['readings']:,}",
        f"{costs.plain_seconds:.2f}",
        f"{costs.simulate_runs:.1f}",
        f"{costs.alone_runs:.2f}",
        f"{costs.block_runs:.2f}",
        f"{costs.calibrate_runs:,.0f}",
        f"{run.seconds:,.0f}",
        _verdict(run),
        f"{run.gib:.1f}",
        f"{costs.fit_runs:.0f}",
        f"{costs.distance:.2f}",
    ]


def _against_the_fit(measured: dict[str, Costs]) -> str:
    """Names the cases on which the fit is faster than our calibration, and by how much."""
    ratios = {name: costs.calibrate_runs / costs.fit_runs for name, costs in measured.items()}
    faster = [f"{name} ({ratio:.1f} times)" for name, ratio in ratios.items() if ratio > 1]
    return ", ".join(faster) or "none of them"


def real_size(folder: Path) -> Figures:
    measured = {}
    rows = []
    for name, make in CASES.items():
        measured[name] = measure(make(folder / make.__name__))
        _calibrated[name] = measured[name].calibration
        rows.append(_shown(_costs_row(name, measured[name])))
    every = measured.values()
    return {
        "real size": table(_COSTS, rows),
        "real size seconds": _span(costs.calibration.seconds for costs in every),
        "real size plain runs": _span(costs.calibrate_runs for costs in every),
        "quench seconds": f"{measured[_QUENCH].calibration.seconds:,.0f}",
        "quench plain runs": f"{measured[_QUENCH].calibrate_runs:,.0f}",
        "fit plain runs": _span(costs.fit_runs for costs in every),
        "fit is faster": _against_the_fit(measured),
        "fit distance": f"{max(costs.distance for costs in every):.2f}",
    }


def tenfold(folder: Path) -> Figures:
    usual = _calibrated.get(_QUENCH) or dbfe("calibrate", quench(folder / "usual").path)
    path = quench(folder / "tenfold", TENFOLD_SIZE, refinement=1).path

    def row(run: Process, ranks: int) -> list[str]:
        costs = [f"{run.seconds:,.0f}", f"{run.seconds / usual.seconds:.1f}", f"{run.gib:.1f}"]
        return _shown([_nodes(run), str(ranks), _verdict(run), *costs])

    rows = [row(usual, 1)]
    large = {}
    for ranks in (1, 2):
        large[ranks] = dbfe("calibrate", path, ranks=ranks)
        rows.append(row(large[ranks], ranks))
    return {
        "tenfold": table("nodes | ranks | verdict | seconds | times as long | GiB a rank", rows),
        "tenfold ratio": f"{large[1].seconds / usual.seconds:.1f}",
        "tenfold two ranks": f"{large[1].seconds / large[2].seconds:.2f}",
    }


def stiff(folder: Path) -> Figures:
    runs = []
    rows = []
    for name, make in STIFF.items():
        run = dbfe("calibrate", make(folder / make.__name__))
        runs.append(run)
        rows.append(_shown([name, _nodes(run), _verdict(run), f"{run.seconds:.1f}"]))
    return {
        "stiff": table("case | values to solve for | verdict | seconds", rows),
        "stiff seconds": _span(run.seconds for run in runs),
    }
