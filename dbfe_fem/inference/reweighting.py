"""How far simulator runs would move the reported means and stds, by importance weighting of some draws.

The draws to run are themselves picked by importance, in proportion to their share of the variances. A thin
tail can set a std, and an even pick would never meet it.
"""

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.comparison import Runs
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.verdict import Agreement
from dbfe_fem.sampling.density import LogDensity
from dbfe_fem.sampling.importance import normalised, resample

_LEAST_RUNS_A_PEAK = 3
_CANDIDATES = 240
"""The runs are spread over about so many draws, in the order of a guess at the error."""


def checking_runs(context: Context, draws: Array, labels: Array, count: int, gap: LogDensity | None) -> Runs:
    """Run the simulator at about `count` of the draws, with some in every peak and in the tails.

    Args:
        context: The calibration.
        draws: The scores that were sampled, (n, d).
        labels: The peak of each draw, (n,).
        count: How many runs to make.
        gap: A guess at the error of the log density. Runs are stratified by it, so that a few of them
            cannot miss a part where a polynomial goes wild.
    """
    rng = context.rng
    parameters = _reported(context, draws)[:, : len(context.posterior.parameter_names)]
    shares = np.bincount(labels) / len(draws)
    rows, weights = [], []
    for peak in np.flatnonzero(shares >= context.policy.checked_weight):
        own = rng.permutation(np.flatnonzero(labels == peak))
        leverages = 1 + np.max(_standardised(parameters[own], parameters[own]) ** 2, axis=1, initial=0.0)
        size = min(len(own), max(_LEAST_RUNS_A_PEAK, round(count * shares[peak])))
        picks = resample(leverages, max(size, _CANDIDATES * size // count) if gap else size, rng)
        if gap:
            with np.errstate(invalid="ignore"):
                picks = picks[np.argsort(gap(draws[own[picks]]))][resample(np.ones(len(picks)), size, rng)]
        rows.append(own[picks])
        weights.append(shares[peak] * normalised(-np.log(leverages[picks])))
    scores = draws[np.concatenate(rows)]
    return Runs(scores, context.simulate(scores), np.concatenate(weights) * len(scores))


def agreement_of(
    context: Context, draws: Array, labels: tuple[Array, Array], runs: Runs, log_ratios: Array, error: float
) -> Agreement:
    """Reweight the runs to the simulator's posterior, over all of it and peak by peak.

    Args:
        context: The calibration.
        draws: The scores that were sampled, (n, d).
        labels: The peak of each draw, and that of each run.
        runs: Runs at some of the draws.
        log_ratios: The log of the simulator's density over the sampled one, at each run.
        error: The error of the readings there, in units of the noise.
    """
    if not np.isfinite(log_ratios).any() or not (log_ratios < np.inf).all():
        return Agreement(len(log_ratios), np.inf, np.inf, 1.0, 0.0, error)
    of_draws, of_runs = labels
    before = runs.weights / runs.weights.sum()
    after = normalised(log_ratios + np.log(before))
    at_draws, at_runs = _reported(context, draws), _reported(context, runs.scores)
    peaks = np.flatnonzero(np.bincount(of_draws) >= context.policy.refined_weight * len(draws))
    groups = [(np.full(len(draws), True), np.full(len(before), True))]
    groups += [(of_draws == peak, of_runs == peak) for peak in peaks if of_draws.any()]
    changes = []
    for own_draws, own in groups:
        probes = np.nan_to_num(runs.responses.probes[own], posinf=0.0)
        is_sound = np.isfinite(log_ratios[own])
        if not is_sound.any():
            continue
        probes[~is_sound] = probes[is_sound].mean(axis=0)
        values = np.hstack([_standardised(at_runs[own], at_draws[own_draws]), _standardised(probes, probes)])
        changes.append(_moment_changes(values, before[own], after[own] + 1e-300))
    mean_shift, std_change = np.max(changes, axis=0).tolist()
    misplaced = float(np.abs(np.bincount(of_runs, after - before)).sum() / 2)
    return Agreement(
        len(before), mean_shift, std_change, misplaced, float(1 / np.sum(after**2 / before)), error
    )


def _reported(context: Context, scores: Array) -> Array:
    """Return the parameters in their own units, and then the modes, (count, d)."""
    values = context.posterior.values(scores)
    return np.column_stack(sorted(values.values(), key=np.ndim))


def _standardised(values: Array, population: Array) -> Array:
    """Return the values in stds of a population. A column that varies by round-off alone gives zeros."""
    means, stds = population.mean(axis=0), population.std(axis=0)
    return (values - means) / np.where(stds > 1e-10 * np.abs(means), stds, np.inf)


def _moment_changes(values: Array, before: Array, after: Array) -> tuple[float, float]:
    """Return the largest shift of a mean and change of a std, each with one standard error added.

    Args:
        values: Standardised quantities at the runs, (runs, quantities).
        before: The weights that the runs have among the draws.
        after: Their weights under the simulator.
    """
    moved = after / after.sum() - before / before.sum()
    shifts = moved @ values
    variances = 1 + moved @ values**2 - shifts**2
    mean_shifts = np.abs(shifts) + np.sqrt(moved**2 @ values**2)
    std_changes = np.abs(np.sqrt(np.maximum(variances, 0)) - 1) + np.sqrt(moved**2 @ (values**2 - 1) ** 2) / 2
    return float(mean_shifts.max(initial=0.0)), float(std_changes.max(initial=0.0))
