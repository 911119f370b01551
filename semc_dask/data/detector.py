"""Where each pixel sits in reciprocal space."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

GOOD, MERGE_ONLY, IGNORED = 0, 1, 2

_MANY_PIXELS = 1 << 22


def real_type(n_pixels: int) -> type[np.floating]:
    """The type of a detector's arrays. Single precision halves the memory of a large one, and is ample for q."""
    return np.float32 if n_pixels > _MANY_PIXELS else np.float64


@dataclass(frozen=True, eq=False)
class Detector:
    """Pixels on the Ewald sphere, with the beam along z."""

    q_voxels: np.ndarray
    """(pixel, 3), of `real_type`."""
    correction: np.ndarray
    """(pixel,): solid angle times polarisation. 1 is a mean pixel of the detector file."""
    mask: np.ndarray
    """(pixel,), uint8: GOOD, MERGE_ONLY or IGNORED."""
    ewald_radius_voxels: float | None = None
    setup_of: np.ndarray | None = None
    """(pixel,), int32, if these are the pixels of several detectors. Each pattern lies on one such setup."""

    def __len__(self) -> int:
        return len(self.mask)

    @property
    def setups(self) -> np.ndarray:
        """The setup of each pixel, which is 0 if there is only one."""
        return np.zeros(len(self), np.int32) if self.setup_of is None else self.setup_of

    @cached_property
    def radius_voxels(self) -> np.ndarray:
        """|q| of each pixel."""
        squares = np.einsum("ij,ij->i", self.q_voxels, self.q_voxels)
        return np.sqrt(squares, out=squares)

    @cached_property
    def azimuth_rad(self) -> np.ndarray:
        """The angle of each pixel about the beam."""
        return np.arctan2(self.q_voxels[:, 1], self.q_voxels[:, 0], dtype=float)

    @cached_property
    def polar_rad(self) -> np.ndarray:
        """The angle between q and the beam: a right angle, but for the curve of the Ewald sphere."""
        return np.pi / 2 - np.arctan2(self.q_voxels[:, 2], np.hypot(*self.q_voxels[:, :2].T))

    @cached_property
    def curvature(self) -> np.ndarray:
        """(pixel,): one over the radius in voxels of the Ewald sphere through each pixel, positive where qz < 0."""
        return -2 * self.q_voxels[:, 2] / np.maximum(self.radius_voxels**2, 1e-12)

    @cached_property
    def position_voxels(self) -> np.ndarray:
        """(pixel, 2): where each ray meets a plane across the beam. Near the beam these are qx and qy."""
        return self.q_voxels[:, :2] / np.maximum(1 + self.curvature * self.q_voxels[:, 2], 0.05)[:, None]

    def voxel_per_angstrom(self, wavelength_angstrom: float | None) -> float | None:
        """The edge of a voxel in q, without 2 pi."""
        radius = self.ewald_radius_voxels
        return 1 / (wavelength_angstrom * radius) if wavelength_angstrom and radius else None

    def range_voxels(self, level: int = GOOD) -> tuple[float, float]:
        """The least and greatest |q| of the pixels whose mask is at most `level`."""
        radii, chosen = self.radius_voxels, self.mask <= level
        return float(radii.min(where=chosen, initial=np.inf)), float(radii.max(where=chosen, initial=0))

    @cached_property
    def pitch_voxels(self) -> float:
        """The usual distance between neighbouring pixels, from how they fill the best covered rings."""
        radii = self.radius_voxels
        if self.setup_of is not None:
            radii = radii[self.setup_of == self.setup_of[self.mask.argmin()]]
        counts, edges = np.histogram(radii, 8, (0, self.range_voxels(MERGE_ONLY)[1]))
        counts[0] -= np.count_nonzero(radii == 0)
        return float(np.sqrt(np.pi / np.max(counts / np.diff(edges**2))))

    @property
    def cube_size(self) -> int:
        """The edge of Dragonfly's volume for this detector."""
        return 2 * int(np.ceil(self.range_voxels(MERGE_ONLY)[1])) + 3


def shift_pixels(detector: Detector, shifts_voxels: np.ndarray) -> Detector:
    """The same pixels, moved across the beam by one shift (2,) or each by its own (pixel, 2)."""
    x, y = (detector.position_voxels + shifts_voxels).T
    bend = detector.curvature * (x * x + y * y)
    cosine = 1 / np.sqrt(1 + detector.curvature * bend)
    return replace(detector, q_voxels=np.stack([x * cosine, y * cosine, -bend * cosine**2 / (1 + cosine)], axis=1))


@lru_cache(maxsize=16)
def about_centre(detector: Detector, centre_voxels: tuple[float, float]) -> Detector:
    """The same pixels, for a beam with this offset."""
    return shift_pixels(detector, -np.array(centre_voxels))
