"""One experiment's derivatives of u at the readings, by normal scores. Every method is collective."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.forward.experiment import Forward
from dbfe_fem.parallel import gathered
from dbfe_fem.simulator.ensemble import Batch
from dbfe_fem.simulator.linearised import Linearised
from dbfe_fem.simulator.traced import Traced
from dbfe_fem.surrogate.expansions import Responses

_DIFFERENCE = 0.02
"""In prior standard deviations: enough to move a jump across some sites."""


class Derivatives:
    """A parameter that moves a jump has no derivative that an adjoint could see, so differences serve it."""

    def __init__(self, forward: Forward) -> None:
        self._forward, self._unknowns = forward, forward.pde.unknowns
        self._jumping = self._unknowns.variables(
            forward.pde.terms.in_jumps & self._unknowns.parameters.keys()
        )

    def linearise(self, point: Array) -> Array:
        forward, self._point = self._forward, point[None]
        with forward.stopwatch.phase("simulator"):
            self._linearised = Linearised(
                forward.simulator, self._unknowns.from_scores(self._point), forward.grid
            )
        self._jumps = self._differences(self._point, forward.simulate)[:, 0]
        return self._linearised.readings

    def push(self, directions: Array) -> Array:
        with self._forward.stopwatch.phase("derivatives"):
            smooth = self._linearised.push(directions * self._stretches(self._point))
        return smooth + directions[:, self._jumping] @ self._jumps

    def pull(self, weights: Array) -> Array:
        with self._forward.stopwatch.phase("derivatives"):
            gradients = self._linearised.pull(weights) * self._stretches(self._point)
        gradients[:, self._jumping] = weights @ self._jumps.T
        return gradients

    def trace(self, scores: Array, level: int) -> Array:
        """Each rank takes a share of the draws."""
        forward, comm, self._scores = self._forward, self._forward.pde.comm, scores
        self._own = np.array_split(np.arange(len(scores)), comm.size)[comm.rank]
        readings, self._traced = np.full((len(self._own), len(forward.pde.sensors.times)), np.nan), None
        with suppress(ConvergenceError), np.errstate(all="ignore"):
            if len(self._own) and (ensemble := forward.traceable[level]):
                draws, grid = self._unknowns.from_scores(scores[self._own]), forward.grid
                batch = Batch(ensemble, draws, len(self._own), forward.runner.precision, is_hasty=False)
                self._traced = Traced(batch, self._unknowns, grid, forward.simulator.recorder(grid))
                readings = self._traced.readings
        readings, draws = gathered(comm, readings), self._unknowns.from_scores(scores)
        # What a traced run cannot tell takes the stand-in's usual care.
        is_sound = np.isfinite(readings).all(axis=1) & forward.runner.admissible(draws, len(scores))
        is_sound &= not forward.simulator.uncertain_conditions
        forward.evaluations += int(is_sound.sum())
        if not is_sound.all():
            readings[~is_sound] = forward.approximate(scores[~is_sound]).readings
        return readings

    def pull_traced(self, weights: Array) -> Array:
        own = np.full((len(self._own), len(self._unknowns)), np.nan)
        with suppress(ConvergenceError), np.errstate(all="ignore"):
            own = self._traced.pull(weights[self._own]) if self._traced else own
        gradients = gathered(self._forward.pde.comm, own) * self._stretches(self._scores)
        gradients[:, self._jumping] = np.vecdot(
            self._differences(self._scores, self._forward.approximate), weights
        ).T
        return gradients

    def _stretches(self, scores: Array) -> Array:
        stretches = self._unknowns.stretches(scores)
        stretches[:, self._jumping] = 0
        return stretches

    def _differences(self, scores: Array, respond: Callable[[Array], Responses]) -> Array:
        """(jumping, count, readings)."""
        slopes = np.zeros((len(self._jumping), len(scores), len(self._forward.pde.sensors.times)))
        for slope, column in zip(slopes, self._jumping, strict=True):
            step = _DIFFERENCE * np.eye(1, scores.shape[1], column)
            above, below = np.split(respond(np.vstack([scores + step, scores - step])).readings, 2)
            with np.errstate(invalid="ignore"):
                slope[:] = np.nan_to_num((above - below) / (2 * _DIFFERENCE), posinf=0.0, neginf=0.0)
        return slopes
