"""The unknowns that the search integrates out by Laplace's method, such as the modes of a field."""
