"""Learning what varies from shot to shot. docs/method/effects.md explains each step."""

SHOT_SPHERES_PER_FRINGE = 12
"""A shot of any size reads the intensity between spheres. So many leave an error of 1 % in the finest fringes."""

TURN_RAD = 0.15
"""The width of the window about the orientation that a fit starts from. It is about a step of the search's grid."""

BROAD_RAD = 0.4
PLACED_SHOT_NATS = 25.0
"""A posterior is too broad for one Gaussian if its samples stray so far, and its pattern gains less than this over a
featureless particle. A brighter pattern whose samples stray has found the mates of a symmetry, and any one will do.
"""

LEAST_SIGNAL = 0.005
"""The least mean intensity, over that of the mean pattern, since the logarithm needs some."""

SURE_NATS = 15.0
"""What an effect must gain in likelihood, beyond what its free values would gain by chance."""

TEACHING_SHARE = 0.9
"""Only this share of the patterns, those that fit best, teach the priors of size and centre. A few bright double hits
that pass for single ones would otherwise feign a spread.
"""

LEAST_BLUR_FRINGES = 0.03
"""Sizes or centres that move the outermost fringes by less than this dim them by under 2 %. The model's own errors
can feign so much, and it is not worth the cost.
"""

LEAST_BACKGROUND_SHARE = 0.04
"""A background that is less than this share of the mean ring counts as absent, for the same reasons."""

STEP_WIDTH = 0.5
"""The prior width of one step in a ring's contrast, mean or background, over the ring's level. It only matters where
the data cannot tell them apart, as when the fluence does not vary.
"""

RING_ERROR = 0.05
"""The model predicts a ring's photons no better than this. Otherwise its errors in bright rings would be fitted as a
background.
"""

BACKGROUND_PATTERNS = 2500
BACKGROUND_STEPS = 4
"""The round part of the background is one number a ring, which so many patterns give to about a per cent. Its shape and
its mixing with the signal are fitted by turns, and settle in a few.
"""

TRIAL_PHOTONS = 300_000
TRIAL_PATTERNS = (200, 800)
"""Each half's model is tested on enough of the other's patterns for so many photons, within these limits."""

TRIAL_TOLERATED = 7
"""In that test only gross outliers are set aside, so that a misfit which all patterns share is seen."""

LEARNING_PHOTONS = 1_000_000
LEARNING_PATTERNS = (1000, 4000)
MOST_LEARNING_PASSES = 8
LEARNT_CHANGE = 0.01
"""The effects are learnt on a sample, which is chosen likewise, until a pass changes the model by less than this."""

MOST_EARLY_PASSES = 6
STEADY_SHARE = 0.04
STRONG_SHARE = 0.6
"""Before a fresh start, passes go on until the background's share of the photons changes by less than the second
figure. A model that was made under more than the third is mostly background, and is not worth mending.
"""

MOST_FRESH_STARTS = 2
ROUGH_SIZES = 0.55
"""A fresh start is repeated once if the sizes that it began with turn out wrong by this share of their spread."""

SEARCH_SHARE = 0.25
"""Once the model is near its end, a pattern with a good fit is searched for again in only this share of the passes."""

OTHER_SIZE_FRINGES = 0.15
"""A second size is searched at only if it moves the outermost fringes by so much. The fit bridges any less."""

CLEAR_SIGMAS = 3.0
"""How far a patch of the background must stand out of its noise. Noise that is kept vouches for itself."""

PROFILE_SCATTER = 0.15
"""By about this share a ring's photons change with the view, for a compact particle."""

TRIAL_LOG_SIZES = 0.4
TEMPLATE_STEPS = 5
"""First estimates of the size reach this far from the mean, which is three times the widest spread that is to be
learnt. Stretching the profiles and averaging them again brings the ripples out within a few turns.
"""

DIRECTION_BANDLIMIT = 21
DIRECTION_BLUR_RAD = 0.13
MOST_DIRECTIONS = 5000
LEAST_DENSITY = 0.05
"""The density of beam directions is blurred over about a step of the search's grid, which so many patterns fill. A view
that none has shown yet must stay open.
"""

PREFERRED_EVENNESS = 0.6
ORIENTED_NATS = 8.0
"""Views count as preferred if they fill less than this share of the sphere. Above it they do the volume no harm. The
likeliest view of a pattern that gains fewer nats says more about the model than about the particle.
"""

START_LEVEL = 0.3
MERGE_LEVEL = 1.0
"""Crowded views are thinned to no less than these densities. A start from noise must not be outvoted by the crowd, and
the M-step's filter takes the noise to be the same in all directions.
"""
