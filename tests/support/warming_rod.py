"""An insulated rod with u = chain + power * draw * t, whose posterior is known in closed form.

The unknowns bear the names of ArviZ's dimensions on purpose.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

CASE = """
[mesh]
box = [[0], [1]]
cells = [4]
[time]
end = 1
step = 0.25
[constants]
power = 1
[parameters]
chain = { prior = "normal", mean = 1, std = 2 }
draw = { prior = "normal", mean = 0, std = 3 }
[equation]
diffusivity = 1
source = "power * draw"
initial = "chain"
[observations]
file = "readings.csv"
noise = 0.2
[probes]
points = [[0.5]]
"""
TIMES, VALUES = np.array([0.25, 0.5, 0.75, 1.0]), np.array([2.3, 2.4, 3.0, 3.1])
_DESIGN = np.column_stack([np.ones(4), TIMES])
COVARIANCE = np.linalg.inv(np.diag([1 / 4, 1 / 9]) + _DESIGN.T @ _DESIGN / 0.2**2)
MEAN = COVARIANCE @ ([1 / 4, 0] + _DESIGN.T @ VALUES / 0.2**2)
DBFE = [sys.executable, "-m", "dbfe_fem"]


def write_case(folder, text=CASE):
    rows = "".join(f"0.5,{t},{value}\n" for t, value in zip(TIMES, VALUES, strict=True))
    (folder / "readings.csv").write_text("x,t,value\n" + rows)
    (folder / "rod.toml").write_text(text)
    return folder / "rod.toml"


def exact(weight):
    """The posterior mean and std of chain + weight * draw."""
    row = np.array([1, weight])
    return row @ MEAN, np.sqrt(row @ COVARIANCE @ row)


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def on_ranks(ranks, *words):
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if launcher is None:
        pytest.skip("there is no mpiexec")
    command = [launcher, "-n", str(ranks), *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=180)
