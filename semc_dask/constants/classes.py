"""The signs of a mixture, and 2D classes. docs/how-to/mixtures.md and docs/how-to/classify.md explain them."""

MOST_CLASSES = 12
"""Each class needs a few hundred patterns of the sample."""

LEAST_SHARE = 0.04
LEAST_MEMBERS = 60
"""A smaller class is not looked for: stray junk gathers in groups of a few per cent, and each half needs patterns."""

SAMPLE_PHOTONS = 5_000_000
SAMPLE_PATTERNS = (3500, 20_000)
"""2D classes are learnt on a sample of so many photons, within these limits on its patterns."""

GROUPING_BANDS = 16
GROUPING_AXES = 12
"""Patterns are grouped by features on so many bands of radius, along so many of their principal axes."""

N_GROUPS = 5
GROUPING_STARTS = 4
GROUPING_STEPS = 25
"""There are more groups than kinds, since the views of one kind do not form one Gaussian. Each fit takes so many
random starts and steps.
"""

WEAK_LINK = 0.03
"""Groups that share more of their patterns than this are views of one particle. Those that share less may be too, so
their volumes decide.
"""

DIM_GROUP = 0.12
ROUND_GROUP = 0.012
"""A group with this share of the usual photons is blanks. One whose rings have less than this power in the orders 4 and
6, over their squared mean, is droplets. Even a nearly round capsid has twice as much.
"""

DOUBLE_PHOTONS = 1.3
DOUBLE_PROFILE = 0.005
"""A smaller group is double hits if it has this many times the photons of another, and a radial profile whose square
root differs by no more than the second figure, in its summed squares.
"""

RESIDUAL_FRINGES = 5
CELLS_PER_FRINGE = 2.5
MODEL_ERROR = 0.2
"""Residuals are summed on cells that just sample a speckle, out to where the photons grow few. No cell is trusted to
better than this share of its sphere's mean, or the bright ones would show only the errors of the model.
"""

REFERENCE_BANDLIMIT = 55
"""A reference only sorts patterns, for which the first eight fringes or so are plenty."""

SIMILAR = 0.6
SAME_PARTICLE = 0.95
"""Classes that correlate by the first figure share a frame. By the second, a class and a reference are one particle."""

USUAL_AVERAGES = 20
MOST_AVERAGES = 200
AVERAGE_PATTERNS = 50
MOST_AVERAGE_ORDERS = 48
"""2D classes are learnt from at least so many patterns each, and keep the orders that a page of them can show."""

AVERAGE_BUDGETS = (100.0, 3000.0)
AVERAGE_STEPS = 20
"""They are annealed as if the patterns had at most so many photons, at first and at last. A bright pattern would
otherwise stay where it was first put.
"""

PRIOR_PHOTONS = 0.3
AVERAGE_FLOOR = 0.02
"""Each angle of a ring has so many photons of a flat ring added, and stays above this share of the ring's mean. One
stray photon in a minimum then cannot decide a class.
"""
