"""Cases that between them use every kind of term, for the stand-ins to be held against the simulator."""

from unittest.mock import patch

import numpy as np
from small_cases import lognormal, normal, rod, uniform

from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.forward.experiment import Forward
from dbfe_fem.progress import Stopwatch
from dbfe_fem.simulator.ensemble import Precision

PARAMETERS = {"k": lognormal(1, 0.3), "a": uniform(0.3, 0.7), "q": normal(1, 0.3)}
SQUARE = {"box": [[0, 0], [1, 1]], "cells": [14, 14]}
CASES = {
    "moving source": {
        "mesh": SQUARE,
        "equation": {"diffusivity": "0.1*k", "source": "q*exp(-((x-a*t)^2 + (y-a)^2)/0.05)"},
    },
    "field, flow and walls": {
        "mesh": SQUARE | {"degree": 2, "cells": [6, 6]},
        "fields": {"g": {"kernel": "matern52", "std": 0.4, "length": 0.5, "modes": 3}},
        "equation": {
            "capacity": "1 + a",
            "diffusivity": "0.1*exp(g)",
            "velocity": ["0.3*k", 0.1],
            "initial": 293,
        },
        "boundary": [
            {"on": "left", "value": "293 + q*t*(1+y)"},
            {"on": "top", "transfer": "k*(1+t)", "ambient": 292},
        ],
        "point_source": [{"at": [0.6, 0.3], "rate": "a * (t < 0.5)"}],
    },
    "nonlinear": {
        "mesh": SQUARE,
        "equation": {"diffusivity": "0.2*exp(a*u)", "source": "k*u*(1-u)", "initial": "0.3*exp(-9*(x-a)^2)"},
        "boundary": [{"on": "left", "value": "q*t"}, {"on": "right", "flux": "-u^2"}],
    },
    "flow along a rod": {
        "mesh": rod(40),
        "equation": {"diffusivity": 0.02, "velocity": ["a"], "initial": "exp(-50*(x-0.2*k)^2)"},
    },
    "growth": {
        "mesh": rod(20, 2),
        "equation": {"diffusivity": "k", "source": "40*a*u + q*x"},
        "time": {"end": 1, "step": 0.5},
    },
    "unknown switch": {"mesh": rod(20), "equation": {"diffusivity": "0.1*k", "source": "q*x*(t > a)"}},
}


def forward_of(case, folder, tables):
    gdim = len(tables["mesh"]["cells"])
    rows = [[*[x, 1 - x / 2][:gdim], t, 0] for x in (0.15, 0.5, 0.8) for t in (0.33, 0.6, 1)]
    np.savetxt(folder / "r.csv", rows, delimiter=",", header=",".join([*"xy"[:gdim], "t,value"]), comments="")
    common = {
        "parameters": PARAMETERS,
        "time": {"end": 1, "step": 0.1},
        "probes": {"points": [[0.4] * gdim], "times": [1, 0.5]},
    }
    problem = case(**(common | tables), observations={"file": "r.csv", "noise": 1})
    forward = Forward(Discretisation(problem), Stopwatch())
    forward.grid = forward.simulator.regular_grid(problem.step)
    forward.runner.precision = Precision(1e-8)
    return forward


def both_ways(forward, ensemble, scores):
    """u at the readings and the probes, by the ensemble and by PETSc."""
    ours = forward.respond(scores, forward.grid, ensemble)
    with patch.object(forward.runner, "ensemble", return_value=None):
        lone = [forward.respond(row[None], forward.grid, None) for row in scores]
    return np.hstack([ours.readings, ours.probes]), np.block([[one.readings, one.probes] for one in lone])
