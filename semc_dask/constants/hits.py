"""Finding and sorting the hits of whole runs. docs/method/triage.md explains how."""

HIT_SIGMAS = 5.0
"""Chance then makes a hit of fewer than one miss in 100,000."""

DARK_SHARE = 0.2
"""A frame with less of the usual photons or pulse energy had no pulse, and says nothing of the background."""

LEAST_SCALE_SPREAD, MOST_SCALE_SPREAD = 0.02, 0.35
"""A monitor gives a pulse's energy no better than the first. Pulses vary by less than the second, and hits by more."""

SPIKE_NATS = 8.0
"""Once in so many frames, the background has a strength that neither its spread nor the pulse energy foretold."""

MOST_CONTRAST = 0.15
"""A background keeps its shape from frame to frame to within this share. Speckles change by several times as much."""

LEAST_MISSES = 16
"""Fewer frames cannot show what is usual."""

FALSE_BAD_SHARE = 1e-4
"""Of the pixels that are called bad in one memory cell, chance accounts for about so many."""

SIZE_SPREAD, FLUENCE_SPREAD, CENTRE_SPREAD_FRINGES, EXCESS_VARIANCE = 0.08, 1.2, 0.04, 0.03
"""The priors under which hits are fitted. They are wide, so that a hit's size and fluence are its own."""

PRIOR_HITS = 5.0
"""A run's own shares and spreads take over from those wide priors once it has more hits of a kind than this."""

SAMPLE_HITS, MOST_SAMPLE_PASSES = 200, 8
"""So many hits place the quadrants to a hundredth of a fringe."""
