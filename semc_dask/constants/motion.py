"""The numbers that decide how a particle's motion is found and shown."""

MOST_MODES = 3
"""How many coordinates a class may move along."""

DEGREE = 4
"""Of the polynomial in each coordinate. A domain that moves by two resolution elements changes the outer speckles
wholly. A straight line then follows the intensity to a correlation of 0.86, and this degree to 0.99.
"""

BOUND = 2.5
"""In standard deviations. A coordinate is bent to stay below this, since a polynomial runs wild beyond its data."""

LEAST_MODE_POWER = 0.1
"""The filter expects a mode to have at least this share of the power of the mean's features. The poses take up most
of a young mode, and a filter that learnt from what is left would take that for noise, and so keep it young.
"""

CLEAR_AXIS = 1.25
"""Residuals are worth a trial of a mode if their leading axis holds so many times what it would with random signs.
Those of a rigid particle give 1.02, to within about 0.03.
"""

STALE_COORDINATES = 0.05
"""Coordinates are fitted before the M-step. If a first pass over new patterns changes the model by more than this share
of what its modes hold, they have that much error from the old model, and a second pass follows.
"""

SAME_MODE = 0.5
"""Two halves have found the same mode if it correlates by more, as CC1/2 must for a shell to count. Nor is a
further mode new if the others foretell it so well.
"""

N_STEPS = 9
"""A series has a step for each ninth of the patterns, so none lies where no particle was. One is the middle."""

STRETCH_SHARE = 0.7
"""A mode is called a stretch if one explains so much of its variance. A hinge also lengthens a particle a little."""
