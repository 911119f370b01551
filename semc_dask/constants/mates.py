"""The choice among the mates of a near symmetry. docs/method/near-symmetry.md explains the steps."""

NEAR_SYMMETRY = 0.6
"""An intensity that correlates this well with each of its turned copies can hold a pattern at the wrong mate. A virus
with an off-centre core and a plug reaches 0.75.
"""

REACH_FRINGES = 5.0
RINGS_PER_FRINGE = 3.0
N_DIRECTIONS = 500
"""The cells that the asymmetric part is kept in. Most photons lie within this reach, and there a cell is smaller than
a speckle.
"""

MODEL_ERROR = 0.02
"""The share of a sphere's mean to which the symmetric part is trusted. It keeps the brightest pixels and the deepest
minima from outweighing the rest.
"""

GLANCE_PATTERNS = 64
LEAST_EXCESS_NATS = 4.0
"""So many patterns show whether anything is left to explain. With less than this to a pattern, about the logarithm of
the number of mates, they could not be told apart.
"""

SAMPLE_PATTERNS = 600
HELD_OUT_EVERY = 4
"""The asymmetric part is grown on so many patterns, less every fourth, which judges it."""

N_ROUNDS = 24
TEMPERATURES = (0.3, 0.05)
"""Annealing: from the first round to the last, a pattern's log-likelihoods are divided by these shares of their spread
over the mates. Hard choices from the start would freeze a tenth of the patterns at wrong ones.
"""

SHRINKAGE = 0.1
"""A cell that few patterns reach is drawn towards 0, as if by this share of its ring's mean exposure."""

SURE_SIGMAS = 3.0
LEAST_EXPLAINED = 0.15
"""The held-out patterns must gain this many standard errors, and this share of what the model left unexplained. A free
choice among many mates gains a little from any misfit.
"""
