"""Learning what varies from shot to shot. docs/method/effects.md explains how."""

LEAST_SIGNAL = 0.005
"""The least mean intensity, over that of the mean pattern, since the logarithm needs some."""

LEAST_BLUR_FRINGES = 0.03
"""Sizes or centres that move the outermost fringes by less than this dim them by under 2 %. The model's own errors
can feign so much, and it is not worth the cost.
"""

RING_ERROR = 0.05
"""The model predicts a ring's photons no better than this. Otherwise its errors in bright rings would be fitted as a
background.
"""

DIRECTION_BANDLIMIT = 21
DIRECTION_BLUR_RAD = 0.13
MOST_DIRECTIONS = 5000
LEAST_DENSITY = 0.05
"""The density of beam directions is blurred over about a step of the search's grid, which so many patterns fill. A view
that none has shown yet must stay open.
"""

PREFERRED_EVENNESS = 0.6
"""Views count as preferred if they fill less than this share of the sphere. Above it they do the volume no harm."""

START_LEVEL = 0.3
"""For a start from noise, crowded views are thinned to no less than this density."""
