"""Reads and validates everything, and solves nothing."""

from dbfe_fem.inference.likelihood import Likelihood
from dbfe_fem.problem import Problem
from dbfe_fem.results.records import Result
from dbfe_fem.simulator.time_grid import check_step
from dbfe_fem.verbs.common import started


def check(problem: Problem, *, seed: int | None = None) -> Result:
    """Raise InputError for whatever a calibration would refuse.

    The result's summary says what was understood.
    """
    with started(problem, seed) as job:
        if problem.step is not None:
            check_step(problem.end, problem.step)
        if len(job.model.sensors.times):
            Likelihood(problem.readings, problem.discrepancy is not None)
        return Result(**job.shared_fields())
