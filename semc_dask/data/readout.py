"""The values that a detector recorded, and how they are turned into photons."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Peaks:
    """The row of peaks for 0, 1, 2 and more photons in a histogram of detector units."""

    pedestal_adu: float
    adu_per_photon: float
    noise_adu: float
    """The standard deviation of a pixel without a photon. It is 0 if those all hold the same value."""


@dataclass(frozen=True, eq=False)
class Readout:
    """For showing the user."""

    values: np.ndarray
    """(value,): a sample from the pixels in use, after any dark is subtracted."""
    pedestal_adu: float
    adu_per_photon: float | None
    """None if the values are taken as photons."""
    peaks: Peaks | None
    """What the histogram shows, which need not be what is applied."""
