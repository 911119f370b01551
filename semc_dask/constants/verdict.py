"""Where the verdict draws its lines. docs/method/trust.md explains each."""

import math

LEAST_CONTRAST = 4 * math.pi * 0.05**2
"""When shells are given an equal say, one that varies by less than 5 % gets less, since that is mostly noise."""

FAINT_CONTRAST = 4 * math.pi * 0.2**2
"""Changes to a ring that varies by less than 20 % are judged as if it varied that much, or noise would never settle."""

CC_HALF_THRESHOLD = 0.5
"""The CC1/2 at which the resolution is read. There each half has as much signal as noise."""

NEEDED_VIEWS_PER_SPECKLE = 25
NEEDED_PHOTONS_PER_SPECKLE = 30
"""In each half, at the detector's edge. Only the advice on how many patterns to collect rests on these."""

FAR_TOO_FEW = 0.25
"""With under this share of the patterns that are needed, halves agree on little but the innermost shells."""

PLACED_NATS = 2.0
"""A pattern that the volume explains less well than this is hardly oriented."""

LEAST_FAINT_NATS = 1.25
"""Iterations with momentum make up for that down to here. Two proteins at just under 2 nats both scored 0.985, and one
at 1 nat scored 0.95.
"""

SPECKLED_FRINGES = 2.5
"""From here on a sphere crosses enough speckles to vary by as much as its mean. Farther in it is smoother."""

DOUBTED_MODES = 3.0
"""What the filter leaves of pure noise is a few weak harmonics, which would often correlate by chance."""

SAME_VOLUME = 0.8
UNEXPLAINED = 0.05
"""Halves that correlate less than the first figure are not added. They disagree if they miss what their noise allows by
more than the second.
"""

MOST_POWER_RATIO = 4.0
"""With equally many patterns, one half should not find four times the energy of the other."""

UNEVEN = 0.5
"""With less than half of the sphere covered, one resolution does not hold for all directions."""

MANY_MISFITS = 0.2
"""So many outliers may be a second kind of particle, and not only double hits."""

CUT_OFF_SHARE = 0.15
"""A sphere with this share of its energy in the highest quarter of the degrees has lost some to the bandlimit."""

SUPPORTED_SYMMETRY = 0.65
APPARENT_SYMMETRY = 0.8
"""The correlation of a model with its turned copies. Naming a symmetry unasked takes more than accepting one that was
given.
"""

MOST_EXCESS = 0.05
NOISE_EXCESS = 4.0
MISPLACED_NATS = 0.6
"""In the test of fit, counts may scatter beyond their Poisson noise by this share of the features' variance, plus this
many times the share that is noise in a half's volume. Faint patterns are often fitted at a wrong orientation, which
adds up to the third figure over the nats that they gain. Sound runs of bright patterns stay below 0.03.
"""

SPECKLE_NATS = 0.5
"""Patterns that gain less from the volume's features, and scatter no more than their noise, show no particle."""

SHARP_CC_HALF = 0.9
FILLED_MINIMA = 0.25
"""Where the halves agree so well, their noise and its filter leave the minima below half of the second figure."""

CONE_RAD = 0.25
ANISOTROPIC = 0.7
"""The resolution by direction is read in Gaussian cones of this width. One figure no longer serves if the worst cone
reaches less than this share of its radius.
"""
