"""Counts an expansion's work as it goes, and stops it at its budget."""

from dataclasses import dataclass

import numpy as np


class OverrunError(Exception):
    """No ConvergenceError, since shorter steps would only cost more."""


_TELLING_SHARE = 0.1
_BENEFIT_OF_DOUBT = 1.5


@dataclass
class Meter:
    """In the nominal seconds of `simulator.costs`. Every rank must count the same."""

    budget: float = np.inf
    spent: float = 0.0

    def spend(self, seconds: float) -> None:
        self.spent += seconds
        if self.spent > self.budget:
            raise OverrunError("it overran its budget")

    def foresee(self, done: float) -> None:
        """Stop at once if, with this share of the steps `done`, the budget is clearly not going to last."""
        if _TELLING_SHARE <= done < 1 and self.spent > _BENEFIT_OF_DOUBT * done * self.budget:
            raise OverrunError("it was on its way to overrun its budget")
