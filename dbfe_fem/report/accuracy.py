"""The expansion: its spectrum, how it was refined, and the sensitivities that it gives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.dbfe.expansion import Expansion
from dbfe_fem.report.canvas import BLUE, PALE_BLUE, logarithmic, panels, short
from dbfe_fem.report.page import Picture, Table
from dbfe_fem.report.terminal import probe_cells

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PROBES, _MOST_UNKNOWNS = 9, 12


def spectrum(expansion: Expansion | None, errors: Sequence[float], step: str, unit: str) -> list[Picture]:
    """The eigenvalues at the end time, beside the error after each `step` of refinement."""
    variances = expansion.frame().eigenvalues if expansion else np.empty(0)
    graphs = [
        (variances / (variances.sum() or 1), "share of the variance at the end time", "eigenfield"),
        (np.array(errors), f"error / {unit}", step),
    ]
    graphs = [graph for graph in graphs if np.any(np.isfinite(graph[0]) & (graph[0] > 0))]

    def draw() -> Figure:
        figure, axes = panels(len(graphs), 2, 1.9)
        for panel, (values, title, label) in zip(axes, graphs, strict=True):
            shown = np.where(np.isfinite(values) & (values > 0), values, np.nan)
            panel.plot(np.arange(1, len(values) + 1), shown, "o-", color=BLUE, ms=4, lw=1)
            panel.set(title=title, xlabel=label, xlim=(0.5, len(values) + 0.5))
            panel.locator_params("x", integer=True, min_n_ticks=1)
            logarithmic(panel, "y")
            panel.set_ylim(np.nanmin(shown) / 3, np.nanmax(shown) * 3)
        return figure

    caption = (
        "The expansion, a fast stand-in for the simulator, is the mean of u plus a few patterns in space, "
        "the eigenfields. Their shares should fall steeply. Its error is measured against the simulator."
    )
    return [Picture(caption, draw)] if graphs else []


def steps_table(caption: str, step: str, unit: str, steps: Sequence[Mapping[str, Any]]) -> Table:
    rows = [[str(i), f"{s['terms']:,}", str(s["rank"]), f"{s['error']:.3g}"] for i, s in enumerate(steps, 1)]
    header = [step, "polynomial terms", "eigenfields", f"error / {unit}"]
    if all("reason" in s for s in steps):
        header, rows = [*header, "then"], [[*row, s["reason"]] for row, s in zip(rows, steps, strict=True)]
    return Table(caption, header, rows)


def sobol(probes: Sequence[Mapping[str, Any]], indices: Mapping[str, tuple[Array, Array]]) -> list[Picture]:
    names = list(indices)
    if not (probes and names):
        return []
    first, whole = (np.nan_to_num([pair[i] for pair in indices.values()]) for i in (0, 1))
    rows: Array = np.argsort(-whole.max(axis=1))[:_MOST_UNKNOWNS][::-1]
    chosen = evenly(len(probes), _MOST_PROBES)

    def draw() -> Figure:
        labels = [short(names[row], 14) for row in rows]
        left = 0.3 + 0.075 * max(map(len, labels))
        figure, axes = panels(len(chosen), 3, 0.25 + 0.22 * len(rows), left=left)
        for panel, index in zip(axes, chosen, strict=True):
            panel.barh(range(len(rows)), whole[rows, index], color=PALE_BLUE)
            panel.barh(range(len(rows)), first[rows, index], color=BLUE)
            panel.set_yticks(range(len(rows)), labels)
            panel.set_xticks([0, 0.5, 1], ["0", "50%", "100%"])
            panel.set_title(short(", t = ".join(filter(None, probe_cells(probes[index]))), 40), size=9)
        return figure

    caption = (
        "Sobol indices: the share of the variance of u at each probe that an unknown causes. The longest bar "
        "is the unknown most worth measuring."
    )
    if len(chosen) < len(probes) or len(rows) < len(names):
        caption += " This is a selection; summary.json has them all."
    return [Picture(caption, draw, [(BLUE, "alone"), (PALE_BLUE, "together with others")])]
