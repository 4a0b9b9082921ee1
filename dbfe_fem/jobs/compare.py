"""Ranks models of the same readings by their evidence. It reads summaries, and solves nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import version
from math import exp, hypot
from os import PathLike
from pathlib import Path
from typing import Any

from dbfe_fem.errors import InputError
from dbfe_fem.jobs.calibration import Calibration
from dbfe_fem.report.terminal import aligned
from dbfe_fem.storage.ownership import stored_summary
from dbfe_fem.storage.provenance import FORMAT, check_format
from dbfe_fem.storage.staging import SUMMARY

_STRENGTHS = ((5.0, "very strong"), (3.0, "strong"), (1.0, "moderate"))
"""Kass and Raftery's scale, in the logarithm of the Bayes factor."""
_ERRORS = 2.0
"""A lead counts only by what is left of it after so many of its errors."""
_FAULTS = {
    "misfit": "does not fit the readings",
    "correlated_residuals": "leaves residuals that run in streaks",
}
_PRIORS = (
    "The evidence depends on the priors: making one ten times wider costs its model about 2.3, even if the "
    "posterior stays the same. It ranks only the models given, and none of them need be right."
)


@dataclass(frozen=True)
class Ranking:
    """`models` come best first. `strength` is that of the preference for the first over the second."""

    models: list[dict[str, Any]]
    strength: str
    lines: list[str]

    @property
    def ok(self) -> bool:
        """False if a calibration is unverified."""
        return all(model["verdict"] != "unverified" for model in self.models)

    @property
    def summary(self) -> dict[str, Any]:
        about = {
            "format": FORMAT,
            "version": version("dbfe-fem"),
            "command": "compare",
            "seed": 0,
            "seconds": {},
        }
        return about | {
            "models": self.models,
            "strength": self.strength,
            "conclusion": " ".join(self.lines),
            "warnings": [],
        }

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": str(self)}

    def __str__(self) -> str:
        rows = [["model", "log evidence", "behind by", "probability", "verdict"]]
        for model in self.models:
            evidence = "{value:.2f} +- {error:.2g}".format(**model["log_evidence"])
            rows.append(
                [
                    model["name"],
                    evidence,
                    f"{model['behind']:.2f}",
                    f"{model['probability']:.3g}",
                    model["verdict"],
                ]
            )
        return "\n".join([*aligned(rows)[1:], "", *self.lines])


def compare(*calibrations: Calibration | str | PathLike[str]) -> Ranking:
    """Rank calibrated models of the same readings by their evidence (marginal likelihood).

    The models' posterior probabilities assume equal prior probabilities. The Bayes factor of the best over
    the second is graded on the scale of Kass and Raftery (1995), after allowing for its Monte Carlo error.

    Args:
        *calibrations: Two or more results of `calibrate`, or folders that such results were saved in.

    Returns:
        A ranking with the `models`, the best first, and the `strength` of the preference. Its `str` is a
        table with the conclusion in words.

    Raises:
        InputError: If there are fewer than two, a folder holds no calibration, or their readings differ.
    """
    named = [
        (one.name, one.summary) if isinstance(one, Calibration) else (str(one), _read(Path(one)))
        for one in calibrations
    ]
    if len(named) < 2:
        raise InputError("compare takes two or more calibrations. Give the folders of their results.")
    for name, summary in named[1:]:
        if summary["readings_digest"] != named[0][1]["readings_digest"]:
            raise InputError(
                f"The readings of {named[0][0]} ({named[0][1]['readings']:,}) and of {name} "
                f"({summary['readings']:,}) differ, and evidence compares only models of the same readings. "
                "Calibrate both on the same values, in the same units."
            )
    named.sort(key=lambda pair: -pair[1]["log_evidence"]["value"])
    behind = [named[0][1]["log_evidence"]["value"] - summary["log_evidence"]["value"] for _, summary in named]
    models = [
        {
            "name": name,
            "log_evidence": summary["log_evidence"],
            "behind": gap,
            "probability": exp(-gap) / sum(exp(-other) for other in behind),
            "verdict": summary["verdict"],
        }
        for (name, summary), gap in zip(named, behind, strict=True)
    ]
    strength, conclusion = _preference(*models[:2])
    codes = {warning["code"] for warning in named[0][1]["warnings"]}
    lines = [
        conclusion,
        *(f"But {named[0][0]} itself {fault}." for code, fault in _FAULTS.items() if code in codes),
    ]
    if doubted := [model["name"] for model in models if model["verdict"] == "unverified"]:
        strength, lines = (
            "none",
            [f"Do not rely on this ranking: {', '.join(doubted)} is unverified, and so is its evidence."],
        )
    return Ranking(models, strength, [*lines, _PRIORS])


def _preference(best: Mapping[str, Any], second: Mapping[str, Any]) -> tuple[str, str]:
    lead, error = second["behind"], hypot(best["log_evidence"]["error"], second["log_evidence"]["error"])
    figures = f"{lead:.1f} +- {error:.2g} in the log evidence"
    for least, strength in _STRENGTHS:
        if lead - _ERRORS * error > least:
            odds = f"{exp(lead):,.0f}" if lead < 14 else "over a million"
            return (
                strength,
                f"The readings prefer {best['name']} to {second['name']}, by {odds} to 1 ({figures}). That "
                f"is {strength} evidence.",
            )
    return (
        "none",
        f"The readings hardly tell {best['name']} from {second['name']}: they differ by only {figures}.",
    )


def _read(path: Path) -> dict[str, Any]:
    summary = stored_summary(path.parent if path.name == SUMMARY else path)
    if summary.get("command") != "calibrate":
        raise InputError(f"{path} holds no calibration. Give a folder that `dbfe calibrate` wrote.")
    check_format(path, summary)
    if "readings_digest" not in summary:
        raise InputError(
            f"{path} has no log evidence, since an earlier release wrote it. Calibrate it again."
        )
    return summary
