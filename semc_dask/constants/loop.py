"""The one loop. The first part is its model and its steps, and the second is all that decides what it does next."""

FLOOR = 0.02
"""The least intensity that a pixel sees, over the mean of its sphere. A truncated series dips below zero."""

LEAST_SIGNAL = 0.02
"""The least mean of a sphere, over the mean pattern there. Where the signal is lost, the filter leaves none."""

PROFILE_SCATTER = 0.15
"""By about so much the total of a ring changes with the orientation, before that is known."""

SIZE_STEP_FRINGES, SEARCH_FRINGES = 0.4, 5.0
"""The grid is searched at sizes that move the fifth fringe, where its bandlimit ends, by less than half a fringe."""

BLANK_FLUENCE = 5e-3
"""A blank is a round particle at about this fluence, so that a stray photon does not rule it out."""

FIRST_OUTLIER_SHARE, LEAST_SHARE = 0.01, 1e-3
"""A component begins as rare, and never dies out: one that the first model could not tell may be needed later."""

FIRST_SCALE_SPREAD, MOST_SCALE_SPREAD = 0.25, 0.4
"""A background follows the pulse energy. A scale that varied more would be standing in for something else."""

MOST_SIZE_SPREAD = 0.15
"""A wider spread would wipe out the third fringe. It would be standing in for double hits or a second particle."""

UNEVEN_PRIOR, CROWDED_EVENNESS = 0.95, 0.8
"""The directions get a learnt prior below the first evenness. Above it, the prior would only amplify their noise. Below
the second they are uneven enough to make up for errors in the intensity.
"""

PIXEL_SIGMAS = 4.0
"""A pixel that stands this far out of its ring is background. Of ten thousand, chance puts less than one there."""

MOMENTUM = 0.8
"""The share of a step that is added to the next, times the cosine between it and the one before."""

THINNED_QUANTILE = 0.3
"""A crowd of like views is thinned to the density that this share of the sphere stays below."""

TRIMMED_SHARE = 0.1
"""A volume can learn about so many of its patterns as features that are not the particle's, and still pass for it."""

SPLIT_QUANTILES = (0.6, 0.75)
"""A split starts from the most usual three fifths of the patterns and the oddest quarter, so that both are purer."""

SAMPLE_PHOTONS, SAMPLE_PATTERNS = 5e5, (600, 20_000)
SAMPLE_BANDLIMIT = 31
POOL_SAMPLES = 3
"""A sample holds about a thousand photons for each harmonic of this bandlimit. A start from noise draws on three."""

GROWTH = 4
"""A model from a quarter of the patterns orients the rest about as well as one from all."""

FIT_PATTERNS = 400
"""The test of fit looks at so many patterns, which give its figure to under a hundredth."""

PLACED_NATS, SEARCHED_SHARE = 25.0, 0.25
"""A pattern that gains more has one peak that outweighs all other orientations, and later passes only follow that peak.
This share of those, the ones that gain least for their photons, are searched for again all the same.
"""

FREE_PATTERNS = 200
"""A reference's intensity is held until it draws so many patterns. Fewer would give a volume that loses them again."""

# What decides the path of a run.

ALIGNED_STEPS = 0.3
"""Steps that are only noise have a cosine between -0.5 and 0. Those beyond that range by this much are still moving."""

SETTLED_SHARE, STEADY_BACKGROUND = 0.002, 0.01
"""A stage ends when the steps to come would change the likelihood by less of what the features gain, and its last step
moved less of the photons into or out of the background.
"""

TRIAL_ITERATIONS, MOST_ITERATIONS, MOST_FULL_PASSES = 3, 14, 6
"""A move is first judged once its priors have had time to form. The other two bound the cost of a slow stage."""

MOST_FIRST_PASSES = 9
"""On the first part of many patterns. With full momentum, so many go about as far as thirty plain ones."""

SURE_SIGMAS = 3.0
"""A run makes about ten moves, so chance then accepts one in a hundred runs."""

LEAST_CLASS_GAIN, LEAST_EFFECT_GAIN = 0.005, 0.003
"""Any freedom mends an imperfect model a little. These are shares of what the features gain; a class is freer."""

HOPELESS_SHARE = 0.15
"""A simpler model that loses so much of it at once is not worth fitting anew."""

MOST_STARTS = 4
"""If each start finds the right optimum half of the time, so many leave one run in sixteen unconfirmed."""

CROWDED_SHARE = 0.7
"""Noise alone makes thinning drop a fifth of the patterns. If it drops more, a thinned start is tried too."""

UNEXPLAINED_SHARE = 0.04
"""A sample's own noise leaves up to so much of the features unexplained. More may be a second particle, and so may
outliers that are a larger share of the patterns. A class that leaves four times as much is no one particle, and a
trace of background that explains less is not kept.
"""

TRACE_SHARE = 0.1
"""A background with less of the photons may only be filling in for speckles that are too fine for the sample."""

TWO_STATES_NATS = 0.01
"""Residuals that fall into two groups by so much for each pattern are worth a trial. One group gives 0 ± 0.002."""

DOUBLE_BRIGHTNESS = 1.4
"""Midway, in the logarithm, between one particle and two. The radial profile of two differs by less from one's."""

DROPLET_SPREAD = 0.12
"""Droplets vary in size by more than this share. Round patterns that do not may show a nearly round particle."""

PLAIN_BACKGROUND_NATS = 0.5
"""A background that gains less with a featureless particle may be only the play of its features. It is learnt later."""

DAMAGED_SYMMETRY = 0.3
"""A volume that correlates so well with its turned copies may have lost a symmetry. Chance gives up to a quarter."""
