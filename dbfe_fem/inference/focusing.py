"""Focusing: expand, sample, and expand again where the posterior is, until the error is lost in the noise."""

from dataclasses import dataclass, field

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError, log
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.inference.state import Plan, Round, State
from dbfe_fem.inference.verification import Comparison, Runs, pick_draws
from dbfe_fem.problem import SolverSettings
from dbfe_fem.progress import Stopwatch
from dbfe_fem.sampling.tempering import temper
from dbfe_fem.stochastic.adaptivity import Spectrum, enriched, first_basis
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.unknowns import InputLaw, stratified_normals
from dbfe_fem.surrogate.atlas import REACH, Atlas, ForwardModel, Patch, fit_laws

_RUNS_A_ROUND = 8
_CHEAP_TERMS = 40


@dataclass(eq=False)
class Focusing:
    """Runs rounds. `leads` are laws on which the last round suspects further modes."""

    forward: ForwardModel
    posterior: Posterior
    settings: SolverSettings
    rng: np.random.Generator
    stopwatch: Stopwatch
    leads: list[InputLaw] = field(default_factory=list)
    _runs: Runs | None = None
    _spectra: dict[Patch, Spectrum] = field(default_factory=dict)

    def first_state(self, width: float = 1.0) -> State:
        """Over the prior, or over a Gaussian `width` times as wide."""
        unknowns, self._runs = self.posterior.inner, None
        law = (
            InputLaw(unknowns)
            if width == 1
            else InputLaw(unknowns, np.zeros(len(unknowns)), width * np.eye(len(unknowns)))
        )
        basis, is_rough = self.first_basis(law), self.settings.focus and self.settings.rank is None
        tolerance = 0.1 if is_rough and len(basis) >= _CHEAP_TERMS else 0.002
        return State([Plan(law, basis, tolerance)])

    def first_basis(self, law: InputLaw, *, is_focused: bool = False) -> ChaosBasis:
        """A focused expansion has low rank, so terms are cheap, and a cubic one is often the last."""
        if self.settings.order is not None:
            return ChaosBasis.total_degree(law.germs, self.settings.order)
        if is_focused and 4 < len(law.germs) <= 8 and self.settings.max_terms >= 165:
            return ChaosBasis.total_degree(law.germs, 3)
        return first_basis(law.germs, self.settings.max_terms)

    def compare(self, atlas: Atlas, runs: Runs) -> Comparison:
        self._runs = runs
        return Comparison(self.posterior, atlas, runs)

    def check(self, atlas: Atlas, draws: Array, count: int) -> Comparison:
        """Run the simulator at some of the draws. The next round reuses these runs."""
        return self.compare(atlas, Runs.at(self._pick(atlas, draws, count), self.forward, self.posterior))

    def temper(self, atlas: Atlas, draws: Array | None, extra_variance: Array | None) -> Array:
        dimension = self.posterior.dimension
        # Modes are found, or lost, in the first round.
        particles = max(1000 if draws is not None else 2000, 20 * dimension)
        with self.stopwatch.phase("sampling"):
            density = self.posterior.density(atlas.at_readings, extra_variance)
            return self.forward.share(temper(density, atlas.start(draws, dimension), self.rng, particles))

    def run_round(self, state: State) -> Comparison:
        """Solve the plans and renew `state.draws`. The comparison is at draws like those."""
        comparison = self._expand(state)
        atlas, start = comparison.atlas, state.draws
        state.is_blurred = comparison.reading_error > 2 * state.target
        extra_variance = None
        if not state.is_blurred:
            state.draws = self.temper(atlas, start, None)
            if start is None or self.is_at_edge(atlas, state.draws):
                comparison = self.check(atlas, state.draws, _RUNS_A_ROUND)
        else:
            extra_variance = comparison.extra_variance()
            for _ in range(3):
                state.draws = self.temper(atlas, start, extra_variance)
                comparison = self.check(atlas, state.draws, _RUNS_A_ROUND)
                if not comparison.exceeds(extra_variance):
                    break
                extra_variance = np.maximum(extra_variance, comparison.extra_variance())
        assert state.draws is not None
        self.leads = self._find_leads(atlas, state.draws, extra_variance) if state.leads_followed < 4 else []
        state.leads_followed += bool(self.leads)
        terms, rank = max(len(p.basis) for p in atlas.patches), max(p.rank for p in atlas.patches)
        state.rounds.append(Round(len(atlas.patches), terms, rank, comparison.error()))
        several = f"{len(atlas.patches)} expansions, " if len(atlas.patches) > 1 else ""
        message = "Round %d: %s%d terms, rank %d, error %.3g of the noise"
        log.info(message, len(state.rounds), several, terms, rank, comparison.error())
        return comparison

    def is_at_edge(self, atlas: Atlas, draws: Array) -> bool:
        """Whether the posterior runs into the limit of what the expansions cover."""
        return bool(np.mean(atlas.reach(draws[:, : len(self.posterior.inner)]) > REACH - 1) > 0.002)

    def fit_steps(self, state: State) -> bool:
        """Fit the time steps to the posterior so far, and to the noise. True if they changed."""
        laws, tolerance = [plan.law for plan in state.plans], None
        if state.draws is not None:
            inner, likelihood = self.posterior.inner, self.posterior.likelihood
            noise = np.median(
                likelihood.noise_std(self.posterior.values(state.draws[:: len(state.draws) // 20 + 1])),
                axis=0,
            )
            tolerance = 0.1 * noise / np.sqrt(len(noise))
            if laws[0].factor is None and len(inner):
                draws = state.draws[:, : len(inner)]
                laws = [InputLaw(inner, draws.mean(axis=0), np.diag(draws.std(axis=0) + 1e-12))]
        if changed := self.forward.prepare(laws, tolerance):
            self._runs = None
        return changed

    def _expand(self, state: State) -> Comparison:
        """Solve the plans, and refine any expansion that is too coarse to say where the posterior is."""
        self.fit_steps(state)
        self._spectra.clear()
        atlas = Atlas([self._solve(plan) for plan in state.plans])
        if state.draws is None:
            comparison = self.compare(atlas, Runs.at(self._scouts(atlas), self.forward, self.posterior))
        else:
            comparison = self.compare(atlas, self._runs_for(atlas, state.draws))
        for _ in range(3 if self.settings.order is None else 0):
            patches = [self._usable(patch, comparison, state) for patch in atlas.patches]
            if patches == list(atlas.patches):
                break
            comparison = self.compare(atlas := Atlas(patches), comparison.runs)
        return comparison

    def _runs_for(self, atlas: Atlas, draws: Array) -> Runs:
        """The last round's runs, and more for any patch that they do not test."""
        runs = self._runs or Runs.at(self._pick(atlas, draws, _RUNS_A_ROUND), self.forward, self.posterior)
        scores = runs.scores[:, : atlas.laws.dimension]
        served = np.bincount(
            atlas.locate(scores)[0][atlas.reach(scores) <= REACH], minlength=len(atlas.patches)
        )
        for patch in (patch for patch, count in zip(atlas.patches, served, strict=True) if count < 3):
            more = draws[self.rng.integers(len(draws), size=3)]
            more[:, : atlas.laws.dimension] = Atlas([patch]).laws.draw(3, self.rng)
            runs = runs.joined(Runs.at(self.forward.share(more), self.forward, self.posterior))
        return runs

    def _pick(self, atlas: Atlas, draws: Array, count: int) -> Array:
        return self.forward.share(pick_draws(draws, atlas, count, self.rng))

    def _find_leads(self, atlas: Atlas, draws: Array, extra_variance: Array | None) -> list[InputLaw]:
        """A patch that gets no draws may have just missed its mode, or hold one that the particles
        passed by.
        """
        inner, leads = self.posterior.inner, []
        served = np.bincount(atlas.locate(draws[:, : len(inner)])[0], minlength=len(atlas.patches))
        for alone in (
            Atlas([patch]) for patch, count in zip(atlas.patches, served, strict=True) if count < 4
        ):
            own = self.temper(alone, draws, extra_variance)
            heights = [
                np.median(self.posterior.density(where.at_readings, extra_variance)(some[:100]))
                for where, some in ((alone, own), (atlas, draws))
            ]
            own = own[:, : len(inner)]
            normals = alone.locate(own)[1]
            is_offside = np.abs(normals.mean(axis=0)).max() > 2 or normals.std(axis=0).min() < 0.3
            is_promising = np.mean(alone.reach(own) > REACH - 1) > 0.2 or (
                is_offside and heights[0] > heights[1] - 8
            )
            if is_promising and np.mean(served[atlas.locate(own)[0]] < 4) > 0.5:
                leads += fit_laws(inner, own, alone, self.rng, widening=1.5, split=False)[:1]
        return self.forward.share(leads)

    def _scouts(self, atlas: Atlas) -> Array:
        """Draws somewhat wider than the first law: a mode can hide in the tails, where its errors are
        largest.
        """
        inner, scores = len(self.posterior.inner), stratified_normals(14, self.posterior.dimension, self.rng)
        scores[:, :inner] = (1 + 0.6 / max(1, inner) ** 0.7) * scores[:, :inner] @ atlas.laws.factors[0].T
        return self.forward.share(scores)

    def _solve(self, plan: Plan, retreats: int = 5) -> Patch:
        """High orders reach far into the tails, where the equation may fail: then retreat from them."""
        try:
            return self.forward.expand(plan.law, plan.basis, plan.tolerance)
        except ConvergenceError:
            law, degree = plan.law, int(plan.basis.indices.sum(axis=1).max())
            if retreats and self.settings.order is None and degree > 2:
                basis = plan.basis.up_to_degree(max(2, degree // 2))
            elif retreats and self.settings.focus:
                centre, factor = law.gaussian
                law = InputLaw(law.unknowns, centre, 0.6 * factor)
                basis = ChaosBasis(law.germs, plan.basis.indices)
            else:
                raise
        return self._solve(Plan(law, basis, plan.tolerance), retreats - 1)

    def _usable(self, patch: Patch, comparison: Comparison, state: State) -> Patch:
        spectrum, size = self.spectrum(patch, comparison), len(patch.basis)
        # While terms cost next to nothing, look at the whole prior closely.
        is_cheap = state.draws is None and size < _CHEAP_TERMS
        coarseness = state.coarseness / (10 if is_cheap else 1)
        goal, error = max(state.target, coarseness * spectrum.norm), comparison.error(patch)
        if error <= goal and (goal == state.target or spectrum.missing() <= goal):
            return patch
        most = min(self.settings.max_terms, 6 * size, 1500)
        basis = spectrum.basis_for(0.6 * goal, most)
        if is_cheap and len(basis) < 1.5 * size:
            basis = enriched(patch.basis, min(most, 2 * size))
        if basis.is_within(patch.basis):
            return patch
        refined = self._solve(Plan(patch.law, basis, min(patch.tolerance, coarseness / 3)))
        if refined.law is not patch.law:
            return patch
        self._spectra[refined] = spectrum
        return refined

    def spectrum(self, patch: Patch, comparison: Comparison) -> Spectrum:
        return Spectrum(patch.basis, comparison.energies(patch), self._spectra.get(patch))
