"""Spaces, assembly, sensors as operators, and linear solvers."""

from dbfe_fem.backend import check_dolfinx, end_all_ranks_on_error, require_dolfinx

require_dolfinx()
check_dolfinx()
end_all_ranks_on_error()
