"""The E-step: weigh every component for each pattern, draw one of them and some poses, and sum what those say."""

from collections.abc import Callable

import numpy as np

from semc_dask.constants.effects import LEAST_BLUR_FRINGES
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import Photons
from semc_dask.emc.loop import background, gaussians, pixel_lists, proposals, scatter
from semc_dask.emc.loop.evidence import HELD, Fitter, Posterior, prepare, turn
from semc_dask.emc.loop.merging import N_TERMS, DetectorSums, Poses, merge
from semc_dask.emc.loop.stage import Stage
from semc_dask.emc.loop.sums import BackgroundSums, MotionSums, ParticleSums, Sums
from semc_dask.emc.loop.weighing import tabulate, weigh, weigh_again
from semc_dask.model import beam_directions, effects, priors
from semc_dask.model.components import (
    BLANK,
    CENTRE,
    COORDINATES,
    FLUENCE,
    SCALE,
    SIZE,
    TURN,
    Beam,
    Model,
)
from semc_dask.model.geometry import Geometry
from semc_dask.model.motion import FIRST_TERMS
from semc_dask.sphere import harmonics

_PATTERNS_PER_DEGREE = 4


def _sample(found: Posterior, rows: np.ndarray, n_samples: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Parts (pattern, sample) of some patterns' posteriors, and rotations and unknowns drawn from them."""
    chances = np.exp(found.peaks.log_weights[rows] - found.log_evidence[rows, None]).cumsum(1)
    marks = (rng.random((len(rows), 1)) + np.arange(n_samples)) / n_samples * chances[:, -1:]
    parts = rng.permuted((marks[:, :, None] > chances[:, None]).sum(2), axis=1)
    at, n_unknowns = (rows[:, None], parts), len(found.priors.precisions)
    # Samples come in opposite pairs, so that their mean is the peak.
    noise = rng.normal(size=(len(rows), (n_samples + 1) // 2, n_unknowns)).repeat(2, 1)[:, :n_samples].copy()
    noise[:, 1::2] *= -1
    slopes, precisions = found.peaks.slopes[at], found.priors.precisions
    gaussians.colour_noise(slopes.reshape(-1, *slopes.shape[2:]), precisions, noise.reshape(-1, n_unknowns))
    unknowns = found.peaks.unknowns[at] + noise * (precisions < HELD / 2)
    return parts, turn(found.centres[at], unknowns[..., TURN]), unknowns


def _measure(found: Posterior, rows: np.ndarray, parts: np.ndarray, unknown: int, least: float) -> np.ndarray:
    """`priors.sums` of what each of some patterns says of one unknown, with the others integrated out.

    No measurement counts as more exact than `least`, since a bright pattern also measures the model's own errors.
    """
    peaks, slopes, variance = found.peaks.unknowns[rows, parts], found.peaks.slopes[rows, parts], np.zeros(len(rows))
    others = np.where(np.arange(peaks.shape[1]) == unknown, 1e-3, found.priors.precisions)
    gaussians.find_variances(slopes, others, unknown, variance)
    # At a peak, the other unknowns' slopes are balanced by their priors.
    estimates = peaks[:, unknown] - found.priors.means[rows, unknown] + variance * slopes[:, -1, unknown]
    return priors.sums(estimates, 1 / (variance + least**2))


def _with_weights(model: Model, fits: PatternTable) -> PatternTable:
    """With the weight that each pattern would have in a merge."""
    weights = np.ones(len(fits))
    for number, particle in enumerate(model.particles):
        if particle.directions is not None and (is_own := fits.component == number).any():
            weights[is_own] = beam_directions.thinning(particle.directions, beam_directions.of(fits.quaternion[is_own]))
    return fits.having(weight=weights)


def _some(photons: Photons, rows: np.ndarray) -> Photons:
    return photons if len(rows) == len(photons) else photons.take(rows)


def _by_group(
    keys: np.ndarray, fit: Callable[[int, np.ndarray], tuple[PatternTable, np.ndarray]]
) -> tuple[PatternTable, np.ndarray]:
    """Fit the rows of each key (pattern,) together, and put their tables and probabilities back in order."""
    groups = {key: np.flatnonzero(keys == key) for key in np.unique(keys).tolist()}
    tables, probabilities = zip(*(fit(key, rows) for key, rows in groups.items()), strict=True)
    order = np.argsort(np.concatenate(list(groups.values())))
    return PatternTable.joined(tables).take(order), np.concatenate(probabilities)[order]


class _Accumulator:
    """The sums of a chunk, while its beams are worked through."""

    def __init__(
        self, model: Model, geometry: Geometry, stage: Stage, n_patterns: int, rng: np.random.Generator
    ) -> None:
        self._model, self._geometry, self._stage, self._rng = model, geometry, stage, rng
        self._n_patterns = n_patterns
        self._prepared, n_particles = prepare(model, geometry), len(model.particles)
        self._charts = [
            np.zeros((*each.spheres.maps.shape, 2 + FIRST_TERMS[each.particle.n_modes]), np.float32)
            for each in self._prepared
            if stage.n_samples
        ]
        self._draws = [[np.zeros((0, each.n_modes + 2))] for each in model.particles]
        """For each particle that moves, the columns of `MotionSums` side by side."""
        by_width = len(priors.WIDTHS), 4
        self._fluence, self._search = np.zeros((n_particles, 5)), np.zeros((n_particles, 3))
        self._scatter = np.zeros((n_particles, len(scatter.EXCESSES)))
        self._size, self._scale = np.zeros((n_particles, *by_width)), np.zeros(by_width)
        self._centre, self._bands = np.zeros((len(model.beams), 2, *by_width)), background.bands(geometry)
        self._background = None
        if stage.n_samples and effects.BACKGROUND not in model.fixed:
            count = background.count_parameters(model, self._bands)
            self._background = BackgroundSums(
                np.zeros((count + 1, count)),
                np.zeros((n_particles, self._bands.max() + 1, 3, 2)),
                np.zeros((len(model.beams), len(geometry.detector), 2)),
            )

    def add(self, number: int, photons: Photons, last: PatternTable | None) -> tuple[PatternTable, np.ndarray]:
        """Fit and merge patterns of one beam. Return their table and their probabilities (pattern, component).

        Those whose `last` component is a particle go on from their last pose, and the others are searched for.
        """
        beam, geometry = self._model.beams[number], self._geometry
        n_own = pixel_lists.count_entries(photons)
        for_fit = pixel_lists.lists_for_fit(geometry, beam.setup, beam.background, n_own)
        for_merge = self._lists(beam, len(photons), n_own) if self._stage.n_samples else []

        def add_group(placed: int, rows: np.ndarray) -> tuple[PatternTable, np.ndarray]:
            fitter = Fitter(self._model, geometry, beam, _some(photons, rows), for_fit)
            offsets, lots = self._rng.random((2, len(rows)))
            if last is not None and placed >= 0:
                weighed = weigh_again(fitter, self._prepared, last.take(rows))
            else:
                weighed = weigh(fitter, self._prepared, self._stage.n_draws, offsets)
            fits = tabulate(weighed) if for_merge else _with_weights(self._model, tabulate(weighed))
            probabilities = np.exp(weighed.log_joint - fits.log_evidence[:, None])
            drawn = (lots[:, None] * probabilities.sum(1, keepdims=True) > probabilities.cumsum(1)).sum(1)
            for component, found in weighed.posteriors.items():
                is_merged = for_merge and (component >= 0 or (component == BLANK and self._background))
                if is_merged and len(own := np.flatnonzero(drawn == component % probabilities.shape[1])):
                    self._merge(fitter, number, for_merge, component, found, own)
                    if component >= 0:
                        self._scatter[component] += weighed.scatter_nats[component][own, : scatter.AS_OUTLIER].sum(0)
            return fits, probabilities.astype(np.float32)

        return _by_group(np.full(len(photons), -1) if last is None else np.maximum(last.component, -1), add_group)

    def _lists(self, beam: Beam, n_patterns: int, n_own: int) -> list[pixel_lists.PixelList]:
        detector = self._geometry.detector
        particles, radii = self._model.particles, detector.radius_voxels
        signal = np.max([proposals.mean_pattern(each.intensity, detector, radii) for each in particles], 0)
        # Every sample of the pixels has to be used about equally often, and together they must leave no holes in a
        # sphere. The photons that fell into one would have no exposure to weigh against.
        n_fewest = self._n_patterns * self._model.shares[: len(particles)].min()
        most = min(n_patterns / 8, n_fewest / (_PATTERNS_PER_DEGREE * particles[0].intensity.bandlimit))
        n_lists = 2 ** int(np.log2(np.clip(most, 1, pixel_lists.N_PHASES)))
        bands = self._bands, background.envelope(self._geometry)
        return pixel_lists.lists_for_merge(
            detector, beam.setup, signal + beam.background, beam.background, bands, n_own, n_lists
        )

    def _merge(
        self,
        fitter: Fitter,
        beam: int,
        lists: list[pixel_lists.PixelList],
        component: int,
        found: Posterior,
        rows: np.ndarray,
    ) -> None:
        n_samples, number = self._stage.n_samples if component >= 0 else 1, max(component, 0)
        parts, matrices, unknowns = _sample(found, rows, n_samples, self._rng)
        weights, directions = np.full(len(rows), (component >= 0) / n_samples), self._model.particles[number].directions
        if directions is not None:
            weights *= beam_directions.thinning(directions, matrices[:, 0, :, 2])
        terms = np.zeros((len(rows), n_samples, 0), np.float32)
        if component >= 0 and (motion := self._model.particles[number].motion):
            drawn = unknowns.reshape(-1, unknowns.shape[2])
            terms = motion.weigh(drawn[:, COORDINATES]).reshape(len(rows), n_samples, -1).astype(np.float32)
            exposures = weights.repeat(n_samples) * np.exp(drawn[:, FLUENCE])
            self._draws[number].append(np.column_stack([drawn[:, COORDINATES], drawn[:, SIZE], exposures]))
        shape = self._bands.max() + 1, N_TERMS + 1, N_TERMS
        on_bands = np.zeros((len(rows) * bool(self._background), *shape), np.float32)
        on_pixels = self._background.on_pixels[beam] if self._background else np.zeros((0, 2))
        first, entries = int(self._rng.integers(len(lists))), (fitter.photons.arrays, fitter.missing.arrays)
        # Runs of patterns share a sample of the pixels, which then stays in the cache.
        edges = np.linspace(0, len(rows), len(lists) + 1).astype(int)
        for phase, run in enumerate(map(slice, edges, edges[1:]), first):
            for sample in range(n_samples):
                own = rows[run], matrices[run, sample], unknowns[run, sample], weights[run], terms[run, sample]
                poses = Poses._make(map(np.ascontiguousarray, own))
                sums = DetectorSums(self._bands, on_bands[run] if sample == 0 else on_bands[:0], on_pixels)
                merge(found.spheres, lists[(phase + sample) % len(lists)], *entries, poses, self._charts[number], sums)
        if self._background:
            away = unknowns[:, 0] - found.priors.means[rows]
            background.add_patterns(
                self._background, self._model, number, beam, on_bands, away, found.priors.precisions, component >= 0
            )
        if self._model.beams[beam].background.any():
            self._scale += _measure(found, rows, parts[:, 0], SCALE, 0.02)
        if component >= 0:
            self._note_priors(beam, number, found, rows, parts[:, 0], unknowns, fitter.photons)

    def _note_priors(
        self,
        beam: int,
        number: int,
        found: Posterior,
        rows: np.ndarray,
        parts: np.ndarray,
        unknowns: np.ndarray,
        photons: Photons,
    ) -> None:
        blur = LEAST_BLUR_FRINGES * self._geometry.fringe_voxels
        if effects.SIZE not in self._model.fixed:
            self._size[number] += _measure(found, rows, parts, SIZE, blur / self._geometry.detector.range_voxels()[1])
        for axis in range(2 * (effects.CENTRE not in self._model.fixed)):
            self._centre[beam, axis] += _measure(found, rows, parts, CENTRE.start + axis, blur)
        relative = unknowns[..., FLUENCE] - np.log(photons.table.given_fluence[rows, None] + 1e-9)
        self._fluence[number] += [
            len(rows),
            *(part.mean(1).sum() for part in (np.exp(relative), relative, relative**2, unknowns[..., SIZE])),
        ]
        if found.widths.any():
            signal = found.peaks.slopes[rows, parts, FLUENCE, FLUENCE]
            self._search[number] += len(rows), signal.sum(), signal @ np.log(found.widths[rows])

    def finish(self, fits: PatternTable, probabilities: np.ndarray) -> Sums:
        """With the table and the probabilities of all the beams' patterns."""
        particles = []
        for number, (prepared, chart) in enumerate(zip(self._prepared, self._charts, strict=False)):
            residual, exposure = chart[..., 0], chart[..., 1]
            # The floor is no part of the model that the M-step corrects.
            residual = residual + exposure * (prepared.spheres.maps - prepared.unfloored)
            intensity = prepared.particle.intensity
            mesh, exact = (
                harmonics.chart(intensity.bandlimit, chart.shape[1] - 1),
                harmonics.quadrature(intensity.bandlimit),
            )
            exposure = mesh.project(exposure)
            # Only the residuals went to the nearest nodes of the chart, so the model itself is not blurred by that.
            expected = exact.analyse(exact.synthesise(exposure) * exact.synthesise(intensity.coefficients))
            own = self._fluence[number], self._size[number], self._search[number], self._scatter[number]
            moved = None
            if prepared.particle.motion:
                residuals = np.array([mesh.project(chart[..., term]) for term in range(2, chart.shape[3])])
                draws = np.concatenate(self._draws[number], dtype=np.float32)
                moved = MotionSums(residuals, draws[:, :-2], draws[:, -2], draws[:, -1])
            particles.append(ParticleSums(mesh.project(residual) + expected, exposure, *own, moved))
        return Sums(fits, probabilities, tuple(particles), self._centre, self._scale, self._background)


def e_step(
    model: Model,
    geometry: Geometry,
    stage: Stage,
    photons: Photons,
    rng: np.random.Generator,
    last: PatternTable | None = None,
) -> Sums:
    """The sums of a chunk of patterns, whose column `beam` names their beams.

    A pattern whose `last` component is a particle is not searched for again, but goes on from its pose there.
    """
    tables = [each.intensity.coefficients for each in model.particles]
    tables += [term.coefficients for each in model.particles if each.motion for term in each.motion.terms]
    tables += [np.append(beam.background, beam.centre_voxels) for beam in model.beams]
    # The kernels index their tables unchecked.
    if not all(np.isfinite(table).all() for table in tables):
        raise FloatingPointError("the model is not finite")
    accumulator = _Accumulator(model, geometry, stage, len(photons), rng)

    def add(beam: int, rows: np.ndarray) -> tuple[PatternTable, np.ndarray]:
        return accumulator.add(beam, _some(photons, rows), None if last is None else last.take(rows))

    return accumulator.finish(*_by_group(photons.table.beam, add))
