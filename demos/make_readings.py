"""Makes the demos' synthetic readings from known true values: python demos/make_readings.py [DEMO]...

Those of the pumping tests and the permeation test come from closed forms, and the others from the simulator.
"""

import sys
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from scipy.integrate import quad
from scipy.special import exp1

import dbfe_fem

HERE = Path(__file__).parent
# A field is given by the standard normal coefficients of its modes.
TRUTH = {
    "plate": {"k": 46, "h": 220, "rise": 74, "g": [0.3, -0.9, 0.7, 0.4, -1.1, 0.2, 0.6]},
    "aquifer": {"xs": 340, "ys": 260, "leak": 1200, "g": [0.8, -0.5, 1.0, -0.3, 0.4]},
    "heat_sink": {"k": 165, "h": 38, "power": 21.5},
    "quench": {"k0": 48, "softening": 4.5e-4, "h": 1000, "emissivity": 0.75},
    "immobile": {"D": 0.6, "mobile": 0.28, "rate": 0.04, "sigma": 0.005},
    "tomography": {"T": 60, "g": np.random.default_rng(3).standard_normal(150)},
    "pumping": {"T": 250, "S": 3e-4, "sigma": 0.02},
    "leaky": {"T": 250, "S": 3e-4, "c": 2000, "sigma": 0.02},
    "permeation": {"D": 6e-10, "c0": 0.8, "sigma": 4e-13},
}
# The sensors, the reading times, and the std of the noise.
SURVEYS = {
    "immobile": ([(15,), (30,)], range(1, 41), 0.005),
    "plate": (list(product([0.02, 0.05, 0.11, 0.17], [0.02, 0.08])), range(120, 1201, 120), 0.2),
    "aquifer": (
        [(250, 300), (400, 180), (400, 400), (480, 280), (580, 180), (580, 380), (700, 280), (800, 350)],
        range(160, 801, 160),
        0.1,
    ),
    "heat_sink": ([(0.02, 0.02, 0.001), (0.002, 0.02, 0.024), (0.026, 0.01, 0.015)], range(20, 401, 20), 0.3),
    "quench": (
        [(0.08, 0.01, 0.004), (0.032, 0.046, 0.018), (0.016, 0.03, 0.036), (0.08, 0.03, 0.026)],
        range(30, 301, 30),
        10,
    ),
}


def simulated(demo: str, folder: Path) -> None:
    sensors, times, noise = SURVEYS[demo]
    problem = dbfe_fem.load(HERE / demo / "case.toml", readings=False)
    problem = replace(problem, probe_points=np.array(sensors, float), probe_times=tuple(map(float, times)))
    run = dbfe_fem.simulate(problem, TRUTH[demo], noise=noise, seed=1)
    first = run.readings[:: len(problem.components)]  # a probe reports every field
    rows = np.column_stack([[(*point, time) for time in times for point in sensors], first])
    header = ",".join([*"xyz"[: len(sensors[0])], "t", "value"])
    write(folder / "readings.csv", header, rows)


def tomography(folder: Path) -> None:
    piezometers = np.array(list(product([15.0, 40, 55, 70, 85], [15.0, 40, 60, 85])))
    for seed, well in enumerate(("west", "north", "south")):
        problem = dbfe_fem.load(HERE / "tomography" / f"{well}.toml", readings=False)
        run = dbfe_fem.simulate(
            replace(problem, probe_points=piezometers), TRUTH["tomography"], noise=0.02, seed=seed
        )
        write(folder / f"{well}.csv", "x,y,value", np.column_stack([piezometers, run.readings]))


def theis(folder: Path, rate: float = 600) -> None:
    truth, rng = TRUTH["pumping"], np.random.default_rng(1)
    minutes = np.geomspace(1, 720, 30).round(1)
    for distance in (25, 80):
        argument = distance**2 * truth["S"] / (4 * truth["T"] * minutes / 1440)
        drawdown = rate / (4 * np.pi * truth["T"]) * exp1(argument)
        rows = np.column_stack([minutes, rng.normal(drawdown, truth["sigma"]).round(3)])
        write(folder / f"piezometer_{distance}m.csv", "time (min),drawdown (m)", rows)


def hantush(folder: Path, rate: float = 600) -> None:
    truth, minutes = TRUTH["leaky"], np.geomspace(1, 720, 30).round(1)

    def drawdown(distance: float, days: float) -> float:
        start, leak = (
            distance**2 * truth["S"] / (4 * truth["T"] * days),
            distance**2 / (4 * truth["T"] * truth["c"]),
        )
        well = quad(lambda s: np.exp(-np.exp(s) - leak * np.exp(-s)), np.log(start), 5)[0]
        return rate / (4 * np.pi * truth["T"]) * well

    exact = [[drawdown(distance, time / 1440) for distance in (25, 80)] for time in minutes]
    rows = np.column_stack([minutes, np.random.default_rng(1).normal(exact, truth["sigma"]).round(3)])
    write(folder / "drawdown.csv", "time (min),near,far", rows)


def permeation(folder: Path, thickness: float = 1e-3, area: float = 1e-4) -> None:
    truth, times, n = TRUTH["permeation"], np.arange(30.0, 1201, 30), np.arange(1, 60)
    series = 1 + 2 * np.exp(-np.outer(times, truth["D"] * (n * np.pi / thickness) ** 2)) @ (-1.0) ** n
    outflow = np.random.default_rng(1).normal(
        area * truth["D"] * truth["c0"] / thickness * series, truth["sigma"]
    )
    write(folder / "readings.csv", "time (s),outflow (mol/s)", np.column_stack([times, outflow]))


def write(path: Path, header: str, rows: np.ndarray) -> None:
    header = f"# Synthetic readings from demos/make_readings.py\n{header}"
    np.savetxt(path, rows, fmt="%.6g", delimiter=",", header=header, comments="")


def make(demo: str, folder: Path) -> None:
    if demo in SURVEYS:
        simulated(demo, folder)
    else:
        {"pumping": theis, "leaky": hantush, "permeation": permeation, "tomography": tomography}[demo](folder)


if __name__ == "__main__":
    for name in sys.argv[1:] or TRUTH:
        if name not in TRUTH:
            sys.exit(f"Choose from: {', '.join(TRUTH)}.")
        make(name, HERE / name)
