"""What the forecast of an experiment assumes. docs/method/forecast.md explains each."""

SHELLS_PER_FRINGE = 3

LEAST_FRINGES = 1.0
"""A coarser resolution than the particle's width says nothing of it."""

VIEW_NOISE = 3.0
"""A speckle that a pattern shows without any noise of photons still counts as measured with this many times the
speckles' own variance, since orientations can only be found where patterns overlap. Set from runs on bright patterns.
"""

EXACT_SYMMETRY = 0.9
"""A structure has a symmetry if its intensity correlates so well with its turned copies."""

LEARNT_SYMMETRY = 0.9
"""The filter learns most of a symmetry unasked, and gains about the group's order to this power."""

FEWEST_PATTERNS, MOST_PATTERNS = 100.0, 1e10
"""With fewer, a run may have no halves to read a resolution from. No beamtime collects more."""

SPARE_REACH = 1.5
"""A nearer detector gains the photons beyond the wanted resolution. They are counted out to this multiple of its q."""

DISTANCE_STEP, N_DISTANCES = 1.1, 14
"""The distances that are tried, from the farthest that reaches the resolution to under a third of that."""

AS_GOOD = 1.15
"""A distance that needs no more than this multiple of the fewest patterns is as good as any."""
