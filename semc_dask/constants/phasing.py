"""What decides a density. docs/method/phasing.md explains the steps. A fringe is one over the particle's diameter."""

from typing import NamedTuple

LEAST_FILLED = 0.3
"""A shell is of use if this share of its directions was measured."""

LEAST_SECTIONS = 20
"""Fewer patterns leave most speckles between their slices, even for a particle of only a few fringes."""

AUTOCORRELATION_QUANTILE = 0.99
"""The diameter is the radius that holds this share of the autocorrelation's energy. The rest is mostly ringing."""

AUTOCORRELATION_TAPER = (1.2, 1.5)
"""Between these many diameters, the autocorrelation of another program's intensity is faded out as noise."""

NOISY_SHELL = (0.03, 0.08)
"""That filter has errors of its own. It sets in as its median change to a shell rises between these shares."""

STEPS_PER_FRINGE = 2.2
"""Two would hold the whole autocorrelation. The rest allows for a diameter that was found too small."""

PAST_RESOLUTION = 1.2
"""Amplitudes are used this far past the intensity's resolution, where all patterns together still hold some signal."""

GRID_MARGIN = 1.1
"""The grid reaches past the amplitudes. A density cut off sharply in q would be neither positive nor bounded."""

MOST_SIZE = 161
"""Of the grid, whose cost grows as the fourth power. It holds 33 fringes from the centre to the edge."""

UNMEASURED_CAP = 2.0
"""An unmeasured amplitude may float up to this many times its shell's root mean square, which few speckles exceed."""

ERROR_PLAY = 0.7
"""A measured intensity may move by so many standard errors, within which half of its true values lie."""

FIRST_SUPPORT = 1.1
WIDEST_SUPPORT = 1.4
"""In diameters: the ball that a start begins in, and the box that its support may grow to."""

HIO_BETA = 0.9
RAAR_BETA = 0.9
SETTLING_BETA = 0.8
"""The feedback of the search, and that of the relaxed reflections that bring a start to rest."""

N_UPDATES = 20
BLUR_VOXELS = (2.0, 0.8)
SUPPORT_THRESHOLD = (0.15, 0.1)
"""Shrink-wrap: so many times, the support becomes where the blurred density passes a share of its peak. Both go from
their first figure to their second.
"""

SETTLING_SHARE = 0.5
"""The last supports have this share of the last threshold, so that they do not cut into the particle's soft edge."""

COARSE_SHARE = 0.6
COARSE_FRINGES = 4.5
"""A start finds the outline on this share of the radii, for a fifth of the cost, but on no fewer fringes than this."""


class Effort(NamedTuple):
    """One round of starts."""

    share_of_starts: float
    steps_per_update: int
    n_coarse_updates: int
    """So many of the supports are found on the coarse grid."""
    agreement: float
    """No further round is needed if the better starts correlate this well, on all but the outer third of the radii."""


N_STARTS = 8
EFFORTS = (Effort(0.5, 10, 17, 0.985), Effort(1, 15, 14, 0.9), Effort(1, 60, 12, 0.0))
"""A good intensity leads every start to one density, which a few quick starts are enough to show."""

N_FOLLOWING_UPDATES = 6
FOLLOWING_STEPS = 10
"""A step of a motion begins from its neighbour's density, and so needs only these few supports, with so many
iterations in each. The first are the most blurred, which leaves room for the parts that have moved.
"""

N_STEP_STARTS = 3
"""The whole of a step also gets so many quick random starts. Averaging them in removes noise that one solution has
fitted, and errors that it has taken over from its neighbour.
"""

LEAST_AVERAGED = 4
"""The better starts are the better half, but no fewer than these."""

STUCK_MISFIT = 1.2
"""Starts that found the same density differ in misfit by about a tenth. One this far above the best is not averaged."""

NEARLY_CENTROSYMMETRIC = 0.1
"""If less than this share of a density's energy changes sign under inversion, that part shows in the intensity only to
second order. Its sign can then be changed from one fringe to the next at almost no cost in misfit.
"""

CEILINGS = (1.05, 1.35)
N_CEILINGS = 8
CEILING_STEPS = 50
CEILING_BETA = 0.95
"""The wrong signs pile density up in spots. So such a start goes on under a ceiling, which rises between these
multiples of the density that the average electron lies in, and is then taken away.
"""

CEILING_MISFIT = 1.3
"""A particle that does have a dense spot fits worse by more than this factor after the ceiling, and goes without."""

SYMMETRIC_DENSITY = 0.9
"""The intensity of a tetrahedron has the symmetry of a cube. So a point group is imposed on a density only if that
correlates this well with its symmetrised self.
"""

FSC_THRESHOLD = 0.5
"""The usual 0.143 assumes that the halves' errors are independent, but the filter smooths both intensities alike."""

PRTF_THRESHOLD = 0.5
"""In simulations of few photons, the FSC with the truth falls to a half about here. The customary 1 / e is later."""

LEAST_FRINGES = 1.5
"""A map that holds to fewer fringes than this shows the particle's size and no more."""

LARGEST_HOLE_FRINGES = 1.3
"""Past this radius, some smooth density within a round support scatters 98 % of its photons into the missing centre."""

LEAST_FRINGE_PIXELS = 2.2
"""With two samples to a fringe the autocorrelation fills its cell, and a larger one folds back and looks the same."""

MOST_UNMEASURED = 0.15
"""With more of the directions unmeasured, one resolution does not hold for all of them."""

MAP_DIAMETERS = 1.7
MAP_ZOOM = 2
MAP_TAPER = (0.6, 1.1)
"""The written map: its width, how much finer than the search's its voxels are, so that a viewer draws a smooth surface,
and the shares of the last radius between which it fades out, so that it does not ring.
"""

OUTLINE_LEVEL = 0.3
"""The diameter that is reported is the map's, at this share of its peak. The first estimate is rougher: it is up to
40 % too large for a ball, and 15 % too small for a particle with thin ends.
"""
