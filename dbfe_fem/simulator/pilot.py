"""A few rough runs that give a problem's quantities their units, and Newton's method a guess."""

from contextlib import suppress

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.fem.discretisation import Discretisation, weight_name
from dbfe_fem.fem.sensors import Taps
from dbfe_fem.parallel import total
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.stochastic.unknowns import InputLaw, pilot_draws

_DRAWS, _STEPS = 2, 5
_LEAST_SPREAD = 0.1
"""A quantity's unit is how much it differs between draws, but at least this share of how far it moves."""
_LEAST_BALANCE = 1e-8
"""Of the terms that a quantity is the balance of: below this it may be round-off."""
_WEIGHT_STEP = 256.0


def piloted(pde: Discretisation, *, needs_units: bool = False) -> Discretisation:
    """One scalar or vector is its own measure, unless it `needs_units` to stand beside another problem.
    Collective.
    """
    taps = Taps.joined(pde.space, [pde.sensors.sites, pde.probes])
    _guess(pde)
    if (
        needs_units
        or len(pde.space.quantities) > 1
        or set(taps.quantities) - {*pde.space.parts, *(s.name for s in pde.problem.stores)}
    ):
        return pde.again(units=_units(pde, taps))
    return pde


def _guess(pde: Discretisation) -> None:
    """Every draw starts from the medians' steady state. That is quick, and keeps them all on one branch."""
    if pde.problem.starts_steady and pde.terms.nonlinear:
        simulator = Simulator(pde)
        with suppress(ConvergenceError):
            stepper = simulator.stepper(pde.unknowns.median())
            pde.guess(next(stepper.march(simulator.regular_grid(np.inf))))
            # A form whose signs are all reversed has no stable state, and then no draw need look for one.
            pde.seeks_stability = stepper.batch.seeks_stability


def _units(pde: Discretisation, taps: Taps) -> dict[str, float]:
    simulator, runs, step = Simulator(pde), [], pde.problem.end / _STEPS or np.inf
    grid, space = simulator.regular_grid(step), pde.space
    kept = {0, *np.linspace(min(1, len(grid.times) - 1), len(grid.times) - 1, _STEPS).astype(int).tolist()}
    for draw in pilot_draws(InputLaw(pde.unknowns), _DRAWS if len(pde.unknowns) else 1):
        with suppress(ConvergenceError), np.errstate(all="ignore"):
            stepper = simulator.stepper(draw)
            states = np.array([u for n, u in enumerate(stepper.march(grid)) if n in kept])
            if np.isfinite(space.largest(states)):
                runs.append(states.T)
                matrix = pde.assembler.matrix(stepper.linearised(states[-1], grid.stages[-1], step)[1])
    if not runs:
        return {}
    # (size, draws, times). A meter has no value at first, unless the start is steady.
    states, largest = np.stack(runs, axis=1), np.abs(runs).max(axis=(0, 2))
    states[pde.meters, :, 0] *= pde.problem.starts_steady
    diagonal = np.abs(space.summed(matrix.diagonal()))
    gross = np.divide(space.summed(abs(matrix) @ largest), diagonal, out=largest.copy(), where=diagonal > 0)
    units, changes = dict[str, float](), np.zeros_like(states)
    for names in space.quantities.values():
        weights, own = np.mean([pde.field_weights[name] for name in names], axis=0), states[: space.owned]
        level = states[..., :1] if len(kept) > 1 else total(pde.comm, np.tensordot(weights, own, 1))[None]
        for name in names:
            changes[space.dofs[name]] = (states - level)[space.dofs[name]]
        units |= dict.fromkeys(
            names,
            _unit(total(pde.comm, _squares(weights, own, changes[: space.owned], gross[: space.owned]))),
        )
    units |= {store.name: units[store.field] for store in pde.problem.stores}
    read = taps.read(states.reshape(len(states), -1)).reshape(taps.count, *states.shape[1:])
    gross = total(pde.comm, abs(taps.rows) @ gross)
    for quantity in sorted(set(taps.quantities) - units.keys()):
        own = taps.quantities == quantity
        units[quantity] = _unit(_squares(np.full(own.sum(), 1 / own.sum()), read[own], read[own], gross[own]))
    return units | _weights(pde, matrix, changes.reshape(len(changes), -1), units)


def _squares(weights: Array, values: Array, changes: Array, gross: Array) -> Array:
    """Of values (places, draws, times): the mean squares (3, times) of their spread, of their `changes`, and
    of the `gross` terms (places,) that they are the balance of.
    """
    parts = (
        values - values.mean(axis=1, keepdims=True),
        changes,
        np.broadcast_to(gross[:, None, None], values.shape),
    )
    return np.array([weights @ np.mean(part**2, axis=1) for part in parts])


def _unit(squares: Array) -> float:
    """A power of two, which costs no digit."""
    spread, movement, gross = np.sqrt(squares.max(axis=1))
    return _power_of_two(max(spread, _LEAST_SPREAD * movement, _LEAST_BALANCE * gross) or 1.0)


def _power_of_two(size: float) -> float:
    return float(np.ldexp(1.0, np.frexp(size)[1]))


def _weights(
    pde: Discretisation, matrix: sparse.csr_array, changes: Array, units: dict[str, float]
) -> dict[str, float]:
    """Factors that give each quantity's equations about the same work to do, or one would hide another in any
    projection. Those that are alike already share one, and so stay symmetric.
    """
    space, works = pde.space, {}
    masks = {
        q: np.isin(np.arange(space.size), np.concatenate([space.dofs[n] for n in names]))
        for q, names in space.quantities.items()
    }
    forces = sum(np.abs(space.summed(matrix @ (changes * mask[:, None]))) for mask in masks.values())
    by_entry, diagonal = np.mean(np.abs(changes) * forces, axis=1), np.abs(space.summed(matrix.diagonal()))
    for quantity, names in space.quantities.items():
        own = masks[quantity][: space.owned]
        work, stiffness = total(pde.comm, [by_entry[: space.owned] @ own, diagonal[: space.owned] @ own])
        works[quantity] = max(work, _LEAST_BALANCE * stiffness * units[names[0]] ** 2) or 1.0
    most = max(works.values())
    return {
        weight_name(name): units[name]
        / _power_of_two(most)
        * _WEIGHT_STEP ** round(np.log(most / works[quantity]) / np.log(_WEIGHT_STEP))
        for quantity, names in space.quantities.items()
        for name in names
    }
