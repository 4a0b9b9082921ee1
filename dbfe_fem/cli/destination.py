"""Where a command's results go: checked before the work, and filled after it."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dbfe_fem.errors import InputError, log
from dbfe_fem.report.terminal import table

if TYPE_CHECKING:
    from dbfe_fem.jobs.result import Result
    from dbfe_fem.problem import Problem

UNVERIFIED = 3


def default_folder(problems: Sequence[Problem]) -> Path:
    from dbfe_fem.jobs.study import study_name

    return Path("results") / study_name(problems)


class Destination:
    """Refuses a folder that cannot take the results. Collective."""

    def __init__(self, arguments: argparse.Namespace, problems: Sequence[Problem], command: str) -> None:
        from dbfe_fem.storage.folder import check_folder, named_files

        self._comm, self._quiet, self._report = (
            problems[0].domain.comm,
            arguments.quiet,
            not arguments.no_report,
        )
        self.folder = Path(arguments.output) if arguments.output else self._default(problems, command)
        self.checkpoint = self.folder / ".dbfe-checkpoint"
        cases = zip([arguments.case, *getattr(arguments, "others", [])], problems, strict=True)
        self._inputs = [
            Path(case).parent / os.path.expanduser(name) for case, one in cases for name in named_files(one)
        ]
        check_folder(
            self._comm, self.folder, command, self._inputs, report=self._report, experiments=len(problems)
        )

    def _default(self, problems: Sequence[Problem], command: str) -> Path:
        """A subfolder, where the case's folder holds another command's results. Calibrations come first."""
        from dbfe_fem.parallel import on_root
        from dbfe_fem.storage.ownership import stored_summary

        folder = default_folder(problems)
        held = on_root(self._comm, lambda: stored_summary(folder)).get("command", command)
        is_free = command == "calibrate" or held in (command, "check")
        return folder if is_free and command != "predict" else folder / command

    def refuse_to_replace(self, source: Path) -> None:
        holder = source.parent if os.path.isfile(source) else source
        if os.path.realpath(self.folder) == os.path.realpath(holder):
            raise InputError(f"-o {self.folder} would replace the posterior there. Choose another folder.")

    def finish(self, result: Result, describe: Callable[[dict[str, Any]], str] = table) -> int:
        """Save, say what was found, and return the exit status."""
        from dbfe_fem.parallel import on_root

        result.save_data(self.folder, report=False, inputs=self._inputs)
        if result.command == "calibrate":
            from dbfe_fem.storage.checkpoint import discard

            on_root(self._comm, lambda: discard(self.checkpoint))
        if not self._quiet and self._comm.rank == 0:
            print(describe(result.summary), flush=True)
        for warning in result.warnings:
            log.warning("Warning: %s", warning.message)
        if result.summary.get("verdict") == "unverified":
            log.warning("Unverified: %s", result.summary["reason"])
        if self._report:
            result.save_report(self.folder)
        log.info("Results are in %s", self.folder)
        return 0 if result.ok else UNVERIFIED
