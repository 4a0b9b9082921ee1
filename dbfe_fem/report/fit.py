"""How well the calibrated model explains the readings."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.report.canvas import BLUE, GREY, INK, PALE_BLUE, logarithmic, panels, short
from dbfe_fem.report.maps import SIGNED, Maps, colour_bar, is_graph, positions
from dbfe_fem.report.page import Picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SENSORS, _MOST_DOTS, _MOST_NUMBERS = 12, 5000, 2_000_000


class Fit:
    """Arrays are for the readings of one experiment. `residuals` are in units of the noise, less the expected
    `discrepancy`.
    """

    def __init__(
        self, posterior: Posterior, scores: Array, predicted: Array, seed: int, experiment: int = 0
    ) -> None:
        """`predicted` (count, readings) is what all sensors would read at the draws `scores`."""
        self.likelihood = likelihood = posterior.likelihood
        some = evenly(len(predicted), max(40, _MOST_NUMBERS // len(likelihood.times)))
        replicas = likelihood.draw(
            predicted[some], posterior.values(scores[some]), np.random.default_rng(seed)
        )
        mean, typical = predicted.mean(axis=0), posterior.scalars(scores[some])
        discrepancy = likelihood.discrepancy_mean(likelihood.observed - mean, typical)
        noise = likelihood.noise_std({name: np.array([value]) for name, value in typical.items()})[0]
        self.rows = rows = np.flatnonzero(
            np.array([t.experiment for t in likelihood.noise.readings])[likelihood.noise.sets] == experiment
        )
        self.observed, self.times, self.points = (
            likelihood.observed[rows],
            likelihood.times[rows],
            likelihood.points[rows],
        )
        self.sensors = np.unique(likelihood.noise.sensors[rows], return_inverse=True)[1]
        self.low, self.high = np.quantile(replicas[:, rows], [0.05, 0.95], axis=0, method="weibull")
        self.mean, self.discrepancy = mean[rows], discrepancy[rows]
        self.residuals = (self.observed - self.mean - self.discrepancy) / noise[rows]
        self.are_histories = len(self.times) >= 3 * (self.sensors.max() + 1) and np.ptp(self.times) > 0
        self.is_point = np.isfinite(self.points[:, 0])
        self.is_profile = not self.times.any() and self.is_point.any()
        """Whether they are steady, and so drawn along the `axis` over which they spread most."""
        self.axis = (
            int(np.nan_to_num(np.ptp(self.points[self.is_point], axis=0)).argmax()) if self.is_profile else 0
        )

    def bands(self) -> Picture:
        inside = np.mean((self.low <= self.observed) & (self.observed <= self.high))
        caption = (
            "The band is where the calibrated model expects 90% of readings, noise "
            f"{'and model error ' * bool(self.likelihood.hyperparameters)}included. "
            f"It holds {inside:.0%} of these {len(self.times):,}."
        )
        if self.are_histories and (count := self.sensors.max() + 1) > _MOST_SENSORS:
            caption += f" Of {count:,} sensors, the {_MOST_SENSORS} that fit worst are drawn."
        key = [(INK, "readings"), (BLUE, "model"), (PALE_BLUE, "90% band")]
        draw = (
            self._draw_histories
            if self.are_histories
            else self._draw_readings
            if self.times.any()
            else self._draw_profiles
        )
        return Picture(caption, draw, key)

    def _draw_histories(self) -> Figure:
        misfit = np.bincount(self.sensors, self.residuals**2) / np.bincount(self.sensors)
        chosen = np.sort(np.argsort(-misfit)[:_MOST_SENSORS])
        columns = len(chosen) if len(chosen) < 3 else 2 if len(chosen) == 4 else 3
        figure, axes = panels(len(chosen), columns, 1.4 if len(chosen) > 4 else 2.2)
        for panel, sensor in zip(axes, chosen, strict=True):
            own = np.flatnonzero(self.sensors == sensor)
            own = own[np.argsort(self.times[own])][evenly(len(own), _MOST_DOTS)]
            t = self.times[own]
            panel.fill_between(t, self.low[own], self.high[own], color=PALE_BLUE)
            panel.plot(t, self.mean[own], color=BLUE, lw=1, zorder=2 + (len(own) > 200))
            panel.plot(t, self.observed[own], ".", color=INK, ms=5 if len(own) < 200 else 2, mew=0)
            panel.set_title(short(self.likelihood.noise.describe(self.rows[own[0]]), 44), size=9)
            _time_axis(panel, t)
        return figure

    def _draw_profiles(self) -> Figure:
        """One panel for the points of each table, and one for each other sensor."""
        noise = self.likelihood.noise
        groups = np.where(self.is_point, noise.sets[self.rows], len(noise.readings) + self.sensors)
        chosen = np.unique(groups)[:_MOST_SENSORS]
        figure, axes = panels(len(chosen), min(len(chosen), 3), 1.4 if len(chosen) > 3 else 2.4)
        for panel, group in zip(axes, chosen, strict=True):
            own = np.flatnonzero(groups == group)
            own, is_point = own[evenly(len(own), _MOST_DOTS)], self.is_point[own[0]]
            self._bars(panel, self.points[own, self.axis] if is_point else np.arange(len(own)), own)
            panel.set_title(
                short(noise.readings[group].source if is_point else noise.describe(self.rows[own[0]]), 44),
                size=9,
            )
            panel.set_xlabel("xyz"[self.axis]) if is_point else panel.set_xticks([])
        return figure

    def _bars(self, axes: Axes, x: Array, some: Array) -> None:
        width = np.clip(300 / len(some), 1, 9)
        axes.vlines(x, self.low[some], self.high[some], PALE_BLUE, lw=width)
        axes.plot(x, self.mean[some], "_", color=BLUE, ms=width)
        axes.plot(x, self.observed[some], ".", color=INK, ms=6 if len(some) < 200 else 2, mew=0)

    def _draw_readings(self) -> Figure:
        figure, (axes,) = panels(1, 1, 2.6)
        some = np.argsort(self.mean)[evenly(len(self.mean), _MOST_DOTS)]
        self._bars(axes, np.arange(len(some)), some)
        axes.set(xlabel="readings, in the order of their predicted values", xticks=[])
        return figure

    def residual_picture(self) -> Picture:
        def draw() -> Figure:
            figure, (scatter, histogram) = panels(2, 2, 2.0)
            scatter.axhspan(-2, 2, color="#f0f3f6")
            self._against_time(scatter, self.residuals)
            scatter.set_title("residual / noise")
            histogram.hist(self.residuals, int(np.clip(len(self.times) ** 0.5, 6, 40)), density=True, fc=BLUE)
            z = np.linspace(-4, 4, 101)
            histogram.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), color=INK)
            histogram.set(
                title="their distribution, against pure noise", xlabel="residual / noise", yticks=[]
            )
            return figure

        less = ", less the estimated model error" * bool(self.likelihood.hyperparameters)
        caption = (
            f"Residuals: reading minus model{less}. Their root mean square is "
            f"{np.sqrt(np.mean(self.residuals**2)):.2f} times the noise. A good fit is near 1, with most "
            "points between -2 and 2 and no pattern."
        )
        return Picture(caption, draw)

    def _against_time(self, axes: Axes, values: Array) -> None:
        some = evenly(len(values), _MOST_DOTS)
        is_along = self.is_profile and self.is_point.all()
        x = (self.times if self.are_histories else self.points[:, self.axis] if is_along else self.mean)[some]
        axes.axhline(0, color=GREY, lw=0.8)
        axes.plot(x, values[some], ".", color=BLUE, ms=6 if len(some) < 300 else 2.5, mew=0, alpha=0.8)
        if self.are_histories:
            _time_axis(axes, x)
        else:
            axes.set_xlabel("xyz"[self.axis] if is_along else "predicted value")

    def discrepancy_picture(self, maps: Maps) -> Picture:
        def draw() -> Figure:
            figure, (history, where) = panels(2, 2, 2.8, right=0.75)
            self._against_time(history, self.discrepancy)
            history.set_title("at each reading")
            first = np.unique(self.sensors, return_index=True)[1]
            x, y = positions(maps.views[-1], self.points[first, : maps.pde.space.domain.gdim])[0].T
            means = np.bincount(self.sensors, self.discrepancy) / np.bincount(self.sensors)
            if is_graph(maps.views[-1]):
                where.plot(x, means, "o", color=BLUE)
            else:
                most = np.abs(means).max() or 1.0
                dots = where.scatter(x, y, 70, means, cmap=SIGNED, vmin=-most, vmax=most, edgecolors=GREY)
                colour_bar(where, dots)
            labels = getattr(maps.views[-1], "labels", "x")
            where.set(title="each sensor's mean", **dict(zip(("xlabel", "ylabel"), labels, strict=False)))
            return figure

        caption = (
            "The discrepancy is what neither the equation nor noise explains, in the readings' "
            "units. A clear pattern points to physics that the model lacks."
        )
        return Picture(caption, draw)


def _time_axis(axes: Axes, times: Array) -> None:
    """Logarithmic where readings crowd at the start, as in a pumping test."""
    axes.set_xlabel("t", labelpad=1)
    if times.min() > 0 and times.max() > 100 * times.min() and np.median(times) < 0.15 * times.max():
        logarithmic(axes, "x")
