"""What varies from shot to shot, as the priors of the unknowns in forward.py. A width of 0 means that it does not."""

from dataclasses import dataclass, replace

import numpy as np

from semc_dask.constants.effects import LEAST_SIGNAL
from semc_dask.data.detector import GOOD
from semc_dask.model.geometry import Geometry
from semc_dask.sphere import harmonics

SIZE, CENTRE, BACKGROUND, DIRECTIONS = EFFECTS = ("size", "centre", "background", "directions")
"""The names by which a user turns each off."""


@dataclass(frozen=True, eq=False)
class Effects:
    """The priors that were learnt from one set of patterns."""

    size_spread: float = 0.0
    """The standard deviation of the logarithm of the size."""
    centre_voxels: tuple[float, float] = (0.0, 0.0)
    """The mean offset of the beam along qx and qy."""
    centre_spread_voxels: float = 0.0
    """The standard deviation along each."""
    background: np.ndarray | None = None
    """(pixel,): the learnt image, which takes the place of one that was given."""
    background_spread: float = 0.0
    """The standard deviation of its scale, over the scale that was given."""
    directions: np.ndarray | None = None
    """(degree, order): the density of beam directions in the model's frame; see beam_directions.py."""

    @property
    def present(self) -> frozenset[str]:
        """The names of those that are in the model."""
        held = {
            SIZE: self.size_spread > 0,
            CENTRE: self.centre_spread_voxels > 0 or any(self.centre_voxels),
            BACKGROUND: self.background is not None,
            DIRECTIONS: self.directions is not None,
        }
        return frozenset(name for name, is_held in held.items() if is_held)

    @classmethod
    def mean(cls, first: "Effects", second: "Effects") -> "Effects":
        """Of two halves. What only one found is that one's, and the directions are in the frame of the first."""
        x, y = np.mean([first.centre_voxels, second.centre_voxels], axis=0).tolist()
        backgrounds = [half for half in (first, second) if half.background is not None]
        return cls(
            (first.size_spread + second.size_spread) / 2,
            (x, y),
            (first.centre_spread_voxels + second.centre_spread_voxels) / 2,
            np.mean(np.array([half.background for half in backgrounds]), axis=0) if backgrounds else None,
            max(first.background_spread, second.background_spread),
            first.directions,
        )


def learnt_geometry(geometry: Geometry, on_rings: np.ndarray, effects: Effects) -> Geometry:
    """With the model's radial profile and background, in place of what the import took from the mean pattern."""
    if not effects.present:
        return geometry
    rings, detector = geometry.rings, geometry.detector
    background = geometry.shells.background if effects.background is None else effects.background
    profile = np.interp(
        detector.radius_voxels, rings.radius_voxels, sphere_means(geometry, on_rings, rings.radius_voxels)
    )
    shells = replace(geometry.shells, weight=detector.correction * profile, background=background)
    return replace(geometry, shells=shells)


def sphere_means(geometry: Geometry, coefficients: np.ndarray, radius_voxels: np.ndarray) -> np.ndarray:
    """The mean of each sphere, kept positive where the signal is lost in the background or the noise."""
    least = LEAST_SIGNAL * np.interp(radius_voxels, geometry.rings.radius_voxels, geometry.profile)
    return np.maximum(harmonics.means(coefficients), least + 1e-9 * geometry.profile.max())


def background_share(geometry: Geometry, on_rings: np.ndarray, effects: Effects) -> float:
    """The learnt background's share of the photons in the good pixels, beside an intensity (ring, degree, order)."""
    if effects.background is None:
        return 0.0
    good = (geometry.detector.mask == GOOD) * geometry.pixel_shares
    background, signal = effects.background @ good, learnt_geometry(geometry, on_rings, effects).shells.weight @ good
    return float(background / (background + signal))
