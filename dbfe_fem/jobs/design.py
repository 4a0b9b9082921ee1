"""Chooses where to put sensors, before any readings exist."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.fem.probes import PointSites
from dbfe_fem.fem.sensors import Taps, known_at
from dbfe_fem.fem.space import Space
from dbfe_fem.geometry.points import fit_points
from dbfe_fem.inference.information import choose, differentiate, gains, whiten, widths
from dbfe_fem.jobs.instrument import Instrument, instrument, spread_candidates
from dbfe_fem.jobs.placement import Design
from dbfe_fem.jobs.propagate import propagate
from dbfe_fem.jobs.propagation import Propagation
from dbfe_fem.parallel import on_root
from dbfe_fem.problem import Problem
from dbfe_fem.progress import Stopwatch, reporting
from dbfe_fem.stochastic.unknowns import Unknowns
from dbfe_fem.symbolic.expression import COORDINATES
from dbfe_fem.symbolic.state import slot_of

MOST_SENSORS, MOST_CANDIDATES, MOST_TIMES = 200, 5000, 200
_CANDIDATES, _CHOOSING_DRAWS, _JUDGING_DRAWS, _MOST_NUMBERS = 400, 64, 512, 10_000_000


def design(
    problem: Problem,
    sensors: int,
    *,
    times: Sequence[float] | None = None,
    noise: float | None = None,
    field: str | None = None,
    candidates: ArrayLike | None = None,
    seed: int | None = None,
) -> Design:
    """Choose the sensor positions with the highest expected information gain about the unknowns. Collective.

    This is Bayesian D-optimal design (Chaloner and Verdinelli, 1995). The gain is the prior mean of
    log det(I + J^T J) / 2, where J is the Jacobian of the whitened readings with respect to the unknowns'
    normal scores. A greedy search with exchanges finds a local optimum.

    Args:
        problem: The problem, from `load` or `Model.problem`. It needs no readings.
        sensors: The number of sensors to place.
        times: The times at which each sensor is read. By default they are the probes' times.
        noise: The std of a reading's noise. By default it is that of the problem's readings.
        field: The field of the solution that the sensors read. By default they read what the problem's do.
        candidates: The positions (count, gdim) to choose from. By default they are nodes all over the mesh.
        seed: The seed of all random draws. By default one is drawn, and recorded in the result.

    Returns:
        A result with the `points` (sensors, gdim), the most useful first, and their cumulative `gains`
        (sensors,) in nats. Its `widths` give each unknown's expected posterior std over its prior's.

    Raises:
        InputError: If the problem has no unknowns, or an argument is invalid.
    """
    stopwatch, comm = Stopwatch(), problem.domain.comm
    if not (isinstance(sensors, Integral) and 1 <= sensors <= MOST_SENSORS):
        raise InputError(
            f"sensors = {sensors} is out of range. Give a whole number from 1 to {MOST_SENSORS}."
        )
    if not (problem.parameters or problem.fields):
        raise InputError("There is nothing to learn. Declare an unknown in [parameters] or [fields].")
    reader, notices = instrument(problem, noise, field)
    schedule = _schedule(problem, times)
    places = _candidates(problem, sensors, candidates)
    solver = replace(problem.solver, keeps_expansion=True)
    points = problem.probe_points[np.isfinite(problem.probe_points).all(axis=1)]
    prior = propagate(
        replace(
            problem, readings=(), probe_points=points, probe_kinds={}, probe_times=schedule, solver=solver
        ),
        seed=seed,
    )
    with stopwatch.phase("design"), reporting("Choosing the sensors"):
        response, rng = _Response(prior, reader, places), np.random.default_rng([prior.seed, 1])
        everywhere = np.arange(len(places))
        chosen = on_root(comm, lambda: choose(response.jacobians(everywhere, _CHOOSING_DRAWS, rng), sensors))
        # Fresh draws, since those that made the choice would flatter it.
        gain, error, left = on_root(comm, lambda: _judge(response.jacobians(chosen, _JUDGING_DRAWS, rng)))
    if (excess := prior.error * response.spread(chosen)) > 1:
        message = (
            f"The expansion is off by about {excess:.2g} times the noise, which can pass for information. "
            f"Lower solver.tolerance below {prior.error / excess:.1g}."
        )
        notices.append(Notice("expansion_above_noise", message))
    if gain[-1] < 0.05:
        message = "These sensors would tell next to nothing. Try other times or places, or less noise."
        notices.append(Notice("no_information", message))
    return Design(
        pde=prior.pde,
        seed=prior.seed,
        seconds=prior.seconds | stopwatch.seconds | {"total": stopwatch.elapsed},
        warnings=(*prior.warnings, *notices),
        points=places[chosen],
        gains=gain,
        gain_error=error,
        widths={name: float(np.sqrt(np.mean(left[span] ** 2))) for name, span in response.columns.items()},
        candidates=places,
        noise={"floor": reader.floor, "relative": reader.relative},
        prior=prior,
    )


def _schedule(problem: Problem, times: Sequence[float] | None) -> tuple[float, ...]:
    if problem.is_steady and times is not None:
        raise InputError("times: the case has no [time], and so is steady. Leave the times out.")
    schedule = np.unique(np.asarray(problem.probe_times if times is None else times, dtype=float))
    if not 1 <= len(schedule) <= MOST_TIMES:
        raise InputError(f"There are {len(schedule)} reading times. Give from 1 to {MOST_TIMES}.")
    for time in schedule[~((schedule >= 0) & (schedule <= problem.end))]:
        raise InputError(f"The reading time {time:g} is outside 0 to time.end = {problem.end:g}. Change one.")
    return tuple(schedule.tolist())


def _candidates(problem: Problem, sensors: int, given: ArrayLike | None) -> Array:
    space = Space(problem.domain, problem.degree)
    if given is None:
        places = spread_candidates(problem, space, _CANDIDATES)
    else:
        try:
            places = np.asarray(given, dtype=float)
        except (TypeError, ValueError):
            places = np.empty(0)
        places = places[:, None] if places.ndim == 1 and problem.domain.gdim == 1 else places
        if places.ndim != 2 or not 1 <= len(places) <= MOST_CANDIDATES or not np.isfinite(places).all():
            raise InputError(
                f"candidates: give 1 to {MOST_CANDIDATES} points of {problem.domain.gdim} finite number(s)."
            )
        places = fit_points(places, problem.domain.gdim, "candidates")
        PointSites(space, places, lambda index: f"Candidate {index + 1}")
    if sensors > len(places):
        raise InputError(f"sensors = {sensors}, but there are {len(places)} candidate places. Ask for fewer.")
    return places


def _judge(jacobians: Array) -> tuple[Array, float, Array]:
    """The gain of the first 1, 2, ... sensors; the standard error of the last; and the widths left."""
    count = jacobians.shape[1]
    found = np.array([gains(jacobians, range(first + 1)) for first in range(count)])
    return (
        found.mean(axis=1),
        float(found[-1].std() / np.sqrt(len(jacobians))),
        widths(jacobians, range(count)),
    )


class _Response:
    """What sensors at `places` would read, by the prior's expansion. Only building it is collective.

    Scores are those that u depends on, and then those that stand only in `measures`.
    """

    def __init__(self, prior: Propagation, reader: Instrument, places: Array) -> None:
        assert prior.expansion is not None
        pde, names = prior.pde, reader.measures.names
        self._expansion, self._reader, self._places = prior.expansion, reader, places
        self._times = np.array(pde.problem.probe_times)
        sites = PointSites(pde.space, places)
        frames = [prior.expansion.frame(t) for t in self._times]
        self._frames = {}
        for name in reader.measures.state:
            taps = Taps.at(sites, slot_of(name))
            self._frames[name] = [
                (taps.units * taps.read(f.mean), taps.units[:, None] * taps.read(f.modes), f.coefficients)
                for f in frames
            ]
        self._known = known_at(sites, pde.problem.data, names)
        self._modes = {name: field(places) for name, field in pde.fields.items() if name in names}
        self._inner, others = pde.unknowns, names - pde.unknowns.columns.keys()
        self._outer = Unknowns(
            {name: law for name, law in pde.problem.parameters.items() if name in others},
            {name: modes.shape[1] for name, modes in self._modes.items() if name in others},
        )
        shift = len(self._inner)
        self._dimension = shift + len(self._outer)
        if not self._dimension:
            raise InputError("The readings depend on no unknown. Use one in [equation], or in `measures`.")
        outer = {name: slice(s.start + shift, s.stop + shift) for name, s in self._outer.columns.items()}
        self.columns = self._inner.columns | outer

    def _read(self, which: Array, scores: Array) -> Array:
        """Readings without noise, (draws, which, times)."""
        inner, outer = np.hsplit(scores, [len(self._inner)])
        terms = self._expansion.basis(self._expansion.law.from_normal(inner))
        state = {
            name: np.stack([mean[which] + terms @ y.T @ modes[which].T for mean, modes, y in frames], axis=2)
            for name, frames in self._frames.items()
        }
        values = self._inner.from_scores(inner) | self._outer.from_scores(outer)
        symbols = {name: value[:, None, None] for name, value in values.items() if value.ndim == 1}
        symbols |= {name: (values[name] @ modes[which].T)[..., None] for name, modes in self._modes.items()}
        symbols |= dict(zip(COORDINATES, self._places[which].T[..., None], strict=False))
        symbols |= (
            {name: known[which, None] for name, known in self._known.items()} | state | {"t": self._times}
        )
        return np.broadcast_to(self._reader.measures(symbols), (len(scores), len(which), len(self._times)))

    def _noise(self, readings: Array) -> Array:
        return np.hypot(self._reader.relative * readings, self._reader.floor)

    def jacobians(self, which: ArrayLike, draws: int, rng: np.random.Generator) -> Array:
        """Whitened Jacobians at some of the places, for at most `draws` prior draws."""
        which, each = np.asarray(which), len(self._times) * self._dimension
        draws = max(8, min(draws, _MOST_NUMBERS // (len(which) * min(each, self._dimension**2))))
        scores, parts = rng.standard_normal((draws, self._dimension)), []
        for some in chunks(len(which), draws * each, _MOST_NUMBERS):
            read = partial(self._read, which[some])
            slopes, std = differentiate(read, scores), self._noise(read(scores))
            if not np.isfinite(slopes).all():
                raise InputError(
                    "observations.measures has no finite value at some candidate places, for draws from the "
                    "prior. Give other candidates, or narrow the priors."
                )
            parts.append(whiten(slopes, std, self._times, self._reader.correlation_time))
        return np.concatenate(parts, axis=1)

    def spread(self, which: ArrayLike) -> float:
        """The rms change in the readings, in units of the noise, as the unknowns of u move by one std."""
        steps = np.eye(len(self._inner) + 1, self._dimension, -1)
        readings = self._read(np.asarray(which), steps)
        return float(np.sqrt(np.mean(np.sum(((readings - readings[0]) / self._noise(readings[0])) ** 2, 0))))
