"""An expansion yet to be solved, and the one rule by which it is refined."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dbfe_fem.stochastic.adaptivity import STARTING_TERMS, Spectrum, enriched, first_basis
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.unknowns import InputLaw

_AIM = 0.6
"""The share of the wanted error to aim for, since extrapolated energies are hopeful."""
_FORESEEN = 1.3
"""An error within this factor of what the energies foresee is put down to the basis alone."""
_MISLED = 3.0
"""Beyond this factor they have missed whole terms, so the basis grows in every direction."""
_GREATEST_GAIN = 0.1
"""No refinement counts on cutting the error to less than this share."""
_SECONDS_A_CUBED_TERM = 1.5e-9
_GROWTH = 10
"""The most that one refinement multiplies the terms by."""


class Limits(Protocol):
    """`order` fixes a basis of that total degree; any other keeps within `max_terms`."""

    @property
    def order(self) -> int | None: ...

    @property
    def max_terms(self) -> int: ...


@dataclass(frozen=True, eq=False)
class Plan:
    """`tolerance` is for all but the choice of basis, as a share of the fluctuation.

    If it `is_projected`, its coefficient ODEs are solved draw by draw, and not by Galerkin's method.
    """

    law: InputLaw
    basis: ChaosBasis
    tolerance: float
    is_projected: bool = False

    @property
    def projector_seconds(self) -> float:
        """The nominal cost of the least squares projection on its basis, which is cubic in the terms."""
        return _SECONDS_A_CUBED_TERM * len(self.basis) ** 3


def first_plan(law: InputLaw, tolerance: float, limits: Limits, starting_terms: int = STARTING_TERMS) -> Plan:
    if limits.order is None:
        return Plan(law, first_basis(law.germs, limits.max_terms, starting_terms), tolerance)
    return Plan(law, ChaosBasis.total_degree(law.germs, limits.order), tolerance)


def refined(
    plan: Plan, spectrum: Spectrum, error: float, wanted: float, limits: Limits, doubt: float = 0.0
) -> Plan:
    """The plan that should bring a measured `error`, give or take `doubt`, down to `wanted`.

    All three are in the units of the `spectrum`, which is that of the plan's solution.
    """
    missing = spectrum.missing() if limits.order is None else 0.0
    goal, tolerance = _AIM * wanted, plan.tolerance
    if error > _FORESEEN * missing or missing <= wanted:
        # The energies did not foresee this error, so it may be the rank's as well as the basis's.
        gain = float(np.clip(goal / (error + doubt), _GREATEST_GAIN, _AIM))
        goal, tolerance = min(goal, gain * missing), gain * tolerance if missing < 2 * wanted else tolerance
    if limits.order is not None:
        return replace(plan, tolerance=tolerance)
    most = min(limits.max_terms, _GROWTH * len(plan.basis))
    basis = spectrum.basis_for(goal, most)
    if (is_old := basis.is_within(plan.basis)) or error > _MISLED * (missing + wanted):
        basis = enriched(plan.basis if is_old else basis, min(most, 2 * len(plan.basis)))
    return replace(plan, basis=basis, tolerance=tolerance)


def retreated(plan: Plan, limits: Limits) -> Plan | None:
    """A plan of half the degree. It stays out of the tails, where the equation may have no solution."""
    if limits.order is not None or (degree := int(plan.basis.orders.max(initial=0))) < 2:
        return None
    return replace(plan, basis=plan.basis.up_to_degree(degree // 2))
