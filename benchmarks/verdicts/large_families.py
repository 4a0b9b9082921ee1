"""Families of problems with 5 to 500 unknowns. Their readings are synthetic."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numpy import ndarray as Array
from scipy import linalg

from benchmarks.cases import Tables, lognormal
from benchmarks.verdicts.families import normal
from benchmarks.verdicts.linear_gaussian import LinearModel, Values
from benchmarks.verdicts.random_fields import Field, karhunen_loeve
from benchmarks.verdicts.reference import probe_name
from benchmarks.verdicts.resistances import SeriesModel
from benchmarks.verdicts.solvers import ImpulseResponse, Plate, Rod

_FEWEST_UNKNOWNS = 5
_HELD_ON_THE_RIGHT = {"on": "right", "value": 0}
_UNIT_DROP = [{"on": "left", "value": 1}, _HELD_ON_THE_RIGHT]


@dataclass(frozen=True)
class LargeTrial:
    """A problem without its readings, which run by time and then by sensor.

    Attributes:
        tables: The case file, but for its observations and an unknown noise level.
        model: The independent solver, which also gives the reference.
        sensors: Their positions.
        times: When they are read, or None if the problem is steady.
        noises: The noise is drawn within these shares of the largest true reading.
        is_noise_known: If not, the noise level is one more unknown.
        observations: Further keys for the table of readings.
        meter_noise: That of a last reading, of the flow through the left side, as a share of the true flow.
        truths: The first unknown's truth is drawn evenly between these normal scores.
    """

    tables: Tables
    model: LinearModel | SeriesModel
    sensors: Array
    times: Array | None
    noises: tuple[float, float]
    is_noise_known: bool = True
    observations: Tables = field(default_factory=dict)
    meter_noise: float | None = None
    truths: tuple[float, float] = (-4, 4)


def _loguniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _unknowns(rng: np.random.Generator, most: int) -> int:
    """Draw a number of unknowns, evenly in its logarithm but for a few more at the `most`."""
    return min(round(_loguniform(rng, _FEWEST_UNKNOWNS, 1.25 * most)), most)


def _spread(rng: np.random.Generator, count: int, low: float = 0.03, high: float = 0.97) -> Array:
    """Draw one position in each of `count` equal parts of an interval."""
    return low + (high - low) * (np.arange(count) + rng.uniform(0.1, 0.9, count)) / count


def _line_field(rng: np.random.Generator, std: float, modes: int, cells: int) -> Field:
    """Draw a field on the unit interval. One of more modes is rougher, so that more of them matter."""
    kernel = "matern52" if modes < 60 and rng.integers(2) else "matern32"
    length = rng.uniform(0.4, 1) / modes**0.5
    return karhunen_loeve(kernel, std, length, modes, np.linspace(0, 1, cells + 1)[:, None])


def _between_nodes(g: Field, points: Array) -> Array:
    """Interpolate a field's modes on the unit interval linearly, as the package does: (points, modes)."""
    nodes = np.linspace(0, 1, len(g.modes))
    return np.column_stack([np.interp(points, nodes, mode) for mode in g.modes.T])


def _at_probes(rows: Array) -> dict[str, Array]:
    return {probe_name(index, "g"): row for index, row in enumerate(rows)}


def _line(cells: int, probes: Array, **tables: Tables | list[Tables]) -> Tables:
    mesh = {"box": [[0], [1]], "cells": [cells]}
    return {"mesh": mesh, "probes": {"points": probes[:, None].tolist()}} | tables


def _readings_and_probes(history: Array, steps: Sequence[int], sensors: int) -> Array:
    """Pick from (steps, taps, k) the first taps after these `steps`, and then the other taps at the end."""
    readings = history[np.subtract(steps, 1), :sensors]
    return np.vstack([*readings, history[-1, sensors:]])


def leak_and_field(rng: np.random.Generator) -> LargeTrial:
    """Wells near one line see a leak much as they would its mirror image, through an uneven recharge."""
    plate = Plate(27, 18, 1 / 18)
    g = karhunen_loeve(
        "matern32", _loguniform(rng, 0.3, 2), rng.uniform(0.15, 0.35), _unknowns(rng, 300) - 3, plate.nodes
    )
    count = int(rng.integers(8, 17))
    across = 0.5 + _loguniform(rng, 0.002, 0.03) * rng.standard_normal(count)
    wells = np.column_stack([_spread(rng, count, 0.15, 1.35), across])
    probes = np.array([[0.7, 0.3], [0.7, 0.7], [1.2, 0.4]]) + rng.uniform(-0.05, 0.05, (3, 2))
    width = rng.uniform(0.05, 0.08)
    std = rng.uniform(0.05, 0.075)
    priors = {
        "sy": normal(0.5 - std * rng.uniform(0.3, 1.3), std),
        "sx": normal(0.75, 0.12),
        "q": lognormal(1, 0.3),
    }
    height = 1 / (2 * np.pi * width**2)
    tables = {
        "mesh": {"box": [[0, 0], [1.5, 1]], "cells": [27, 18]},
        "parameters": priors,
        "fields": {"g": g.table},
        "equation": {
            "diffusivity": 1,
            "source": f"g + {height} * q * exp(-((x-sx)^2 + (y-sy)^2) / (2*{width}^2))",
        },
        "boundary": [{"on": ["left", "right", "bottom", "top"], "value": 0}],
        "probes": {"points": probes.tolist()},
    }
    green = plate.green(np.vstack([wells, probes]))
    design = green @ plate.hats(plate.x) @ g.modes
    # The leak is a product of two bumps, so the sum over the quadrature points is taken an axis at a time.
    (xs, columns), (ys, rows) = (np.unique(axis.round(12), return_inverse=True) for axis in plate.x.T)
    kernel = np.zeros((len(green), len(ys), len(xs)))
    kernel[:, rows, columns] = height * green

    def leak(values: Values) -> Array:
        (sx, which_x), (sy, which_y) = (np.unique(values[name], return_inverse=True) for name in ("sx", "sy"))
        along = np.exp(-((xs[:, None] - sx) ** 2) / (2 * width**2))
        up = np.exp(-((ys - sy[:, None]) ** 2) / (2 * width**2))
        return values["q"][:, None] * (up @ kernel @ along)[:, which_y, which_x].T

    model = LinearModel(priors, lambda _: design, _at_probes(plate.hats(probes) @ g.modes), offset=leak)
    # The leak lies across the line from the prior's mean, so the prior favours its mirror image.
    return LargeTrial(tables, model, wells, None, (0.002, 0.015), truths=(2, 4.2))


def unknown_size(rng: np.random.Generator) -> LargeTrial:
    """A steady source is a field times an unknown size, so the posterior is a funnel or a curved ridge."""
    is_noise_known = bool(rng.integers(2))
    modes = _unknowns(rng, 500) - (1 if is_noise_known else 2)
    cells = int(np.clip(modes, 60, 200))
    rod = Rod(1, cells, is_held=True)
    g = _line_field(rng, 1, modes, cells)
    sensors = _spread(rng, int(rng.integers(5, 41)))
    probes = _spread(rng, 3, 0.05, 0.9)
    loss = _loguniform(rng, 5, 500)
    priors = {"s": lognormal(loss, rng.uniform(0.5, 1.2))}
    tables = _line(
        cells,
        probes,
        parameters=priors,
        fields={"g": g.table},
        equation={"diffusivity": 1, "source": f"s * g - {loss} * u"},
        boundary=[_HELD_ON_THE_RIGHT],
    )
    loads = rod.tested.T @ _between_nodes(g, rod.x)
    design = rod.hats(np.append(sensors, probes)) @ linalg.solve(rod.stiffness + loss * rod.mass, loads)
    model = LinearModel(priors, lambda _: design, _at_probes(_between_nodes(g, probes)), scale="s")
    return LargeTrial(tables, model, sensors, None, (0.003, 0.4), is_noise_known)


def contrast(rng: np.random.Generator) -> LargeTrial:
    """Heads along a column whose conductivity exp(g) spans decades fix only ratios of resistances."""
    modes = _unknowns(rng, 150)
    cells = int(np.clip(modes, 40, 100))
    g = _line_field(rng, rng.uniform(1, 2.2), modes, cells)
    sensors = _spread(rng, int(rng.integers(3, 13)))
    probes = _spread(rng, 3, 0.1, 0.9)
    tables = _line(
        cells, probes, fields={"g": g.table}, equation={"diffusivity": "exp(g)"}, boundary=_UNIT_DROP
    )
    middles = (g.modes[1:] + g.modes[:-1]) / 2
    rises = np.diff(g.modes, axis=0)
    model = SeriesModel(middles.T, rises.T, sensors, probes, _at_probes(_between_nodes(g, probes)))
    return LargeTrial(tables, model, sensors, None, (0.002, 0.03))


def layered_wall(rng: np.random.Generator) -> LargeTrial:
    """A few thermocouples and a flow meter fix sums of lognormal resistances, but not their terms."""
    layers = _unknowns(rng, 30)
    sigma = rng.uniform(0.5, 1.3)
    sensors = _spread(rng, int(rng.integers(2, 5)), 0.1, 0.9)
    probes = _spread(rng, 3, 0.05, 0.95)
    numbers = range(1, layers + 1)
    tables = _line(
        layers,
        probes,
        regions={f"layer{i}": f"{i - 1}/{layers} < x < {i}/{layers}" for i in numbers},
        parameters={f"k{i}": lognormal(1, sigma) for i in numbers},
        equation={"diffusivity": {f"layer{i}": f"k{i}" for i in numbers}},
        boundary=_UNIT_DROP,
    )
    logs = sigma * np.eye(layers)
    direct = {f"log k{i}": logs[i - 1] for i in numbers}
    model = SeriesModel(logs, 0 * logs, sensors, probes, direct, has_meter=True)
    return LargeTrial(tables, model, sensors, None, (0.002, 0.03), meter_noise=_loguniform(rng, 0.01, 0.05))


def initial_field(rng: np.random.Generator) -> LargeTrial:
    """An insulated rod evens out from an unknown state, at an unknown diffusivity."""
    is_noise_known = bool(rng.integers(3))
    modes = _unknowns(rng, 500) - (1 if is_noise_known else 2)
    cells = int(np.clip(modes, 60, 200))
    rod = Rod(1, cells)
    g = _line_field(rng, 1, modes, cells)
    sensors = _spread(rng, int(rng.integers(3, 9)))
    probes = _spread(rng, 3)
    times = np.array([0.1, 0.2, 0.4, 0.7, 1])
    priors = {"D": lognormal(_loguniform(rng, 0.003, 0.03), rng.uniform(0.3, 0.8))}
    tables = _line(
        cells,
        probes,
        time={"end": 1, "step": 0.1},
        parameters=priors,
        fields={"g": g.table},
        equation={"diffusivity": "D", "initial": "g"},
    )
    amplitudes = rod.modes.T @ rod.mass @ g.modes
    read = rod.hats(sensors) @ rod.modes
    probed = rod.hats(probes) @ rod.modes

    def design(diffusivity: float) -> Array:
        left = rod.decay(diffusivity, 0.1, times)
        return np.vstack([*(read * left[:, None]), probed * left[-1]]) @ amplitudes

    model = LinearModel(priors, design, _at_probes(_between_nodes(g, probes)), coefficient="D")
    return LargeTrial(tables, model, sensors, times, (0.003, 0.1), is_noise_known)


def drifting_source(rng: np.random.Generator) -> LargeTrial:
    """A stream of unknown speed carries a known pulse through an unknown source, which can mimic it."""
    is_noise_known = bool(rng.integers(3))
    modes = _unknowns(rng, 300) - (1 if is_noise_known else 2)
    rod = Rod(1, 80, is_held=True)
    g = _line_field(rng, _loguniform(rng, 0.3, 3), modes, 80)
    sensors = _spread(rng, int(rng.integers(2, 6)), 0.05, 0.65)
    probes = _spread(rng, 3, 0.05, 0.8)
    steps = np.arange(2, 17, 2)
    # The cells' Peclet number stays under 1, so the package adds no streamline diffusion.
    diffusivity = rng.uniform(0.006, 0.02)
    priors = {"v": lognormal(0.4, rng.uniform(0.25, 0.5))}
    tables = _line(
        80,
        probes,
        time={"end": 1, "step": 1 / 16},
        parameters=priors,
        fields={"g": g.table},
        equation={
            "diffusivity": diffusivity,
            "velocity": ["-v"],
            "source": "g",
            "initial": "exp(-(x-0.7)^2 / (2*0.05^2))",
        },
        boundary=[_HELD_ON_THE_RIGHT],
    )
    pulse = np.exp(-((rod.nodes - 0.7) ** 2) / (2 * 0.05**2))
    loads = rod.tested.T @ _between_nodes(g, rod.x)
    taps = rod.hats(np.append(sensors, probes))

    @cache
    def solve(speed: float) -> tuple[Array, Array]:
        """Return the response to the source's modes, and that to the pulse."""
        stiffness = diffusivity * rod.stiffness - speed * rod.advection
        response = ImpulseResponse(rod.mass, stiffness, taps, 1 / 16, 16)
        sourced = _readings_and_probes(response.to_steady_load(), steps, len(sensors))
        started = _readings_and_probes(response.start[1:], steps, len(sensors))
        return sourced @ loads, started @ pulse

    def carried(values: Values) -> Array:
        speeds, which = np.unique(values["v"], return_inverse=True)
        return np.array([solve(speed)[1] for speed in speeds])[which]

    direct = _at_probes(_between_nodes(g, probes))
    model = LinearModel(priors, lambda speed: solve(speed)[0], direct, coefficient="v", offset=carried)
    return LargeTrial(tables, model, sensors, steps / 16, (0.005, 0.1), is_noise_known)


def flux_history(rng: np.random.Generator) -> LargeTrial:
    """The flux into a slab is a sum of hat functions in time, times an unknown scale."""
    is_noise_known = bool(rng.integers(2))
    count = _unknowns(rng, 64) - (1 if is_noise_known else 2)
    knots = np.arange(1, count + 1)
    rod = Rod(1, 24, is_held=True)
    diffusivity = _loguniform(rng, 0.02, 0.2)
    sensors = _spread(rng, int(rng.integers(1, 3)), 0.05, 0.6)
    probes = np.array([0, rng.uniform(0.2, 0.8)])
    priors = {"s": lognormal(diffusivity, rng.uniform(0.5, 1.2))}
    history = " + ".join(f"a{knot} * max(0, 1 - abs(t - {knot}))" for knot in knots)
    tables = _line(
        24,
        probes,
        time={"end": count, "step": 0.5},
        parameters=priors | {f"a{knot}": normal(0, 1) for knot in knots},
        equation={"diffusivity": diffusivity},
        boundary=[{"on": "left", "flux": f"s * ({history})"}, _HELD_ON_THE_RIGHT],
    )
    taps = rod.hats(np.append(sensors, probes))
    response = ImpulseResponse(rod.mass, diffusivity * rod.stiffness, taps, 0.5, 2 * count)
    hats = response.to_histories(0, lambda times: np.maximum(0, 1 - np.abs(times[:, None] - knots)))
    design = _readings_and_probes(hats, 2 * knots, len(sensors))
    direct = {f"a{knot}": row for knot, row in zip(knots, np.eye(count), strict=True)}
    model = LinearModel(priors, lambda _: design, direct, scale="s")
    return LargeTrial(tables, model, sensors, knots, (0.003, 0.2), is_noise_known)


def coupled_exchange(rng: np.random.Generator) -> LargeTrial:
    """A source of unknown shape and size feeds one species, and only a second that it turns into is read."""
    modes = _unknowns(rng, 200) - 2
    rod = Rod(1, 50)
    g = _line_field(rng, 1, modes, 50)
    sensors = _spread(rng, int(rng.integers(3, 9)))
    probes = _spread(rng, 3)
    steps = np.array([1, 2, 4, 7, 10])
    fast = _loguniform(rng, 0.005, 0.05)
    slow = fast * rng.uniform(0.02, 0.3)
    priors = {"rate": lognormal(_loguniform(rng, 0.5, 4), rng.uniform(0.4, 0.8)), "s": lognormal(1, 0.5)}
    tables = _line(
        50,
        probes,
        time={"end": 1, "step": 0.1},
        parameters=priors,
        fields={"g": g.table},
        equations={
            "c": {"diffusivity": fast, "source": "s * g - rate * (c - w)"},
            "w": {"diffusivity": slow, "source": "rate * (c - w)"},
        },
    )
    # The state is c and then w. Each probe reports both, in that order.
    mass = np.kron(np.eye(2), rod.mass)
    diffusion = np.kron(np.diag([fast, slow]), rod.stiffness)
    exchange = np.kron([[1, -1], [-1, 1]], rod.mass)
    probed = [np.kron(np.eye(2), row) for row in rod.hats(probes)]
    taps = np.vstack([np.kron([0, 1], rod.hats(sensors)), *probed])
    loads = np.kron([[1], [0]], rod.mass @ g.modes)

    def design(rate: float) -> Array:
        response = ImpulseResponse(mass, diffusion + rate * exchange, taps, 0.1, 10)
        return _readings_and_probes(response.to_steady_load(), steps, len(sensors)) @ loads

    direct = _at_probes(_between_nodes(g, np.repeat(probes, 2)))
    model = LinearModel(priors, design, direct, coefficient="rate", scale="s")
    return LargeTrial(tables, model, sensors, steps / 10, (0.003, 0.1), observations={"measures": "w"})


LARGE_FAMILIES = {
    family.__name__: family
    for family in (
        *(leak_and_field, unknown_size, contrast, layered_wall),
        *(initial_field, drifting_source, flux_history, coupled_exchange),
    )
}
