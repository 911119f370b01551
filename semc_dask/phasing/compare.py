"""How well two densities agree, once one is turned, moved and perhaps mirrored onto the other."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.optimize import minimize

from semc_dask.phasing.projections import along_axes
from semc_dask.sphere import maps
from semc_dask.sphere.correlation import best_rotations
from semc_dask.sphere.rotations import from_vector

_STEPS_PER_FRINGE = 3
_MOST_FRINGES = 24
_ALIGNING_FRINGES = 8
_BANDLIMIT = 23
_N_CANDIDATES = (6, 60)
"""An icosahedral shell with one odd vertex fits in 60 ways, of which only one is right."""


@dataclass(frozen=True, eq=False)
class Map:
    """A density on cubic voxels."""

    values: np.ndarray
    """(x, y, z)."""
    voxel_angstrom: float

    @classmethod
    def of_atoms(cls, positions_angstrom: np.ndarray, electrons: np.ndarray, voxel_angstrom: float) -> "Map":
        """Atoms (atom, 3) as points, each shared among its eight nearest voxels."""
        places = (positions_angstrom - positions_angstrom.min(0)) / voxel_angstrom
        values, corners = np.zeros(places.max(0).astype(int) + 2, np.float32), places.astype(int)
        for step in np.ndindex(2, 2, 2):
            np.add.at(values, tuple((corners + step).T), electrons * (1 - abs(places - corners - step)).prod(1))
        return cls(values, voxel_angstrom)

    def extent(self) -> tuple[np.ndarray, float]:
        """The particle's centre of mass (3,) in voxels, and its diameter about that in Å."""
        points = np.argwhere(self.values > 0.1 * self.values.max())
        centre = np.average(points, 0, self.values[tuple(points.T)])
        reach = np.quantile(np.linalg.norm(points - centre, axis=1), 0.999) + 1
        return centre, float(2 * reach * self.voxel_angstrom)

    def moved(self, rotation: np.ndarray, shift_angstrom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A cube (x, y, z) of the particle at rotation (3, 3) times x plus a shift, and its first voxel (3,) there."""
        (centre, diameter), shift = self.extent(), shift_angstrom / self.voxel_angstrom
        reach = int(0.7 * diameter / self.voxel_angstrom) + 2
        first = np.rint(rotation @ centre + shift).astype(int) - reach
        return ndimage.affine_transform(
            self.values, rotation.T, rotation.T @ (first - shift), (2 * reach + 1,) * 3
        ), first

    def intensity(self, step_per_angstrom: float, half_size: int) -> np.ndarray:
        """|F|^2 on a cube (qx, qy, qz) of edge 2 half_size + 1, with q = 0 in the middle, in arbitrary units."""
        q = np.arange(-half_size, half_size + 1) * step_per_angstrom * self.voxel_angstrom
        waves = tuple(np.exp(-2j * np.pi * np.outer(q, np.arange(n))).astype(np.complex64) for n in self.values.shape)
        return np.square(abs(along_axes(waves, self.values / np.float32(self.values.max()))), dtype=float)


class _Transform:
    """A map's structure factors about its centre of mass, at any q out to `n_fringes` of a `diameter_angstrom`."""

    def __init__(self, density: Map, diameter_angstrom: float, n_fringes: float) -> None:
        self._middle, matrices = int(_STEPS_PER_FRINGE * n_fringes) + 4, []
        fringes = np.arange(-self._middle, self._middle + 1) / _STEPS_PER_FRINGE
        for centre, n in zip(density.extent()[0], density.values.shape, strict=True):
            places = (np.arange(n) - centre) * density.voxel_angstrom / diameter_angstrom
            matrices.append((np.exp(-2j * np.pi * np.outer(fringes, places)) * (abs(places) < 1)).astype(np.complex64))
        factors = along_axes(tuple(matrices), density.values / np.float32(density.values.max()))
        self._splines = ndimage.spline_filter(factors, output=np.complex64)

    def factors(self, fringes: np.ndarray) -> np.ndarray:
        """Values (sphere, point) at places (3, sphere, point)."""
        return ndimage.map_coordinates(self._splines, self._middle + _STEPS_PER_FRINGE * fringes, prefilter=False)

    def __call__(self, fringes: np.ndarray) -> np.ndarray:
        """The same, with a norm of 1 on each sphere."""
        values = self.factors(fringes)
        return values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30)


@dataclass(frozen=True, eq=False)
class DensityAgreement:
    """The Fourier shell correlation, on spheres half a fringe apart."""

    q_per_angstrom: np.ndarray
    fsc: np.ndarray
    rotation: np.ndarray
    """(3, 3): turns the first density onto the second. Its determinant is -1 if it also mirrors it."""
    shift_angstrom: np.ndarray
    """(3,): what is added after that rotation, to places that count from each map's first voxel."""
    amplitudes: tuple[np.ndarray, np.ndarray]
    """(sphere, point) of each, on any scale."""

    @property
    def mirrored(self) -> bool:
        """Whether the two have opposite hands."""
        return bool(np.linalg.det(self.rotation) < 0)


def _on_spheres(radii: np.ndarray, nside: int) -> np.ndarray:
    return maps.nodes(nside)[:, None] * radii[:, None]


def _speckles(transform: _Transform, radii: np.ndarray) -> np.ndarray:
    """Harmonics (sphere, degree, order) of the intensity, which knows neither the shift nor the hand."""
    intensities = np.square(abs(transform(_on_spheres(radii, 16))), dtype=float)
    return np.array([maps.from_map(sphere, _BANDLIMIT, n_refinements=0) for sphere in intensities])


def compare_densities(moving: Map, fixed: Map, finest_angstrom: float) -> DensityAgreement:
    """Score two maps out to a resolution, or to 24 fringes if that is less."""
    diameter = max(moving.extent()[1], fixed.extent()[1])
    n_fringes = float(np.clip(diameter / finest_angstrom, 1, _MOST_FRINGES))
    first, second = (_Transform(each, diameter, n_fringes) for each in (moving, fixed))
    radii = np.linspace(0.15, 0.75, 8) * min(n_fringes, _ALIGNING_FRINGES / 0.75)
    # The transform at -q only repeats that at q.
    points = _on_spheres(radii, 6)[..., : 6 * 6 * 6]
    target = second(points).conj()

    def posed(pose: np.ndarray, start: np.ndarray, at: np.ndarray) -> np.ndarray:
        turn = from_vector(pose[:3]) @ start
        return first(np.tensordot(turn.T, at, 1)) * np.exp(2j * np.pi * np.tensordot(pose[3:], at, 1))

    def mismatch(pose: np.ndarray, start: np.ndarray) -> float:
        return -float((posed(pose, start, points) * target).real.sum(1).mean())

    speckles = _speckles(first, radii), _speckles(second, radii)
    turns = best_rotations(*speckles, _N_CANDIDATES[0])
    if turns[-1][1] > 0.9 * turns[0][1]:
        turns = best_rotations(*speckles, _N_CANDIDATES[1])
    starts = sorted((hand * turn for turn, _ in turns for hand in (1, -1)), key=lambda s: mismatch(np.zeros(6), s))
    starts = [each for each in starts[:4] if mismatch(np.zeros(6), each) < mismatch(np.zeros(6), starts[0]) + 0.2]
    options = {"maxiter": 20, "gtol": 1e-2, "eps": 1e-4}
    fits = [(minimize(mismatch, np.zeros(6), (start,), "BFGS", options=options), start) for start in starts]
    best, start = min(fits, key=lambda fit: fit[0].fun)
    shells = np.arange(0.5, n_fringes + 1e-6, 0.5)
    fine = _on_spheres(shells, 16)
    fsc = (posed(best.x, start, fine) * second(fine).conj()).real.sum(1)
    turn, centres = (
        from_vector(best.x[:3]) @ start,
        [each.extent()[0] * each.voxel_angstrom for each in (moving, fixed)],
    )
    amplitudes = abs(first.factors(np.tensordot(turn.T, fine, 1))), abs(second.factors(fine))
    return DensityAgreement(
        shells / diameter, fsc, turn, centres[1] - diameter * best.x[3:] - turn @ centres[0], amplitudes
    )
