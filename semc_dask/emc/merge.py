"""One EMC iteration at full sharpness: orient on the grid, polish, and merge on thin rings.

Like iteration.py it takes a chunk of patterns to sums that add up. The cost of a pattern grows with
its lit pixels only: what the dark ones contribute comes from the harmonics of the detector.
"""

from dataclasses import dataclass, replace

import numpy as np

from semc_dask.emc import fluence, polish, posterior
from semc_dask.emc.detector import GOOD
from semc_dask.emc.geometry import Geometry
from semc_dask.emc.iteration import CUTOFF, FLOOR, Expansion, Model, Tally
from semc_dask.emc.photons import Photons
from semc_dask.sphere import harmonics, rotations, so3

N_CANDIDATES = 4
N_SAMPLES = 6
WINDOW = 0.45
"""The standard deviation of a candidate's window, in grid spacings."""
_COST_ORDERS = 16
_LEAST_STEPS = 48
"""On a coarser chart, errors in the interpolated slopes would pull bright patterns off their peaks."""


@dataclass(frozen=True, eq=False)
class SharpModel:
    """All that is needed to orient a pattern off the grid."""

    on_rings: np.ndarray
    """(ring, degree, order): the intensity on the thin rings."""
    coarse: Model
    """The same model on the shells, for the search over all orientations."""

    @classmethod
    def of(cls, on_rings: np.ndarray, geometry: Geometry, search: Model) -> "SharpModel":
        """With the bandlimit and annealing of an earlier model, `search`."""
        shells = harmonics.resized(geometry.on_shells(on_rings), search.bandlimit)
        return cls(on_rings, replace(search, coefficients=shells))


@dataclass(frozen=True, eq=False)
class Fits:
    """What was found for each pattern. Adding appends."""

    quaternions: np.ndarray
    """(pattern, 4): the likeliest rotation from the detector's frame to the model's."""
    fluence: np.ndarray
    """(pattern,)."""
    log_likelihood: np.ndarray
    """(pattern,): summed over orientations, less that of a featureless particle."""

    def __add__(self, other: "Fits") -> "Fits":
        return Fits(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


@dataclass(frozen=True, eq=False)
class Merged(Tally):
    """A chunk of patterns, merged."""

    photons: np.ndarray
    """(ring, degree, order): where its photons fell on each sphere."""
    spectrum: np.ndarray
    """Its orientations, weighted by fluence, as `so3.rotation_spectrum` gives them."""
    fluence_moments: np.ndarray
    fits: Fits


def _landscape(model: SharpModel, geometry: Geometry) -> tuple[polish.Landscape, float]:
    """The look-up tables, and the good pixels' photons at unit fluence, averaged over orientations."""
    bandlimit = model.on_rings.shape[-1]
    n_steps, good = max(bandlimit, _LEAST_STEPS), geometry.good_rings
    relative = model.on_rings / np.where(geometry.profile > 0, geometry.profile, np.inf)[:, None, None]
    maps = harmonics.chart(bandlimit, n_steps).synthesise(relative)
    np.maximum(maps, FLOOR, out=maps)

    flat_photons = float(geometry.profile @ good.sums(good.weight))
    alpha, beta = np.linspace(-np.pi, np.pi, 4 * n_steps + 1), np.linspace(0, np.pi, 2 * n_steps + 1)
    by_order = so3.overlap_harmonics(
        model.on_rings / flat_photons, good.footprint(bandlimit), alpha, beta, _COST_ORDERS
    )
    turns = harmonics.waves(by_order.shape[2], np.linspace(np.pi, -np.pi, 3 * _COST_ORDERS + 1))
    pairs = np.ascontiguousarray(by_order, np.complex64).view(np.float32)
    expected = np.maximum(np.tensordot(pairs, turns.reshape(-1, turns.shape[2]), 1), FLOOR)
    steadiness = model.coarse.steadiness
    cost = fluence.cost(expected * np.float32(flat_photons), flat_photons, steadiness)
    land = polish.Landscape(maps, cost, geometry.directions, geometry.rings.ring_of, geometry.detector.mask, steadiness)
    return land, flat_photons


def _candidates(expansion: Expansion, photons: Photons, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Grid points (pattern, candidate), the log of the chance of each, and each posterior's width."""
    points, chances = np.zeros((len(photons), N_CANDIDATES), np.int64), np.ones((len(photons), N_CANDIDATES))
    offsets, widths = rng.random(len(photons)), np.zeros(len(photons))
    work = posterior.scratch(expansion.likelihood)
    for at, patterns in expansion.slabs(photons):
        posterior.draw(expansion.likelihood, work, patterns, CUTOFF, offsets[at], points[at], chances[at], widths[at])
    log_chances = np.log(np.minimum(N_CANDIDATES * chances, 1))
    log_chances[:, 1:][points[:, 1:] == points[:, :-1]] = np.inf
    # The likeliest goes first, so that hopeless ones are seen to be hopeless.
    order = np.argsort(-chances, axis=1, kind="stable")
    return np.take_along_axis(points, order, 1), np.take_along_axis(log_chances, order, 1), widths


def merge(model: SharpModel, geometry: Geometry, photons: Photons, rng: np.random.Generator) -> Merged:
    """Orient a chunk of patterns and merge their photons."""
    expansion = Expansion(model.coarse, geometry.shells)
    grid, count, bandlimit = expansion.grid, len(photons), model.on_rings.shape[-1]
    points, log_chances, widths = _candidates(expansion, photons, rng)
    land, flat_photons = _landscape(model, geometry)
    found = polish.Findings(
        np.zeros((count, 3, 3)),
        np.zeros((count, N_SAMPLES, 3, 3)),
        np.zeros((count, 1 + N_SAMPLES)),
        np.zeros(count),
    )
    # Samples come in opposite pairs, so that their mean is the peak.
    noise = np.repeat(rng.normal(size=(count, N_SAMPLES // 2, 3)), 2, axis=1)
    noise[:, 1::2] *= -1
    merged = np.zeros_like(land.maps)
    centres = rotations.from_euler(grid.euler_rad(points))
    polish.polish_and_merge(
        land, photons.starts, photons.pixels, photons.counts, np.ascontiguousarray(centres), log_chances,
        WINDOW * grid.spacing_rad, rng.random(count), noise, merged, found,
    )  # fmt: skip

    counts = photons.totals(geometry.detector.mask == GOOD)
    expected = flat_photons + (flat_photons + land.steadiness) * np.expm1(found.costs)
    fluences = (counts[:, None] + land.steadiness) / (expected[:, 1:] + land.steadiness)
    log_likelihood = found.log_evidence - np.log(grid.size)
    fitted = np.ones(count) if land.steadiness == fluence.FIXED else counts / expected[:, 0]
    euler_rad = rotations.to_euler(found.samples).reshape(-1, 3)
    return Merged(
        n_patterns=count,
        n_photons=float(counts.sum()),
        log_width=float(counts @ np.log(widths)),
        log_likelihood=float(log_likelihood.sum()),
        fluence=float(fluences.sum() / N_SAMPLES),
        photons=harmonics.chart(bandlimit, len(merged[0]) - 1).project(merged),
        spectrum=so3.rotation_spectrum(euler_rad, fluences.ravel() / N_SAMPLES, bandlimit),
        fluence_moments=fluence.moments(counts[:, None], expected[:, 1:]),
        fits=Fits(rotations.euler_to_quaternions(rotations.to_euler(found.best)), fitted, log_likelihood),
    )
