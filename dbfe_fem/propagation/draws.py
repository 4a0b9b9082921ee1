"""Propagation draw by draw, on the cheapest stand-in that is close enough: for what no small basis fits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from dbfe_fem.arrays import Array
from dbfe_fem.dbfe.moments import Moments
from dbfe_fem.errors import ConvergenceError, log
from dbfe_fem.progress import Stopwatch, counted, stage
from dbfe_fem.propagation.gauge import ErrorGauge, gauge_width
from dbfe_fem.propagation.tally import GROUPS, Tally
from dbfe_fem.reduced.basis import Recipe
from dbfe_fem.reduced.reduction import reduce, reduced_price, reduction_cost
from dbfe_fem.simulator.ensemble import Ensemble
from dbfe_fem.stochastic.sobol import sampled_indices
from dbfe_fem.stochastic.unknowns import stratified_normals, widened

_FEWEST_DRAWS = 4096
"""However loose the tolerance: an expansion's std, too, is far better than its error."""
_SOBOL_DRAWS = 1024
_STAND_IN_SHARE = 0.6
"""Of the tolerance. The rest is for chance."""
_TRAINING_DRAWS, _FIRST_RUNS, _MOST_FIELDS = 4096, 32, 400
_LEAST_SECONDS = 60.0
"""Nominal ones: the draws may cost that much, or `solver.budget` simulator runs."""


@dataclass(frozen=True, eq=False)
class Drawn:
    """`stand_in` is "reduced" or "simulator". There is no solution in the share `failed` of the prior."""

    moments: Moments
    sobol: dict[str, tuple[Array, Array]] | None
    error: float
    stand_in: str
    count: int
    failed: float


class DrawByDraw:
    """Collective. Its stand-in is made when first needed. It finds Sobol indices if it `needs_indices`."""

    def __init__(self, gauge: ErrorGauge, rng: np.random.Generator, stopwatch: Stopwatch) -> None:
        self.runner, self.pde, self.grid = gauge.runner, gauge.pde, gauge.grid
        self._gauge, self._rng, self._stopwatch = gauge, rng, stopwatch
        self._tolerance = self.pde.problem.solver.tolerance
        self._width = min(gauge.fields_needed(_STAND_IN_SHARE * self._tolerance), _MOST_FIELDS)
        self._runs = max(_FIRST_RUNS, self._width)
        self.needs_indices = True

    @property
    def evaluations(self) -> int:
        """About how many draws it will take."""
        for_indices = _SOBOL_DRAWS * (2 + len(self.pde.unknowns.columns)) * bool(self.pde.probes.count)
        return for_indices * self.needs_indices + int(_FEWEST_DRAWS * max(1.0, 0.01 / self._tolerance))

    def cost(self, evaluations: int) -> float:
        """Of so many draws, in nominal seconds; with the making of the stand-in, if that is still to come."""
        if "stand_in" in vars(self):
            return evaluations * self.runner.price(self.grid, self.stand_in[0])
        making = reduction_cost(self.runner.simulator, self.grid, self._runs)
        reduced = making + evaluations * reduced_price(self.pde, self.grid, self._width)
        return min(reduced, evaluations * self.runner.price(self.grid))

    @cached_property
    def stand_in(self) -> tuple[Ensemble | None, float]:
        """A reduced ensemble, or None for the simulator; and its error."""
        pde, grid, rng, dimension = self.pde, self.grid, self._rng, len(self.pde.unknowns)
        stage("Making a reduced model", 0.6)
        by_simulator, wanted = self.runner.price(grid), _STAND_IN_SHARE * self._tolerance
        runs, tolerance, errors = self._runs, wanted / 5, [np.inf, np.inf]
        widening = 1 + 1.5 * (gauge_width(dimension) - 1)
        while self.cost(self.evaluations) < self.evaluations * by_simulator:
            scores = np.vstack(
                [widening * stratified_normals(n, dimension, rng) for n in (runs, _TRAINING_DRAWS)]
            )
            recipe = Recipe(runs, tolerance, tolerance, _MOST_FIELDS, None)
            try:
                with self._stopwatch.phase("reduction"):
                    reduced = reduce(self.runner, grid, pde.unknowns.from_scores(scores), len(scores), recipe)
                    self._width, error = len(reduced.algebra.fixed), self._gauge.measure_reduced(reduced)
            except (ConvergenceError, np.linalg.LinAlgError):
                break
            log.info("A reduced model of %d fields: error %.3g of the std", self._width, error)
            if error <= wanted and self.runner.price(grid, reduced) < by_simulator:
                return reduced, error
            if error <= wanted or error > 0.8 * errors[-2]:
                break
            runs, tolerance = 3 * runs // 2, tolerance * max(0.8 * wanted / error, 0.2)
            errors.append(error)
        return None, self._gauge.measure_reduced(None)

    def sample(self) -> Drawn | None:
        """Scrambled Sobol points, in independent groups, until the tolerance is met or the budget spent.

        None if the budget cannot pay for the fewest.
        """
        from scipy.stats import qmc

        pde, (reduced, error), times = self.pde, self.stand_in, self.runner.simulator.frames(self.grid)
        budget = max(_LEAST_SECONDS, pde.problem.solver.budget * self.runner.simulator.cost(self.grid))
        if self.cost(_FEWEST_DRAWS) > 2 * budget:
            return None
        engines = [qmc.Sobol(len(pde.unknowns), rng=rng) for rng in self._rng.spawn(GROUPS)]
        tally, count, weight = Tally(pde, times, GROUPS), 0, 0.0
        with self._stopwatch.phase("draws"):
            while True:
                stage("Drawing from the prior", 0.85, is_counted=not count)
                for _ in range(max(1, count // _FEWEST_DRAWS)):
                    cube = np.stack([engine.random(_FEWEST_DRAWS // GROUPS) for engine in engines], axis=1)
                    # Scatter cannot tell of a tail that no draw has reached.
                    scores, weights = widened(
                        _scores(cube.reshape(_FEWEST_DRAWS, -1)), 1 + 1 / len(pde.unknowns)
                    )
                    draws = pde.unknowns.from_scores(scores)
                    tally.add(
                        self.runner.trajectories(draws, _FEWEST_DRAWS, self.grid, times, reduced), weights
                    )
                    count += _FEWEST_DRAWS
                    weight += weights.sum()
                whole = float(np.hypot(error, tally.error(self.runner.simulator.output_times)))
                log.info("%d draws: error %.3g of the std", count, whole)
                if whole <= self._tolerance or error >= self._tolerance or self.cost(2 * count) > budget:
                    break
            sobol = self._indices(reduced) if self.needs_indices else None
        kind = "reduced" if reduced else "simulator"
        return Drawn(tally.moments(), sobol, whole, kind, count, 1 - tally.weights.sum() / weight)

    def _indices(self, reduced: Ensemble | None) -> dict[str, tuple[Array, Array]]:
        from scipy.stats import qmc

        pde, unknowns = self.pde, self.pde.unknowns

        def respond(scores: Array) -> Array:
            if not pde.probes.count:
                return np.empty((len(scores), 0))
            u = self.runner.respond(unknowns.from_scores(scores), len(scores), self.grid, reduced)
            advance()
            return u[:, len(pde.sensors.times) :]

        stage("Sensitivities", 1.0, is_counted=True)
        cube = qmc.Sobol(2 * len(unknowns), rng=self._rng).random(_SOBOL_DRAWS)
        with counted("samples", 2 + len(unknowns.columns)) as advance:
            return sampled_indices(unknowns, respond, *np.hsplit(_scores(cube), 2))


def _scores(cube: Array) -> Array:
    # Sobol's points are multiples of 2^-30, zero among them.
    return ndtri(cube + 2.0**-31)
