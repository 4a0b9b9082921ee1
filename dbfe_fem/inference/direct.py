"""The baseline: Metropolis-Hastings on the simulator itself, with no expansion."""

import numpy as np
from scipy.optimize import least_squares, minimize

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError, log
from dbfe_fem.inference.calibration import Outcome, not_converged
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.problem import SamplerSettings
from dbfe_fem.sampling.metropolis import sample
from dbfe_fem.sampling.mixture import Mixture
from dbfe_fem.sampling.tempering import temper
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.surrogate.atlas import ForwardModel

_SCOUTS = 200
_STARTS = 6
_STEP = 1e-4


def sample_directly(
    forward: ForwardModel, posterior: Posterior, settings: SamplerSettings, rng: np.random.Generator
) -> Outcome:
    """Gauss-Newton from the best of many prior draws finds the modes, and shapes the first proposals."""
    inner = len(posterior.inner)
    forward.prepare([InputLaw(posterior.inner)], None)
    exact = posterior.density(lambda scores: forward.simulate(scores)[0])
    scouts = forward.share(rng.standard_normal((min(_SCOUTS, 20 * max(1, inner)), posterior.dimension)))
    heights = exact(scouts)
    best = [i for i in np.argsort(-heights)[:_STARTS] if np.isfinite(heights[i])]
    if not best:
        raise ConvergenceError("the simulator failed at every draw that was tried")
    peaks = np.array([_climb(forward, posterior, scouts[i]) for i in best])
    heights = exact(peaks)
    clouds: list[Array] = []
    for peak in peaks[np.argsort(-heights)][np.sort(-heights) < 15 - heights.max()]:
        if not any(
            (np.abs(peak - cloud.mean(axis=0)) < 3 * cloud.std(axis=0))[:inner].all() for cloud in clouds
        ):
            clouds.append(forward.share(_linearised_draws(forward, posterior, peak, rng)))
    noise = posterior.likelihood.noise_std(posterior.values(clouds[0])).mean(axis=0)
    laws = [
        InputLaw(posterior.inner, cloud[:, :inner].mean(axis=0), np.diag(cloud[:, :inner].std(axis=0)))
        for cloud in clouds
    ]
    forward.prepare(laws, 0.1 * noise / np.sqrt(len(noise)))
    log.info("Sampling with the simulator, from %d mode(s)", len(clouds))
    chains = sample(
        exact, np.vstack(clouds), rng, samples=settings.samples, burn_in=settings.burn_in, chains=4
    )
    if chains.converged:
        return Outcome(chains, "verified", "The draws are the simulator's own.", by_simulator=True)
    return Outcome(chains, "unverified", f"{not_converged(chains)} Raise sampler.samples.", by_simulator=True)


def _climb(forward: ForwardModel, posterior: Posterior, start: Array) -> Array:
    """Alternate Gauss-Newton in what u depends on with a search, free of runs, in the rest."""
    inner, point = len(posterior.inner), start.copy()
    point[inner:] = 0

    def residuals(scores: Array) -> Array:
        whole = np.append(scores, point[inner:])[None]
        misfit = (
            posterior.measure(forward.simulate(scores[None])[0], posterior.values(whole))
            - posterior.likelihood.observed
        )
        return np.append(
            np.nan_to_num(posterior.likelihood.whiten(misfit, posterior.scalars(whole)), nan=1e8), scores
        )

    def depth(outer: Array, u: Array) -> float:
        return min(
            1e30,
            float(outer @ outer / 2 - posterior.log_likelihood(np.append(point[:inner], outer)[None], u)[0]),
        )

    for _ in range(2 if len(point) > inner else 1):
        if inner:
            point[:inner] = least_squares(residuals, point[:inner], diff_step=1e-6, ftol=1e-3, max_nfev=25).x
        if len(point) > inner:
            point[inner:] = minimize(depth, point[inner:], (forward.simulate(point[None, :inner])[0],)).x
    return point


def _linearised_draws(
    forward: ForwardModel, posterior: Posterior, peak: Array, rng: np.random.Generator
) -> Array:
    inner = len(posterior.inner)
    u = forward.simulate(peak[:inner] + _STEP * np.eye(inner + 1, inner, -1))[0]
    slopes = np.nan_to_num(u[1:] - u[0]) / _STEP
    density = posterior.density(lambda scores: u[0] + (scores - peak[:inner]) @ slopes)
    return temper(density, Mixture(np.ones(1), peak[None], np.eye(len(peak))[None]), rng)
