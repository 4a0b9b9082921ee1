"""A rank-adaptive integrator for the DBFE equations, of the basis-update-and-Galerkin family.

In each stage, one block solve of the mean's and the eigenfields' PDEs finds the directions that the
subspace lacks, and the coefficient ODEs are solved on the enlarged subspace. After each step an SVD
of the fluctuation restores bi-orthogonality and sets the rank.
"""

from collections.abc import Iterator

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.parallel import on_root
from dbfe_fem.propagation.equations import coefficient_odes, eigenfield_equations, mean_equation
from dbfe_fem.propagation.low_rank import leading_directions
from dbfe_fem.propagation.subspace import Subspace
from dbfe_fem.propagation.system import GalerkinSystem, MeanSolver, Stage
from dbfe_fem.simulator.time_grid import GAMMA, second_origin, stage_times

_FEWEST_PROBES = 4
_MOST_PASSES = 8
_MOST_SPLITS = 6
_ROUND_OFF = 1e-10
_LEADING_MODES = 3
_ADMIT = 0.3
"""New directions are admitted below the truncation threshold, so that small changes can add up."""
_SURPRISE = 2.0
"""How far the Galerkin step may depart from what the PDEs predicted before they are solved again."""
_MEAN_EMPHASIS = 20.0
"""Errors in the mean add up over the steps, and one field is cheap."""


class Dbfe:
    """`tolerance` is the error allowed over the whole run, as a share of the fluctuation.

    `rank` caps the rank.
    """

    def __init__(
        self, system: GalerkinSystem, solver: MeanSolver, tolerance: float, rank: int | None
    ) -> None:
        self.system, self.solver, self.comm = system, solver, system.model.comm
        self.subspace = Subspace(system)
        self.step_tolerance = tolerance / np.sqrt(len(system.grid.times))
        self.most = rank or len(system.basis)
        self._probes = _FEWEST_PROBES
        self._rng = np.random.default_rng(0)

    def states(self) -> Iterator[tuple[Array, Array]]:
        """The fields (size, w) and coefficients (terms, w) at time 0 and after each step."""
        y = self._truncate(self.subspace.initial())
        yield self.subspace.fields, y
        for start, stop in self.system.grid.steps():
            y = self._step(y, start, stop, _MOST_SPLITS if self.system.nonlinearity else 0)
            yield self.subspace.fields, y

    def _step(self, y: Array, start: float, stop: float, splits: int) -> Array:
        (first_time, second_time), step = stage_times(start, stop), GAMMA * (stop - start)
        try:
            first = self._solve(Stage(self.system, first_time, step), y, y)
            y = self.subspace.padded(y)
            # A line through the first stage can leave the range in which a nonlinear term makes sense.
            guess = first if self.system.nonlinearity else y + (first - y) / GAMMA
            return self._truncate(
                self._solve(Stage(self.system, second_time, step), guess, second_origin(y, first))
            )
        except (ConvergenceError, np.linalg.LinAlgError) as failure:
            if not splits:
                raise ConvergenceError(f"the expansion broke down at t = {stop:.6g} ({failure})") from None
        middle = (start + stop) / 2
        return self._step(
            self._step(self.subspace.padded(y), start, middle, splits - 1), middle, stop, splits - 1
        )

    def _allowed(self, y: Array) -> float:
        """Relative to the fluctuation, not to the mean, which may be a million times larger."""
        return float(max(self.step_tolerance * np.linalg.norm(y[1:]), _ROUND_OFF * np.linalg.norm(y[0])))

    def _solve(self, stage: Stage, guess: Array, origin: Array) -> Array:
        subspace, y = self.subspace, guess.copy()
        y[:, : subspace.held] = subspace.boundary_coefficients(stage.time)
        jacobian = None
        if nonlinearity := self.system.nonlinearity:
            mean, rate = subspace.fields @ y[0], subspace.fields @ (y[0] - origin[0]) / stage.step
            jacobian = nonlinearity.mean_jacobian(mean, rate, stage.time, stage.step)
        self.solver.prepare(stage, jacobian)

        for attempt in range(_MOST_PASSES):
            modes, probes = self._stochastic_modes(y)
            residuals = (
                mean_equation(stage, subspace, y, origin),
                eigenfield_equations(stage, subspace, y, origin, modes),
            )
            errors = self.solver.solve(np.hstack(residuals))
            errors[:, 0] *= _MEAN_EMPHASIS
            within, gram = subspace.remove_span(errors)
            if not np.isfinite(gram).all():
                raise ConvergenceError("it stopped being finite")
            sizes = np.sum(within**2, axis=0) + gram.diagonal()
            allowed = max(
                self._allowed(y), self.step_tolerance * sizes[1:].sum() ** 0.5, _ROUND_OFF * sizes[0] ** 0.5
            )
            predicted = -subspace.enlarge(errors, gram, _ADMIT * allowed, self.most + _FEWEST_PROBES)
            predicted[:, 0] /= _MEAN_EMPHASIS
            if attempt and not len(predicted):
                break
            y, origin = subspace.padded(y), subspace.padded(origin)
            y = coefficient_odes(stage, subspace, y, origin, jacobian, lambda y: 0.03 * self._allowed(y))
            found = y[:, subspace.width - len(predicted) :].T
            surprise = np.linalg.norm(np.hstack([found[:, :1], found @ modes]) - predicted)
            unseen = self._adapt_probes(gram, probes, allowed)
            if max(surprise, unseen) <= _SURPRISE * self._allowed(y):
                break
        return y

    def _stochastic_modes(self, y: Array) -> tuple[Array, int]:
        """The leading Y_j, orthonormal; then random combinations of all else, and how many those are.

        What the subspace lacks has low rank, so a few such probes stand for the trailing Y_j, and also
        find what the forcing and the coefficients start in new stochastic directions.
        """
        fluctuation = y[1:]
        if len(fluctuation) <= _LEADING_MODES + self._probes:
            return np.eye(len(y))[:, 1:], 0
        directions = on_root(self.comm, lambda: leading_directions(fluctuation, self._allowed(y)))
        leading = fluctuation @ directions[:, :_LEADING_MODES]
        leading /= np.linalg.norm(leading, axis=0)
        probes = self._rng.standard_normal((len(fluctuation), self._probes)) / np.sqrt(self._probes)
        modes = np.hstack([leading, probes - leading @ (leading.T @ probes)])
        return np.vstack([np.zeros(modes.shape[1]), modes]), self._probes

    def _adapt_probes(self, gram: Array, probes: int, allowed: float) -> float:
        """Estimate what the probes missed, from how far each lies from the span of all other columns."""
        if not probes or not gram.any():
            return 0.0
        inverse = np.linalg.inv(gram + 1e-14 * np.trace(gram) * np.eye(len(gram)))
        unseen = float(np.sqrt(np.sum(1 / np.abs(inverse.diagonal()[-probes:]))))
        self._probes = min(2 * probes, 2 * self.most) if unseen > allowed else 3 * probes // 4
        self._probes = max(self._probes, _FEWEST_PROBES)
        return unseen

    def _truncate(self, y: Array) -> Array:
        kept = on_root(self.comm, lambda: leading_directions(y[1:], self._allowed(y))[:, : self.most])
        y = np.vstack([y[:1], y[1:] @ kept @ kept.T])
        return y @ self.subspace.restrict(np.hstack([kept, y[:1].T]))
