"""Families of small problems that are hard on a search. Each has one or two unknowns in its equation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray as Array

from benchmarks.cases import between, lognormal
from benchmarks.verdicts.solvers import Rod, square_kernel, tridiagonal

type Tables = dict[str, Any]


@dataclass(frozen=True)
class Trial:
    """`respond` takes the parameters in order, each (draws,), and gives readings by time and then by sensor.

    The noise is drawn within `noises`, as shares of the largest true reading.
    """

    tables: Tables
    respond: Callable[..., Array]
    sensors: Array
    times: Array
    noises: tuple[float, float]
    is_noise_known: bool = True


def normal(mean: float, std: float) -> Tables:
    return {"prior": "normal", "mean": mean, "std": std}


def _rod(length: float, cells: int, end: float, step: float | None = None, **tables: Any) -> Tables:
    time = {"end": end} | ({"step": step} if step else {})
    return {"mesh": {"box": [[0], [length]], "cells": [cells]}, "time": time} | tables


def _by_value(work: Callable[[Array], Array], values: Array) -> Array:
    """A grid repeats its values."""
    distinct, which = np.unique(values, return_inverse=True)
    return np.vstack([work(part) for part in np.array_split(distinct, 1 + len(distinct) // 2000)])[which]


def _bump(x: Array, centres: Array, width: float) -> Array:
    return np.exp(-((x - centres[:, None]) ** 2) / (2 * width**2))


def mirror_source(rng: np.random.Generator) -> Trial:
    """Sensors close together see a source on one side much as they would on the other."""
    rod, width, diffusivity = Rod(100, 100), rng.uniform(2, 5), rng.uniform(2, 10)
    sensors, times = rng.uniform(35, 65) + np.array([0, rng.uniform(0.02, 1)]), np.arange(1.0, 11)
    kernel = rod.read(sensors, rod.growth(diffusivity, times) * (rod.tested @ rod.modes)[:, None])
    tables = _rod(
        100,
        100,
        10,
        parameters={"s": normal(rng.uniform(45, 55), rng.uniform(5, 9)), "q": lognormal(1, 0.3)},
        equation={"diffusivity": diffusivity, "source": f"q * exp(-(x-s)^2 / (2*{width}^2))"},
    )

    def respond(s: Array, q: Array) -> Array:
        return q[:, None] * _by_value(lambda some: _bump(rod.x, some, width) @ kernel, s)

    return Trial(tables, respond, sensors, times, (0.003, 0.1))


def _released(rod: Rod, diffusivity: float, step: float, times: Array, sensors: Array) -> Array:
    return rod.read(sensors, rod.decay(diffusivity, step, times) * (rod.mass @ rod.modes)[:, None])


def unknown_noise(rng: np.random.Generator) -> Trial:
    """A narrow release among few sensors, where a high noise level explains any readings."""
    rod, width, diffusivity = Rod(100, 100), rng.uniform(1, 3), rng.uniform(0.5, 5)
    sensors, times = np.sort(rng.uniform(15, 85, rng.integers(1, 4))), np.arange(2.0, 21, 2)
    kernel = _released(rod, diffusivity, 1, times, sensors)
    tables = _rod(
        100,
        100,
        20,
        1,
        parameters={"s": normal(50, 10), "c": lognormal(1, 0.5)},
        equation={"diffusivity": diffusivity, "initial": f"c * exp(-(x-s)^2 / (2*{width}^2))"},
    )

    def respond(s: Array, c: Array) -> Array:
        return c[:, None] * _by_value(lambda some: _bump(rod.nodes, some, width) @ kernel, s)

    return Trial(tables, respond, sensors, times, (0.003, 0.1), False)


def aliasing(rng: np.random.Generator) -> Trial:
    """Evenly spaced sensors cannot tell a wave from its aliases, but for how quickly it fades."""
    rod, diffusivity, count = Rod(1, 160), 10 ** rng.uniform(-5.5, -3.7), int(rng.integers(2, 6))
    sensors, times = (np.arange(count) + 1) / (count + 0.5), np.array([0.25, 0.5, 1])
    kernel = _released(rod, diffusivity, 0.25, times, sensors)
    tables = _rod(
        1,
        160,
        1,
        0.25,
        parameters={"k": normal(50, rng.uniform(6, 12)), "c": lognormal(1, 0.2)},
        equation={"diffusivity": diffusivity, "initial": "c * sin(k * x)"},
    )

    def respond(k: Array, c: Array) -> Array:
        return c[:, None] * _by_value(lambda some: np.sin(np.outer(some, rod.nodes)) @ kernel, k)

    return Trial(tables, respond, sensors, times, (0.003, 0.1), bool(rng.integers(2)))


def travelling_pulse(rng: np.random.Generator) -> Trial:
    """At the wrong speed, a pulse fits worse than no pulse does."""
    rod, diffusivity, width = Rod(10, 100), rng.uniform(0.04, 0.1), rng.uniform(0.15, 0.3)
    sensors, times = np.sort(rng.uniform(2, 7, 2)), np.arange(0.5, 6.1, 0.5)
    start, (diffusion, advection) = (
        _bump(rod.nodes, np.ones(1), width)[0],
        map(tridiagonal, (rod.stiffness, rod.advection)),
    )
    tables = _rod(
        10,
        100,
        6,
        0.125,
        parameters={"v": lognormal(0.6, rng.uniform(0.3, 0.6)), "c": lognormal(1, 0.3)},
        equation={
            "diffusivity": diffusivity,
            "velocity": ["v"],
            "initial": f"c * exp(-(x-1)^2 / (2*{width}^2))",
        },
    )

    def unit(v: Array) -> Array:
        bands = diffusivity * diffusion[:, :, None] + advection[:, :, None] * v
        return rod.march(bands, 0 * start, start, 0.125, times, sensors)

    return Trial(
        tables,
        lambda v, c: c[:, None] * _by_value(unit, v),
        sensors,
        times,
        (0.003, 0.05),
        bool(rng.integers(2)),
    )


def _pumped(priors: Tables, sensors: Array, times: Array, noises: tuple[float, float]) -> Trial:
    rod = Rod(200, 30, is_held=True)
    boundary = [{"on": "left", "flux": 1e-5}, {"on": "right", "value": 0}]
    tables = _rod(
        200, 30, 36000, parameters=priors, equation={"capacity": "S", "diffusivity": "T"}, boundary=boundary
    )

    def respond(transmissivity: Array, storage: Array) -> Array:
        unit = _by_value(
            lambda some: rod.read(sensors, rod.growth(some, times) * rod.modes[0]), transmissivity / storage
        )
        return 1e-5 * unit / storage[:, None]

    return Trial(tables, respond, sensors, times, noises)


def wide_prior(rng: np.random.Generator) -> Trial:
    """Seven decades of one coefficient, and five of the other."""
    priors = {"T": between(1e-8, 0.1, "loguniform"), "S": between(1e-6, 0.1, "loguniform")}
    return _pumped(
        priors,
        np.array([rng.uniform(0, 15), rng.uniform(20, 100)]),
        np.geomspace(1000, 36000, 6),
        (0.003, 0.1),
    )


def ridge(rng: np.random.Generator) -> Trial:
    """Readings at nearly one time fix a curve in the plane of the two coefficients."""
    priors = {"T": between(1e-4, 2e-3), "S": lognormal(1e-3, rng.uniform(0.3, 1))}
    return _pumped(priors, rng.uniform(0, 60, 1), np.array([35000.0, 36000]), (0.003, 0.03))


def _spill(rng: np.random.Generator, count: int, diffusivity: float, is_noise_known: bool) -> Trial:
    cells, width, times = int(rng.choice([24, 40, 56])), rng.uniform(0.05, 0.09), np.array([0.2, 0.6, 1])
    nodes = np.rint(cells * rng.uniform(0.25, 0.75, (count, 2))).astype(int)
    kernel, x = square_kernel(cells, diffusivity, 0.2, times, nodes), np.linspace(0, 1, cells + 1)
    tables = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [cells, cells]},
        "time": {"end": 1, "step": 0.2},
        "parameters": {"sx": normal(0.5, 0.08), "sy": normal(0.5, 0.08)},
        "equation": {"diffusivity": diffusivity, "initial": f"exp(-((x-sx)^2 + (y-sy)^2) / (2*{width}^2))"},
    }

    def respond(sx: Array, sy: Array) -> Array:
        across = _by_value(lambda some: np.einsum("myx,nx->nmy", kernel, _bump(x, some, width)), sx)
        return np.einsum("nmy,ny->nm", across, _bump(x, sy, width))

    return Trial(tables, respond, nodes / cells, times, (0.003, 0.05), is_noise_known)


def wells(rng: np.random.Generator) -> Trial:
    """A spill on a plane, which two wells place up to its mirror image and three place wholly."""
    return _spill(rng, int(rng.integers(2, 4)), rng.uniform(0.003, 0.012), bool(rng.integers(2)))


def ring(rng: np.random.Generator) -> Trial:
    """One well knows only how far off a spill is."""
    return _spill(rng, 1, rng.uniform(0.005, 0.015), True)


def interface(rng: np.random.Generator) -> Trial:
    """Where two materials meet is unknown, so the readings are a staircase in it."""
    rod, sensors, times = Rod(1, 25, is_held=True), np.sort(rng.uniform(0, 0.9, 2)), np.arange(0.2, 1.1, 0.2)
    tables = _rod(
        1,
        25,
        1,
        0.1,
        parameters={"a": between(0.1, 0.9), "k": lognormal(0.2, 0.5)},
        equation={"diffusivity": "(x < a) + k * (x >= a)"},
        boundary=[{"on": "left", "flux": 1}, {"on": "right", "value": 0}],
    )

    def respond(a: Array, k: Array) -> Array:
        links = (np.where(rod.x[:, None] < a, 1, k) * rod.weights[:, None]).reshape(25, 3, -1).sum(
            axis=1
        ) / rod.h**2
        before = np.vstack([0 * links[:1], links[:-1]])
        return rod.march(
            np.array([-before, before + links, -links]), np.eye(25)[0], np.zeros(25), 0.1, times, sensors
        )

    return Trial(tables, respond, sensors, times, (0.005, 0.05))


def kink(rng: np.random.Generator) -> Trial:
    """A leak that may be shut, at an unknown place: a plateau beside a peak."""
    rod, width = Rod(100, 50), rng.uniform(3, 6)
    sensors, times = np.sort(rng.uniform(25, 75, 3)), np.arange(2.0, 11, 2)
    kernel = rod.read(sensors, rod.growth(3.0, times) * (rod.tested @ rod.modes)[:, None])
    tables = _rod(
        100,
        50,
        10,
        parameters={"s": normal(50, 8), "q": normal(0.3, 1)},
        equation={"diffusivity": 3, "initial": 1, "source": f"max(q, 0) * exp(-(x-s)^2 / (2*{width}^2))"},
    )

    def respond(s: Array, q: Array) -> Array:
        return 1 + np.maximum(q, 0)[:, None] * _by_value(lambda some: _bump(rod.x, some, width) @ kernel, s)

    return Trial(tables, respond, sensors, times, (0.01, 0.3))


def funnel(rng: np.random.Generator) -> Trial:
    """Two or three readings can be fitted almost exactly, so the noise level and the width vary together."""
    priors = {"T": lognormal(5e-4, 0.5), "S": lognormal(1e-3, 0.5)}
    times = np.geomspace(5000, 36000, rng.integers(2, 4))
    return replace(_pumped(priors, rng.uniform(0, 40, 1), times, (0.01, 0.1)), is_noise_known=False)


def nonlinear(rng: np.random.Generator) -> Trial:
    """Logistic growth, uniform in space, at a rate that waxes and wanes with an unknown frequency."""
    start, times = rng.uniform(0.05, 0.3), np.sort(rng.uniform(0.1, 1, 5))
    tables = _rod(
        1,
        2,
        1,
        parameters={"w": normal(12, 2.5), "r": lognormal(8, 0.3)},
        equation={"diffusivity": 1, "initial": start, "source": "r * cos(w*t) * u * (1 - u)"},
    )

    def respond(w: Array, r: Array) -> Array:
        return 1 / (1 + (1 / start - 1) * np.exp(-r[:, None] * times * np.sinc(np.outer(w, times) / np.pi)))

    return Trial(tables, respond, np.array([0.5]), times, (0.01, 0.1), bool(rng.integers(2)))


FAMILIES = {
    family.__name__: family
    for family in (
        *(mirror_source, unknown_noise, aliasing, travelling_pulse, wide_prior, ridge),
        *(wells, ring, interface, kink, funnel, nonlinear),
    )
}
