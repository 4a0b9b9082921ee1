"""Times whole processes, and the yardstick just before and after each."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import median
from time import perf_counter
from timeit import repeat
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

import dbfe_fem
from benchmarks import cases
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.simulator.runs import Simulator

# A child's peak memory starts from its parent's, so a small process stands between the two.
_MEASURING = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:], stdout=sys.stderr)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


@dataclass(frozen=True)
class Process:
    """`gib` is the peak memory of the largest rank. `lean_seconds` is what a lean run took at the time."""

    seconds: float
    lean_seconds: float
    gib: float
    summary: dict[str, Any]

    @property
    def lean_runs(self) -> float:
        return self.seconds / self.lean_seconds


def dbfe(
    command: str, case: Path, *flags: str, seed: int = 1, ranks: int = 1, cache: Path | None = None
) -> Process:
    """One thread a rank, imports included, no report. `cache` replaces the folder of compiled forms."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    words = [*launcher, sys.executable, "-m", "dbfe_fem", command, str(case), "--seed", str(seed), *flags]
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | ({"XDG_CACHE_HOME": str(cache)} if cache else {})
    lean = repeat(_lean_run(), number=1, repeat=7)
    with tempfile.TemporaryDirectory() as output:
        measuring = [sys.executable, "-S", "-c", _MEASURING, *words, "-o", output, "--no-report", "--quiet"]
        start = perf_counter()
        done = subprocess.run(measuring, env=environment, capture_output=True, text=True, check=False)
        seconds = perf_counter() - start
        if done.returncode not in (0, 3):
            raise RuntimeError(f"{' '.join(words)}: {done.stderr}")
        summary = json.loads(Path(output, "summary.json").read_text())
    lean += repeat(_lean_run(), number=1, repeat=7)
    return Process(seconds, median(lean), int(done.stdout) / 2**20, summary)


@cache
def _lean_run() -> Callable[[], Any]:
    """The paper's problem on SciPy's SuperLU, with its matrices and even its source assembled beforehand."""
    problem = dbfe_fem.load(cases.PAPER / "case.toml")
    model = Discretisation(problem)
    simulator, assembler, draw = Simulator(model), model.assembler, model.unknowns.median()
    grid, (source,) = simulator.regular_grid(problem.step), model.terms.loads
    values = [
        (term, model.coefficients.evaluate(term.shape, term.sites, draw)) for term in model.terms.stiffness
    ]
    stiffness = assembler.matrix(sum(assembler.entries(term.sites, term.pattern, c) for term, c in values))
    load = assembler.vector(
        source.sites, source.test, model.coefficients.evaluate(source.shape, source.sites, draw)
    )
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
    return lean
