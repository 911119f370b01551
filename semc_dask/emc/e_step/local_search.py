"""One EMC iteration at full sharpness: orient on the grid, polish, and merge on thin rings.

Like iteration.py it takes a chunk of patterns to sums that add up. The cost of a pattern grows with
its lit pixels only: what the dark ones contribute comes from the harmonics of the detector.
"""

import operator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from semc_dask.data.photons import Photons
from semc_dask.emc.e_step import outliers, pedestal, polish, posterior
from semc_dask.emc.e_step.grid_search import CUTOFF, FLOOR, Expansion, Model, Totals
from semc_dask.model import fluence
from semc_dask.model.geometry import Geometry
from semc_dask.sphere import harmonics, rotations, so3

N_CANDIDATES = 4
N_SAMPLES = 6
WINDOW = 0.45
"""The standard deviation of a candidate's window, in grid spacings."""
_COST_ORDERS = 16
_WIDEST_SPREAD_RAD = np.pi / 2
_LEAST_STEPS = 48
"""On a coarser chart, errors in the interpolated slopes would pull bright patterns off their peaks."""


@dataclass(frozen=True, eq=False)
class SharpModel:
    """All that is needed to orient a pattern off the grid."""

    on_rings: np.ndarray
    """(ring, degree, order): the intensity on the thin rings."""
    coarse: Model
    """The same model on the shells, for the search over all orientations."""
    n_tolerated: int = outliers.NO_FLAGS
    """See outliers.py."""

    @classmethod
    def of(
        cls, on_rings: np.ndarray, geometry: Geometry, search: Model, n_tolerated: int = outliers.NO_FLAGS
    ) -> "SharpModel":
        """With the bandlimit and annealing of an earlier model, `search`."""
        shells = harmonics.resized(geometry.on_shells(on_rings), search.bandlimit)
        return cls(on_rings, replace(search, coefficients=shells), n_tolerated)


@dataclass(frozen=True, eq=False)
class Fits:
    """What was found for each pattern. Adding appends."""

    quaternions: np.ndarray
    """(pattern, 4): the likeliest rotation from the detector's frame to the model's."""
    fluence: np.ndarray
    """(pattern,)."""
    log_likelihood: np.ndarray
    """(pattern,): summed over orientations, less that of a featureless particle."""
    spread_rad: np.ndarray
    """(pattern,): how far from the likeliest rotation its own peak of the posterior reaches."""
    flags: np.ndarray
    """(pattern,), uint8; see outliers.py."""

    def __add__(self, other: "Fits") -> "Fits":
        return Fits(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def usual_log_likelihood(self) -> float:
        """The median over the patterns that were used."""
        used = self.log_likelihood[self.flags == outliers.USED]
        return float(np.median(used)) if len(used) else 0.0

    def turned(self, matrix: np.ndarray) -> "Fits":
        """In the frame of the model turned by a rotation (3, 3)."""
        w, x, y, z = rotations.to_quaternions(matrix)
        product = np.array([[w, x, y, z], [-x, w, z, -y], [-y, -z, w, x], [-z, y, -x, w]], np.float32)
        return replace(self, quaternions=self.quaternions @ product)

    def take(self, patterns: np.ndarray) -> "Fits":
        """Those of some patterns."""
        return Fits(*(values[patterns] for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Merged(Totals):
    """A chunk of patterns, merged. All but `votes` and `fits` leave out the flagged ones."""

    photons: np.ndarray
    """(ring, degree, order): where its photons fell on each sphere, less the background."""
    exposure: np.ndarray
    """(ring, degree, order): the same for an intensity of 1, with no noise."""
    fluence_moments: np.ndarray
    votes: np.ndarray
    """(share,): the photons of the patterns that each of `outliers.SHARES` suits best."""
    fits: Fits

    @property
    def misfit_share(self) -> float:
        """The share of all its patterns that did not fit."""
        return float(np.mean(self.fits.flags == outliers.MISFIT))

    def turned(self, matrix: np.ndarray) -> "Merged":
        """In the frame of the model turned by a rotation (3, 3)."""
        return replace(
            self,
            photons=rotations.rotated(self.photons, matrix),
            exposure=rotations.rotated(self.exposure, matrix),
            fits=self.fits.turned(matrix),
        )

    def resized(self, bandlimit: int) -> "Merged":
        """Cut to a lower bandlimit."""
        photons, exposure = (harmonics.resized(part, bandlimit) for part in (self.photons, self.exposure))
        return replace(self, photons=photons, exposure=exposure)


def _likelihood_tables(model: SharpModel, geometry: Geometry, setup: int = 0) -> polish.LikelihoodTables:
    bandlimit = model.on_rings.shape[-1]
    n_steps, good = max(bandlimit, _LEAST_STEPS), geometry.good_rings.setup(setup)
    relative = model.on_rings / np.where(geometry.profile > 0, geometry.profile, np.inf)[:, None, None]
    maps = harmonics.chart(bandlimit, n_steps).synthesise(relative)
    np.maximum(maps, FLOOR, out=maps)

    flat_photons = max(float(geometry.profile @ good.sums(good.weight)), 1e-30)
    alpha, beta = np.linspace(-np.pi, np.pi, 4 * n_steps + 1), np.linspace(0, np.pi, 2 * n_steps + 1)
    by_order = so3.overlap_harmonics(
        model.on_rings / flat_photons, good.footprint(bandlimit), alpha, beta, _COST_ORDERS
    )
    turns = harmonics.waves(by_order.shape[2], np.linspace(np.pi, -np.pi, 3 * _COST_ORDERS + 1))
    pairs = np.ascontiguousarray(by_order, np.complex64).view(np.float32)
    expected = np.maximum(np.tensordot(pairs, turns.reshape(-1, turns.shape[2]), 1), FLOOR)
    steadiness = model.coarse.steadiness
    cost = fluence.cost(expected * np.float32(flat_photons), flat_photons, steadiness)
    pixels = (
        geometry.directions,
        geometry.rings.ring_of,
        geometry.shells.ring_of,
        geometry.detector.mask,
        geometry.background_ratio,
    )
    return polish.LikelihoodTables(maps, cost, *pixels, steadiness, flat_photons)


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


def _spread_rad(roots: np.ndarray, window_rad: float) -> np.ndarray:
    """The root mean square turn (pattern,) that the peak of each posterior allows, without its window."""
    precision = roots @ roots.swapaxes(1, 2) - np.eye(3) / window_rad**2
    return np.sqrt((1 / np.maximum(np.linalg.eigvalsh(precision), 3 / _WIDEST_SPREAD_RAD**2)).sum(1))


def _merging_weights(geometry: Geometry, fluences: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """How much each pattern (pattern,) counts: against a background, a faint one is mostly noise."""
    ratio = float(np.median(pedestal.pedestals(geometry.shells)))
    return fluences * (1 + ratio) / (fluences + ratio * scales) if ratio else np.ones(len(fluences))


def _merge(model: SharpModel, geometry: Geometry, setup: int, photons: Photons, rng: np.random.Generator) -> Merged:
    shells, rings = geometry.shells.setup(setup), geometry.merging_rings.setup(setup)
    expansion, tables = Expansion(model.coarse, shells), _likelihood_tables(model, geometry, setup)
    count, bandlimit, steadiness = len(photons), model.on_rings.shape[-1], tables.steadiness
    points, log_chances, widths = _candidates(expansion, photons, rng)

    by_shell, scales = shells.counts(photons), photons.background_scales
    counts, profiles = (
        by_shell.sum(1),
        outliers.own_profiles(by_shell - np.outer(scales, shells.backgrounds), shells.weights),
    )
    unwanted = pedestal.expected_photons(shells, photons)
    signal, rough = np.maximum(counts - unwanted, 0), pedestal.rough_fluences(shells, photons, counts, steadiness)
    blank = outliers.blank(signal, unwanted, tables.flat_photons) & (model.n_tolerated != outliers.NO_FLAGS)
    weights = _merging_weights(geometry, rough, scales) * ~blank
    weights[~blank] *= outliers.crowd_weights(expansion.grid.direction_of(points[~blank, 0]), expansion.grid.neighbours)
    # Samples come in opposite pairs, so that their mean is the peak.
    noise = np.repeat(rng.normal(size=(count, N_SAMPLES // 2, 3)), 2, axis=1)
    noise[:, 1::2] *= -1
    centres = np.ascontiguousarray(rotations.from_euler(expansion.grid.euler_rad(points)))
    given = polish.Candidates(
        centres,
        log_chances,
        scales / rough,
        weights,
        profiles,
        outliers.margins(photons.odd, signal, model.n_tolerated),
        rng.random(count),
        noise,
    )
    shapes = [(3, 3), (N_SAMPLES, 3, 3), (1 + N_SAMPLES,), (), (3, 3), outliers.SHARES.shape]
    found = polish.PosteriorFits._make([*(np.zeros((count, *shape)) for shape in shapes), np.zeros(count, bool)])
    merged, window_rad = np.zeros_like(tables.maps), WINDOW * expansion.grid.spacing_rad
    polish.polish_and_merge(
        tables, photons.starts, photons.pixels, photons.counts, given, window_rad,
        outliers.SHARES, model.n_tolerated, merged, found,
    )  # fmt: skip

    flags = np.select([blank, found.misfit], [outliers.BLANK, outliers.MISFIT], outliers.USED).astype(np.uint8)
    kept = flags == outliers.USED
    expected = tables.flat_photons + (tables.flat_photons + steadiness) * np.expm1(found.costs)
    fluences = (signal[:, None] + steadiness) / (expected[:, 1:] + steadiness)
    euler_rad = rotations.to_euler(found.samples).reshape(-1, 3)

    def laid_out(footprint: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        masses = np.broadcast_to(amounts * (weights * kept / N_SAMPLES)[:, None], fluences.shape)
        return so3.smeared(footprint, so3.rotation_spectrum(euler_rad, masses.ravel(), bandlimit))

    seen = harmonics.chart(bandlimit, len(merged[0]) - 1).project(merged)
    if rings.background is not None:
        seen -= laid_out(rings.footprint(bandlimit, background=True), scales[:, None])
    log_likelihood = found.log_evidence - np.log(expansion.grid.size)
    return Merged(
        n_patterns=int(kept.sum()),
        n_photons=float(counts @ kept),
        log_width=float(counts @ (kept * np.log(widths))),
        log_likelihood=float(log_likelihood @ kept),
        fluence=float(fluences[kept].sum() / N_SAMPLES),
        photons=seen,
        exposure=laid_out(rings.footprint(bandlimit), fluences),
        fluence_moments=fluence.moments(counts[kept, None], expected[kept, 1:], unwanted[kept, None]),
        votes=np.bincount(found.mixtures[~blank].argmax(1), signal[~blank], minlength=len(outliers.SHARES)),
        fits=Fits(
            rotations.to_quaternions(found.best).astype(np.float32),
            (np.ones(count) if steadiness == fluence.FIXED else signal / expected[:, 0]).astype(np.float32),
            log_likelihood.astype(np.float32),
            _spread_rad(found.roots, window_rad).astype(np.float32),
            flags,
        ),
    )


def merge(model: SharpModel, geometry: Geometry, photons: Photons, rng: np.random.Generator) -> Merged:
    """Orient a chunk of patterns, and merge the photons of those that belong."""
    setups = photons.by_setup()
    merged = reduce(operator.add, (_merge(model, geometry, setup, part, rng) for setup, _, part in setups))
    return replace(merged, fits=merged.fits.take(np.argsort(np.concatenate([numbers for _, numbers, _ in setups]))))
