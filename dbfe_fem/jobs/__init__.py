"""One verb a file, from a Problem to a result that describes itself."""
