"""The text that a command ends with."""

from collections.abc import Mapping, Sequence
from math import floor, log10
from typing import Any

from dbfe_fem.inference.policy import Policy
from dbfe_fem.report.canvas import place

_MOST_PROBES = 20
_REFINEMENTS = {"mesh": "a finer mesh", "time_step": "shorter time steps", "modes": "more modes"}


def caveat(shifts: Mapping[str, float]) -> str:
    """Names the refinement that would move the result most, if that is too far to leave to a warning."""
    worst = max(shifts, key=shifts.__getitem__, default=None)
    if worst is None or shifts[worst] <= Policy.telling_shift:
        return ""
    return f"{_REFINEMENTS[worst]} would move it by about {shifts[worst]:.2g} standard deviations"


def rounded(value: float, std: float) -> str:
    """With as many digits as its uncertainty makes worth reading."""
    digits = floor(log10(abs(value))) - floor(log10(std)) + 3 if value and std > 0 else 6
    return f"{value:.{min(max(digits, 3), 12)}g}"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in rows)
    return ["", *(line.rstrip() for line in lines)] if len(rows) > 1 else []


def probe_cells(probe: Mapping[str, Any]) -> list[str]:
    """What a probe of the summary reports, and when; that is empty if it is steady."""
    part = next((f"{kind} {probe[kind]}" for kind in ("through", "over", "store") if kind in probe), None)
    words = [probe.get("experiment") and f"{probe['experiment']}:", probe.get("measures") or probe.get("of")]
    return [
        " ".join(filter(None, [*words, part or place(probe["point"])])),
        "" if probe["t"] is None else f"{probe['t']:g}",
    ]


def without_empty(rows: Sequence[Sequence[str]]) -> list[list[str]]:
    """A table without the columns that have only a header."""
    kept = [column for column in zip(*rows, strict=True) if any(column[1:]) or len(rows) == 1]
    return [list(row) for row in zip(*kept, strict=True)]


def _parameter_rows(summary: dict[str, Any]) -> list[list[str]]:
    hyperparameters = {f"discrepancy.{name}": s for name, s in summary.get("discrepancy", {}).items()}
    rows = [["unknown", "mean", "std", "5%", "95%", "ESS", "R-hat"]]
    for name, s in (summary.get("parameters", {}) | hyperparameters).items():
        mean, low, high = (rounded(s[key], s["std"]) for key in ("mean", "q05", "q95"))
        rows.append([name, mean, f"{s['std']:.3g}", low, high, f"{s['ess']:.0f}", f"{s['rhat']:.3f}"])
    return rows


def peak_rows(peaks: Sequence[dict[str, Any]]) -> list[list[str]]:
    """A header, and a row for each peak if there are several."""
    rows = [["peak", "weight", *(peaks[0]["parameters"] if peaks else ())]]
    for number, peak in enumerate(peaks if len(peaks) > 1 else (), 1):
        values = (f"{rounded(s['mean'], s['std'])} +- {s['std']:.2g}" for s in peak["parameters"].values())
        rows.append([str(number), f"{peak['weight']:.1%}", *values])
    return rows


def probe_rows(probes: Sequence[Mapping[str, Any]], most: int) -> list[list[str]]:
    """A header, and the first so many."""
    is_u = all(p["point"] and not p.keys() & {"of", "measures"} for p in probes)
    numbers = (
        ["u" if is_u else "value"] if any("value" in p for p in probes) else ["mean" + " of u" * is_u, "std"]
    )
    rows = [["probe", "t", *numbers]]
    for p in probes[:most]:
        numbers = [f"{p['value']:.7g}"] if "value" in p else [rounded(p["mean"], p["std"]), f"{p['std']:.3g}"]
        rows.append([*probe_cells(p), *numbers])
    if len(probes) > most:
        rows.append([f"and {len(probes) - most:,} more", *[""] * (len(rows[0]) - 1)])
    return without_empty(rows)


def table(summary: dict[str, Any]) -> str:
    meshes = [(f" of {one['name']}", one["mesh"]) for one in summary.get("experiments", ())] or [
        ("", summary["mesh"])
    ]
    is_scalar = sum(map(len, summary.get("solution", {}).values())) <= 1
    lines = [
        f"Mesh{of}: {m['cells']:,} cells, {m['unknowns']:,} {'nodes' if is_scalar else 'nodal values'}, "
        f"measure {m['measure']:.6g}"
        for of, m in meshes
    ]
    if doubt := caveat(summary.get("refinement_shifts", {})):
        lines = [f"The result is {summary['verdict']}, but {doubt}.", "", *lines]
    if summary["command"] == "check":
        parts = [
            [kind, name + of, f"{size:.6g}"]
            for of, mesh in meshes
            for kind, key in _PARTS.items()
            for name, size in mesh[key].items()
        ]
        lines += aligned([["part", "name", "measure"], *parts])
        fields = [[name, str(f["modes"]), f"{f['variance']:.1%}"] for name, f in summary["fields"].items()]
        lines += [*aligned([["field", "modes", "variance kept"], *fields]), "", *summary["understood"]]
    if peaks := aligned(peak_rows(summary.get("peaks", []))):
        lines += ["", "The posterior has separate peaks. A mean over them may lie where it is not.", *peaks]
    lines += aligned(_parameter_rows(summary))
    if summary.get("probes"):
        lines += aligned(probe_rows(summary["probes"], _MOST_PROBES))
    if "error" in summary:
        size = f"{summary['terms']} terms, rank {summary['rank']}" if summary["terms"] else "Monte Carlo"
        if summary.get("draws") and (summary["terms"] or summary["stand_in"] == "reduced"):
            size = (
                f"{summary['draws']:,} draws on the {summary['stand_in'].replace('reduced', 'reduced model')}"
            )
        lines += [
            "",
            f"{size}: error {summary['error']:.2%} of the std ({summary['simulator_runs']} runs)",
        ]
    if evidence := summary.get("log_evidence"):
        lines += ["", f"Log evidence: {evidence['value']:.2f} +- {evidence['error']:.2g}"]
    if "verdict" in summary:
        lines += ["", f"Verdict: {summary['verdict']}. {summary['reason']}"]
    return "\n".join(lines)


_PARTS = {"region": "regions", "boundary": "boundaries"}
