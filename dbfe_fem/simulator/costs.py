"""What elementary work costs, in the seconds of a nominal core.

Costs are counts of work and not readings of a clock, so that a seed repeats its decisions on any machine.
The rates were read off profiles, and only their ratios matter.
"""

CALL = 4e-5
"""Python's part of one solve."""
RUN = 5e-4
"""Python's part of one run."""
FLOP = 5e-11
"""One operation within a product of matrices."""
NUMBER = 5e-10
"""Reading one number of a matrix, to multiply a vector."""
LANE = 1.5e-10
"""Reading one number in a compiled kernel, for each draw of a batch."""
LONE = 4.0
"""A compiled kernel costs a single draw this many times what it costs each draw of a batch."""
SITE = 2e-8
"""Evaluating a coefficient at one site, and assembling it."""
ROW = 2e-8
"""One row of a sparse product."""
OWN_SWITCHES = 2e-3
"""What a draw costs an ensemble, if it has to find its own switches and land on them."""
