"""The paper's estimate of the patterns that a shell needs, and the bandlimits that it can have."""

from dataclasses import dataclass

import numpy as np

from semc_dask.sphere.rotations import from_quaternions

_CELLS_PER_ESTIMATE, _REPEATS = 15_000, (10, 50)
_MOST_DRAWS = 1 << 18


@dataclass(frozen=True, eq=False)
class ShellPlan:
    """What one ring of the detector, a pixel wide, needs."""

    shell: int
    """Its distance from the beam, in pixels."""
    q_per_angstrom: float
    """Without 2 pi."""
    pixels: int
    photons_per_pixel: float
    energy_shares: np.ndarray | None
    """(degree,), for degrees 0, 2, 4 and so on; None without a structure."""
    particle_bandlimit: int | None
    detector_bandlimit: int
    bandlimit: int
    """The least of these two, the one asked for, and the highest that a run can use."""
    patterns: dict[int, float]
    """By bandlimit, up to that one."""


def particle_bandlimit(energy_shares: np.ndarray, threshold: float) -> int:
    """The least bandlimit that keeps every degree whose share (degree,) of the energy reaches the threshold."""
    return 2 * int(np.flatnonzero(energy_shares >= threshold).max(initial=0)) + 1


def detector_bandlimit(radius_pixels: float) -> int:
    """1 + floor(pi q / dq): a ring of n pixels resolves n / 2 orders. Odd, as all bandlimits are."""
    return int(np.pi * radius_pixels) | 1


def _covering_run(directions: np.ndarray, chance: float, nside: int, rng: np.random.Generator) -> int:
    import healpy

    n_cells, n_pixels = 12 * nside**2, len(directions)
    n_draws = min(int(n_cells * (np.log(n_cells) + 2)), _MOST_DRAWS) + 2 * n_pixels
    first_visit, start = np.full(n_cells, np.inf), 0.0
    while np.isinf(first_visit).any():
        # Only lit pixels matter, so the dark ones are skipped over and faint shells cost no more than bright ones.
        pattern, pixel = np.divmod(np.cumsum(rng.geometric(chance, n_draws), dtype=float) - 1, n_pixels)
        # The last pattern is cut short. It is drawn to its end here, so that the next round can start afresh.
        rest = np.arange(pixel[-1] + 1, n_pixels)
        rest = rest[rng.random(len(rest)) < chance]
        pattern, pixel = np.append(pattern, np.full(len(rest), pattern[-1])), np.append(pixel, rest)
        numbers, which = np.unique(pattern, return_inverse=True)
        matrices = from_quaternions(rng.normal(size=(len(numbers), 4)))
        points = np.einsum("pij,pj->ip", matrices[which], directions[pixel.astype(int)])
        np.minimum.at(first_visit, healpy.vec2pix(nside, *points), start + pattern)
        start += pattern[-1] + 1
    return int(first_visit.max()) + 1


def patterns_to_cover(
    directions: np.ndarray, photons_per_pixel: float, bandlimit: int, rng: np.random.Generator
) -> float:
    """The mean number of randomly turned patterns until each cell of a HEALPix grid has had a photon.

    The ring's pixels are vectors (pixel, 3) of any length, and the grid is the coarsest with L <= 2 nside + 1.
    """
    nside, chance = max(bandlimit // 2, 1), -np.expm1(-photons_per_pixel)
    n_runs = int(np.clip(_CELLS_PER_ESTIMATE / (12 * nside**2), *_REPEATS))
    return float(np.mean([_covering_run(directions, chance, nside, rng) for _ in range(n_runs)]))
