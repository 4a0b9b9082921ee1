"""Fields with many modes: cost against the mesh and the modes, and cost and error beside Laplace and pCN."""

from functools import partial
from itertools import product
from pathlib import Path
from statistics import median
from time import perf_counter
from timeit import repeat

import numpy as np

import dbfe_fem
import dbfe_fem.fem  # finds DOLFINx
from benchmarks import cases
from benchmarks.pages import Figures, table
from benchmarks.timing import dbfe
from dbfe_fem.arrays import Array
from dbfe_fem.forward.experiment import Forward
from dbfe_fem.forward.joint import JointForward
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.search.multistart import search
from dbfe_fem.jobs.calibration import Calibration
from dbfe_fem.progress import Stopwatch
from dbfe_fem.sampling.convergence import Watch
from dbfe_fem.sampling.gibbs import GibbsSampler, run_chains, starting_states
from dbfe_fem.sampling.hamiltonian import Target
from dbfe_fem.simulator.runs import Simulator

_PCN_CHAINS = 4
_PCN_RUNS = 320_000


def darcy(folder: Path, cells: int, modes: int = 400) -> Path:
    """Flow across a square of unknown conductivity, read in 49 wells."""
    tables = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [cells, cells]},
        "fields": {"g": {"kernel": "matern32", "std": 1, "length": 0.25, "modes": modes}},
        "equation": {"diffusivity": "exp(g)"},
        "boundary": [{"on": "left", "value": 1}, {"on": "right", "value": 0}],
        "probes": {"points": [[0.5, 0.5], [0.3, 0.7], [0.85, 0.15], [0.1, 0.45]]},
    }
    sensors = {"points": [list(point) for point in product(np.arange(1, 8) / 8, repeat=2)]}
    truth = {"g": np.random.default_rng(1).standard_normal(modes)}
    return cases.observed(folder, tables, sensors, truth, 0.01)


def modes(folder: Path) -> Figures:
    rows = []
    for cells, count in ((48, 400), (256, 400), (256, 4000)):
        case = darcy(folder / f"{cells}-{count}", cells, count)
        done, pde = dbfe("calibrate", case), dbfe_fem.check(dbfe_fem.load(case)).pde
        simulator, draw = Simulator(pde), pde.unknowns.median()
        grid = simulator.regular_grid(np.inf)
        a_run = median(repeat(lambda: simulator.run(draw, grid), number=1, repeat=7))  # noqa: B023
        found = [
            f"`{done.summary['verdict']}`",
            f"{done.summary['efficiency']:.3f}",
            done.summary["search"]["stand_in"],
        ]
        costs = [f"{done.seconds:.0f}", f"{done.seconds / a_run:,.0f}", f"{done.gib:.1f}"]
        rows.append([f"{pde.space.global_size:,}", f"{count:,}", *found, *costs])
        print(rows[-1], flush=True)
    return {
        "modes": table(
            "nodes | modes | verdict | efficiency | stand-in | seconds | in its own runs | GiB", rows
        )
    }


def _pcn(ours: Calibration) -> tuple[Array, float, int]:
    """About the same best fit, with its step tuned, and its runs made a few at a time."""
    forward = JointForward([Forward(ours.pde, Stopwatch())])
    context = Context(forward, ours.posterior, Policy(), np.random.default_rng(1))
    survey, _, context = search(context)
    conditional = partial(context.scope.conditionals, responder=context.stand_in)
    target = Target(ours.posterior.density(forward.parts[0].simulate))
    states = starting_states(target, conditional(survey.pool.points[[0] * _PCN_CHAINS]), context.rng)
    sampler = GibbsSampler(target, states, conditional, None, context.rng)
    sampler.warm_up(800)
    chains = run_chains(sampler, Watch(np.arange(1)), lambda: (0.0, 0.0), _PCN_RUNS)
    return chains.flat, chains.ess.min(), forward.runs


def samplers(folder: Path) -> Figures:
    problem = dbfe_fem.load(darcy(folder, 24))
    results = {method: dbfe_fem.calibrate(problem, method=method, seed=1) for method in ("dbfe", "laplace")}
    ours, start = results["dbfe"], perf_counter()
    draws, ess, runs = _pcn(ours)
    seconds, at_nodes = perf_counter() - start, ours.pde.coefficients.modes["g"]
    mean, std = at_nodes @ draws.mean(axis=0), np.std(at_nodes @ draws[::5].T, axis=1)
    rows = []
    for method, result in results.items():
        found = result.field_moments("g", at_nodes)
        errors = [
            f"{np.sqrt(np.mean(((a - b) / std) ** 2)):.2f}" for a, b in zip(found, (mean, std), strict=True)
        ]
        costs = [f"{result.simulator_runs:,}", f"{result.seconds['total'] - result.seconds['setup']:.1f}"]
        judged = [
            f"`{result.verdict}`",
            f"{result.summary['efficiency']:.2f}",
            f"{result.outcome.chains.ess.min():,.0f}",
        ]
        rows.append([f"`--method {method}`", *judged, *costs, *errors])
    rows.append(
        [
            "pCN on the simulator",
            "",
            "",
            f"{ess:,.0f}",
            f"{runs:,}",
            f"{seconds:.1f}",
            "reference",
            "reference",
        ]
    )
    header = (
        "method | verdict | efficiency | least ESS | simulator runs | seconds | error of the mean | error "
        "of the std"
    )
    return {"samplers": table(header, rows)}
