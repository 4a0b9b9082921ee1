"""Tells the files that a run left in a folder from the user's own. Nothing here is collective."""

import hashlib
import json
import os
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from dbfe_fem.errors import InputError
from dbfe_fem.storage.provenance import MARK, check_format
from dbfe_fem.storage.staging import SUMMARY, recover

READINGS, REPORT = "readings.csv", "report.html"
_FIELDS = ("fields.xdmf", "fields.h5")
_OUTPUTS = {
    "calibrate": (*_FIELDS, "expansion.h5", "posterior.nc"),
    "propagate": (*_FIELDS, "expansion.h5"),
    "simulate": (*_FIELDS, READINGS),
    "predict": _FIELDS,
}
_MARKED = (REPORT, *_OUTPUTS["calibrate"])
_LATER = re.compile(r"fields_\d+\.(xdmf|h5)|expansion_\d+\.h5")
"""The files of a study's experiments after the first."""
_MARK_WITHIN = 1 << 16


def outputs(command: str, experiments: int, *, report: bool) -> list[str]:
    """The files that a command may write."""
    later = [name.replace(".", f"_{n}.") for n in range(2, experiments + 1) for name in _OUTPUTS["propagate"]]
    return [
        SUMMARY,
        *_OUTPUTS.get(command, ()),
        *later * (command == "calibrate"),
        *([REPORT] if report else []),
    ]


def stored_summary(folder: Path) -> dict[str, Any]:
    """Empty, unless a run left its summary in the folder."""
    with suppress(OSError, ValueError, RecursionError):
        recover(folder)
        if (folder / SUMMARY).is_file():
            summary = json.loads((folder / SUMMARY).read_bytes())
            if isinstance(summary, dict) and {"format", "version", "seed", "seconds"} <= summary.keys():
                return summary
    return {}


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def outgoing(folder: Path, incoming: Iterable[str], inputs: Collection[Path]) -> list[str]:
    """An earlier run's files, to be removed. Refuses if one of the `incoming` names is the user's.

    A file among the case's `inputs` stays, unless `simulate` is making its own readings again.
    """
    summary, incoming = stored_summary(folder), list(incoming)
    later = sorted(path.name for path in folder.glob("*_*") if _LATER.fullmatch(path.name))
    ours = [name for name in (*_MARKED, *later) if _is_marked(folder / name)]
    if summary:
        check_format(folder / SUMMARY, summary)
        ours.append(SUMMARY)
    readings = folder / READINGS
    if "readings_sha256" in summary and readings.is_file() and digest(readings) == summary["readings_sha256"]:
        ours.append(READINGS)
    needed = {name for name in ours for path in inputs if _is_same(folder / name, path)}
    if needed.intersection(_FIELDS):
        needed.update(_FIELDS)
    ours = [name for name in ours if name not in needed or (name == READINGS and name in incoming)]
    for name in incoming:
        if name not in ours and os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} would be overwritten, and it is your own file or one that the case reads. "
                "Choose another output folder, or move the file."
            )
    return ours


def _is_same(first: Path, second: Path) -> bool:
    with suppress(OSError, ValueError):
        return first.samefile(second)
    return False


def _is_marked(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(_MARK_WITHIN)
        file.seek(max(0, path.stat().st_size - _MARK_WITHIN))
        return MARK.encode() in start + file.read()
