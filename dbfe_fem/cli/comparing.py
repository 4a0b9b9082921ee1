"""`dbfe compare`: models of the same readings, ranked by their evidence."""

import argparse
from pathlib import Path
from typing import Any

import dbfe_fem
from dbfe_fem.cli.destination import UNVERIFIED
from dbfe_fem.errors import InputError, log


def add_commands(commands: Any) -> None:
    purpose = "rank calibrations of the same readings by their evidence"
    parser = commands.add_parser("compare", help=purpose, description=purpose)
    parser.add_argument("results", nargs="+", metavar="DIR", help="the results of two or more calibrations")
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="also write a summary.json there")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    # So that a script can pass one set of flags to every command.
    parser.add_argument("--seed", type=int, help=argparse.SUPPRESS)
    parser.add_argument("--no-report", action="store_true", help=argparse.SUPPRESS)
    parser.set_defaults(run=_compare)


def _compare(arguments: argparse.Namespace) -> int:
    from mpi4py import MPI

    from dbfe_fem.parallel import on_root
    from dbfe_fem.storage.folder import save_summary
    from dbfe_fem.storage.ownership import stored_summary

    comm, folder = MPI.COMM_WORLD, arguments.output
    ranking = dbfe_fem.compare(*arguments.results)
    if folder:
        if (held := on_root(comm, lambda: stored_summary(folder)).get("command", "compare")) != "compare":
            raise InputError(f"-o {folder} would replace the results of {held} there. Choose another folder.")
        save_summary(comm, folder, ranking.summary)
    if not arguments.quiet and comm.rank == 0:
        print(ranking, flush=True)
    if not ranking.ok:
        log.warning("Unverified: %s", ranking.lines[0])
    return 0 if ranking.ok else UNVERIFIED
