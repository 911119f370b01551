"""From detector units to photons."""

PEAK_SIGMAS = 5.0
PEAK_DEPTH = 0.9
"""A peak of the histogram stands so many standard deviations of the counting noise above the valley beside it, and that
valley is at most this share of its height. Thousands of bins are searched, and none may pass by chance.
"""

LEAST_COHERENCE = 0.12
"""The mean cosine of the lit values' phases in a row of peaks. Noise of a quarter of a photon leaves 0.29, and charge
that is shared between pixels lowers it further.
"""

MOST_REPEATED_SHARE = 0.6
"""Of the lit pixels, in the next frame or the next pixel. Photons give 0.37 at most; a few hot pixels may add to it."""

GAIN_TOLERANCE = 0.1
"""A gain that is off by more than this miscounts pixels with five photons or more."""

PEDESTAL_TOLERANCE = 0.1
"""In photons. A smaller pedestal moves the first threshold too little to overrule a gain that was given without one."""

LEAST_SHARE_OF_ONES = 0.1
"""Between bright pixels and dark ones, photon counts must pass through 1. Detector units need not."""

POISSON_VARIANCE_RANGE = (0.3, 4.0)
"""Neighbouring photon counts scatter with a variance equal to their mean. Speckles add a little to that."""

FALSE_PHOTON_SHARE = 0.005
"""Read-out noise that passes for photons becomes part of the background once it gives this share of all photons. Below
it, the cost of a background is not worth paying.
"""

MOST_SATURATED_SHARE = 0.5
"""A pixel that is saturated more often is ignored throughout, since the values that remain came out low."""

INVERTED_MASK_SHARE = 0.6
"""Gaps, shadows and faults seldom take half of a detector."""
