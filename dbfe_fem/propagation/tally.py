"""The mean and standard deviation of u over draws, and the error that chance leaves in them."""

from collections.abc import Iterable

import numpy as np

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.dbfe.expansion import time_index
from dbfe_fem.dbfe.moments import Moments
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.propagation.gauge import mean_squares, worst_share
from dbfe_fem.simulator.runner import Trajectories

GROUPS = 16


class Tally:
    """Sums of u at `times`, for each of some independent `groups`. Draw i is in group i % groups.

    `weights` are the sums of the groups' weights, and `count` counts the draws.
    """

    def __init__(self, pde: Discretisation, times: Array, groups: int = 1) -> None:
        self.pde, self.times, self.weights, self.count = pde, times, np.zeros(groups), 0
        self._origin: Array | None = None
        self._sums = np.zeros((2, groups, len(times), pde.space.size + pde.probes.count))

    def add(self, runs: Iterable[Trajectories], weights: Array | None = None) -> None:
        for some in runs:
            self.count += len(some.rows)
            shares = np.ones(len(some.rows)) if weights is None else weights[some.rows]
            groups, at_probes = some.rows % len(self.weights), self.pde.probes.read(some.fields)
            if self._origin is None:
                # Sums about one of the runs lose no digits to an offset.
                self._origin = np.vstack(
                    [fields @ some.states[:, 0].T for fields in (some.fields, at_probes)]
                ).T
            for group in np.unique(groups):
                own, own_shares = some.states[:, groups == group], shares[groups == group]
                self.weights[group] += own_shares.sum()
                for time, states in enumerate(own):
                    for rows in chunks(len(states), self._origin.shape[1], 1 << 21):
                        u = np.vstack([fields @ states[rows].T for fields in (some.fields, at_probes)])
                        u -= self._origin[time, :, None]
                        self._sums[:, group, time] += u @ own_shares[rows], (u * u) @ own_shares[rows]

    def _moments(self, sums: Array, weight: float) -> tuple[Array, Array]:
        """(size + probes, times)."""
        if self._origin is None:
            raise ConvergenceError("the simulator failed at every draw that was tried")
        variance = (
            np.maximum(sums[1] - sums[0] ** 2 / weight, 0) / weight * self.count / max(1, self.count - 1)
        )
        return (self._origin + sums[0] / weight).T, np.sqrt(variance).T

    def moments(self) -> Moments:
        size, (mean, std) = self.pde.space.size, self._moments(self._sums.sum(axis=1), self.weights.sum())
        columns = [time_index(self.times, time) for time in self.pde.problem.probe_times]
        return Moments(
            self.times, mean[:size], std[:size], *(m[size:, columns].T.ravel() for m in (mean, std))
        )

    def error(self, outputs: Array) -> float:
        """The standard errors of the mean and the std together, by the jackknife over the groups.

        It is in the units of the gauge's error, at the same `outputs`.
        """
        size, columns = self.pde.space.size, [time_index(self.times, time) for time in outputs]
        whole, weight, groups = self._sums.sum(axis=1), self.weights.sum(), np.flatnonzero(self.weights)
        if len(groups) < 2:
            return 1.0
        moments, squares = self._moments(whole, weight), np.zeros((len(columns), 2))
        for group in groups:
            others = self._moments(whole - self._sums[:, group], weight - self.weights[group])
            for change in (other - moment for other, moment in zip(others, moments, strict=True)):
                squares += mean_squares(self.pde, change[:size, columns], change[size:, columns])
        mean, std = (moment[:, columns] for moment in moments)
        variances = mean_squares(self.pde, std[:size], std[size:])
        return worst_share(squares * (1 - 1 / len(groups)), variances, mean_squares(self.pde, mean[:size]))
