"""Model checks of a posterior against the readings and the priors.

Each test gives a false alarm for about one correct model in 100.
"""

from collections.abc import Collection, Mapping

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.errors import Notice
from dbfe_fem.inference.likelihood.gaussian import Likelihood
from dbfe_fem.inference.likelihood.noise import Values

FALSE_ALARMS = 0.01
"""The significance level of each test."""
MOST_DRAWS = 200
"""The largest number of posterior draws whose residuals are checked."""
_MOST_MODES = 100
"""The largest number of a field's leading modes that are compared with their prior."""
_FAR_SHARE = 0.005
"""A tail is heavy if this share of the draws holds half of the variance. A Gaussian's holds 5%."""
_MOST_NAMES = 5
"""The largest number of parameters that one warning names."""
HARMLESS_CORRELATION = 0.1
"""A lag-one correlation below this narrows an interval by under a tenth, however certain it is."""
_NEAR_A_BOUND = 0.15
"""A posterior is near a bound if less than this share of the prior lies between the bound and its median."""
_LEVEL_RATIO = 0.22
"""The first decile's distance from a bound over the median's is 0.2 for a level density, and less for one
that rises towards the bound.
"""


def residual_notices(likelihood: Likelihood, predicted: Array, values: Values) -> list[Notice]:
    """Warn of residuals that are too large, or are autocorrelated.

    The first is a posterior predictive check with the chi-squared discrepancy (Gelman, Meng and Stern, 1996).

    Args:
        likelihood: The readings and their noise model.
        predicted: The predicted readings (count, m) at posterior draws.
        values: The noise parameters and hyperparameters (count,) at those draws, by name.

    Returns:
        The warnings, if any.
    """
    whitened, squares = _whitened_residuals(likelihood, predicted, values)
    notices = []
    if _posterior_predictive_p_value(squares, len(whitened)) < FALSE_ALARMS:
        worst = np.abs(whitened).argmax()
        excess = np.sqrt(squares.mean() / len(whitened))
        when = f", t = {likelihood.times[worst]:g}" if likelihood.times.any() else ""
        remedy = "widen the priors in [discrepancy]" if likelihood.hyperparameters else "add a [discrepancy]"
        notices.append(
            Notice(
                "misfit",
                f"The model does not fit the readings: residuals are {excess:.3g} times as large as the "
                f"noise explains, and largest at {_sensor(likelihood, worst)}"
                f"{when}. The intervals "
                "cannot be trusted. Check the units, the sensor positions and the equation; then make the "
                f"noise a parameter, or {remedy}.",
            )
        )
    autocorrelation = _significant_autocorrelation(likelihood, whitened)
    if autocorrelation:
        remedy = (
            "Give every [observations] table a correlation_time, and let it be longer"
            if likelihood.noise.correlated
            else "Set correlation_time in [observations] (a time, or a parameter's name)"
        )
        notices.append(
            Notice(
                "correlated_residuals",
                f"Residuals run in streaks: successive ones have a correlation of {autocorrelation}. "
                "The readings hold less information than assumed, so the intervals are too narrow. "
                f"{remedy}, or look for what the equation leaves out.",
            )
        )
    return notices


def prior_notices(scores: Mapping[str, Array], bounded: Collection[str] = ()) -> list[Notice]:
    """Warn of unknowns that conflict with their prior, pile up at a bound of it, or are not informed.

    Args:
        scores: Posterior draws (count, k) of each unknown's normal scores, by name.
        bounded: The names of those whose priors have bounds.

    Returns:
        At most one warning for each unknown.
    """
    notices = []
    for name, draws in scores.items():
        draws = draws.reshape(len(draws), -1)
        # Under the prior, a posterior mean varies by as much as the posterior's variance has shrunk.
        squared_z_scores = draws.mean(axis=0) ** 2 / np.maximum(1 - draws.var(axis=0), 0.5)
        side = _crowded_end(draws) if name in bounded else ""
        if chdtrc(len(squared_z_scores), squared_z_scores.sum()) < FALSE_ALARMS / len(scores):
            notices.append(Notice("prior_conflict", _conflict_message(name, draws)))
        elif side:
            message = (
                f"The posterior of '{name}' piles up at the {side} bound of its prior, so that bound decides "
                "its interval. Unless the bound is a physical one, move it."
            )
            notices.append(Notice("at_bound", message))
        elif _is_standard_normal(draws):
            notices.append(
                Notice(
                    "uninformed",
                    f"The readings say almost nothing about '{name}' on its own: its posterior is its prior. "
                    "To learn it, measure where or when it affects the solution.",
                )
            )
    return notices


def tail_notices(values: Mapping[str, Array]) -> list[Notice]:
    """Warn of parameters whose variance is mostly that of a few far draws, given (count,) of each."""
    names = []
    for name, draws in values.items():
        squares = np.sort((draws - draws.mean()) ** 2)
        if squares[len(squares) - int(_FAR_SHARE * len(squares)) :].sum() > squares.sum() / 2:
            names.append(f"'{name}'")
    listed = ", ".join(names[:_MOST_NAMES]) + (
        f" and {len(names) - _MOST_NAMES} more" if names[_MOST_NAMES:] else ""
    )
    message = (
        f"A few far draws make up most of the variance of {listed}. Chains of any usual length cannot vouch "
        "for such a mean or std. Use the quantiles."
    )
    return [Notice("heavy_tail", message)] if names else []


def _whitened_residuals(likelihood: Likelihood, predicted: Array, values: Values) -> tuple[Array, Array]:
    """Return the whitened residuals' posterior mean (m,), and their sum of squares in each draw used."""
    rows = evenly(len(predicted), MOST_DRAWS)
    mean = np.zeros(len(likelihood.observed))
    squares = []
    for row in rows:
        draw = {
            name: float(values[name][row]) for name in likelihood.noise.names + likelihood.hyperparameters
        }
        whitened = likelihood.whiten(likelihood.observed - predicted[row, None], draw)[0]
        mean += whitened / len(rows)
        squares.append(whitened @ whitened)
    return mean, np.array(squares)


def _posterior_predictive_p_value(squares: Array, readings: int) -> float:
    """Return the mean over the draws of P(chi-squared with `readings` degrees of freedom > `squares`)."""
    return float(chdtrc(readings, squares).mean())


def _significant_autocorrelation(likelihood: Likelihood, whitened: Array) -> str | None:
    """Describe the residuals' lag-one autocorrelation, if it is significant over all sensors or at one.

    The tests are one-sided, with a Bonferroni correction.
    """
    noise = likelihood.noise
    later = whitened[noise.later]
    earlier = whitened[noise.earlier]
    sensors = noise.sensors[noise.later]
    if not len(sensors):
        return None
    for groups in (np.zeros_like(sensors), sensors):
        pairs = np.bincount(groups)
        power = np.bincount(groups, (later**2 + earlier**2) / 2)
        correlation = np.bincount(groups, later * earlier) / np.maximum(power, 1e-300)
        z_scores = np.where(correlation > HARMLESS_CORRELATION, correlation * np.sqrt(pairs), 0)
        worst = z_scores.argmax()
        if ndtr(-z_scores[worst]) < FALSE_ALARMS / (2 * np.count_nonzero(pairs)):
            reading = noise.later[groups == worst][0]
            return f"{correlation[worst]:.2f}" + (
                f" at {_sensor(likelihood, reading)}" if groups is sensors else ""
            )
    return None


def _sensor(likelihood: Likelihood, reading: int | np.intp) -> str:
    """Return the words that name a reading's sensor and its source."""
    noise = likelihood.noise
    return f"the {noise.describe(int(reading))} in {noise.readings[noise.sets[reading]].source}"


def _conflict_message(name: str, draws: Array) -> str:
    """Return the warning of a prior-data conflict, for the normal scores `draws` (count, k)."""
    if draws.shape[1] > 1:
        return (
            f"The readings need the field '{name}' to vary more than its prior allows, so the prior is "
            "bending the result. Raise its std or shorten its length, or look for what the equation "
            "leaves out."
        )
    centre = float(draws.mean())
    side, beyond = ("upper", "above") if centre > 0 else ("lower", "below")
    return (
        f"The readings push '{name}' to the {side} end of its prior: only {100 * ndtr(-abs(centre)):.2g}% "
        f"of the prior lies {beyond} the posterior's centre, so the prior may be holding it back. "
        "Check its units, and widen the prior or move its bound."
    )


def _crowded_end(scores: Array) -> str:
    """Return the bound, "lower" or "upper", near which the draws pile up, or "" if there is none."""
    for side, sign in (("lower", 1), ("upper", -1)):
        nearest, median = np.quantile(ndtr(sign * scores), [0.1, 0.5])
        if median < _NEAR_A_BOUND and nearest < _LEVEL_RATIO * median:
            return side
    return ""


def _is_standard_normal(draws: Array) -> bool:
    """Return whether each score keeps its prior quantiles, and no combination of them has narrowed."""
    # The first modes weigh most, and sampling could not tell of more.
    draws = draws[:, :_MOST_MODES]
    count, size = draws.shape
    levels = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    shifts = np.quantile(draws, levels, axis=0) - ndtri(levels)[:, None]
    narrowest = np.linalg.eigvalsh(np.atleast_2d(np.cov(draws.T)))[0]
    # Sampling alone lowers the smallest eigenvalue to the Marchenko-Pastur edge.
    edge = max(0, 1 - np.sqrt(size / min(count, 1000))) ** 2
    return bool(np.sqrt((shifts**2).mean(axis=0)).max() < 0.18 and narrowest > 0.7 * edge)
