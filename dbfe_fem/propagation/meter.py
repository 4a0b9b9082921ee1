"""Counts an expansion's work as it goes, and stops it at its budget."""

from dataclasses import dataclass

import numpy as np


class OverrunError(Exception):
    """No ConvergenceError, since shorter steps would only cost more."""


@dataclass
class Meter:
    """In the nominal seconds of `simulator.costs`. Every rank must count the same."""

    budget: float = np.inf
    spent: float = 0.0

    def spend(self, seconds: float) -> None:
        self.spent += seconds
        if self.spent > self.budget:
            raise OverrunError("it overran its budget")
