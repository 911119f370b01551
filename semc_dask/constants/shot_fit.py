"""The fit of each shot on all its pixels. Its kernel is compiled with these."""

SHOT_FLOOR = 0.02
"""The least intensity that the likelihood sees, over the mean of its sphere, as `e_step.FLOOR` is for the search."""

MOST_SHOT_STEPS = 6
SHOT_SETTLED_NATS = 1.0
SETTLED_SHARE = 3e-4
"""Gauss-Newton steps end when the next would gain a quarter of the posterior's own 4 nats, or so small a share of what
the model leaves unexplained. That last step is still taken, and the next pass goes on from there.
"""

STIFFNESS_POWER = 1.6
"""What a shot says of its orientation grows with the fluence to the power 1 without a background, and 2 under a strong
one. The figure only matters against a background.
"""

JUNK_VARIANCE = 0.1
SURE_SIGMAS = 2.5
"""A double hit or another particle scatters about the model with at least this variance, over the square of the mean.
Only what stands so far out of the Poisson noise counts against a pattern.
"""

LEAST_FEATURES = 0.04
"""A misfit is judged against the model's features, plus as much again as a contrast of 20 %. Otherwise a nearly round
particle would fail on errors of a few per cent.
"""

BROAD_PEAKS = 5.0
"""Against a droplet, a broad posterior counts as so many peaks like its best."""
