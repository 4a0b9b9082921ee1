"""The text that a command ends with."""

from collections.abc import Sequence
from math import floor, log10
from typing import Any

_MOST_PROBES = 20


def rounded(value: float, std: float) -> str:
    """With as many digits as its uncertainty makes worth reading."""
    digits = floor(log10(abs(value))) - floor(log10(std)) + 3 if value and std > 0 else 6
    return f"{value:.{min(max(digits, 3), 12)}g}"


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in rows)
    return ["", *(line.rstrip() for line in lines)] if len(rows) > 1 else []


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


def _probe_rows(probes: list[dict[str, Any]]) -> list[list[str]]:
    rows = [["probe", "t", "u"] if "value" in probes[0] else ["probe", "t", "mean of u", "std"]]
    for probe in probes[:_MOST_PROBES]:
        place = ["(" + ", ".join(f"{c:g}" for c in probe["point"]) + ")", f"{probe['t']:g}"]
        if "value" in probe:
            rows.append([*place, f"{probe['value']:.7g}"])
        else:
            rows.append([*place, rounded(probe["mean"], probe["std"]), f"{probe['std']:.3g}"])
    if len(probes) > _MOST_PROBES:
        rows.append([f"and {len(probes) - _MOST_PROBES} more", *[""] * (len(rows[0]) - 1)])
    return rows


def table(summary: dict[str, Any]) -> str:
    mesh = summary["mesh"]
    lines = [f"Mesh: {mesh['cells']:,} cells, {mesh['unknowns']:,} unknowns, measure {mesh['measure']:.6g}"]
    if summary["command"] == "check":
        parts = [
            [kind, name, f"{size:.6g}"] for kind, key in _PARTS.items() for name, size in mesh[key].items()
        ]
        lines += _aligned([["part", "name", "measure"], *parts])
        fields = [[name, str(f["modes"]), f"{f['variance']:.1%}"] for name, f in summary["fields"].items()]
        lines += [*_aligned([["field", "modes", "variance kept"], *fields]), "", *summary["understood"]]
    if peaks := _aligned(peak_rows(summary.get("peaks", []))):
        lines += ["", "The posterior has separate peaks. A mean over them may lie where it is not.", *peaks]
    lines += _aligned(_parameter_rows(summary))
    if summary.get("probes"):
        lines += _aligned(_probe_rows(summary["probes"]))
    if "error" in summary:
        size = f"{summary['terms']} terms, rank {summary['rank']}" if summary["terms"] else "Monte Carlo"
        if summary["terms"] and summary.get("draws"):
            size = (
                f"{summary['draws']:,} draws on the {summary['stand_in'].replace('reduced', 'reduced model')}"
            )
        lines += [
            "",
            f"{size}: error {summary['error']:.2%} of the std ({summary['simulator_runs']} runs)",
        ]
    if "verdict" in summary:
        lines += ["", f"Verdict: {summary['verdict']}. {summary['reason']}"]
    return "\n".join(lines)


_PARTS = {"region": "regions", "boundary": "boundaries"}
