"""A few rough runs that prepare a problem: they give its quantities their units, and Newton's
method a guess.
"""

from contextlib import suppress

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.fem.sensors import Taps
from dbfe_fem.parallel import total
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.stochastic.unknowns import InputLaw, pilot_draws

_DRAWS, _STEPS = 4, 6
_LEAST_SPREAD = 0.1
"""A quantity's unit is how much it differs between draws, but at least this share of how far it moves."""


def piloted(pde: Discretisation, *, needs_units: bool = False) -> Discretisation:
    """One scalar field is its own measure, unless it `needs_units` to stand beside another problem.
    Collective.
    """
    taps = Taps.joined(pde.space, [pde.sensors.sites, pde.probes])
    _guess(pde)
    if needs_units or len({*pde.space.parts, *taps.quantities} - {s.name for s in pde.problem.stores}) > 1:
        return pde.again(units=_units(pde, taps))
    return pde


def _guess(pde: Discretisation) -> None:
    """Every draw starts from the medians' steady state. That is quick, and keeps them all on one branch."""
    if pde.problem.starts_steady and pde.terms.nonlinear:
        simulator = Simulator(pde)
        with suppress(ConvergenceError):
            pde.guess(next(simulator.stepper(pde.unknowns.median()).march(simulator.regular_grid(np.inf))))


def _units(pde: Discretisation, taps: Taps) -> dict[str, float]:
    simulator, runs = Simulator(pde), []
    grid = simulator.regular_grid(pde.problem.end / _STEPS or np.inf)
    kept = {0, *np.linspace(min(1, len(grid.times) - 1), len(grid.times) - 1, _STEPS).astype(int).tolist()}
    for draw in pilot_draws(InputLaw(pde.unknowns), _DRAWS if len(pde.unknowns) else 1):
        with suppress(ConvergenceError), np.errstate(all="ignore"):
            states = np.array(
                [u for step, u in enumerate(simulator.stepper(draw).march(grid)) if step in kept]
            )
            if np.isfinite(pde.space.largest(states)):
                runs.append(states.T)
    if not runs:
        return {}
    states = np.stack(runs, axis=1)
    read = taps.read(states.reshape(len(states), -1)).reshape(taps.count, *states.shape[1:])
    units = {}
    for field, weights in pde.field_weights.items():
        own = states[: pde.space.owned]
        level = own[..., :1] if len(kept) > 1 else total(pde.comm, np.tensordot(weights, own, 1))
        units[field] = _unit(total(pde.comm, _squares(weights, own, level)))
    units |= {store.name: units[store.field] for store in pde.problem.stores}
    for quantity in sorted(set(taps.quantities) - units.keys()):
        own = read[taps.quantities == quantity]
        units[quantity] = _unit(_squares(np.full(len(own), 1 / len(own)), own, 0.0))
    return units


def _squares(weights: Array, values: Array, level: Array | float) -> Array:
    """Of values (places, draws, times): the mean squares (3, times) of their spread, movement and size."""
    return np.array(
        [
            weights @ np.mean(a**2, axis=1)
            for a in (values - values.mean(axis=1, keepdims=True), values - level, values)
        ]
    )


def _unit(squares: Array) -> float:
    """A power of two, which costs no digit."""
    spread, movement, size = np.sqrt(squares.max(axis=1))
    return float(np.ldexp(1.0, np.frexp(max(spread, _LEAST_SPREAD * movement, 1e-6 * size) or 1.0)[1]))
