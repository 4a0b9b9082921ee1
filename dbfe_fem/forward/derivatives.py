"""One experiment's derivatives of u at the readings, by normal scores. Every method is collective."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.forward.experiment import Forward, StandIn
from dbfe_fem.parallel import gathered
from dbfe_fem.simulator.batch import Batch
from dbfe_fem.simulator.linearised import Linearised
from dbfe_fem.simulator.traced import Traced
from dbfe_fem.surrogate.expansions import Responses

_DIFFERENCE = 0.02
"""In prior standard deviations: enough to move a jump across some sites."""


class Derivatives:
    """The simulator's tangent and adjoint, at the point that it was last linearised at."""

    def __init__(self, forward: Forward) -> None:
        self._forward = forward
        self._jumping = _jumping(forward)

    def linearise(self, point: Array) -> Array:
        forward = self._forward
        draw = forward.pde.unknowns.from_scores(point[None])
        with forward.stopwatch.phase("simulator"):
            self._linearised = Linearised(forward.simulator, draw, forward.grid)
        self._stretches = _stretches(forward, point[None])
        self._jumps = _differences(forward, point[None], forward.simulate)[:, 0]
        return self._linearised.readings

    def push(self, directions: Array) -> Array:
        with self._forward.stopwatch.phase("derivatives"):
            smooth = self._linearised.push(directions * self._stretches)
        return smooth + directions[:, self._jumping] @ self._jumps

    def pull(self, weights: Array) -> Array:
        with self._forward.stopwatch.phase("derivatives"):
            gradients = self._linearised.pull(weights) * self._stretches
        gradients[:, self._jumping] = weights @ self._jumps.T
        return gradients


class Trace:
    """Runs of a stand-in, which give u at the `readings` and are kept for their adjoints.

    Each rank takes a share of the draws.
    """

    def __init__(self, stand_in: StandIn, scores: Array) -> None:
        forward = stand_in.forward
        comm, unknowns = forward.pde.comm, forward.pde.unknowns
        self._stand_in = stand_in
        self._scores = scores
        self._own = np.array_split(np.arange(len(scores)), comm.size)[comm.rank]
        self._traced = None
        readings = np.full((len(self._own), len(forward.pde.sensors.times)), np.nan)
        with suppress(ConvergenceError), np.errstate(all="ignore"):
            if len(self._own) and (ensemble := stand_in.traceable):
                draws = unknowns.from_scores(scores[self._own])
                batch = Batch(ensemble, draws, len(self._own), forward.runner.precision, is_hasty=False)
                self._traced = Traced(batch, unknowns, forward.grid, forward.simulator.recorder(forward.grid))
                readings = self._traced.readings
        self.readings = gathered(comm, readings)
        # What a traced run cannot tell takes the stand-in's usual care.
        is_sound = np.isfinite(self.readings).all(axis=1)
        is_sound &= forward.runner.admissible(unknowns.from_scores(scores), len(scores))
        is_sound &= not forward.simulator.uncertain_conditions
        forward.evaluations += int(is_sound.sum())
        if not is_sound.all():
            self.readings[~is_sound] = stand_in(scores[~is_sound]).readings

    def vjp(self, weights: Array) -> Array:
        """The gradient (count, d) of each draw's sum of u with its own row of `weights`."""
        forward = self._stand_in.forward
        own = np.full((len(self._own), len(forward.pde.unknowns)), np.nan)
        with suppress(ConvergenceError), np.errstate(all="ignore"):
            own = self._traced.pull(weights[self._own]) if self._traced else own
        gradients = gathered(forward.pde.comm, own) * _stretches(forward, self._scores)
        jumps = _differences(forward, self._scores, self._stand_in)
        gradients[:, _jumping(forward)] = np.vecdot(jumps, weights).T
        return gradients


def _jumping(forward: Forward) -> list[int]:
    """The parameters that move a jump. No adjoint could see their derivatives, so differences serve them."""
    unknowns = forward.pde.unknowns
    return list(unknowns.variables(forward.pde.terms.in_jumps & unknowns.parameters.keys()))


def _stretches(forward: Forward, scores: Array) -> Array:
    stretches = forward.pde.unknowns.stretches(scores)
    stretches[:, _jumping(forward)] = 0
    return stretches


def _differences(forward: Forward, scores: Array, respond: Callable[[Array], Responses]) -> Array:
    """The slopes (jumping, count, readings) by the parameters that move a jump."""
    jumping = _jumping(forward)
    slopes = np.zeros((len(jumping), len(scores), len(forward.pde.sensors.times)))
    for slope, column in zip(slopes, jumping, strict=True):
        step = _DIFFERENCE * np.eye(1, scores.shape[1], column)
        above, below = np.split(respond(np.vstack([scores + step, scores - step])).readings, 2)
        with np.errstate(invalid="ignore"):
            slope[:] = np.nan_to_num((above - below) / (2 * _DIFFERENCE), posinf=0.0, neginf=0.0)
    return slopes
