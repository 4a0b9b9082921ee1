"""The time scheme, step control, and runs of the full simulator."""
