"""What is known of how patterns were recorded, beyond what a reconstruction needs."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Scatterer:
    """How strongly a known particle scatters, which puts photons on an absolute scale."""

    electrons: float
    step_per_angstrom: float = 0.0
    profile: tuple[float, ...] = ()
    """Its mean |F|² in electrons squared, from q = 0 on in those steps. It is empty if only the mass is known."""


@dataclass(frozen=True, eq=False)
class Recording:
    """A store of an earlier release knows none of this."""

    files: tuple[str, ...] = ()
    """The paths that the column `file` counts."""
    distance_mm: float | None = None
    pixel_size_mm: float | None = None
    """Of the first detector."""
    selection: str | None = None
    """In words, what chose the patterns among the frames."""
    quadrant_of: np.ndarray | None = None
    """(pixel,), int8: the rigid part of the detector that each of the files' pixels is on, if there are several."""
    geom: str | None = None
    """The text of a CrystFEL geometry of those pixels."""
    panel_quadrants: dict[str, int] = field(default_factory=dict)
    """The quadrant of each of its panels, by name."""
    scatterer: Scatterer | None = None
    """The reference that the patterns were chosen by."""
