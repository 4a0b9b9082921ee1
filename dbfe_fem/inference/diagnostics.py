"""Checks of a posterior against the readings and the priors. Each errs about once in 100 right models."""

from collections.abc import Collection, Mapping

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.errors import Notice
from dbfe_fem.inference.likelihood.gaussian import Likelihood
from dbfe_fem.inference.likelihood.noise import Values

FALSE_ALARMS = 0.01
MOST_DRAWS = 200
_MOST_MODES = 100
HARMLESS_CORRELATION = 0.1
"""A lag-one correlation below this narrows an interval by under a tenth, however certain it is."""
_NEAR_A_BOUND = 0.15
"""A posterior is near a bound if less than this share of the prior lies between the bound and its median."""
_LEVEL_RATIO = 0.22
"""The first decile's distance from a bound over the median's is 0.2 for a level density, and less for one
that rises towards the bound.
"""


def residual_notices(likelihood: Likelihood, predicted: Array, values: Values) -> list[Notice]:
    """Warnings of residuals that are too large or run in streaks, for posterior predictions (count, m)."""
    white, squares = _whitened(likelihood, predicted, values)
    notices = []
    if _tail_probability(squares, len(white)) < FALSE_ALARMS:
        worst, excess = np.abs(white).argmax(), np.sqrt(squares.mean() / len(white))
        remedy = "widen the priors in [discrepancy]" if likelihood.hyperparameters else "add a [discrepancy]"
        notices.append(
            Notice(
                "misfit",
                f"The model does not fit the readings: residuals are {excess:.3g} times as large as the "
                f"noise explains, and largest at {_sensor(likelihood, worst)}"
                f"{f', t = {likelihood.times[worst]:g}' * bool(likelihood.times.any())}. The intervals "
                "cannot be trusted. Check the units, the sensor positions and the equation; then make the "
                f"noise a parameter, or {remedy}.",
            )
        )
    if streaks := _streaks(likelihood, white):
        remedy = (
            "Give every [observations] table a correlation_time, and let it be longer"
            if likelihood.noise.correlated
            else "Set correlation_time in [observations] (a time, or a parameter's name)"
        )
        notices.append(
            Notice(
                "correlated_residuals",
                f"Residuals run in streaks: successive ones have a correlation of {streaks}. The readings "
                f"hold less information than assumed, so the intervals are too narrow. {remedy}, or look "
                "for what the equation leaves out.",
            )
        )
    return notices


def prior_notices(scores: Mapping[str, Array], bounded: Collection[str] = ()) -> list[Notice]:
    """Warnings of unknowns that stay at their prior, contradict it, or pile up at an end of it.

    The draws are normal scores (count, k), by name. The priors of those that are `bounded` have ends.
    """
    notices = []
    for name, draws in scores.items():
        draws = draws.reshape(len(draws), -1)
        # Under the prior, a posterior mean varies by as much as the posterior's variance has shrunk.
        surprise = draws.mean(axis=0) ** 2 / np.maximum(1 - draws.var(axis=0), 0.5)
        if chdtrc(len(surprise), surprise.sum()) < FALSE_ALARMS / len(scores):
            notices.append(Notice("prior_conflict", _conflict(name, draws)))
        elif name in bounded and (side := _crowded_end(draws)):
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


def _whitened(likelihood: Likelihood, predicted: Array, values: Values) -> tuple[Array, Array]:
    """The posterior mean (m,) of the whitened residuals, and their sum of squares in each draw used."""
    rows = evenly(len(predicted), MOST_DRAWS)
    mean, squares = np.zeros(len(likelihood.observed)), []
    for row in rows:
        draw = {
            name: float(values[name][row]) for name in likelihood.noise.names + likelihood.hyperparameters
        }
        white = likelihood.whiten(likelihood.observed - predicted[row, None], draw)[0]
        mean += white / len(rows)
        squares.append(white @ white)
    return mean, np.array(squares)


def _tail_probability(squares: Array, readings: int) -> float:
    return float(chdtrc(readings, squares).mean())


def _streaks(likelihood: Likelihood, white: Array) -> str | None:
    """The lag-one correlation in words, if it is significant over all sensors or at one of them."""
    noise = likelihood.noise
    later, earlier, sensors = white[noise.later], white[noise.earlier], noise.sensors[noise.later]
    if not len(sensors):
        return None
    for groups in (np.zeros_like(sensors), sensors):
        pairs = np.bincount(groups)
        power = np.bincount(groups, (later**2 + earlier**2) / 2)
        correlation = np.bincount(groups, later * earlier) / np.maximum(power, 1e-300)
        evidence = np.where(correlation > HARMLESS_CORRELATION, correlation * np.sqrt(pairs), 0)
        worst = evidence.argmax()
        if ndtr(-evidence[worst]) < FALSE_ALARMS / (2 * np.count_nonzero(pairs)):
            reading = noise.later[groups == worst][0]
            return f"{correlation[worst]:.2f}" + (
                f" at {_sensor(likelihood, reading)}" if groups is sensors else ""
            )
    return None


def _sensor(likelihood: Likelihood, reading: int | np.intp) -> str:
    noise = likelihood.noise
    return f"the {noise.describe(int(reading))} in {noise.readings[noise.sets[reading]].source}"


def _conflict(name: str, draws: Array) -> str:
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
    """The end of the prior that the draws are close to, if their density does not fall towards it."""
    for side, sign in (("lower", 1), ("upper", -1)):
        nearest, median = np.quantile(ndtr(sign * scores), [0.1, 0.5])
        if median < _NEAR_A_BOUND and nearest < _LEVEL_RATIO * median:
            return side
    return ""


def _is_standard_normal(draws: Array) -> bool:
    """Whether each score keeps its prior quantiles, and no combination of them has narrowed."""
    # The first modes weigh most, and sampling could not tell of more.
    count, size = (draws := draws[:, :_MOST_MODES]).shape
    levels = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    shifts = np.quantile(draws, levels, axis=0) - ndtri(levels)[:, None]
    narrowest = np.linalg.eigvalsh(np.atleast_2d(np.cov(draws.T)))[0]
    # Sampling alone lowers the smallest eigenvalue to the Marchenko-Pastur edge.
    edge = max(0, 1 - np.sqrt(size / min(count, 1000))) ** 2
    return bool(np.sqrt((shifts**2).mean(axis=0)).max() < 0.18 and narrowest > 0.7 * edge)
