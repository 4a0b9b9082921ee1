"""Propagation draw by draw, on the cheapest stand-in that is close enough: for what no small basis fits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError, log
from dbfe_fem.progress import Stopwatch, counted, stage
from dbfe_fem.propagation.gauge import ErrorGauge
from dbfe_fem.propagation.moments import Moments
from dbfe_fem.propagation.reduced_basis import Recipe
from dbfe_fem.propagation.reduction import reduce, reduced_price, reduction_cost
from dbfe_fem.propagation.tally import GROUPS, Tally
from dbfe_fem.simulator import costs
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
    sobol: dict[str, tuple[Array, Array]]
    error: float
    stand_in: str
    count: int
    failed: float


class DrawByDraw:
    """Collective. Its stand-in is made when first needed."""

    def __init__(self, gauge: ErrorGauge, rng: np.random.Generator, stopwatch: Stopwatch) -> None:
        self.runner, self.pde, self.grid = gauge.runner, gauge.pde, gauge.grid
        self._gauge, self._rng, self._stopwatch = gauge, rng, stopwatch
        self._tolerance = self.pde.problem.solver.tolerance
        self._width = min(gauge.fields_needed(_STAND_IN_SHARE * self._tolerance), _MOST_FIELDS)
        self._runs = max(_FIRST_RUNS, self._width)
        pick_freeze = _SOBOL_DRAWS * (2 + len(self.pde.unknowns.columns)) * bool(self.pde.probes.count)
        self.evaluations = pick_freeze + int(_FEWEST_DRAWS * max(1.0, 0.01 / self._tolerance))

    def cost(self, evaluations: int) -> float:
        """Of so many draws, in nominal seconds; with the making of the stand-in, if that is still to come."""
        if "stand_in" in vars(self):
            return evaluations * self.runner.price(self.grid, self.stand_in[0])
        making = reduction_cost(self.pde, self.grid, self._runs)
        reduced = making + evaluations * reduced_price(self.pde, self.grid, self._width)
        return min(reduced, evaluations * self.runner.price(self.grid))

    @cached_property
    def stand_in(self) -> tuple[Ensemble | None, float]:
        """A reduced ensemble, or None for the simulator; and its error."""
        pde, grid, rng, dimension = self.pde, self.grid, self._rng, len(self.pde.unknowns)
        stage("Making a reduced model", 0.6)
        by_simulator, wanted = self.runner.price(grid), _STAND_IN_SHARE * self._tolerance
        runs, tolerance, former = self._runs, wanted / 2, np.inf
        while self.cost(self.evaluations) < self.evaluations * by_simulator:
            scores = np.vstack([1.2 * stratified_normals(n, dimension, rng) for n in (runs, _TRAINING_DRAWS)])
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
            if error <= wanted or error > 0.8 * former:
                break
            runs, tolerance, former = 2 * runs, tolerance * max(0.8 * wanted / error, 0.2), error
        return None, self._gauge.measure_reduced(None)

    def sample(self) -> Drawn | None:
        """Scrambled Sobol points, in independent groups, until the tolerance is met or the budget spent.

        None if the budget cannot pay for the fewest.
        """
        from scipy.stats import qmc

        pde, (reduced, error), times = self.pde, self.stand_in, self.runner.simulator.frames(self.grid)
        budget = max(_LEAST_SECONDS, pde.problem.solver.budget * costs.simulator_cost(pde, self.grid))
        if self.cost(_FEWEST_DRAWS) > 2 * budget:
            return None
        engines = [qmc.Sobol(len(pde.unknowns), rng=rng) for rng in self._rng.spawn(GROUPS)]
        tally, count, weight = Tally(pde, times, GROUPS), 0, 0.0
        with self._stopwatch.phase("draws"):
            while True:
                stage("Drawing from the prior", 0.85, is_counted=not count)
                more = max(_FEWEST_DRAWS, count)
                cube = np.stack([engine.random(more // GROUPS) for engine in engines], axis=1)
                # Scatter cannot tell of a tail that no draw has reached.
                scores, weights = widened(_scores(cube.reshape(more, -1)), 1 + 1 / len(pde.unknowns))
                draws = pde.unknowns.from_scores(scores)
                tally.add(self.runner.trajectories(draws, more, self.grid, times, reduced), weights)
                count, weight = count + more, weight + weights.sum()
                whole = float(np.hypot(error, tally.error(self.runner.simulator.output_times)))
                log.info("%d draws: error %.3g of the std", count, whole)
                if whole <= self._tolerance or error >= self._tolerance or self.cost(2 * count) > budget:
                    break
            stage("Sensitivities", 1.0, is_counted=True)
            cube = qmc.Sobol(2 * len(pde.unknowns), rng=self._rng).random(_SOBOL_DRAWS)
            with counted("samples", 2 + len(pde.unknowns.columns)) as advance:
                sobol = sampled_indices(
                    pde.unknowns, self._at_probes(reduced, advance), *np.hsplit(_scores(cube), 2)
                )
        kind = "reduced" if reduced else "simulator"
        return Drawn(tally.moments(), sobol, whole, kind, count, 1 - tally.weights.sum() / weight)

    def _at_probes(self, reduced: Ensemble | None, advance: Callable[[], None]) -> Callable[[Array], Array]:
        def respond(scores: Array) -> Array:
            if not self.pde.probes.count:
                return np.empty((len(scores), 0))
            u = self.runner.respond(self.pde.unknowns.from_scores(scores), len(scores), self.grid, reduced)
            advance()
            return u[:, len(self.pde.sensors.times) :]

        return respond


def _scores(cube: Array) -> Array:
    # Sobol's points are multiples of 2^-30, zero among them.
    return ndtri(cube + 2.0**-31)
