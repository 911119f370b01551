"""The E-steps, on the grid and off it. Kernels are compiled with some of these."""

FLOOR = 0.04
"""The least intensity that the logarithm sees, over the mean of its shell. A truncated series dips below zero, and one
photon there would otherwise rule out the right orientation.
"""

CUTOFF = 9.0
"""Directions whose log-posterior stays this far below the best hold about 1e-4 of it, and are skipped."""

WINDOW = 0.45
"""The standard deviation of a candidate's window, in grid spacings. Windows this wide add up to a nearly even prior."""

SETTLED_NATS = 0.3
"""Gauss-Newton steps end when the next would gain less than a fifth of the posterior's own 1.5 nats."""

HOPELESS_NATS = 6.0
"""A candidate this far below the best would hardly ever be sampled, so it is given up."""

SAME_PEAK_WINDOWS = 3.5
"""Neighbouring candidates mostly lead to one peak. One that is so near a peak already fitted starts from there."""
