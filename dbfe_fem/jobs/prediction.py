"""What `predict` returns."""

from dataclasses import dataclass
from html import escape
from os import PathLike
from typing import Any, ClassVar

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.jobs.result import Uncertain
from dbfe_fem.report.terminal import aligned, probe_cells, rounded, without_empty

_BATCHES = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class Prediction(Uncertain):
    """`draws` (count, probes) is u at posterior draws; the probes run by time and then by point.

    `error` is the expansion's, as a share of the std, or None if the simulator made every draw.
    """

    command: ClassVar[str] = "predict"
    draws: Array
    threshold: float | None
    error: float | None
    verdict: str
    reason: str
    source: str

    @property
    def ok(self) -> bool:
        return self.verdict != "unverified"

    def _findings(self) -> dict[str, Any]:
        names = ("method", "simulator_runs", "error", "verdict", "reason", "threshold")
        summary = {name: getattr(self, name) for name in names}
        summary |= {"posterior": self.source, "draws": len(self.draws)}
        summary["probes"] = [
            place | self._described(u) for place, u in zip(self._probes(), self.draws.T, strict=True)
        ]
        if self.threshold is not None:
            summary["any_probe"] = _probability((self.draws > self.threshold).any(axis=1))
        return summary

    def _described(self, u: Array) -> dict[str, float]:
        numbers = [u.mean(), u.std(ddof=1), *np.quantile(u, [0.05, 0.5, 0.95]), _monte_carlo_error(u)]
        entries = dict(
            zip(("mean", "std", "q05", "q50", "q95", "mean_error"), map(float, numbers), strict=True)
        )
        return entries if self.threshold is None else entries | _probability(u > self.threshold)

    def save(self, folder: str | PathLike[str], *, report: bool = False) -> None:
        """Write summary.json and fields.xdmf. A prediction has no report."""
        super().save(folder, report=False)

    def _text(self) -> str:
        return prediction_table(self.summary)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self._text())}</pre>"


def _monte_carlo_error(values: Array) -> float:
    """The standard error of a mean. Batches of successive draws show what their correlation adds."""
    means = [batch.mean() for batch in np.array_split(values, min(_BATCHES, len(values)))]
    return float(max(np.std(means, ddof=1) / np.sqrt(len(means)), values.std(ddof=1) / np.sqrt(len(values))))


def _probability(passes: Array) -> dict[str, float]:
    # That no draw passes does not make it impossible.
    error = max(_monte_carlo_error(passes), 1 / len(passes))
    return {"probability": float(passes.mean()), "probability_error": error}


def prediction_table(summary: dict[str, Any]) -> str:
    threshold = summary["threshold"]
    rows = [
        ["probe", "t", "mean of u", "std", "5%", "95%", "" if threshold is None else f"P(u > {threshold:g})"]
    ]
    for probe in summary["probes"]:
        mean, low, high = (rounded(probe[key], probe["std"]) for key in ("mean", "q05", "q95"))
        mean += f" +- {probe['mean_error']:.1g}"
        rows.append([*probe_cells(probe), mean, f"{probe['std']:.3g}", low, high, _chance(probe)])
    if threshold is not None:
        rows.append(["any of these", *[""] * 5, _chance(summary["any_probe"])])
    lines = aligned(without_empty(rows))[1:]
    note = f"+- is the Monte Carlo error of {summary['draws']:,} draws."
    return "\n".join([*lines, "", note, f"Verdict: {summary['verdict']}. {summary['reason']}"])


def _chance(entry: dict[str, float]) -> str:
    return f"{entry['probability']:.4f} +- {entry['probability_error']:.1g}" if "probability" in entry else ""
