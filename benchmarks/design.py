"""Designed sensors against a uniform grid on the plate, judged by calibrating on synthetic readings.

Each truth is a draw from the prior, run through the full simulator. The judge shares nothing with the
design's own estimate: it is the covariance of the posterior's draws.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

import dbfe_fem
from dbfe_fem.problem import Readings

CASE = Path(__file__).parents[1] / "demos/plate/case.toml"
GRID = np.array([[x, y] for x in (0.025, 0.075, 0.125, 0.175) for y in (0.025, 0.075)])
NOISE, TRUTHS = 0.2, 6


def judge(problem, points, truth, seed):
    """The nats gained, the posterior stds of k, h and rise, and the rms std of g's coefficients."""
    run = dbfe_fem.simulate(replace(problem, probe_points=points), truth, noise=NOISE, seed=seed)
    places = np.tile(points, (len(problem.probe_times), 1))
    times = np.repeat(problem.probe_times, len(points))
    readings = Readings(places, times, run.readings, np.full(len(times), NOISE))
    result = dbfe_fem.calibrate(replace(problem, readings=(readings,)), seed=seed)
    if not result.ok:
        raise RuntimeError(result.reason)
    draws = {name: chains.reshape(-1, *chains.shape[2:]) for name, chains in result.draws.items()}
    gain = -np.linalg.slogdet(np.cov(result.model.unknowns.to_scores(draws).T))[1] / 2
    return gain, *(np.sqrt(draws[name].var(axis=0).mean()) for name in ("k", "h", "rise", "g"))


def against_a_grid():
    """For the design and for the grid: the expected gain, and what `judge` finds for each truth."""
    problem = dbfe_fem.load(CASE, readings=False)
    layouts = [dbfe_fem.design(problem, len(GRID), candidates=points, seed=1) for points in (None, GRID)]
    unknowns = layouts[0].model.unknowns
    truths = unknowns.from_scores(np.random.default_rng(1).standard_normal((TRUTHS, len(unknowns))))
    truths = [{name: values[i] for name, values in truths.items()} for i in range(TRUTHS)]
    return [
        (
            layout.information_gain,
            np.array([judge(problem, layout.points, t, i) for i, t in enumerate(truths)]),
        )
        for layout in layouts
    ]
