"""Times whole processes, and single runs of two simulators."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

import dbfe_fem
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.simulator.runs import Simulator


@dataclass(frozen=True)
class Process:
    """`gib` is the peak memory of the largest rank."""

    seconds: float
    gib: float
    summary: dict[str, Any]


def dbfe(
    command: str, case: Path, output: Path, *flags: str, ranks: int = 1, cache: Path | None = None
) -> Process:
    """One thread a rank, imports included, no report. `cache` replaces the folder of compiled forms."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    words = [sys.executable, "-m", "dbfe_fem", command, str(case), "-o", str(output), "--seed", "1", *flags]
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | ({"XDG_CACHE_HOME": str(cache)} if cache else {})
    start = perf_counter()
    child = subprocess.Popen([*launcher, *words, "--no-report", "--quiet"], env=environment)
    _, status, usage = os.wait4(child.pid, 0)
    seconds, child.returncode = perf_counter() - start, os.waitstatus_to_exitcode(status)
    if child.returncode not in (0, 3):
        raise subprocess.CalledProcessError(child.returncode, words)
    return Process(seconds, usage.ru_maxrss / 2**20, json.loads((output / "summary.json").read_text()))


def _median_seconds(work: Callable[[], Any], repeats: int = 15) -> float:
    times = []
    for _ in range(repeats):
        start = perf_counter()
        work()
        times.append(perf_counter() - start)
    return float(np.median(times))


def lone_run_seconds(case: Path) -> float:
    """One run by our simulator, of a case that sets its time step."""
    model = Discretisation(problem := dbfe_fem.load(case))
    simulator, draw = Simulator(model), model.unknowns.median()
    return _median_seconds(lambda: simulator.run(draw, simulator.regular_grid(problem.step)), repeats=3)


def run_seconds(case: Path) -> tuple[float, float]:
    """One run of the paper's problem by our simulator, and by a lean one on SciPy's SuperLU.

    The lean one has all its matrices and even its source assembled beforehand.
    """
    problem = dbfe_fem.load(case)
    model = Discretisation(problem)
    simulator, assembler, draw = Simulator(model), model.assembler, model.unknowns.median()
    grid, (source,) = simulator.regular_grid(problem.step), model.terms.loads
    values = [
        (term, model.coefficients.evaluate(term.shape, term.sites, draw)) for term in model.terms.stiffness
    ]
    stiffness = assembler.matrix(sum(assembler.entries(term.sites, term.pattern, c) for term, c in values))
    load = assembler.vector(source.sites, None, model.coefficients.evaluate(source.shape, source.sites, draw))
    gamma = grid.tableau.gamma
    mass = assembler.mass / (gamma * problem.step)
    clocks = source.clock({"t": grid.stage_times.reshape(-1, 2)})

    def lean() -> Any:
        options = {"SymmetricMode": True}
        factors = splu((mass + stiffness).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        u = np.zeros(len(load))
        for first, second in clocks:
            change = factors.solve(mass @ u - first * load) - u
            u = factors.solve(mass @ (u + (1 - gamma) / gamma * change) - second * load)
        return u

    np.testing.assert_allclose(lean(), simulator.run(draw, grid, [problem.end]).fields[:, 0], atol=1e-8)
    return _median_seconds(lambda: simulator.run(draw, grid)), _median_seconds(lean)
