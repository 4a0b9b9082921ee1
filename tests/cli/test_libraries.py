"""Where the libraries have rules of their own: caches, signals, options and memory."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse
from small_cases import rod, write_case
from test_command_line import run

import dbfe_fem
from dbfe_fem import backend
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.fem.linear_solver import Factorisation

HEAT = {"equation": {"diffusivity": 1, "source": 1}, "time": {"end": 1, "step": 1}}


def command(path):
    return [sys.executable, "-m", "dbfe_fem", "simulate", path, "-o", path.parent / "out", "--no-report"]


def simulate(path, **environment):
    return subprocess.run(
        command(path), env=os.environ | environment, capture_output=True, text=True, check=False
    )


def test_a_compile_that_fails_or_is_cut_short_does_no_harm(tmp_path):
    path, cache = write_case(tmp_path, **HEAT), {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    done = simulate(path, CC="no-such-compiler", **cache)
    assert done.returncode == 2 and "C compiler" in done.stderr and "Traceback" not in done.stderr
    (failed,) = tmp_path.glob("cache/**/*.c.failed")
    failed.rename(failed.with_suffix(""))
    assert simulate(path, **cache).returncode == 0


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    path = write_case(tmp_path, **HEAT)
    assert simulate(path, XDG_CACHE_HOME=str(path)).returncode == 0


def test_sigterm_acts_as_ctrl_c(tmp_path):
    path = write_case(tmp_path, **HEAT | {"mesh": rod(20_000), "time": {"end": 1, "step": 1e-5}})
    with subprocess.Popen(command(path), stderr=subprocess.PIPE, text=True) as process:
        process.stderr.readline()
        process.send_signal(signal.SIGTERM)
        said = process.stderr.read()
    assert process.returncode == 130 and "interrupted" in said and "PETSC" not in said


def test_a_misspelt_option_is_named(tmp_path):
    options = {"petsc": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtoll": 1e-9}}
    (notice,) = dbfe_fem.check(dbfe_fem.load(write_case(tmp_path, **HEAT, solver=options))).warnings
    assert notice.code == "unused_option" and "use ksp_rtoll." in notice.message


def factorised(matrix, **options):
    rows, columns = np.nonzero(np.ones(matrix.shape))
    options |= {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    factors = Factorisation(MPI.COMM_SELF, matrix.shape, rows, columns, False, options)
    factors.factorise(matrix.ravel(), 0)
    return factors


def test_a_singular_matrix_and_a_lack_of_memory_are_told_apart():
    with pytest.raises(ConvergenceError, match="factorise"):
        (factors := factorised(np.ones((3, 3)))).solve(np.ones((3, 2)))
    factors.factorise(2 * np.eye(3).ravel(), 0)
    np.testing.assert_allclose(factors.solve(np.ones(3)), 0.5)
    with pytest.raises(MemoryError, match="MUMPS"):
        factorised(np.random.default_rng(0).random((700, 700)), mat_mumps_icntl_23=1).solve(np.ones((700, 2)))


def test_mumps_gets_more_room_where_pivots_fill_it():
    line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(60, 60))
    matrix = (sparse.kronsum(line, 0.7 * line) + 1e-9 * sparse.eye_array(3600)).tocoo()
    options = {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 1,
    }
    factors = Factorisation(MPI.COMM_SELF, matrix.shape, matrix.row, matrix.col, False, options)
    for entries in (np.where(matrix.row == matrix.col, 9.0, matrix.data), matrix.data):
        factors.factorise(entries, 0)
        solution = factors.solve(np.ones(3600))
    assert factors._options["mat_mumps_icntl_14"] > 1
    np.testing.assert_allclose(matrix @ solution, 1, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "value"), [("__version__", "0.9.0"), ("default_scalar_type", np.complex128)]
)
def test_another_dolfinx_gets_one_line(monkeypatch, name, value):
    monkeypatch.setattr(f"dolfinx.{name}", value)
    with pytest.raises(backend.MissingSolverError, match=r"version 0\.11 with float64"):
        backend.check_dolfinx()


REPEATED = """
import resource, sys
import dbfe_fem

peaks = []
for _ in range(14):
    dbfe_fem.simulate(dbfe_fem.load(sys.argv[1]))
    peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
assert peaks[-1] - peaks[3] < 10, peaks
"""


def test_repeated_runs_on_two_ranks_do_not_leak(tmp_path):
    cube, solver = (
        {"box": [[0] * 3, [1] * 3], "cells": [14] * 3},
        {"petsc": {"pc_type": "lu", "ksp_type": "preonly"}},
    )
    done = run(2, "-c", REPEATED, write_case(tmp_path, **HEAT, mesh=cube, solver=solver))
    assert done.returncode == 0, done.stderr


def test_an_error_on_one_rank_ends_all():
    script = (
        "import dbfe_fem.fem; from mpi4py.MPI import COMM_WORLD as w; assert not w.rank, 'alone'; w.Barrier()"
    )
    done = run(2, "-c", script)
    assert done.returncode != 0 and "alone" in done.stderr
