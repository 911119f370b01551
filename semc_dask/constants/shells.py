"""The independent shells: how they are chosen, how far they climb, and when two of them fit each other."""

LEAST_ORDER = 4
"""Ring harmonics of order 2 only show which way a particle is long, so they do not count as information."""

LEAST_NATS = 8.0
"""A shell must know about this much of a pattern's orientation, since even a coarse grid has some e^8 of them."""

MOST_CHOSEN_SHELLS = 3
"""Every shell orients every pattern for itself, so a further one costs time and leaves each of them less to go by."""

LEAST_PART_FRINGES = 0.5
"""An overlap that is half a fringe wide still has speckles if it falls on a dark fringe."""

START_CONTRAST = 0.3
"""The root mean square of each degree of a shell's random start, over its mean. From weaker features, or ones that
differ from sphere to sphere, faint patterns cannot be oriented at all and the shell stays featureless.
"""

RUNGS = {7: 28.0, 11: 14.0, 15: 10.0, 23: 10.0, 31: 7.5, 47: 7.5}
"""A shell's bandlimits, each with the grid points that a posterior should cover there."""

HANDOVER_BANDLIMIT = 11
"""Shells that joint passes will polish stop here, where the structure is found. What tells a wheel from a disc lies
in higher degrees, and grows more surely from all pixels together.
"""

LAST_ANNEALED_BANDLIMIT = 15
EARLY_ROUNDS, LATE_ROUNDS = 15, 1
"""A shell that is the result climbs at least this far, so that the search off the grid can start from it. These are the
most rounds of iterations on a rung up to there, and beyond, where the passes off the grid finish the work.
"""

ENOUGH_TOP_SHARE = 0.05
"""A shell with less of its energy in the highest quarter of its degrees has all that orients a pattern."""

LEAST_OVERLAP_CORRELATION = 0.7
"""Two shells that settled rightly correlate by more than this on the spheres that they share, above degree 2."""

RIVAL_RATIO, RIVAL_MARGIN = 2.0, 0.02
"""A second turn fits an overlap as well as the best if it misses a correlation of 1 by no more than so many times as
much, plus the margin.
"""

SAME_SHELL = 0.9
"""Two turns are as good as one if either shell correlates by this much with itself, turned from one to the other."""

MOST_RIVALS = 3
JUDGING_PHOTONS = 2e5
DECIDING_NATS = 0.1
"""So many rivals are put to patterns that hold so many photons. The right turn explains a pattern better by at least
the last figure, which is above what the coarse grid of orientations does to a mean over those patterns.
"""

MOST_SHELL_RETRIES = 2
"""Enough to try both sides of a bad overlap again."""
