"""The unknowns: prior against posterior, pairs, and chains."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.report.canvas import BLUE, GREY, INK, PALE_GREY, PALETTE, logarithmic, panels, short
from dbfe_fem.report.page import Picture, Table
from dbfe_fem.report.terminal import rounded
from dbfe_fem.sampling.convergence import Chains
from dbfe_fem.stochastic.priors import AnyPrior

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_DENSITIES, _MOST_PAIRED, _MOST_TRACES = 40, 6, 6
_QUANTILES = ndtri([0.05, 0.5, 0.95])


def prior_table(priors: Mapping[str, AnyPrior]) -> Table:
    rows = []
    for name, prior in priors.items():
        low, median, high = np.sort(prior.from_normal(_QUANTILES))
        rows.append([name, *(rounded(value, high - low) for value in (median, low, high))])
    return Table("What is assumed before any reading is seen.", ["unknown", "median", "5%", "95%"], rows)


def posterior_table(priors: Mapping[str, AnyPrior], summaries: Mapping[str, Any]) -> Table:
    rows = []
    for name, s in summaries.items():
        low, _, high = np.sort(priors[name].from_normal(_QUANTILES))
        rows.append(
            [
                name,
                rounded(s["mean"], s["std"]),
                f"{s['std']:.3g}",
                f"{rounded(s['q05'], s['std'])} to {rounded(s['q95'], s['std'])}",
                f"{rounded(low, high - low)} to {rounded(high, high - low)}",
                f"{100 * (s['q95'] - s['q05']) / (high - low):.3g}%",
                f"{s['ess']:.0f}",
                f"{s['rhat']:.3f}",
            ]
        )
    caption = (
        "What the readings say (the posterior), beside what was assumed before (the prior). Where the width "
        "left is near 100%, the readings say little. ESS counts effectively independent draws; R-hat is 1 "
        "where all chains agree."
    )
    header = ["unknown", "mean", "std", "90% interval", "prior's 90%", "width left", "ESS", "R-hat"]
    return Table(caption, header, rows)


def densities(priors: Mapping[str, AnyPrior], draws: Mapping[str, Array]) -> list[Picture]:
    """The priors, and the posteriors of those that have `draws`."""
    names = list(priors)[:_MOST_DENSITIES]

    def draw() -> Figure:
        figure, axes = panels(len(names), 3 if len(names) in (1, 2, 3, 5, 6, 9) else 4, 1.2, left=0.25)
        for panel, name in zip(axes, names, strict=True):
            density(panel, priors[name], draws.get(name))
            panel.set(title=short(name), yticks=[], ylim=(0, 1.05))
            panel.spines["left"].set_visible(False)
        return figure

    caption = "How likely each value is. Every curve is scaled to the same height."
    caption += f" These are the first {len(names)} of {len(priors)}." * (len(names) < len(priors))
    key = [(PALE_GREY, "prior"), (BLUE, "posterior")][: 1 + bool(draws)]
    return [Picture(caption, draw, key)] if names else []


def density(axes: Axes, prior: AnyPrior, draws: Array | None) -> None:
    scores = np.linspace(-3.2, 3.2, 161)
    x = np.sort(prior.from_normal(scores))
    is_log = x[0] > 0 and x[-1] > 30 * x[0] and x[80] < 0.15 * x[-1] and (draws is None or draws.min() > 0)
    steps = np.diff(np.log(x) if is_log else x)
    height = np.exp(-((scores[1:] + scores[:-1]) ** 2) / 8) / np.where(steps > 0, steps, np.inf)
    # A density may be endless at the edge of its range, so the tails do not set the scale.
    curve = (x[1:] + x[:-1]) / 2, height / height[30:-30].max()
    axes.fill_between(*curve, color=PALE_GREY)
    axes.plot(*curve, color=GREY, lw=1)
    if draws is not None:
        counts, edges = np.histogram(np.log(draws) if is_log else draws, 36)
        axes.stairs(counts / counts.max(), np.exp(edges) if is_log else edges, fill=True, color=BLUE, lw=1)
    if is_log:
        logarithmic(axes, "x")


def by_variable(by_name: Mapping[str, Array], order: Mapping[str, slice]) -> dict[str, Array]:
    """Draws (chains, length) of every variable, in the order of the chains' own columns."""
    columns = {}
    for name in sorted(by_name, key=lambda name: order[name].start):
        draws = by_name[name]
        if draws.ndim == 2:
            columns[name] = draws
        else:
            columns |= {f"{name}, mode {i + 1}": draws[..., i] for i in range(draws.shape[2])}
    return columns


def pairs(columns: Mapping[str, Array], parameters: list[str]) -> Picture:
    everything = {name: draws.ravel() for name, draws in columns.items()}
    names = parameters or list(everything)[:4]
    caption = (
        "The posterior close up: each unknown, and each pair with their correlation r. A slanted cloud "
        "means that the readings fix a combination of the two better than either."
    )
    if len(names) > _MOST_PAIRED:
        links = np.nan_to_num(
            np.abs(_correlations([everything[name] for name in names]) - np.eye(len(names)))
        )
        caption += f" These are the {_MOST_PAIRED} most correlated of {len(names)}."
        names = [names[i] for i in np.sort(np.argsort(-links.max(axis=1))[:_MOST_PAIRED])]
    return Picture(caption, lambda: _draw_pairs({name: everything[name] for name in names}))


def _correlations(rows: list[Array]) -> Array:
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.atleast_2d(np.corrcoef(rows))


def _draw_pairs(draws: Mapping[str, Array]) -> Figure:
    """All tiles share one axes, which is many times quicker than one each."""
    from matplotlib.ticker import MaxNLocator

    count, tile = len(draws), 0.92
    side = min(8.4, max(2.4, 1.8 * count))
    figure, (axes,) = panels(1, 1, side, width=side + 1.3, left=1.1)
    correlations, scaled, ticks, labels = _correlations(list(draws.values())), [], [], []
    for column, values in enumerate(draws.values()):
        low, high = np.quantile(values, [0.0005, 0.9995])
        width = (high - low) or 1.0
        scaled.append(tile * (values - low) / width)
        marks = [x for x in MaxNLocator(3).tick_values(low, high) if 0.08 < (x - low) / width < 0.92]
        ticks.append([column + tile * (x - low) / width for x in marks])
        labels.append([rounded(x, width) if abs(x) > 1e-9 * width else "0" for x in marks])
    some = evenly(len(scaled[0]), 1500)
    for row, name in enumerate(draws):
        base = count - 1 - row
        counts, edges = np.histogram(scaled[row], 30, (0, tile))
        axes.stairs(base + 0.8 * counts / counts.max(), row + edges, baseline=base, fill=True, color=BLUE)
        axes.text(row, base + tile, short(name, 20), va="top", weight="bold")
        for column in range(row):
            x, y = scaled[column][some], scaled[row][some]
            kept = (np.minimum(x, y) >= 0) & (np.maximum(x, y) <= tile)
            axes.fill_between([column, column + tile], base, base + tile, color="#f4f6f8")
            axes.plot(column + x[kept], base + y[kept], ".", color=BLUE, alpha=0.25, ms=3.5, mew=0)
            axes.text(
                column + 0.03, base + 0.9, f"r = {correlations[row, column]:.2f}", va="top", size=8, c=INK
            )
    axes.set_xticks([x for row in ticks for x in row], [text for row in labels for text in row])
    heights = [y + count - 1 - 2 * row for row in range(1, count) for y in ticks[row]]
    axes.set_yticks(heights, [text for row in labels[1:] for text in row])
    axes.set(xlim=(-0.02, count), ylim=(-0.02, count))
    axes.spines[:].set_visible(False)
    return figure


def traces(columns: Mapping[str, Array], chains: Chains) -> Picture:
    names, worst = list(columns), np.argsort(chains.ess)[:_MOST_TRACES]

    def draw() -> Figure:
        figure, axes = panels(len(worst), 3, 1.1)
        for panel, index in zip(axes, worst, strict=True):
            draws = columns[names[index]]
            steps = evenly(draws.shape[1], 300)
            for chain, colour in zip(draws, PALETTE[:4], strict=False):
                panel.plot(steps, chain[steps], color=colour, lw=0.6, alpha=0.8)
            panel.set(title=f"{short(names[index], 22)} (ESS {chains.ess[index]:.0f})", xlabel="step")
        return figure

    count, length = chains.draws.shape[:2]
    caption = (
        f"The sampler ran {count} chains of {length:,} steps; {min(count, 4)} are drawn, for what "
        "mixed slowest. Healthy chains overlap and show no drift."
    )
    return Picture(caption, draw)
