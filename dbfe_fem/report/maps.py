"""Pictures of fields on the mesh, with the sensors and probes on top."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.report.canvas import BLUE, GREY, INK, PALETTE, WIDTH, panels, short
from dbfe_fem.report.page import Picture
from dbfe_fem.report.views import Line, Plane, View, views

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

VALUE, SPREAD, SIGNED = "plasma", "viridis", "RdBu_r"
_MOST_NUMBERED, _MOST_MARKS = 30, 2000


@dataclass(frozen=True, eq=False)
class Layer:
    """Values at the nodes to draw, and the name of its colour map."""

    title: str
    field: Array
    colours: str = VALUE


class Maps:
    """Draws on one mesh, with `sensors` (count, gdim) marked. All but the drawing itself is collective."""

    def __init__(self, pde: Discretisation, sensors: Array) -> None:
        self.pde, self.sensors = pde, sensors
        self.probes = pde.problem.probe_points[np.isfinite(pde.problem.probe_points).all(axis=1)]
        sources = [i.support.entities for i in pde.problem.integrals if i.support.kind == "points"]
        self.marks = np.vstack([sensors if len(sensors) else self.probes, *sources])
        self.views = views(pde.space, self.marks)

    @property
    def legend(self) -> str:
        kinds = (("Circles are sensors.", self.sensors), ("Diamonds are probes.", self.probes))
        words = [sentence for sentence, points in kinds if len(points)]
        if words and self.pde.space.domain.gdim == 3:
            words.append("Faint ones lie off the surface shown.")
        return " ".join(words)

    def picture(self, caption: str, layers: Sequence[Layer]) -> Picture:
        samples = [view.sample(np.column_stack([layer.field for layer in layers])) for view in self.views]

        def draw() -> Figure:
            figure, axes = self._panels(self.views, len(layers))
            for index, layer in enumerate(layers):
                images = [sample[..., index] for sample in samples]
                for place, (view, image) in enumerate(zip(self.views, images, strict=True)):
                    panel = axes[index * len(images) + place]
                    panel.set_title(", ".join(filter(None, [short(layer.title, 44), view.title])))
                    # Slices share one scale. A close-up has its own, or its contrast would be lost.
                    is_solid = self.pde.space.domain.gdim == 3
                    _show(panel, view, image, layer.colours, images if is_solid else [image])
                    self.mark(panel, view)
            return figure

        return Picture(f"{caption} {self.legend}", draw)

    @property
    def draw_count(self) -> int:
        return 5 if self.pde.space.domain.gdim == 1 else max(2, 4 // len(self.views))

    def draws(self, caption: str, name: str, fields: Array) -> Picture:
        """Some draws (nodes, count) of a random field."""
        if self.pde.space.domain.gdim == 1:
            return self.curves(caption, name, fields, [])
        return self.picture(
            caption, [Layer(f"{name}, draw {i}", one, SIGNED) for i, one in enumerate(fields.T, 1)]
        )

    def _panels(self, shown: Sequence[View], rows: int) -> tuple[Figure, list[Axes]]:
        """One panel for each view in each of `rows`."""
        columns, height = max(2, len(shown)), 2.2
        left, right = (0.65, 0.8) if isinstance(shown[0], Plane) else (0.75, 0.7)
        if planes := [view for view in shown if isinstance(view, Plane)]:
            tallest = max(view.shape[0] / view.shape[1] for view in planes)
            height = float(np.clip((WIDTH / columns - left - right) * tallest, 1.0, 4.8))
        return panels(rows * len(shown), columns, height, left=left, right=right)

    def mark(self, axes: Axes, view: View, *, numbered: bool = False) -> None:
        for points, marker, size in ((self.probes, "D", 16), (self.sensors, "o", 28)):
            if not len(points):
                continue
            xy, is_seen = positions(view, points[evenly(len(points), _MOST_MARKS)])
            style: dict[str, Any] = {"marker": marker, "edgecolors": INK, "linewidths": 0.8, "zorder": 4}
            if is_graph(view):
                style |= {"transform": axes.get_xaxis_transform(), "clip_on": False}
            style |= {"s": max(3, size * min(1, 40 / len(points))), "alpha": np.where(is_seen, 1, 0.35)}
            axes.scatter(xy[:, 0], xy[:, 1], c="white", **style)
            if numbered and marker == "o" and len(points) <= _MOST_NUMBERED:
                for number, at in enumerate(xy, 1):
                    axes.annotate(
                        str(number),
                        at,
                        (5, 5),
                        xycoords=style.get("transform", "data"),
                        textcoords="offset points",
                        weight="bold",
                    )

    def curves(self, caption: str, title: str, fields: Array, labels: Sequence[str]) -> Picture:
        """Several fields (size, count) of a one-dimensional mesh, in one graph."""
        (view,) = self.views
        assert isinstance(view, Line)
        values = view.sample(fields)

        def draw() -> Figure:
            figure, (axes,) = panels(1, 1, 2.6)
            for curve, colour in zip(values.T, PALETTE, strict=False):
                axes.plot(view.x[:, 0], curve, color=colour)
            axes.set(title=short(title), xlabel="x")
            self.mark(axes, view)
            return figure

        return Picture(f"{caption} {self.legend}", draw, list(zip(PALETTE, labels, strict=False)))


def is_graph(view: View) -> bool:
    return isinstance(view, Line) and view.x.shape[1] == 1


def positions(view: View, points: Array) -> tuple[Array, Array]:
    """Where points are drawn (count, 2), and whether they lie on what the view shows."""
    if isinstance(view, Plane):
        return view.project(points)
    return np.column_stack([points, np.zeros(len(points))])[:, :2], np.ones(len(points), dtype=bool)


def show_image(axes: Axes, view: Plane, image: Array, **style: Any) -> Any:
    (left, bottom), (right, top) = view.window
    aspect: Any = "auto" if view.is_stretched else "equal"
    drawn = axes.imshow(image, origin="lower", extent=(left, right, bottom, top), aspect=aspect, **style)
    axes.set(xlim=(left, right), ylim=(bottom, top), anchor="NW")
    if view.labels:
        axes.set_xlabel(view.labels[0] + " (not to scale)" * view.is_stretched, labelpad=1)
        axes.set_ylabel(view.labels[1], labelpad=1, rotation=0, ha="right")
    else:
        axes.set_axis_off()
    return drawn


def colour_bar(axes: Axes, drawn: Any) -> None:
    bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    bar.ax.locator_params(nbins=4)
    bar.ax.yaxis.set_offset_position("left")
    bar.ax.spines["outline"].set_visible(False)


def _show(axes: Axes, view: View, image: Array, colours: str, scale: Sequence[Array]) -> None:
    values = np.concatenate([part[np.isfinite(part)] for part in scale])
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    if colours == SIGNED:
        low, high = -max(-low, high), max(-low, high)
    # Round-off in a constant field is no pattern.
    if high - low <= 1e-10 * abs(high):
        low, high = low - (1e-3 * abs(low) or 1), high + (1e-3 * abs(high) or 1)
    style: dict[str, Any] = {"cmap": colours, "vmin": low, "vmax": high}
    if isinstance(view, Plane):
        colour_bar(axes, show_image(axes, view, image, interpolation="nearest", **style))
        if colours == SIGNED:
            # White is a value here, so the mesh needs a ground to stand out from.
            axes.set_facecolor("#d5dae0")
    elif is_graph(view):
        axes.plot(view.x[:, 0], image, color=BLUE)
        axes.set(xlabel="x", ylim=(low - 0.08 * (high - low), high + 0.05 * (high - low)))
        axes.grid(color=GREY, alpha=0.25)
    else:
        colour_bar(axes, axes.scatter(view.x[:, 0], view.x[:, 1], 6, image, **style))
        axes.set(xlabel="x", ylabel="y")
