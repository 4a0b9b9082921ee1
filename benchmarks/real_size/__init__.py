"""Calibrations at an engineer's size, beside plain NumPy simulators and a Gauss-Newton fit on them."""
