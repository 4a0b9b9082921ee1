"""Spaces, assembly, sensors as operators, and linear solvers."""

from dbfe_fem.backend import require_dolfinx

require_dolfinx()
