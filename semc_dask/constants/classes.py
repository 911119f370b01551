"""Sorting a mixture into classes. docs/how-to/mixtures.md explains each step."""

MOST_CLASSES = 12
"""Each class is a reconstruction of its own, and needs a few hundred patterns of the sample."""

LEAST_SHARE = 0.04
LEAST_MEMBERS = 60
"""A smaller class is not looked for: stray junk gathers in groups of a few per cent, and each half needs patterns."""

SAMPLE_PHOTONS = 5_000_000
SAMPLE_PATTERNS = (3500, 20_000)
HELD_OUT = 6
"""The classes are found on a sample of so many photons, within these limits, which leaves a class of a tenth enough
patterns for a rough volume. One pattern in six of it teaches no model, and judges them.
"""

SUSPECT_EXCESS = 0.02
SUSPECT_MISFITS = 0.04
"""A first reconstruction with even views is of one kind of particle if its excess and outliers stay below these."""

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

GLANCE_PATTERNS = 600
CLEAR_LINK = 0.003
"""Before anything is reconstructed, so many patterns are grouped. The views of one particle overlap more."""

GLANCE_PHOTONS = 300
"""Fainter patterns fall into groups by which of their bands happen to be empty, so they are reconstructed first."""

HALVED_PATTERNS = 400
"""A group of so many is reconstructed by halves, from which the halves of its class can go on."""

EXPLAINED = 0.5
"""A group is only more views of the largest one if that one's volume gives it this share of the usual gain, and
takes no more than this share of it for outliers.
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

COMPETING_STEPS = {7: 20, 11: 16}
COMPETING_BATCH = 1000
COMPETING_PATTERNS = 3000
LEAST_COMPETING_SHARE = 0.2
"""Two models compete for so many iterations at each bandlimit, on batches from so many patterns. The prior of each
stays above this share, so that one that is slow to form does not starve.
"""

COMPETING_STARTS = 2
"""Particles of one symmetry are parted from only about every second start."""

PREFERRED_NATS = 3.0
"""Their patterns may be two kinds if the usual one of each prefers its own by so much. Two models of one particle share
out its views, which gains the lesser of them up to about 2.
"""

RESIDUAL_FRINGES = 5
CELLS_PER_FRINGE = 2.5
MODEL_ERROR = 0.2
"""Residuals are summed on cells that just sample a speckle, out to where the photons grow few. No cell is trusted to
better than this share of its sphere's mean, or the bright ones would show only the errors of the model.
"""

TEST_PHOTONS = 500_000
TEST_PATTERNS = (400, 1000)
HINT_NATS = 6.0
TWO_PEAKS_NATS = 25.0
TWO_PEAKS_NATS_EACH = 0.03
"""The test for two states looks at so many of the brightest patterns, and at the whole sample only if their scores
hint at two peaks. There two peaks must be likelier than one by so much, in all and for each pattern. Single particles
stay below 0.02 each, and a state of a tenth of the patterns gives about 0.05.
"""

FEW_MATES = 4
"""The inner fringes of any compact particle have about the symmetry of an ellipsoid, with so many mates."""

ORIENTED_NATS = 10.0
"""The residuals of patterns that gain less than this from their orientation are those of a wrong one."""

NEEDED_NATS = 2.0
"""A class stays if the held-out patterns lose this much without it, for each one that it holds."""

SETTLED_MEMBERS = 0.06
MOST_REASSIGNMENTS = 3
"""A class's model is fitted again if more than this share of its members has changed, but only so many times."""

REFERENCE_BANDLIMIT = 55
"""A reference only sorts patterns, for which the first eight fringes or so are plenty."""

SIMILAR = 0.6
SAME_PARTICLE = 0.95
"""Classes that correlate by the first figure share a frame. By the second they are one particle: two ends of a
spread of sizes, if that is after scaling, two parts of a split, or a class and its reference.
"""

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
