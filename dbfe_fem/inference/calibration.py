"""From a posterior and a forward model to draws, with a verdict that the simulator has vouched for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import log
from dbfe_fem.inference.diagnostics import misfit_probability
from dbfe_fem.inference.focusing import Focusing
from dbfe_fem.inference.planning import plan_next
from dbfe_fem.inference.state import Round, State
from dbfe_fem.inference.verification import Comparison
from dbfe_fem.problem import SamplerSettings
from dbfe_fem.sampling.convergence import Chains
from dbfe_fem.sampling.delayed import delayed_acceptance
from dbfe_fem.sampling.metropolis import sample
from dbfe_fem.surrogate.atlas import Atlas

type Verdict = Literal["verified", "corrected", "unverified"]

VERIFIED_EFFICIENCY = 0.9
WANTED_EFFICIENCY = 0.98
"""At 0.9 a mean can still be off by a third of a std, so focusing goes on while it can do better."""
_CHECKING_RUNS = 24


@dataclass(frozen=True, eq=False)
class Outcome:
    """`chains` hold normal scores.

    With `by_simulator`, they are the simulator's posterior, not the atlas's.
    """

    chains: Chains
    verdict: Verdict
    reason: str
    atlas: Atlas | None = None
    efficiency: float | None = None
    rounds: tuple[Round, ...] = ()
    by_simulator: bool = False
    probe_error: float = 0.0


def flat(chains: Chains) -> Array:
    return chains.draws.reshape(-1, chains.draws.shape[2])


def not_converged(chains: Chains) -> str:
    return f"The chains did not converge (ESS {chains.ess.min():.0f}, R-hat {chains.rhat.max():.3f})."


@dataclass(eq=False)
class Calibrator:
    """`on_round` is handed the state after each round, and `run` can go on from such a state."""

    focusing: Focusing
    sampler: SamplerSettings
    on_round: Callable[[State], None] | None = None

    def run(self, state: State | None = None) -> Outcome:
        focusing = self.focusing
        state = state or focusing.first_state()
        has_looked_further = not focusing.settings.focus or focusing.settings.order is not None
        while True:
            comparison = focusing.run_round(state)
            if (
                self._is_ready(state, comparison)
                and not has_looked_further
                and self._misfits(state, comparison)
            ):
                comparison, has_looked_further = self._look_further(state, comparison), True
            if len(state.rounds) == 1 and self._is_ready(state, comparison) and focusing.fit_steps(state):
                continue
            chains = None
            if self._is_ready(state, comparison):
                chains, comparison = self._sample_and_check(state, comparison.atlas)
                efficiency = comparison.efficiency()
                is_covered = not focusing.is_at_edge(comparison.atlas, flat(chains))
                if efficiency >= WANTED_EFFICIENCY and comparison.error() <= 1 and is_covered:
                    return self._judge(state, chains, comparison)
                state.draws = flat(chains)
                if efficiency < WANTED_EFFICIENCY:
                    gain = 0.08 / np.sqrt(1 / max(efficiency, 0.1) - 1)
                    state.target = min(state.target, gain * comparison.reading_error)
            if not focusing.forward.share(plan_next(focusing, state, comparison)):
                outcome = self._make_do(state, chains, comparison)
                if outcome.verdict != "unverified" or state.handed_over_after != len(state.rounds):
                    return outcome
            if self.on_round:
                self.on_round(state)

    def _is_ready(self, state: State, comparison: Comparison) -> bool:
        assert state.draws is not None
        is_covered = not self.focusing.is_at_edge(comparison.atlas, state.draws)
        return self.focusing.forward.share(
            is_covered and not self.focusing.leads and comparison.error() <= 1.5 * state.target
        )

    def _misfits(self, state: State, comparison: Comparison) -> bool:
        """A bad fit may be a lesser mode, unless the whole prior was already seen sharply."""
        assert state.draws is not None
        posterior, draws = self.focusing.posterior, state.draws[:50]
        values = posterior.values(draws)
        predicted = posterior.measure(comparison.atlas.at_readings(draws[:, : len(posterior.inner)]), values)
        return len(state.rounds) > 1 and misfit_probability(posterior.likelihood, predicted, values) < 1e-4

    def _look_further(self, state: State, comparison: Comparison) -> Comparison:
        """Focus again from a wider and sharper start, and let the two results compete."""
        assert state.draws is not None
        log.info("The fit is poor: searching the prior's tails for a better one")
        focusing = self.focusing
        second = replace(focusing.first_state(width=1.6), coarseness=0.15)
        try:
            while not self._is_ready(second, other := focusing.run_round(second)):
                if len(second.rounds) > 7 or not plan_next(focusing, second, other):
                    break
        except ArithmeticError:
            return focusing.check(comparison.atlas, state.draws, 8)
        state.rounds += second.rounds
        atlas = comparison.atlas
        if second.draws is not None and self._is_ready(second, other):
            atlas = Atlas(atlas.patches + other.atlas.patches)
            state.draws = focusing.temper(atlas, np.vstack([state.draws, second.draws]), None)
        return focusing.check(atlas, state.draws, 8)

    def _sample_and_check(self, state: State, atlas: Atlas) -> tuple[Chains, Comparison]:
        focusing = self.focusing
        start = focusing.temper(atlas, state.draws, None) if state.is_blurred else state.draws
        assert start is not None
        with focusing.stopwatch.phase("sampling"):
            density = focusing.posterior.density(atlas.at_readings)
            chains = sample(
                density, start, focusing.rng, samples=self.sampler.samples, burn_in=self.sampler.burn_in
            )
        chains = focusing.forward.share(chains)
        comparison = focusing.check(atlas, flat(chains), _CHECKING_RUNS)
        log.info("Checked against the simulator: efficiency %.3f", comparison.efficiency())
        return chains, comparison

    def _judge(self, state: State, chains: Chains, comparison: Comparison) -> Outcome:
        efficiency = comparison.efficiency()
        reason = (
            f"{len(comparison.runs.scores)} simulator runs at posterior draws agree with the expansion "
            f"(efficiency {efficiency:.3f})."
        )
        if not chains.converged:
            remedy = "Raise sampler.samples, or leave it out." if self.sampler.samples else _HARD_POSTERIOR
            reason = f"{not_converged(chains)} {remedy}"
        verdict: Verdict = "verified" if chains.converged else "unverified"
        rounds = tuple(state.rounds)
        return Outcome(
            chains, verdict, reason, comparison.atlas, efficiency, rounds, False, comparison.probe_error
        )

    def _make_do(self, state: State, chains: Chains | None, comparison: Comparison) -> Outcome:
        """Focusing can do no better: accept the expansion if more runs bear it out, or else correct it."""
        focusing, atlas, posterior = self.focusing, comparison.atlas, self.focusing.posterior
        if chains is None:
            chains, comparison = self._sample_and_check(state, atlas)
        if comparison.efficiency() >= VERIFIED_EFFICIENCY:
            more = focusing.check(atlas, flat(chains), 2 * _CHECKING_RUNS)
            comparison = focusing.compare(atlas, comparison.runs.joined(more.runs))
        efficiency, error = comparison.efficiency(), comparison.reading_error
        if efficiency >= VERIFIED_EFFICIENCY and error <= 1 and not focusing.is_at_edge(atlas, flat(chains)):
            return self._judge(state, chains, comparison)

        settings = focusing.settings
        found = f"The expansion is off by {error:.3g} times the noise (efficiency {efficiency:.2g})"
        rounds, corrected = tuple(state.rounds), None
        # A guide that is far off would hide modes, unless it owns up to its error.
        extra_variance = comparison.extra_variance() if error > 2 else None
        if settings.budget >= 500:
            log.info("Correcting with the simulator, in at most %d runs", settings.budget)
            start = flat(chains) if extra_variance is None else focusing.temper(atlas, None, extra_variance)
            cheap = posterior.density(atlas.at_readings, extra_variance)
            exact = posterior.density(lambda scores: focusing.forward.simulate(scores)[0])
            with focusing.stopwatch.phase("sampling"):
                corrected = delayed_acceptance(cheap, exact, start, focusing.rng, budget=settings.budget)
        if corrected and corrected.converged:
            reason = f"{found}, so the draws were corrected with {corrected.evaluations} simulator runs."
            return Outcome(corrected, "corrected", reason, atlas, efficiency, rounds, by_simulator=True)
        fixed = [f"solver.{key}" for key in ("rank", "order") if getattr(settings, key) is not None]
        fixed += [] if settings.focus else ["solver.focus"]
        remedy = f"Leave out {', '.join(fixed)}" if fixed else "Narrow the priors, raise solver.max_terms"
        reason = (
            f"{found}, and solver.budget = {settings.budget} simulator runs cannot correct that. "
            f"{remedy}, or raise solver.budget."
        )
        return Outcome(chains, "unverified", reason, atlas, efficiency, rounds)


_HARD_POSTERIOR = (
    "Narrow the priors, fix unknowns that the readings cannot tell apart, or set sampler.samples higher."
)
