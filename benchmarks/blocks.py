"""Aristoff and Bangerth's benchmark (arXiv 2102.07263): 64 conductivities, far from Gaussian.

Its readings are not ours to ship. docs/validation.md says where they are, and where to put them.
"""

from pathlib import Path

import meshio
import numpy as np

from benchmarks import cases
from benchmarks.pages import ROOT, Figures
from benchmarks.timing import dbfe

READINGS = ROOT / "validation" / "readings" / "aristoff-bangerth.csv"
_CELLS = 32
_BLOCKS = 8
_PUBLISHED_MEANS = {
    2: 0.97738,
    3: 0.882007,
    9: 0.0937215,
    10: 0.1157992,
    11: 0.5815,
    23: 0.949863,
    31: 0.988806,
}
"""Some of those in their Table 3.1 whose tails are light, by the block's number."""


def blocks(folder: Path, readings: Path) -> Path:
    """Write the case, on their bilinear elements. Blocks are numbered along y first."""
    folder.mkdir(parents=True, exist_ok=True)
    x, y = np.divmod(np.arange((_CELLS + 1) ** 2), _CELLS + 1)
    column, row = np.divmod(np.arange(_CELLS**2), _CELLS)
    quads = (column * (_CELLS + 1) + row)[:, None] + [0, _CELLS + 1, _CELLS + 2, 1]
    tags = 1 + column * _BLOCKS // _CELLS * _BLOCKS + row * _BLOCKS // _CELLS
    data = {"gmsh:physical": [tags], "gmsh:geometrical": [tags]}
    mesh = meshio.Mesh(np.column_stack([x, y, 0 * x]) / _CELLS, [("quad", quads)], cell_data=data)
    mesh.write(folder / "square.msh", "gmsh22", binary=False)
    numbers = range(_BLOCKS**2)
    tables = {
        "mesh": {"file": "square.msh"},
        # Their prior is a density in the conductivity itself, so its logarithm has the mean 4.
        "parameters": {f"a{number}": cases.lognormal(float(np.exp(4)), 2) for number in numbers},
        "equation": {"diffusivity": {number + 1: f"a{number}" for number in numbers}, "source": 10},
        "boundary": [{"on": "min(min(x, 1 - x), min(y, 1 - y)) < 1e-9", "value": 0}],
        "observations": {"file": str(readings), "noise": 0.05},
    }
    return cases.write(folder, tables)


def far_from_gaussian(folder: Path) -> Figures:
    if not READINGS.exists():
        print(f"The benchmark of blocks is left as it is, since {READINGS} is missing.")
        return {}
    done = dbfe("calibrate", blocks(folder, READINGS))
    found = done.summary["parameters"]
    ess = min(one["ess"] for one in found.values())
    distance = max(
        abs(found[f"a{n}"]["mean"] - mean) / found[f"a{n}"]["std"] for n, mean in _PUBLISHED_MEANS.items()
    )
    text = (
        f"`{done.summary['verdict']}` after {done.seconds:.0f} s, with a least ESS of {ess:,.0f}. Seven "
        f"means with light tails are within {distance:.2f} std of the published ones"
    )
    return {"far from gaussian": text}
