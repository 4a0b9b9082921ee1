"""Refuses coefficients that are not finite, or that the prior lets go negative."""

from dataclasses import replace
from functools import reduce

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.special import ndtr

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.fem.coefficients import Places, scattered_rows
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.fem.quadrature import Sites
from dbfe_fem.parallel import gathered, total
from dbfe_fem.problem import Given
from dbfe_fem.stochastic.priors import without_tails
from dbfe_fem.stochastic.unknowns import Unknowns, Values, select
from dbfe_fem.symbolic.expression import Expression
from dbfe_fem.symbolic.state import slot_of

NEGATIVE_CHANCE = 0.001
_TIMES = 5
_FAR_TAIL = 6.0
_PLACES = 200


def check_coefficients(pde: Discretisation) -> list[Notice]:
    """Raises InputError on every rank. A negative boundary coefficient is only warned of."""
    median = pde.unknowns.median()
    _check_all_finite(pde, median, "with the unknowns at their medians")
    initial = pde.initial_state(median)
    _check_first_flows(pde, median, initial)
    notices = []
    for given in pde.positive:
        if (chance := _negative_chance(pde, given, initial)) > NEGATIVE_CHANCE:
            names = sorted(given.expression.names & pde.unknowns.columns.keys())
            how = (
                f"with probability {100 * chance:.2g}% under the prior of {', '.join(names)}"
                if names
                else "on the mesh"
            )
            message = f"{given.key} is negative {how}. Keep it positive" + (
                ": narrow the prior, or use a lognormal one, or exp() of a field." if names else "."
            )
            if given.support.kind != "facets":
                raise InputError(message)
            notices.append(Notice("negative_coefficient", message))
    return notices


def _check_first_flows(pde: Discretisation, draw: Values, initial: Array) -> None:
    """A flow is endless at t = 0 where its boundary's value jumps then. No step could resolve that."""
    sensors = pde.sensors
    first = sensors.sites[
        np.unique(sensors.which[(sensors.times == 0) & sensors.sites.may_jump[sensors.which]])
    ]
    if not first.count or pde.problem.starts_steady:
        return
    now = {**draw, "t": np.full(1, 1e-15 * pde.problem.end)}
    jumps = np.abs(pde.values_of(pde.terms.boundary, now) - initial) * pde.fixed
    jumps *= jumps > 1e-6 * max(
        pde.space.largest(initial),
        pde.space.largest(pde.values_of(pde.terms.boundary, now | {"t": 1e15 * now["t"]})),
    )
    reach = (
        np.abs(pde.assembler.entries(t.sites, t.pattern, pde.coefficients.evaluate(t.shape, t.sites, now)))
        for t in pde.terms.mass
    )
    masses = pde.assembler.matrix(sum(reach, np.zeros(len(pde.assembler.columns))))
    for name in first.quantities[first.read(pde.space.summed(masses @ jumps)) > 0][:1]:
        raise InputError(
            f"A reading at t = 0 is of the flow of {name}, which is endless then: the boundary's value jumps "
            "from the initial state. Leave that row out, or let the value rise over a short time."
        )


def without_negative_tails(pde: Discretisation) -> Unknowns:
    """The unknowns, with each prior cut off where it alone turns a capacity or diffusivity negative.

    That is less than NEGATIVE_CHANCE of it, and there is no solution there; but polynomials of high order
    would reach so far, and blow up.
    """
    unknowns, median = pde.unknowns, pde.unknowns.median()
    priors = dict(unknowns.parameters)
    for name in sorted(priors.keys() & set().union(*(given.expression.names for given in pde.positive))):
        prior, tails = priors[name], []
        for far in (-_FAR_TAIL, _FAR_TAIL):
            inside, outside, score = 0.0, np.copysign(np.inf, far), far
            for _ in range(20):
                if negative_coefficient(pde, median | {name: prior.from_normal(np.array([score]))}):
                    outside = score
                elif score == far:
                    inside = outside
                    break
                else:
                    inside = score
                score = (inside + outside) / 2
            tails.append(float(ndtr(-abs(inside))))
        if any(tails):
            priors[name] = without_tails(prior, *tails)
    return Unknowns(priors, unknowns.modes)


def check_draw(pde: Discretisation, draw: Values) -> None:
    """Refuses values that the user has set, if a coefficient is not finite or negative with them."""
    _check_all_finite(pde, draw, "with the values set")
    if key := negative_coefficient(pde, draw):
        raise InputError(f"{key} is negative with the values set. Choose values that keep it positive.")


def negative_coefficient(pde: Discretisation, draw: Values) -> str | None:
    """The key of an uncertain capacity or diffusivity that is negative somewhere for this draw."""
    uncertain = [given for given in pde.positive if not given.expression.names.isdisjoint(draw)]
    initial = pde.initial_state(draw) if any(given.expression.state for given in uncertain) else np.empty(0)
    for given in uncertain:
        if given.support.kind != "facets" and total(pde.comm, (_lowest(pde, given, draw, initial) < 0).sum()):
            return given.key
    return None


class Admissible:
    """Tells for many draws at once whether capacity and diffusivity stay positive. Collective.

    It looks at a sample of the sites, unless it is told to look `everywhere`. For a coefficient that holds u,
    that is left to each run.
    """

    def __init__(self, pde: Discretisation) -> None:
        self._pde, self._parts = pde, []
        for given in pde.positive:
            if given.support.kind == "facets" or given.expression.names.isdisjoint(pde.unknowns.columns):
                continue
            sites, names = pde.sites(given), given.expression.names
            varies = not names <= pde.terms.scalars
            rows = np.union1d(scattered_rows(sites, _PLACES * varies), _corners(sites)).astype(int)
            places = pde.coefficients.places(sites, names, rows).gathered(pde.comm)
            bases = {name: sites.basis(slot_of(name))[rows] for name in given.expression.state}
            self._parts.append((given, varies, places, bases))

    def __call__(self, draws: Values, count: int, *, everywhere: bool = False) -> Array:
        pde, negative = self._pde, np.zeros(count, dtype=bool)
        for given, varies, places, bases in self._parts:
            expression = given.expression
            state = {
                name: gathered(pde.comm, self._initial(basis, draws, count)) for name, basis in bases.items()
            }
            for now in ({**draws, "t": time} for time in _times(pde, expression)):
                if everywhere and varies and not state:
                    blocks = (b for _, b in pde.coefficients.blocks(expression, pde.sites(given), now, count))
                    negative |= (
                        total(pde.comm, sum(((b < 0).any(axis=0) for b in blocks), np.zeros(count))) > 0
                    )
                else:
                    sample = replace(places, known=places.known | state)
                    negative |= (sample.evaluate(expression, now, count) < 0).any(axis=0)
        return ~negative

    def _initial(self, basis: sparse.csr_array, draws: Values, count: int) -> Array:
        """The initial state at a sample of the sites, (sites, 1 or count)."""
        pde = self._pde
        is_uncertain = any(not term.coefficient.names.isdisjoint(draws) for term in pde.terms.initial)
        rows = range(count if is_uncertain else 1)
        return (
            np.array([basis @ pde.initial_state(select(draws, row)) for row in rows])
            .reshape(len(rows), basis.shape[0])
            .T
        )


def _corners(sites: Sites) -> list[int]:
    """A field strays furthest there."""
    axes = (*sites.x.T, sites.x.sum(axis=1), sites.x[:, 0] - sites.x[:, -1]) if sites.size else ()
    return [int(pick(axis)) for axis in axes for pick in (np.argmin, np.argmax)]


def _check_all_finite(pde: Discretisation, draw: Values, circumstance: str) -> None:
    for term in pde.terms.linear:
        _check_finite(pde, term.key, term.coefficient, term.sites, draw, circumstance)


def _lowest(pde: Discretisation, given: Given, draw: Values, initial: Array) -> Array:
    """The coefficient's least value over time at each site, with u at its initial state."""
    sites, expression = pde.sites(given), given.expression
    state = {name: sites.basis(slot_of(name)) @ initial for name in expression.state}
    values = ({**draw, **state, "t": time} for time in _times(pde, expression))
    return reduce(np.minimum, (pde.coefficients.evaluate(expression, sites, now) for now in values))


def _times(pde: Discretisation, expression: Expression) -> Array:
    """Inside the span, since neither end is a stage's time; unless the start is steady."""
    shares = np.linspace(0.001, 0.999, _TIMES) if "t" in expression.names else np.zeros(1)
    return np.append(pde.problem.end * shares, np.zeros(int(pde.problem.starts_steady and len(shares) > 1)))


def _check_finite(
    pde: Discretisation, key: str, expression: Expression, sites: Sites, draw: Values, circumstance: str
) -> None:
    for time in _times(pde, expression):
        bad = np.flatnonzero(~np.isfinite(pde.coefficients.evaluate(expression, sites, {**draw, "t": time})))
        for place in pde.comm.allgather(sites.x[bad[:1]]):
            if len(place):
                where = ", ".join(f"{coordinate:.6g}" for coordinate in place[0])
                when = f", t = {time:.6g}" if "t" in expression.names else ""
                raise InputError(
                    f"{key} overflows or is not finite at ({where}){when}, {circumstance}. "
                    "Look for a division by zero, a huge exp, or a log or root of a negative number."
                )


def _negative_chance(pde: Discretisation, given: Given, initial: Array) -> float:
    """The prior probability that the coefficient is negative somewhere, with u at its initial state."""
    sites, expression = pde.sites(given), given.expression
    times, lowest = _times(pde, expression), _lowest(pde, given, pde.unknowns.median(), initial)
    parameters = {name: prior for name, prior in pde.unknowns.parameters.items() if name in expression.names}
    unknowns = Unknowns(
        parameters, {name: m for name, m in pde.unknowns.modes.items() if name in expression.names}
    )
    if not len(unknowns):
        return float(total(pde.comm, (lowest < 0).any(), MPI.MAX))
    extremes = _corners(sites) + ([int(lowest.argmin())] if sites.size else [])
    rows = np.union1d(scattered_rows(sites, _PLACES), extremes).astype(int)
    places = pde.coefficients.places(sites, expression.names, rows)
    state = {name: (sites.basis(slot_of(name))[rows] @ initial)[:, None] for name in expression.state}
    places = Places(places.count, places.known | state, places.modes).gathered(pde.comm)
    rng, negative, draws = np.random.default_rng(0), 0, 0
    for count in (8_000, 30_000, 300_000):
        for part in chunks(count, max(places.count, len(unknowns))):
            size = part.stop - part.start
            values = unknowns.from_scores(rng.standard_normal((size, len(unknowns))))
            below = [
                (places.evaluate(expression, values | {"t": time}, size) < 0).any(axis=0) for time in times
            ]
            negative += int(np.any(below, axis=0).sum())
        draws += count
        if abs(np.sqrt(negative) - np.sqrt(NEGATIVE_CHANCE * draws)) > 1.8:
            break
    return negative / draws
