"""The E-steps, on the grid and off it. Kernels are compiled with some of these."""

FLOOR = 0.04
"""The least intensity that the logarithm sees, over the mean of its shell. A truncated series dips below zero, and one
photon there would otherwise rule out the right orientation.
"""

CUTOFF = 9.0
"""Directions whose log-posterior stays this far below the best hold about 1e-4 of it, and are skipped."""

N_CANDIDATES = 4
N_SAMPLES = 6
"""Grid points that are polished, and samples of the posterior that are merged. A few of each follow a posterior with
several peaks, and the cost grows with both.
"""

SPARING_COUNTS = (2, 2)
"""The same for patterns with sharp peaks, where the pass is not the last or has photons to spare."""

WINDOW = 0.45
"""The standard deviation of a candidate's window, in grid spacings. Windows this wide add up to a nearly even prior."""

MOST_NEWTON_STEPS = 5
SETTLED_NATS = 0.3
"""Gauss-Newton steps end when the next would gain less than a fifth of the posterior's own 1.5 nats."""

HOPELESS_NATS = 6.0
"""A candidate this far below the best would hardly ever be sampled, so it is given up."""

FLAT_EWALD_SINE = 0.08
"""Where no q tilts by more than this, the peaks of half-turn partners lie at nearly the same turn, and the second fit
starts there. On a more curved Ewald sphere, that start would lose the right peak of one bright pattern in a hundred.
"""

SAME_PEAK_WINDOWS = 3.5
SAME_PEAK_NATS = 1.0
"""Neighbouring candidates mostly lead to one peak. One that is so near a peak already fitted, and whose window would
move that by less than the second figure, takes its Gaussian from there.
"""
