"""The files that a run leaves behind. The writers take arrays, and know no kind of result."""
