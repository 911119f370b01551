"""What is kept from the model: hot pixels, blanks and outliers."""

HOT_LEAST_COUNT = 30
HOT_RING_SHARE = 0.75
HOT_LEAST_PIXELS = 24
"""A speckle spans several pixels, so one pixel cannot hold three quarters of a ring of 24 or more. Below 30 photons it
might, by chance.
"""

SCREEN_CORE_SHARE = 0.7
MOST_SCREENED_SHARE = 0.3
"""What is usual is learnt from the most usual patterns alone, so the screen works with up to 30 % of outliers."""

DIM_SHARE = 0.1
BRIGHT_SIGMAS = 3.5
"""A pattern with a tenth of the usual signal teaches the first model little, and one far above the usual spread of
fluence is probably a cluster.
"""

BRIGHT_SHARE = 0.1
SPARE_PHOTONS = 2000
"""Most double hits are among the brightest patterns. If those have so many photons, the first model can spare them."""

CROWD_RATIO = 1.5
"""A view is over-populated with so many times the usual number of patterns."""
