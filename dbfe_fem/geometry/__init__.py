"""The domain, and a reader for each mesh format."""

from dbfe_fem.backend import require_dolfinx

require_dolfinx()
