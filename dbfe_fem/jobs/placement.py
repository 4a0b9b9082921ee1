"""What `design` returns, and the text that the command ends with."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.jobs.propagation import Propagation
from dbfe_fem.jobs.result import Result
from dbfe_fem.report.canvas import BLUE, panels, place
from dbfe_fem.report.maps import Maps
from dbfe_fem.report.mesh import mesh_pictures
from dbfe_fem.report.page import Body, Picture, Section, Table, Verdict
from dbfe_fem.report.solution import moments_pictures

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True)
class Design(Result):
    """`points` (sensors, gdim) come most useful first, and `gains[i]` is what the first i + 1 gain, in nats.

    `gain_error` is the sampling error of the whole gain. `widths` are each unknown's expected posterior std
    over its prior's, in normal scores. `prior` is the propagation that the design rests on.
    """

    command: ClassVar[str] = "design"
    points: Array
    gains: Array
    gain_error: float
    widths: dict[str, float]
    candidates: Array
    noise: dict[str, float]
    prior: Propagation

    @property
    def information_gain(self) -> float:
        return float(self.gains[-1])

    @property
    def ok(self) -> bool:
        return self.prior.ok

    def _findings(self) -> dict[str, Any]:
        sensors = zip(self.points.tolist(), self.gains.tolist(), strict=True)
        return {
            "sensors": [{"point": point, "cumulative_gain": gain} for point, gain in sensors],
            "information_gain": self.information_gain,
            "gain_error": self.gain_error,
            "estimator": "laplace",
            "widths": self.widths,
            "times": list(self.pde.problem.probe_times),
            "noise": self.noise,
            "candidates": len(self.candidates),
            **{key: self.prior.summary[key] for key in ("rank", "terms", "error", "simulator_runs")},
        }

    def _text(self) -> str:
        return describe(self.summary)

    def _body(self) -> Body:
        maps, summary, count = Maps(self.pde, self.points), self.summary, len(self.points)
        added = np.diff(self.gains, prepend=0)
        sensors = [[str(i + 1), place(self.points[i]), f"{added[i]:.2f}"] for i in range(count)]
        order = "The sensors, most useful first, with what each adds to those before it."
        widths = [[name, f"{100 * share:.3g}%"] for name, share in self.widths.items()]
        left = (
            "How much of its uncertainty each unknown is expected to keep. "
            "A field's is the rms over its modes."
        )

        def draw() -> "Figure":
            figure, (axes,) = panels(1, 2, 1.9)
            axes.plot([0, *self.gains], "o-", color=BLUE, ms=4)
            axes.set(title="expected information gain, in nats", xlabel="sensors")
            axes.locator_params("x", integer=True)
            return figure

        sections = [
            Section(
                "Where to measure",
                [
                    *mesh_pictures(maps, summary["mesh"]),
                    Table(order, ["sensor", "position", "nats added"], sensors),
                ],
            ),
            Section(
                "What to expect",
                [
                    Table(left, ["unknown", "width left"], widths),
                    Picture("Where the curve flattens, another sensor adds little.", draw),
                    *moments_pictures(self.prior.moments, maps, "Without readings, the"),
                ],
            ),
        ]
        lines = [
            f"Chosen among {len(self.candidates):,} places"
            + ("." if self.pde.problem.is_steady else f", and read at {len(summary['times'])} time(s)."),
            "Each 0.69 nats halves the room that is left for the unknowns. The figure comes from the model's "
            "slopes at draws from the prior, and is too high where distant values give the same readings.",
        ]
        headline = f"{count} sensor(s) are expected to gain {self.information_gain:.1f} nats of information"
        if not self.ok:
            return (
                "Sensor design",
                Verdict("bad", "The tolerance was missed: treat this design as rough", lines),
                sections,
            )
        return "Sensor design", Verdict("plain", headline, lines), sections


def describe(summary: dict[str, Any]) -> str:
    places = ["(" + ", ".join(f"{x:.9g}" for x in sensor["point"]) + ")" for sensor in summary["sensors"]]
    width = max(len("position"), *map(len, places))
    lines = [f"sensor  {'position':{width}}  gain so far"]
    for number, (position, sensor) in enumerate(zip(places, summary["sensors"], strict=True), 1):
        lines.append(f"{number:<6}  {position:{width}}  {sensor['cumulative_gain']:.2f}")
    left = ", ".join(f"{name} {100 * share:.3g}%" for name, share in summary["widths"].items())
    gain = f"{summary['information_gain']:.2f} +- {summary['gain_error']:.2f} nats"
    return "\n".join([*lines, "", f"Expected information gain: {gain}", f"Expected width left: {left}"])
