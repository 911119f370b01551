"""The model of the data and its likelihood, in plain NumPy. Pixel p of pattern k expects

    mu[k, p] = fluence[k] size[k]^6 correction[p] I(size[k] rotation[k] q(p - centre[k]))
               + background_scale[k] background[p]

photons, and counts them with Poisson noise. The simulator draws from this, the report's fitted patterns come from
it, and the E-steps, which take short cuts, are tested against it.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from semc_dask.data.detector import Detector
from semc_dask.sphere.rotations import from_quaternions

IntensityAt = Callable[[np.ndarray], np.ndarray]
"""Takes points (point, 3), in voxels, to the photons (point,) in a pixel of unit correction at unit fluence."""


class Shots(Protocol):
    """The unknowns of each pattern: a `PatternTable`, or the simulator's own values in double precision."""

    @property
    def quaternion(self) -> np.ndarray:
        """As the column of that name."""

    @property
    def fluence(self) -> np.ndarray:
        """As the column of that name."""

    @property
    def size(self) -> np.ndarray:
        """As the column of that name."""

    @property
    def centre_voxels(self) -> np.ndarray:
        """As the column of that name."""

    @property
    def background_scale(self) -> np.ndarray:
        """As the column of that name."""


def scattering_vectors(detector: Detector, shots: Shots) -> np.ndarray:
    """Where each pixel of each shot lies in the frame of the model: (pattern, pixel, 3), in voxels."""
    q_voxels = detector.q_voxels
    if shots.centre_voxels.any():
        position, curvature = detector.position_voxels - shots.centre_voxels[:, None], detector.curvature[:, None]
        square = (position**2).sum(-1, keepdims=True)
        cosine = 1 / np.sqrt(1 + curvature**2 * square)
        q_voxels = np.concatenate([position * cosine, -curvature * square * cosine**2 / (1 + cosine)], axis=-1)
    matrices = shots.size[:, None, None] * from_quaternions(shots.quaternion.astype(float))
    return q_voxels @ matrices.swapaxes(1, 2)


def expected_photons(
    intensity: IntensityAt, detector: Detector, shots: Shots, background: np.ndarray | None = None
) -> np.ndarray:
    """mu (pattern, pixel). `background` is (pixel,). A larger particle has more electrons, hence the sixth power."""
    values = intensity(scattering_vectors(detector, shots).reshape(-1, 3)).reshape(-1, len(detector))
    expected = values * detector.correction * (shots.fluence * shots.size**6)[:, None]
    return expected if background is None else expected + shots.background_scale[:, None] * background


def log_likelihood(counts: np.ndarray, expected: np.ndarray, measured: np.ndarray | bool = True) -> np.ndarray:
    """The log of the chance (...) of counts (..., pixel), in the pixels that were `measured`."""
    factorials = np.vectorize(math.lgamma, otypes=[float])(counts + 1)
    terms = counts * np.log(np.maximum(expected, 1e-300)) - expected - factorials
    return np.where(measured, terms, 0).sum(-1)
