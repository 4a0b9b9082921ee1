"""Counts work as it is done, and stops it at its budget."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


class OverrunError(Exception):
    """No ConvergenceError, since shorter steps would only cost more."""


_TELLING_SHARE = 0.1
_BENEFIT_OF_DOUBT = 1.5
_MEMORY = 0.8
"""The weight that earlier runs keep, each time that more are made."""


@dataclass
class Meter:
    """In the nominal seconds of `simulator.costs`. Every rank must count the same."""

    budget: float = np.inf
    spent: float = 0.0

    def spend(self, seconds: float) -> None:
        self.spent += seconds
        if self.spent > self.budget:
            raise OverrunError("it overran its budget")

    def expect(self, seconds: float) -> None:
        """Stop before any work is done, if it is sure to cost more than is left."""
        if self.spent + seconds > self.budget:
            raise OverrunError("it would overrun its budget")

    def foresee(self, done: float) -> None:
        """Stop at once if, with this share of the steps `done`, the budget is clearly not going to last."""
        if _TELLING_SHARE <= done < 1 and self.spent > _BENEFIT_OF_DOUBT * done * self.budget:
            raise OverrunError("it was on its way to overrun its budget")


@dataclass
class Work:
    """What a batch has done: `calls` of a solve, and `solves` and `factorisations` summed over its draws.

    `check` is called before each solve, and may stop the work.
    """

    calls: int = 0
    solves: int = 0
    factorisations: int = 0
    check: Callable[[], None] | None = None

    def count(self, draws: int) -> None:
        self.calls += 1
        self.solves += draws
        if self.check:
            self.check()


@dataclass
class Experience:
    """How the work that was `spent` on runs, retries and failures included, compares with what was
    `foreseen`. The latest runs count most.
    """

    foreseen: float = 0.0
    spent: float = 0.0

    def learn(self, foreseen: float, spent: float) -> None:
        self.foreseen = _MEMORY * self.foreseen + foreseen
        self.spent = _MEMORY * self.spent + spent

    @property
    def ratio(self) -> float:
        return self.spent / self.foreseen if self.foreseen else 1.0
