"""How finely the data are sampled: bins, shells, rings and spheres. All follow from the fringe."""

BINS_PER_FRINGE = 10
"""A bin this wide dims the finest fringes by less than 2 %."""

POWER_QUANTILE = 0.8
SHARE_OF_HIGHEST_ORDER = 0.38
"""On rings through simulated rods, discs, cubes, capsids and proteins, four fifths of the angular power lies below 0.25
to 0.5 of the highest order that the particle's diameter allows.
"""

CLEAR_RIPPLE = 0.3
"""A ripple this deep in the logarithm of the radial profile is the fringe of a round particle, and not noise."""

LEAST_SIGNAL_SHARE = 0.02
"""The least signal, over the background, where the difference of pattern and background is mostly noise."""

SHELLS_PER_FRINGE = 4
MOST_SHELLS = 40
"""A speckle hardly changes across a quarter of a fringe. The cost of the grid search grows with the shells."""

RINGS_PER_FRINGE = 8
SPHERES_PER_FRINGE = 8
"""Merging on a ring an eighth of a fringe wide dims the finest fringes by less than 3 %."""

MARGIN_VOXELS = 1.0
"""A pixel counts as measuring the voxels this near to it, as it would under trilinear interpolation."""
