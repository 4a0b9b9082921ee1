"""A rank-adaptive integrator for the DBFE equations, of the basis-update-and-Galerkin family.

In each stage, one block solve of the mean's and the eigenfields' PDEs finds the directions that the
subspace lacks, and the coefficient ODEs are solved on the enlarged subspace. After each step an SVD
of the fluctuation restores bi-orthogonality and sets the rank.
"""

from collections.abc import Iterator

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.dbfe.equations import coefficient_odes, eigenfield_equations, mean_equation
from dbfe_fem.dbfe.system import Data, GalerkinSystem, MeanSolver, Stage, at_time
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.low_rank import leading_directions
from dbfe_fem.parallel import on_root
from dbfe_fem.simulator.scheme import Scheme
from dbfe_fem.simulator.subspace import Subspace
from dbfe_fem.simulator.time_grid import Instant

_FEWEST_SKETCHES = 4
_MOST_PASSES, _MOST_STEADY_PASSES = 8, 200
"""A step starts from the fields of the last. A steady state has to find all of its own."""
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

    `rank` caps the rank. `unconverged` counts the stages that ran out of passes.
    """

    def __init__(
        self, system: GalerkinSystem, solver: MeanSolver, tolerance: float, rank: int | None
    ) -> None:
        self.system, self.solver, self.comm = system, solver, system.pde.comm
        self.subspace = Subspace(system.pde, system.operators, system.loads, system.boundary, system.initial)
        self.step_tolerance = system.step_tolerance(tolerance)
        self.most = rank or len(system.basis)
        self._sketches = _FEWEST_SKETCHES
        self.unconverged = 0
        self._rng = np.random.default_rng(0)

    def states(self) -> Iterator[tuple[Array, Array]]:
        """The fields (size, w) and coefficients (terms, w) at time 0 and after each step."""
        is_linear = not self.system.nonlinearity
        scheme = Scheme(self._stage, is_linear, self.subspace.padded, self._truncate, extrapolates=is_linear)
        for y in scheme.march(self._truncate(self._given(self.system.initial_data())), self.system.grid):
            yield self.subspace.fields, y

    def _given(self, parts: list[tuple[Data, Array]]) -> Array:
        zero = np.zeros((len(self.system.basis), self.subspace.width))
        return sum((y @ self.subspace.given(data).T for data, y in parts), zero)

    def _stage(self, origin: Array, guess: Array, instant: Instant) -> Array:
        try:
            return self._solve(Stage(self.system, instant), guess, origin)
        except (ConvergenceError, np.linalg.LinAlgError) as failure:
            raise ConvergenceError(f"the expansion broke down {instant.when} ({failure})") from None

    def _allowed(self, y: Array) -> float:
        """Relative to the fluctuation, not to the mean, which may be a million times larger."""
        return float(max(self.step_tolerance * np.linalg.norm(y[1:]), _ROUND_OFF * np.linalg.norm(y[0])))

    def _solve(self, stage: Stage, guess: Array, origin: Array) -> Array:
        subspace, y = self.subspace, guess.copy()
        y[:, : subspace.held] = self._given(at_time(self.system.boundary, stage.instant))[:, : subspace.held]
        is_steady = stage.instant.is_steady
        for attempt in range(_MOST_STEADY_PASSES if is_steady else _MOST_PASSES):
            if is_steady or not attempt:
                jacobian = self._linearise(stage, y, origin)
            modes, sketches = self._stochastic_modes(y)
            self.system.spend_on_fields(1 + modes.shape[1], subspace.width)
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
            predicted = -subspace.enlarge(errors, gram, _ADMIT * allowed, self.most + _FEWEST_SKETCHES)
            predicted[:, 0] /= _MEAN_EMPHASIS
            if attempt and not len(predicted):
                break
            y, origin = subspace.padded(y), subspace.padded(origin)
            y = coefficient_odes(stage, subspace, y, origin, jacobian, lambda y: 0.03 * self._allowed(y))
            found = y[:, subspace.width - len(predicted) :].T
            surprise = np.linalg.norm(np.hstack([found[:, :1], found @ modes]) - predicted)
            unseen = self._adapt_sketches(gram, sketches, allowed)
            # A steady solve ends only once its residual holds nothing more.
            if not is_steady and max(surprise, unseen) <= _SURPRISE * self._allowed(y):
                break
        else:
            if is_steady:
                raise ConvergenceError(f"its residual was still too large after {_MOST_STEADY_PASSES} passes")
            self.unconverged += 1
        return y

    def _linearise(self, stage: Stage, y: Array, origin: Array) -> Array | None:
        """Prepare solves with the mean operator. Returns the entries that nonlinear terms add to it."""
        fields, jacobian = self.subspace.fields, None
        if nonlinearity := self.system.nonlinearity:
            mean, rate = fields @ y[0], fields @ (y[0] - origin[0]) / stage.step
            jacobian = nonlinearity.mean_jacobian(mean, rate, stage.time, stage.step)
        self.solver.prepare(stage, jacobian)
        return jacobian

    def _stochastic_modes(self, y: Array) -> tuple[Array, int]:
        """The leading Y_j, orthonormal; then random combinations of all else, and how many those are.

        What the subspace lacks has low rank, so a few such sketches stand for the trailing Y_j, and also
        find what the forcing and the coefficients start in new stochastic directions.
        """
        fluctuation = y[1:]
        if len(fluctuation) <= _LEADING_MODES + self._sketches:
            return np.eye(len(y))[:, 1:], 0
        directions = on_root(self.comm, lambda: leading_directions(fluctuation, self._allowed(y)))
        leading = fluctuation @ directions[:, :_LEADING_MODES]
        leading /= np.linalg.norm(leading, axis=0)
        sketches = self._rng.standard_normal((len(fluctuation), self._sketches)) / np.sqrt(self._sketches)
        modes = np.hstack([leading, sketches - leading @ (leading.T @ sketches)])
        return np.vstack([np.zeros(modes.shape[1]), modes]), self._sketches

    def _adapt_sketches(self, gram: Array, sketches: int, allowed: float) -> float:
        """Estimate what the sketches missed, from how far each lies from the span of all other columns."""
        if not sketches or not gram.any():
            return 0.0
        inverse = np.linalg.inv(gram + 1e-14 * np.trace(gram) * np.eye(len(gram)))
        unseen = float(np.sqrt(np.sum(1 / np.abs(inverse.diagonal()[-sketches:]))))
        self._sketches = min(2 * sketches, 2 * self.most) if unseen > allowed else 3 * sketches // 4
        self._sketches = max(self._sketches, _FEWEST_SKETCHES)
        return unseen

    def _truncate(self, y: Array) -> Array:
        kept = on_root(self.comm, lambda: leading_directions(y[1:], self._allowed(y))[:, : self.most])
        y = np.vstack([y[:1], y[1:] @ kept @ kept.T])
        return y @ self.subspace.restrict(np.hstack([kept, y[:1].T]))
