"""The numbers that decide how a particle's motion is found and shown."""

MOST_MODES = 3
"""How many coordinates a class may move along."""

DEGREE = 4
"""Of the polynomial in each coordinate. A domain that moves by two resolution elements changes the outer speckles
wholly. A straight line then follows the intensity to a correlation of 0.86, and this degree to 0.99.
"""

BOUND = 2.5
"""In standard deviations. A coordinate is bent to stay below this, since a polynomial runs wild beyond its data."""
