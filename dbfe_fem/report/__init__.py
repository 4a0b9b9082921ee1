"""Pictures, tables and pages. Parts are built on every rank, and rank 0 alone draws them."""
