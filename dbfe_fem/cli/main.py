"""Parses the command line, runs a command, and turns what happens into messages and an exit status."""

import argparse
import atexit
import gc
import io
import logging
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from importlib.metadata import version

from dbfe_fem.backend import MissingSolverError, require_dolfinx
from dbfe_fem.cli import comparing, designing, predicting, serving, solving, starting
from dbfe_fem.errors import ConvergenceError, InputError, log
from dbfe_fem.progress import Bar

FAULT, BAD_INPUT, INTERRUPTED = 1, 2, 130
_PATIENCE = 20.0
"""Seconds for which a rank that has refused something waits for the others to do so too."""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="dbfe", description="Bayesian calibration of PDEs.")
    parser.add_argument("--version", action="version", version=version("dbfe-fem"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (starting, solving, predicting, comparing, designing, serving):
        module.add_commands(commands)
    return parser


def main(words: Sequence[str] | None = None) -> int:
    # MPI is not started yet, so the launcher's variables tell which rank is to speak.
    is_first = all(
        os.environ.get(name, "0") == "0" for name in ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
    )
    # A scheduler ends a job with SIGTERM, which PETSc would report as a crash.
    os.environ["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} -no_signal_handler"
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExitStack() as silence:
        if not is_first:
            silence.enter_context(redirect_stderr(io.StringIO()))
            silence.enter_context(redirect_stdout(io.StringIO()))
        arguments = _parser().parse_args(words)
        try:
            require_dolfinx()
        except MissingSolverError as error:
            print(f"dbfe: {error}", file=sys.stderr)
            return BAD_INPUT
    # Collecting every library's objects on the way out would take a fifth of a second.
    atexit.register(gc.freeze)
    return _run(arguments)


def _run(arguments: argparse.Namespace) -> int:
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    handler = (Bar if sys.stderr.isatty() else logging.StreamHandler)(sys.stderr)
    log.handlers = [handler if comm.rank == 0 else logging.NullHandler()]
    log.setLevel(logging.WARNING if getattr(arguments, "quiet", False) else logging.INFO)
    log.propagate = False
    case, others = getattr(arguments, "case", None), getattr(arguments, "others", [])
    meeting, status = comm.Dup(), BAD_INPUT
    try:
        return int(arguments.run(arguments))
    except MissingSolverError as error:
        message = str(error)
    except InputError as error:
        names_a_file = case is None or others or os.path.basename(case) in str(error)
        message = f"{'' if names_a_file else f'{case}: '}{error}"
    except ConvergenceError as error:
        message = (
            f"{' '.join([str(case), *others])}: {str(error).rstrip('.')}. Check that the equation has a "
            "bounded solution for all that the priors allow; narrow them, or shorten time.step. For a "
            "steady state, give a closer first guess as equation.initial."
        )
    except MemoryError as error:
        message = (
            f"{case}: out of memory ({error}). Use a coarser mesh or more machines; or in 3D, pc_type = "
            "'gamg' in solver.petsc."
        )
    except KeyboardInterrupt:
        message, status = "interrupted", INTERRUPTED
    except Exception:
        message, status = traceback.format_exc().rstrip(), FAULT
    log.error("dbfe: %s", message)
    arrival, deadline = meeting.Ibarrier(), time.monotonic() + _PATIENCE * (status == BAD_INPUT)
    while not (have_all := arrival.Test()) and time.monotonic() < deadline:
        time.sleep(0.01)
    if comm.size > 1 and not (have_all and status == BAD_INPUT):
        # The other ranks may be waiting for this one.
        if comm.rank and status != INTERRUPTED:
            print(f"dbfe, rank {comm.rank}: {message}", file=sys.stderr, flush=True)
        comm.Abort(status)
    return status
