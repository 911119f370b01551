"""The M-steps, on the shells and in the radial basis."""

LEAST_GAIN = 0.2
"""Noisy degrees are shrunk, but never to 0, which would be a fixed point of the iteration."""

LEAST_EXPOSURE = 0.7
"""A correction is divided by no less than this share of the exposure, or it would overshoot where patterns are few."""

REACH_DIAMETERS = 1.6
"""The longest distance in the radial basis, over the surveyed diameter, which is good to a factor of 1.5."""

EXPOSURE_STEPS = 2
"""Each step corrects for uneven exposure what the one before could only estimate."""

MOST_FLUENCE_SHAPE = 400.0
"""A fitted fluence always varies by 5 % or more, since less cannot be told from the error of the model."""
