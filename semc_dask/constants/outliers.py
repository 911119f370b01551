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

MARGIN_NATS = 1.0
SCREENED_MARGIN_NATS = 0.0
STRICT_NATS = 2.0
"""An outlier must be likelier by this much with a share of its own profile that is not tolerated than with any that is.
One that was screened out gets no benefit of the doubt, and the margin is wider where no share is tolerated.
"""

FEW_PHOTONS = 60
"""A pattern of so few photons fits badly by mere chance too often, and needs twice the margin."""

USUAL_QUANTILE = 0.7
"""What this share of the photons needs is usual, which again leaves room for 30 % of outliers."""

BLANK_SHARE = 0.03
SURE_SIGNAL_SHARE = 0.25
"""A blank has at most the first share of the usual signal, plus the noise of its background. Above the second it is
never one.
"""

CROWD_RATIO = 1.5
CROWD_SIGMAS = 3.0
"""A view is over-populated with so many times the usual number of patterns, and so much Poisson noise on top."""

DROPLET_DIAMETERS = (0.15, 2.5)
"""A shell that is itself the result tries droplets of these diameters, over the particle's."""
