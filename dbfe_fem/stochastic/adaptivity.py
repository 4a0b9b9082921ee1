"""Fits an anisotropic basis to a response, from the energies of its chaos terms.

The factor by which energy falls when one variable's degree rises is measured on the terms at hand, and
carried on to terms not yet solved for. A term is the sorted tuple of its variables, each as often as
its degree.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations_with_replacement
from math import comb, prod, sqrt

import numpy as np

from dbfe_fem import limits
from dbfe_fem.arrays import Array
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.priors import Germ

type Term = tuple[int, ...]

_SLOWEST_DECAY = 0.85
_COUPLED_AT_FIRST = 12
STARTING_TERMS = 40


def first_basis(
    germs: Sequence[Germ], most: int = limits.TERMS, starting_terms: int = STARTING_TERMS
) -> ChaosBasis:
    """The richest total degree within `starting_terms`, and always enough to show how the terms decay."""
    dimension = len(germs)
    if dimension <= _COUPLED_AT_FIRST:
        degree = next((n for n in (4, 3) if comb(dimension + n, n) <= starting_terms), 2)
        basis = ChaosBasis.total_degree(germs, degree)
        return ChaosBasis(basis.germs, basis.indices[:most])
    pairs = combinations_with_replacement(range(_COUPLED_AT_FIRST), 2)
    return _basis(germs, [(), *((j,) for j in range(dimension)), *pairs][:most])


def _basis(germs: Sequence[Germ], terms: Sequence[Term]) -> ChaosBasis:
    indices = [np.bincount(np.array(term, dtype=int), minlength=len(germs)) for term in terms]
    return ChaosBasis(tuple(germs), np.array(indices).reshape(len(terms), len(germs)))


def _without(term: Term, variable: int) -> Term:
    place = term.index(variable)
    return term[:place] + term[place + 1 :]


class Spectrum:
    """`energies` (terms,) are the squared norms of a response's chaos coefficients, in any norm.

    An `earlier` spectrum of the same response remembers the terms that were tried and dropped.
    """

    def __init__(self, basis: ChaosBasis, energies: Array, earlier: "Spectrum | None" = None) -> None:
        self.basis = basis
        variables = np.arange(len(basis.germs))
        terms = [tuple(np.repeat(variables, index).tolist()) for index in basis.indices]
        self._present = set(terms)
        self._known: dict[Term, float] = dict(earlier._known) if earlier else {}
        self._known |= zip(terms[1:], energies[1:].tolist(), strict=True)
        self._total = float(energies[1:].sum())
        self.norm = sqrt(self._total)
        self._ratios = self._measure_ratios()

    def _measure_ratios(self) -> list[list[float]]:
        """For each variable, the factors from degree 0 to 1, 1 to 2 and so on; the last holds ever after."""
        above: dict[tuple[int, int], float] = defaultdict(float)
        below: dict[tuple[int, int], float] = defaultdict(float)
        floor = 1e-14 * self._total + 1e-300
        for term, energy in self._known.items():
            for j in set(term) if len(term) > 1 else ():
                above[j, term.count(j)] += energy + 1e-3 * floor
                below[j, term.count(j)] += self._known.get(_without(term, j), 0.0) + floor
        shares = [self._known.get((j,), 0.0) / (self._total + floor) for j in range(len(self.basis.germs))]
        coupled = [j for j in range(len(shares)) if (j, 1) in above]
        # Where no product has been seen, a variable acts on others in proportion to its own effect.
        coupling = sum(above[j, 1] / below[j, 1] for j in coupled) / (sum(shares[j] for j in coupled) + 1e-14)
        ratios = []
        for j in range(len(shares)):
            order = max((n for i, n in above if i == j), default=1)
            guess = shares[j] * (min(coupling, 1.0) if coupled else 0.1)
            measured = [above[j, n] / below[j, n] if (j, n) in above else guess for n in range(1, order + 1)]
            # Two degrees at a time, since a symmetric response has every other one empty.
            onward = sqrt(measured[-1] * measured[-2]) if order > 2 else measured[-1]
            ratios.append([*(min(ratio, 1.0) for ratio in measured), min(onward, _SLOWEST_DECAY)])
        return ratios

    def _predict(self, term: Term, energies: dict[Term, float]) -> float | None:
        """None while a term just below it is still missing."""
        guesses = []
        for j in set(term):
            parent, degree, ratios = _without(term, j), term.count(j), self._ratios[j]
            if parent not in energies:
                return None
            guess = energies[parent] * ratios[min(degree, len(ratios)) - 1]
            if degree >= max(3, len(ratios)):
                guess = max(guess, energies[_without(parent, j)] * ratios[-1] ** 2)
            guesses.append(guess)
        return float(prod(guess ** (1 / len(guesses)) for guess in guesses))

    def _ranked(self, negligible: float, most: int) -> tuple[list[Term], Array]:
        """Terms, each after those below it, by falling energy; and the energy left out after each."""
        # A term is worth as much as the best one that needs it.
        worth = dict(self._known)
        for term in sorted(worth, key=len, reverse=True):
            for parent in {_without(term, j) for j in term} & worth.keys():
                worth[parent] = max(worth[parent], worth[term])
        dimension = len(self.basis.germs)
        waiting: list[tuple[float, Term, float]] = [
            (-np.inf, (j,), self._known.get((j,), 0.0)) for j in range(dimension)
        ]
        chosen: dict[Term, float] = {(): 0.0}
        unseen, unknown_waiting = len(self._known), 0.0
        while waiting and len(chosen) < most and (unseen or unknown_waiting > negligible):
            _, term, energy = heapq.heappop(waiting)
            chosen[term] = energy
            unseen -= term in self._known
            unknown_waiting -= 0.0 if term in self._known else energy
            for j in range(dimension):
                child = tuple(sorted((*term, j)))
                if child.count(j) <= limits.ORDER and (guess := self._predict(child, chosen)) is not None:
                    heapq.heappush(waiting, (-worth.get(child, guess), child, self._known.get(child, guess)))
                    unknown_waiting += 0.0 if child in self._known else guess
            if not unseen or not waiting:
                continue
            if -waiting[0][0] * len(waiting) < 1e-3 * negligible:
                break
        after = np.array([*list(chosen.values())[1:], sum(entry[2] for entry in waiting)])
        return list(chosen), np.cumsum(after[::-1])[::-1]

    def missing(self) -> float:
        """An estimate of the norm of what the basis leaves out."""
        terms, left_out = self._ranked(1e-7 * self._total, 3 * len(self.basis) + 20)
        energies = -np.diff(left_out)
        new = sum(
            energy for term, energy in zip(terms[1:], energies, strict=True) if term not in self._present
        )
        return sqrt(new + max(0.0, left_out[-1] - sum(self._known[t] for t in self._present - set(terms))))

    def basis_for(self, error: float, most: int) -> ChaosBasis:
        """The smallest basis expected to leave out no more than `error`, within `most` terms."""
        terms, left_out = self._ranked(0.1 * error**2, 2 * most)
        count = max(int(np.sum(left_out > error**2)), len(self.basis.germs)) + 1
        return _basis(self.basis.germs, terms[: min(count, most)])


def enriched(basis: ChaosBasis, most: int) -> ChaosBasis:
    """Up to `most` terms, grown in every direction, lowest degrees first: for when the energies mislead."""
    while len(grown := _with_margin(basis, most)) > len(basis):
        basis = grown
    return basis


def _with_margin(basis: ChaosBasis, most: int) -> ChaosBasis:
    steps = np.eye(len(basis.germs), dtype=int)
    present = {tuple(index) for index in basis.indices.tolist()}
    added: list[tuple[int, ...]] = []
    for index in basis.indices[np.argsort(basis.indices.sum(axis=1), kind="stable")]:
        for child in index + steps:
            parents = (child - steps[child > 0]).tolist()
            is_new = tuple(child.tolist()) not in present and child.max() <= limits.ORDER
            if is_new and len(present) < most and all(tuple(parent) in present for parent in parents):
                added.append(tuple(child.tolist()))
                present.add(added[-1])
        if len(present) >= most:
            break
    return ChaosBasis(basis.germs, np.vstack([basis.indices, *added]))
