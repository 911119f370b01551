"""The E-step off the grid: search the grid, polish the best orientations, and merge the photons on thin rings.

The cost of a pattern grows with its lit pixels only: what the dark ones contribute comes from the harmonics
of the detector.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from semc_dask.constants.e_step import CUTOFF, FLAT_EWALD_SINE, FLOOR, N_CANDIDATES, N_SAMPLES, SPARING_COUNTS, WINDOW
from semc_dask.data.detector import GOOD
from semc_dask.data.pattern_table import BLANK, OUTLIER, USED, PatternTable
from semc_dask.data.photons import Photons
from semc_dask.emc.e_step import isotropic_background, outliers, polish, posterior
from semc_dask.emc.e_step.folded import Folded
from semc_dask.emc.e_step.grid_search import Expansion
from semc_dask.emc.e_step.lit_pixels import LikelihoodTables, pixel_table
from semc_dask.emc.sums import Merged, in_order
from semc_dask.model import beam_directions, fluence
from semc_dask.model.geometry import Geometry
from semc_dask.model.shell_model import ShellModel
from semc_dask.sphere import harmonics, rotations, so3

_COST_ORDERS = 16
_WIDEST_SPREAD_RAD = np.pi / 2
LEAST_STEPS = 48
"""On a coarser chart, errors in the interpolated slopes would pull bright patterns off their peaks."""


@dataclass(frozen=True, eq=False)
class RingModel:
    """All that is needed to orient a pattern off the grid."""

    on_rings: np.ndarray
    """(ring, degree, order): the intensity on the thin rings."""
    coarse: ShellModel
    """The same model on the shells, for the search over all orientations."""
    outlier_cutoff: int = outliers.NO_FLAGS
    """See outliers.py."""
    directions: np.ndarray | None = None
    """The prior, as in `Effects`; None if it is even."""
    is_sparing: bool = False
    """Whether to make do with fewer candidates and samples."""

    @classmethod
    def of(
        cls, on_rings: np.ndarray, geometry: Geometry, search: ShellModel, outlier_cutoff: int = outliers.NO_FLAGS
    ) -> "RingModel":
        """With the bandlimit and annealing of an earlier model, `search`."""
        shells = harmonics.resized(geometry.on_shells(on_rings), search.bandlimit)
        return cls(on_rings, replace(search, coefficients=shells), outlier_cutoff)


def _likelihood_tables(model: RingModel, geometry: Geometry, setup: int = 0) -> LikelihoodTables:
    bandlimit = model.on_rings.shape[-1]
    n_steps, good = max(bandlimit, LEAST_STEPS), geometry.good_rings.setup(setup)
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
    fluence_shape = model.coarse.fluence_shape
    cost = fluence.cost(expected * np.float32(flat_photons), flat_photons, fluence_shape)
    is_flat = bool(abs(geometry.directions[geometry.detector.mask == GOOD, 2]).max() < FLAT_EWALD_SINE)
    return LikelihoodTables(maps, cost, pixel_table(geometry), fluence_shape, flat_photons, is_flat)


@lru_cache(maxsize=2)
def _prepared(model: RingModel, geometry: Geometry, setup: int) -> tuple[Expansion, LikelihoodTables]:
    """The chunks of a long pass share these, and two halves may be at work."""
    return Expansion(model.coarse, geometry.shells.setup(setup)), _likelihood_tables(model, geometry, setup)


def _candidates(expansion: Expansion, photons: Photons, count: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Grid points (pattern, candidate), the log of the chance of each, and each posterior's width."""
    points, chances = np.zeros((len(photons), count), np.int64), np.ones((len(photons), count))
    offsets, widths = rng.random(len(photons)), np.zeros(len(photons))
    work = posterior.scratch(expansion.likelihood)
    folded = Folded.of(expansion.rings, photons, expansion.model.bandlimit, expansion.model.fluence_shape)
    for at, patterns in expansion.slabs(folded):
        posterior.draw(expansion.likelihood, work, patterns, CUTOFF, offsets[at], points[at], chances[at], widths[at])
    log_chances = np.log(np.minimum(count * chances, 1))
    log_chances[:, 1:][points[:, 1:] == points[:, :-1]] = np.inf
    # The likeliest goes first, so that hopeless ones are seen to be hopeless.
    order = np.argsort(-chances, axis=1, kind="stable")
    return np.take_along_axis(points, order, 1), np.take_along_axis(log_chances, order, 1), widths


def _spread_rad(roots: np.ndarray, window_rad: float) -> np.ndarray:
    """The root mean square turn (pattern,) that the peak of each posterior allows, without its window."""
    precision, least = roots @ roots.swapaxes(1, 2) - np.eye(3) / window_rad**2, 3 / _WIDEST_SPREAD_RAD**2
    (a, _, _), (d, b, _), (e, f, c) = precision.transpose(1, 2, 0)
    minors = a * b + a * c + b * c - d * d - e * e - f * f
    determinant = a * (b * c - f * f) - d * (d * c - 2 * e * f) - b * e * e
    # If no axis is as wide as the limit, this is the trace of the inverse, at a tenth of the cost of eigenvalues.
    is_narrow = (minors > 0) & (determinant > least * minors)
    variance = minors / np.where(is_narrow, determinant, 1)
    variance[~is_narrow] = (1 / np.maximum(np.linalg.eigvalsh(precision[~is_narrow]), least)).sum(1)
    return np.sqrt(variance)


def _merging_weights(geometry: Geometry, fluences: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """How much each pattern (pattern,) counts: against a background, a faint one is mostly noise."""
    ratio = float(np.median(isotropic_background.levels(geometry.shells)))
    return fluences * (1 + ratio) / (fluences + ratio * scales) if ratio else np.ones(len(fluences))


class Oriented(NamedTuple):
    """What the search and the polish found of some patterns. Unless it says otherwise, an array is (pattern,)."""

    fits: polish.PosteriorFits
    log_likelihood: np.ndarray
    spread_rad: np.ndarray
    widths: np.ndarray
    """The grid points that each annealed posterior covers."""
    counts: np.ndarray
    """The photons in the good pixels."""
    background: np.ndarray
    """The background expected there."""
    blank: np.ndarray
    weights: np.ndarray
    """How much each counts in the merge."""
    flat_photons: float
    merged: np.ndarray
    """(ring, row, column): the photons of the inliers, on the chart."""


def orient(
    model: RingModel, geometry: Geometry, setup: int, photons: Photons, rng: np.random.Generator, merging: bool = True
) -> Oriented:
    """Search the grid and polish, for patterns of one setup. Their photons are merged on the way, if that is wanted."""
    shells = geometry.shells.setup(setup)
    expansion, tables = _prepared(model, geometry, setup)
    count, fluence_shape = len(photons), tables.fluence_shape
    n_candidates, n_samples = SPARING_COUNTS if model.is_sparing else (N_CANDIDATES, N_SAMPLES)
    points, log_chances, widths = _candidates(expansion, photons, n_candidates, rng)

    by_shell, scales = shells.counts(photons), photons.table.background_scale
    counts, profiles = (
        by_shell.sum(1),
        outliers.own_profiles(by_shell - np.outer(scales, shells.backgrounds), shells.weights),
    )
    background = isotropic_background.expected_photons(shells, photons)
    signal, rough = (
        np.maximum(counts - background, 0),
        isotropic_background.rough_fluences(shells, photons, counts, fluence_shape),
    )
    blank = outliers.blank(signal, background, tables.flat_photons) & (model.outlier_cutoff != outliers.NO_FLAGS)
    weights = _merging_weights(geometry, rough, scales) * ~blank
    weights[~blank] *= outliers.crowd_weights(expansion.grid.direction_of(points[~blank, 0]), expansion.grid.neighbours)
    # Samples come in opposite pairs, so that their mean is the peak.
    noise = np.repeat(rng.normal(size=(count, n_samples // 2, 3)), 2, axis=1)
    noise[:, 1::2] *= -1
    centres = np.ascontiguousarray(rotations.from_euler(expansion.grid.euler_rad(points)))
    if model.directions is not None:
        # A candidate counts by its likelihood over its chance of being drawn, and so now by its prior too.
        log_chances -= np.log(beam_directions.at(model.directions, centres[..., 2].reshape(-1, 3))).reshape(count, -1)
    given = polish.Candidates(
        centres,
        log_chances,
        scales / rough,
        fluence_shape * photons.table.given_fluence,
        weights * merging,
        np.pad(profiles, ((0, 0), (0, 1))),
        outliers.margins(photons.table.screened_out, signal, model.outlier_cutoff),
        rng.random(count),
        noise,
    )
    shapes = [(3, 3), (n_samples, 3, 3), (1 + n_samples,), (), (3, 3), outliers.SHARES.shape]
    found = polish.PosteriorFits._make([*(np.zeros((count, *shape)) for shape in shapes), np.zeros(count, bool)])
    merged, window_rad = np.zeros_like(tables.maps), WINDOW * expansion.grid.spacing_rad
    polish.polish_and_merge(
        tables, photons.starts, photons.pixels, photons.counts, given, window_rad,
        outliers.SHARES, model.outlier_cutoff, merged, found,
    )  # fmt: skip
    # Each point of the grid has a half-turn partner.
    log_likelihood = found.log_evidence - np.log(2 * expansion.grid.size)
    spread_rad = _spread_rad(found.roots, window_rad)
    return Oriented(
        found, log_likelihood, spread_rad, widths, counts, background, blank, weights, tables.flat_photons, merged
    )


def _of_one_setup(
    model: RingModel, geometry: Geometry, setup: int, photons: Photons, rng: np.random.Generator
) -> Merged:
    found, log_likelihood, spread_rad, widths, counts, background, blank, weights, flat_photons, merged = orient(
        model, geometry, setup, photons, rng
    )
    rings, scales, signal = (
        geometry.merging_rings.setup(setup),
        photons.table.background_scale,
        np.maximum(counts - background, 0),
    )
    count, bandlimit, fluence_shape = len(photons), model.on_rings.shape[-1], model.coarse.fluence_shape
    flags = np.select([blank, found.misfit], [BLANK, OUTLIER], USED).astype(np.uint8)
    kept = flags == USED
    expected = flat_photons + (flat_photons + fluence_shape) * np.expm1(found.costs)
    given = photons.table.given_fluence
    fluences = (signal + fluence_shape * given)[:, None] / (expected[:, 1:] + fluence_shape)
    euler_rad = rotations.to_euler(found.samples).reshape(-1, 3)

    def laid_out(footprint: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        masses = np.broadcast_to(amounts * (weights * kept / fluences.shape[1])[:, None], fluences.shape)
        return so3.smeared(footprint, so3.rotation_spectrum(euler_rad, masses.ravel(), bandlimit))

    seen = harmonics.chart(bandlimit, len(merged[0]) - 1).project(merged)
    if rings.background is not None:
        seen -= laid_out(rings.footprint(bandlimit, background=True), scales[:, None])
    return Merged(
        n_patterns=int(kept.sum()),
        n_photons=float(counts @ kept),
        log_width=float(counts @ (kept * np.log(widths))),
        log_likelihood=float(log_likelihood @ kept),
        fluence=float((fluences / given[:, None])[kept].sum() / fluences.shape[1]),
        photons=seen,
        exposure=laid_out(rings.footprint(bandlimit), fluences),
        fluence_moments=fluence.moments(counts[kept, None], expected[kept, 1:], background[kept, None]),
        misfit_histogram=np.bincount(found.mixtures[~blank].argmax(1), signal[~blank], minlength=len(outliers.SHARES)),
        fits=PatternTable(
            count,
            quaternion=rotations.to_quaternions(found.best),
            fluence=given if fluence_shape == fluence.FIXED else signal / expected[:, 0],
            log_likelihood=log_likelihood,
            spread_rad=spread_rad,
            flag=flags,
        ),
    )


def e_step(model: RingModel, geometry: Geometry, photons: Photons, rng: np.random.Generator) -> Merged:
    """Orient a chunk of patterns, and merge the photons of those that belong."""
    setups = photons.by_setup()
    return in_order([(numbers, _of_one_setup(model, geometry, setup, part, rng)) for setup, numbers, part in setups])
