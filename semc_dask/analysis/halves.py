"""How well the intensities of two independent halves of the patterns agree. See docs/method/trust.md."""

from dataclasses import dataclass, replace

import numpy as np

from semc_dask.analysis import sufficiency
from semc_dask.constants.sampling import MARGIN_VOXELS
from semc_dask.constants.verdict import (
    CC_HALF_THRESHOLD,
    CONE_RAD,
    DOUBTED_MODES,
    LEAST_CONTRAST,
    MOST_POWER_RATIO,
    PLACED_NATS,
    SAME_VOLUME,
    UNEXPLAINED,
)
from semc_dask.data.detector import MERGE_ONLY
from semc_dask.model.contrast import features
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.sphere import harmonics
from semc_dask.sphere.correlation import best_rotation
from semc_dask.sphere.directions import hemisphere, unit_vectors

_ALIGNING_BANDLIMIT = 27
_BAND = 32


@dataclass(frozen=True, eq=False)
class HalfScores:
    """Scores on each sphere of whole radius that the pixels reach."""

    radius_voxels: np.ndarray
    cc_half: np.ndarray
    """(radius,), about each sphere's own mean."""
    correlation: np.ndarray
    """(radius,): the same, with no allowance for the noise that the filter has removed from both."""
    agreement: float
    """CC1/2 of all that orients a pattern, which is mostly on the bright shells."""
    cc_noise_limit: float
    """What the photons' noise alone would leave of that."""
    power_differs: bool = False
    """Whether one half found clear features and the other next to none."""

    @property
    def agree(self) -> bool:
        """Whether the halves are one volume, but for noise."""
        return self.agreement > SAME_VOLUME and not self.disagree

    @property
    def disagree(self) -> bool:
        """Whether they differ by much more than their noise explains, as when one is in a wrong optimum."""
        return self.cc_noise_limit > SAME_VOLUME and 1 - self.agreement > UNEXPLAINED + 2 * (1 - self.cc_noise_limit)

    def resolved_voxels(self, fringe_voxels: float) -> float | None:
        """Where CC1/2, averaged over a fringe, first sinks below CC_HALF_THRESHOLD after having held for a fringe."""
        radii = self.radius_voxels
        window = np.maximum(1 - abs(radii[:, None] - radii) / max(fringe_voxels / 2, 1), 0)
        excess = window @ self.cc_half / window.sum(1) - CC_HALF_THRESHOLD
        edges = np.flatnonzero(np.diff([0, *(excess >= 0), 0])).reshape(-1, 2)
        for first, stop in edges:
            if stop - first >= min(fringe_voxels, len(radii) / 2):
                beyond = excess[stop - 1] / (excess[stop - 1] - excess[stop]) if stop < len(radii) else 0
                return float(radii[stop - 1] + beyond)
        return None


def rotation_onto(moving: Intensity, fixed: Intensity, geometry: Geometry) -> np.ndarray:
    """The one rotation (3, 3) that brings all shells of one half onto the other's."""
    bandlimit = min(moving.bandlimit, fixed.bandlimit, _ALIGNING_BANDLIMIT)
    sides = [features(side.at(geometry.shells.radius_voxels), bandlimit) for side in (moving, fixed)]
    sizes = np.sqrt(np.maximum(sum(harmonics.angular_power(side).sum(1) for side in sides), LEAST_CONTRAST))
    # A nearly symmetric particle has many peaks, of which only one is right.
    return best_rotation(sides[0] / sizes[:, None, None], sides[1] / sizes[:, None, None], n_peaks=12)[0]


def scores(first: Intensity, second: Intensity, geometry: Geometry, n_patterns: int, gain_nats: float) -> HalfScores:
    """Compare two intensities in one frame, each from `n_patterns` whose usual log-likelihood is `gain_nats`."""
    inner, outer = geometry.detector.range_voxels(MERGE_ONLY)
    radii = np.arange(max(np.ceil(inner), 1), np.floor(min(outer, first.radius_voxels[-1] - MARGIN_VOXELS + 1e-6)) + 1)
    rings, fringe = geometry.rings.radius_voxels, geometry.fringe_voxels
    apart = abs(radii[:, None] - rings)
    radii, apart = (part[apart.min(1) <= max(1, geometry.detector.pitch_voxels, fringe / 8)] for part in (radii, apart))
    bandlimit = max(first.bandlimit, second.bandlimit)
    a, b = (features(side.at(radii), bandlimit) for side in (first, second))
    weights = harmonics.order_weights(bandlimit)
    cross, own_a, own_b = (((x * y.conj()).real @ weights).sum(1) for x, y in ((a, b), (a, a), (b, b)))

    # The filter fits about two values to a fringe, each from the photons that near.
    photons = n_patterns * np.maximum(1 - apart / max(fringe / 2, 1), 0) @ geometry.ring_photons
    mode_noise = 4 * np.pi / np.maximum(photons, 1)
    doubt = DOUBTED_MODES * mode_noise
    # Patterns too faint to be placed leave out the same fine detail in both halves. Unfiltered, it would be noise.
    all_noise = mode_noise * np.minimum(geometry.bandlimits(radii), bandlimit) ** 2 / 2
    size, lost = (own_a + own_b) / 2, np.exp(-max(gain_nats, 0) / PLACED_NATS)
    unseen = doubt + np.maximum(all_noise * lost, sufficiency.hidden_power(size, all_noise, radii / fringe, gain_nats))
    cc_half = cross / np.sqrt((own_a + unseen) * (own_b + unseen))

    weight = photons * (radii <= geometry.detector.range_voxels()[1])
    noise = np.minimum(all_noise, size + doubt)
    total = max(float(weight @ (size + doubt)), 1e-30)
    weaker, stronger = sorted(weight @ own for own in (own_a, own_b))
    power_differs = bool(stronger > MOST_POWER_RATIO * (weaker + weight @ doubt))
    return HalfScores(
        radii,
        cc_half,
        cross / np.sqrt(own_a * own_b + 1e-30),
        float(weight @ cross) / total,
        1 - float(weight @ noise) / total,
        power_differs,
    )


def by_direction(
    first: Intensity, second: Intensity, scored: HalfScores, fringe_voxels: float
) -> tuple[np.ndarray, np.ndarray]:
    """Directions (cone, 3) over a hemisphere, and the radius (cone,) to which CC1/2 holds within a cone about each."""
    bandlimit, radii, (alpha, beta) = max(first.bandlimit, second.bandlimit), scored.radius_voxels, hemisphere(2)
    mesh, axes = harmonics.quadrature(bandlimit), unit_vectors(beta, alpha)
    nearness = abs(np.tensordot(axes, mesh.directions(), 1))
    windows = (np.exp((nearness - 1) / CONE_RAD**2) * mesh.areas).reshape(len(axes), -1).astype(np.float32)
    sums = []
    for at in range(0, len(radii), _BAND):
        a, b = (mesh.synthesise(features(side.at(radii[at : at + _BAND]), bandlimit)) for side in (first, second))
        sums.append([windows @ part.reshape(len(part), -1).T for part in (a * b, a * a, b * b)])
    cross, own_a, own_b = np.concatenate(sums, axis=2)
    # Each cone gets the allowance for noise that its whole sphere has.
    allowance = np.clip(scored.cc_half / np.maximum(scored.correlation, 1e-6), 0, 1)
    cc_half = allowance * cross / np.sqrt(own_a * own_b + 1e-30)
    return axes, np.array([replace(scored, cc_half=cone).resolved_voxels(fringe_voxels) or 0.0 for cone in cc_half])
