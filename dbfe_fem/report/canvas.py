"""The look of every picture. Layouts are fixed in inches, since automatic ones draw everything twice."""

from __future__ import annotations

import warnings
from base64 import b64encode
from collections.abc import Callable
from io import BytesIO
from typing import TYPE_CHECKING, Any

import numpy as np

from dbfe_fem.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

BLUE, PALE_BLUE, ORANGE, GREY, PALE_GREY, INK = (
    "#1f6fb2",
    "#bcd7ee",
    "#e0731d",
    "#9aa5b1",
    "#dfe4e9",
    "#1f2933",
)
PALETTE = (
    BLUE,
    ORANGE,
    "#2e9e6b",
    "#c8407a",
    "#7b5cc4",
    "#c9a400",
    "#17a5b8",
    "#8c5a3c",
    "#6b8e23",
    "#d62728",
)
WIDTH = 10.0
_DOTS_PER_INCH, _PAGE_PIXELS_PER_INCH = 130, 100
_STYLE = {
    "text.parse_math": False,
    "font.size": 9,
    "text.color": INK,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.offset_threshold": 6,
    "xtick.color": "#5b6876",
    "ytick.color": "#5b6876",
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
}


def data_uri(draw: Callable[[], Figure]) -> tuple[str, int]:
    """A figure as an embedded PNG, and its width on the page."""
    import matplotlib

    # A user's own matplotlibrc could turn TeX on, and so have names run through it.
    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if "backend" not in key}
    settings: Any = defaults | _STYLE
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure, buffer = draw(), BytesIO()
        figure.savefig(buffer, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 4})
    width = round(figure.get_figwidth() * _PAGE_PIXELS_PER_INCH)
    return "data:image/png;base64," + b64encode(buffer.getvalue()).decode(), width


def panels(
    count: int, columns: int, height: float, *, width: float = WIDTH, left: float = 0.75, right: float = 0.2
) -> tuple[Figure, list[Axes]]:
    """`count` axes in rows of `columns`. Each is `height` inches high, with margins `left` and `right`."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    above, below = 0.35, 0.5
    cell = np.array([width / columns, above + height + below])
    size = cell * [min(count, columns), -(-count // columns)]
    figure = Figure(tuple(size), dpi=_DOTS_PER_INCH)
    FigureCanvasAgg(figure)
    axes = []
    for row, column in (divmod(index, columns) for index in range(count)):
        x, y = np.array([column * cell[0] + left, size[1] - (row + 1) * cell[1] + below]) / size
        axes.append(figure.add_axes((x, y, (cell[0] - left - right) / size[0], height / size[1])))
        axes[-1].locator_params(nbins=4)
    return figure, axes


def logarithmic(axes: Axes, which: str) -> None:
    """A log scale with plain numbers: the usual labels need mathtext, which is off."""
    from matplotlib.ticker import LogLocator, NullLocator

    axes.set(**{f"{which}scale": "log"})
    axis: Axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5), numticks=6))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def short(name: str, most: int = 26) -> str:
    return name if len(name) <= most else name[: most - 1] + "…"


def place(point: Array | list[float]) -> str:
    """Map coordinates in the millions keep their metres."""
    return "(" + ", ".join(f"{x:.4g}" if abs(x) < 1000 else f"{x:.8g}" for x in point) + ")"
