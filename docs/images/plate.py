"""Makes plate.png from a calibration of demos/plate, with the report's own maps."""

from io import BytesIO
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from PIL import Image

import dbfe_fem

HERE = Path(__file__).parent
TRUTH = {"k": 46, "h": 220, "rise": 74}
TITLES = {"k": "conductivity k", "h": "transfer coefficient h", "rise": "heater's rise"}


def draw(result):
    # These need DOLFINx, which the first call into dbfe_fem has loaded by now.
    from dbfe_fem.report.canvas import ORANGE
    from dbfe_fem.report.maps import colour_bar, show_image
    from dbfe_fem.report.unknowns import density
    from dbfe_fem.report.views import views

    model, sensors = result.model, result.model.sensors.points
    (view,) = views(model.space, sensors, 700)
    figure = Figure((10, 4.5), dpi=130)
    maps = [
        ("Temperature and the sensors: posterior mean (K)", result.mean(), "plasma"),
        ("Its remaining uncertainty: posterior std (K)", result.std(), "viridis"),
    ]
    for column, (title, function, colours) in enumerate(maps):
        axes = figure.add_axes((0.02 + 0.49 * column, 0.44, 0.42, 0.48), title=title)
        colour_bar(axes, show_image(axes, view, view.sample(function.x.array), cmap=colours))
        axes.scatter(*sensors.T, 40, "white", edgecolors="black")
        axes.set_axis_off()
    for column, (name, title) in enumerate(TITLES.items()):
        axes = figure.add_axes((0.025 + 0.33 * column, 0.12, 0.29, 0.21), title=title, yticks=[])
        density(axes, model.problem.parameters[name], np.ravel(result.draws[name]))
        axes.plot(TRUTH[name], 0, "^", color=ORANGE, ms=8, clip_on=False, zorder=5)
        axes.set_ylim(0, 1.05)
        axes.spines[["left", "right", "top"]].set_visible(False)
    key = "Grey: prior.   Blue: posterior.   Orange: the truth behind the synthetic readings."
    figure.text(0.5, 0.015, key, ha="center", color="#5b6876")
    return figure


def main():
    result = dbfe_fem.calibrate(dbfe_fem.load(HERE.parents[1] / "demos/plate/case.toml"), seed=1)
    buffer = BytesIO()
    with rc_context({"axes.titlelocation": "left", "axes.titlesize": 11, "axes.edgecolor": "#9aa5b1"}):
        draw(result).savefig(buffer, format="png")
    Image.open(buffer).convert("RGB").save(HERE / "plate.png", optimize=True)


if __name__ == "__main__":
    main()
