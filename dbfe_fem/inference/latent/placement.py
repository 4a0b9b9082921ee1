"""Places anchors where the marginal needs them, and looks for other peaks among the latent unknowns."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.latent.anchors import MOST_ANCHORS, PROBE_LENGTH, Anchors
from dbfe_fem.inference.latent.gauss_newton import LaplaceFit, gauss_newton
from dbfe_fem.inference.latent.marginal import Marginal
from dbfe_fem.inference.latent.split import Split
from dbfe_fem.progress import counted
from dbfe_fem.sampling.importance import NEGLIGIBLE

_MOST_NUMBERS = 1 << 25
"""In the anchors' Jacobians."""
_TOLERATED = 0.5
"""The error that an interpolated Jacobian may give a conditional draw's readings, in units of the noise."""
_FIRST_TRIES = 8
_MOST_RESTART_PAIRS = 4
"""The latent unknowns are climbed from so many pairs of opposite prior draws. Where climbs are dear, one pair
will do unless it finds another fit.
"""
_RUNS_A_PAIR = 60
"""About how many lone runs two climbs cost."""
_PATH_POINTS = 5
_SHALLOW = 3.0
"""Chains cross a valley that lies less than this below the lower of two peaks, in log density."""


@dataclass(frozen=True, eq=False)
class Restarts:
    """What climbs from prior draws of the latent unknowns have shown.

    Attributes:
        anchors: New anchors, if there is a better or a separate peak. The search must then begin again.
        is_linear: Whether the readings are linear in the latent unknowns, so that no climb was needed.
        is_stalled: Whether a climb stalled at a height that could matter.
        has_failed: Whether the simulator failed at a start.
    """

    anchors: Anchors | None = None
    is_linear: bool = False
    is_stalled: bool = False
    has_failed: bool = False


def first_anchors(context: Context, split: Split) -> Anchors:
    """Return an anchor at the prior's middle, or at the first prior draw at which the simulator runs."""
    starts = context.rng.standard_normal((_FIRST_TRIES, context.posterior.dimension))
    starts[0] = 0
    for start in starts:
        with suppress(ConvergenceError):
            return Anchors.of(split, gauss_newton(context, split, start).linearisation)
    raise context.posterior.no_finite_likelihood()


def anchored_at(context: Context, best: Array, others: Array) -> Context:
    """Return the context with anchors that serve some searched points, as far as they can be had.

    Anchors are added greedily, each where the error is largest.

    Args:
        context: The calibration. It is returned as it is if nothing is latent.
        best: The best fit, (k,). Latent unknowns are from now on fitted under its noise.
        others: More points, (count, k).
    """
    if not context.anchors:
        return context
    acting = context.anchors.split.acting_count
    anchors = replace(context.anchors, noise=best[acting:])
    points = np.vstack([best, others]) if acting else best[None]
    points[:, acting:] = anchors.noise
    is_left = np.ones(len(points), dtype=bool)
    with counted("Jacobians") as advance:
        while is_left.any() and len(anchors) < MOST_ANCHORS and anchors.jacobians.size < _MOST_NUMBERS:
            marginal = Marginal(context.posterior, anchors)
            excesses = _excesses(context, marginal, points)
            # What is left at an anchor itself is the stand-in's own error, which no anchor removes.
            if excesses[is_left].max() <= max(1.0, 2 * excesses[~is_left].max(initial=0.0)):
                break
            worst = int(np.where(is_left, excesses, 0).argmax())
            try:
                start = marginal.lifted(points[[worst]], context.stand_in)[0]
                fit = gauss_newton(context, anchors.split, start).linearisation
                anchors = anchors.joined(fit) if acting else Anchors.of(anchors.split, fit)
                is_left[worst] = False
            except ConvergenceError:
                points, is_left = np.delete(points, worst, axis=0), np.delete(is_left, worst)
            advance()
    return replace(context, anchors=anchors)


def _excesses(context: Context, marginal: Marginal, points: Array) -> Array:
    """Return how far the conditionals at some points are from what anchors there would give.

    The unit is what is tolerated, or if it is more, the error that the readings' curvature causes anyway.
    """
    anchors, posterior = marginal.anchors, context.posterior
    u = marginal.respond(points, context.stand_in)
    conditionals = marginal.conditionals(points, context.stand_in)
    normals = np.random.default_rng(0).standard_normal(posterior.dimension)
    with np.errstate(all="ignore"):
        centres = np.nan_to_num(conditionals.centres, posinf=0.0, neginf=0.0)
        offsets = np.nan_to_num(conditionals.draws(np.tile(normals, (len(points), 1))) - conditionals.centres)
        scores = np.vstack([centres + share * offsets for share in (0, PROBE_LENGTH, -PROBE_LENGTH)])
        middle, above, below = np.split(posterior.predict(scores, context.approximate(scores)), 3)
        slopes = (above - below) / (2 * PROBE_LENGTH)
        foreseen = np.vecmat(offsets @ anchors.subspace.T, marginal.jacobians(u))
        both = np.stack([slopes - foreseen, (above + below - 2 * middle) / (2 * PROBE_LENGTH**2)], axis=1)
        errors, curvatures = np.linalg.norm(marginal.whitened(points, both), axis=2).T
        excesses = np.hypot(errors, marginal.lags(u)) / np.fmax(_TOLERATED, curvatures / 2)
    return np.nan_to_num(excesses, posinf=0.0)


def restart(context: Context, point: Array) -> Restarts:
    """Climb from prior draws of the latent unknowns, at one searched `point`.

    A peak that a deep valley parts from the best one adds the direction between them to the searched
    coordinates, where peaks are weighed and chains can jump.
    """
    if not (anchors := context.anchors):
        return Restarts(is_linear=True)
    split = anchors.split
    try:
        fits = [gauss_newton(context, split, context.lifted(point[None], is_drawn=False)[0])]
    except ConvergenceError:
        return Restarts(has_failed=True)
    draws = split.latent(context.rng.standard_normal((_MOST_RESTART_PAIRS, context.posterior.dimension)))
    pairs = point @ split.axes + np.stack([draws, -draws], axis=1)
    if _is_linear(context, fits[0], pairs[0]):
        return Restarts(is_linear=True)
    has_failed = False
    affordable = context.search_budget() / (_RUNS_A_PAIR * context.forward.costs().lone_run)
    with counted("climbs") as advance:
        for number, pair in enumerate(pairs):
            if number >= max(1, affordable) and len(fits) == 1:
                break
            for start in pair:
                try:
                    fit = gauss_newton(context, split, start, fits)
                    fits += [] if fit in fits else [fit]
                except ConvergenceError:
                    has_failed = True
                advance()
    best, *others = sorted(fits, key=lambda fit: -fit.log_mass)
    others = [fit for fit in others if fit.log_mass > best.log_mass + np.log(NEGLIGIBLE)]
    rivals = [fit for fit in others if not _is_joined(context, best, fit)]
    peaks = [fit for fit in rivals if not fit.is_stalled]
    found = Restarts(None, False, len(peaks) < len(rivals), has_failed)
    if fits[0] in (best, *others) and not peaks:
        return found
    return replace(found, anchors=_at_peaks(best, peaks))


def _is_linear(context: Context, fit: LaplaceFit, scores: Array) -> bool:
    """Return whether the fit's linearisation gives the simulator's readings at these scores."""
    here = fit.linearisation
    predicted = context.posterior.predict(scores, context.simulate(scores).readings)
    with np.errstate(all="ignore"):
        errors = here.whitened(predicted - here.predicted - here.slopes(scores - here.point))
        return bool(np.linalg.norm(errors, axis=1).max() < _TOLERATED)


def _is_joined(context: Context, best: LaplaceFit, other: LaplaceFit) -> bool:
    """Return whether a high path leads from one fit to the other, by the distinguished coordinate method.

    Each point of the path is the best fit across the line between the two.
    """
    line = other.point - best.point
    split = best.linearisation.split.with_direction(line)
    ends = np.array([best.point, other.point])
    predicted = np.array([best.linearisation.predicted, other.linearisation.predicted])
    floor = context.posterior.log_joint(ends, predicted).min() - _SHALLOW
    point = best.point
    for left in range(_PATH_POINTS + 1, 1, -1):
        try:
            here = gauss_newton(context, split, point + (other.point - point) / left).linearisation
        except ConvergenceError:
            return False
        point = here.point
        if context.posterior.log_joint(point[None], here.predicted[None])[0] < floor:
            return False
    return True


def _at_peaks(best: LaplaceFit, others: list[LaplaceFit]) -> Anchors:
    """Return an anchor at each peak, with searched coordinates that tell the peaks apart."""
    split = best.linearisation.split
    for fit in others:
        line = fit.point - best.point
        # A line that lies mostly along the searched coordinates needs none of its own.
        if np.linalg.norm(split.latent(line)) > np.linalg.norm(line) / 2:
            split = split.with_direction(line)
    first, *rest = (replace(fit.linearisation, split=split) for fit in (best, *others))
    anchors = Anchors.of(split, first)
    for linearisation in rest:
        anchors = anchors.joined(linearisation)
    return anchors
