"""The E-step: weigh every component for each pattern, draw one of them and some poses, and sum what those say."""

import numpy as np

from semc_dask.constants.effects import LEAST_BLUR_FRINGES
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import Photons
from semc_dask.emc.loop import background, pixel_lists, proposals, scatter
from semc_dask.emc.loop.evidence import Fitter, Posterior, log_sum, prepare, turn
from semc_dask.emc.loop.merging import N_TERMS, DetectorSums, Poses, merge
from semc_dask.emc.loop.stage import Stage
from semc_dask.emc.loop.sums import BackgroundSums, ParticleSums, Sums
from semc_dask.emc.loop.weighing import tabulate, weigh
from semc_dask.model import beam_directions, effects, priors
from semc_dask.model.components import (
    BLANK,
    CENTRE,
    FLUENCE,
    N_UNKNOWNS,
    SCALE,
    SIZE,
    TURN,
    Model,
)
from semc_dask.model.geometry import Geometry
from semc_dask.sphere import harmonics


def _precision(slopes: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Of a posterior (..., unknown, unknown). A little is added, since it was summed in single precision."""
    fisher = slopes[..., :N_UNKNOWNS, :]
    return fisher * (1 + 1e-5 * np.eye(N_UNKNOWNS)) + np.diag(precisions)


def _sample(found: Posterior, rows: np.ndarray, n_samples: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Parts (pattern, sample) of some patterns' posteriors, and rotations and unknowns drawn from them."""
    chances = np.exp(found.peaks.log_weights[rows] - found.log_evidence[rows, None]).cumsum(1)
    marks = (rng.random((len(rows), 1)) + np.arange(n_samples)) / n_samples * chances[:, -1:]
    parts = rng.permuted((marks[:, :, None] > chances[:, None]).sum(2), axis=1)
    at = rows[:, None], parts
    # Samples come in opposite pairs, so that their mean is the peak.
    noise = rng.normal(size=(len(rows), (n_samples + 1) // 2, N_UNKNOWNS, 1)).repeat(2, 1)[:, :n_samples]
    noise[:, 1::2] *= -1
    roots = np.linalg.cholesky(_precision(found.peaks.slopes[at], found.priors.precisions))
    unknowns = found.peaks.unknowns[at] + np.linalg.solve(roots.swapaxes(-1, -2), noise)[..., 0]
    return parts, turn(found.centres[at], unknowns[..., TURN]), unknowns


def _measure(found: Posterior, rows: np.ndarray, parts: np.ndarray, unknown: int, least: float) -> np.ndarray:
    """`priors.sums` of what each of some patterns says of one unknown, with the others integrated out.

    No measurement counts as more exact than `least`, since a bright pattern also measures the model's own errors.
    """
    peaks, slopes, precisions = (
        found.peaks.unknowns[rows, parts],
        found.peaks.slopes[rows, parts],
        found.priors.precisions,
    )
    others = np.where(np.arange(N_UNKNOWNS) == unknown, 1e-3, precisions)
    # At a peak, the other unknowns' slopes are balanced by their priors.
    variance = np.linalg.inv(_precision(slopes, others))[:, unknown, unknown]
    estimates = peaks[:, unknown] - found.priors.means[rows, unknown] + variance * slopes[:, N_UNKNOWNS, unknown]
    return priors.sums(estimates, 1 / (variance + least**2))


class _Accumulator:
    """The sums of a chunk, while its beams are worked through."""

    def __init__(self, model: Model, geometry: Geometry, stage: Stage, rng: np.random.Generator) -> None:
        self._model, self._geometry, self._stage, self._rng = model, geometry, stage, rng
        self._prepared, n_particles = prepare(model, geometry), len(model.particles)
        self._charts = [
            np.zeros((*each.spheres.maps.shape, 2), np.float32) for each in self._prepared if stage.n_samples
        ]
        by_width = len(priors.WIDTHS), 4
        self._fluence, self._search = np.zeros((n_particles, 5)), np.zeros((n_particles, 2))
        self._scatter = np.zeros((n_particles, len(scatter.EXCESSES)))
        self._size, self._scale = np.zeros((n_particles, *by_width)), np.zeros(by_width)
        self._centre, self._bands = np.zeros((len(model.beams), 2, *by_width)), background.bands(geometry)
        self._background = None
        if stage.n_samples and (
            effects.BACKGROUND not in model.fixed or any(beam.background.any() for beam in model.beams)
        ):
            count = background.count_parameters(model, self._bands)
            self._background = BackgroundSums(
                np.zeros((count + 1, count)),
                np.zeros((n_particles, self._bands.max() + 1, 3, 2)),
                np.zeros((len(model.beams), len(geometry.detector), 2)),
            )

    def add(self, number: int, photons: Photons) -> tuple[PatternTable, np.ndarray]:
        """Fit and merge patterns of one beam. Return their table and their probabilities (pattern, component)."""
        fitter = Fitter(self._model, self._geometry, self._model.beams[number], photons)
        offsets, lots = self._rng.random((2, len(photons)))
        found, joint, nats = weigh(fitter, self._prepared, self._stage.n_draws, offsets)
        probabilities = np.exp(joint - log_sum(joint)[:, None])
        if self._stage.n_samples:
            drawn = (lots[:, None] * probabilities.sum(1, keepdims=True) > probabilities.cumsum(1)).sum(1)
            lists = self._lists(fitter)
            for component in [*range(len(self._prepared)), *[BLANK] * (BLANK in found and bool(self._background))]:
                if len(rows := np.flatnonzero(drawn == component % joint.shape[1])):
                    self._merge(fitter, number, lists, component, found[component], rows)
                    if component >= 0:
                        self._scatter[component] += nats[component, rows, : scatter.AS_OUTLIER].sum(0)
        return tabulate(found, joint, nats), probabilities.astype(np.float32)

    def _lists(self, fitter: Fitter) -> list[pixel_lists.PixelList]:
        detector, beam = self._geometry.detector, fitter.beam
        signal = proposals.mean_pattern(self._model.particles[0].intensity, detector, detector.radius_voxels)
        # Every sample of the pixels has to be used about equally often.
        n_lists = 2 ** int(np.log2(np.clip(len(fitter.photons) / 8, 1, pixel_lists.N_PHASES)))
        expected, n_own = signal + beam.background, fitter.most_entries
        return pixel_lists.lists_for_merge(
            detector,
            beam.setup,
            expected,
            beam.background,
            (self._bands, background.envelope(self._geometry)),
            n_own,
            n_lists,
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
            weights *= beam_directions.thinning(directions, matrices[:, 0, :, 2], 1.0)
        shape = self._bands.max() + 1, N_TERMS + 1, N_TERMS
        on_bands = np.zeros((len(rows) * bool(self._background), *shape), np.float32)
        on_pixels = self._background.on_pixels[beam] if self._background else np.zeros((0, 2))
        first, entries = int(self._rng.integers(len(lists))), (fitter.photons.arrays, fitter.missing.arrays)
        # Runs of patterns share a sample of the pixels, which then stays in the cache.
        edges = np.linspace(0, len(rows), len(lists) + 1).astype(int)
        for phase, run in enumerate(map(slice, edges, edges[1:]), first):
            for sample in range(n_samples):
                poses = Poses._make(
                    map(np.ascontiguousarray, (rows[run], matrices[run, sample], unknowns[run, sample], weights[run]))
                )
                sums = DetectorSums(self._bands, on_bands[run] if sample == 0 else on_bands[:0], on_pixels)
                merge(found.spheres, lists[(phase + sample) % len(lists)], *entries, poses, self._charts[number], sums)
        if self._background:
            away = unknowns[:, 0] - found.priors.means[rows]
            background.add_patterns(
                self._background, self._model, number, beam, on_bands, away, found.priors.precisions
            )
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
        self._size[number] += _measure(found, rows, parts, SIZE, blur / self._geometry.detector.range_voxels()[1])
        for axis in range(2):
            self._centre[beam, axis] += _measure(found, rows, parts, CENTRE.start + axis, blur)
        relative = unknowns[..., FLUENCE] - np.log(photons.table.given_fluence[rows, None] + 1e-9)
        self._fluence[number] += [
            len(rows),
            *(part.mean(1).sum() for part in (np.exp(relative), relative, relative**2, unknowns[..., SIZE])),
        ]
        signal = found.peaks.slopes[rows, parts, FLUENCE, FLUENCE]
        self._search[number] += signal.sum(), signal @ np.log(found.widths[rows])

    def finish(self, fits: PatternTable, probabilities: np.ndarray) -> Sums:
        """With the table and the probabilities of all the beams' patterns."""
        particles = []
        for number, (prepared, chart) in enumerate(zip(self._prepared, self._charts, strict=False)):
            residual, exposure = chart[..., 0], chart[..., 1]
            # The floor is no part of the model that the M-step corrects.
            residual = residual + exposure * (prepared.spheres.maps - prepared.unfloored)
            mesh = harmonics.chart(prepared.particle.intensity.bandlimit, chart.shape[1] - 1)
            sums = mesh.project(residual), mesh.project(exposure)
            particles.append(
                ParticleSums(
                    *sums, self._fluence[number], self._size[number], self._search[number], self._scatter[number]
                )
            )
        return Sums(fits, probabilities, tuple(particles), self._centre, self._scale, self._background)


def e_step(model: Model, geometry: Geometry, stage: Stage, photons: Photons, rng: np.random.Generator) -> Sums:
    """The sums of a chunk of patterns, whose column `file` names their beams."""
    tables = [each.intensity.coefficients for each in model.particles]
    tables += [np.append(beam.background, beam.centre_voxels) for beam in model.beams]
    # The kernels index their tables unchecked.
    if not all(np.isfinite(table).all() for table in tables):
        raise FloatingPointError("the model is not finite")
    accumulator, beams = _Accumulator(model, geometry, stage, rng), photons.table.file
    groups = [np.flatnonzero(beams == beam) for beam in np.unique(beams)]
    parts = [accumulator.add(beams[rows[0]], photons if len(groups) == 1 else photons.take(rows)) for rows in groups]
    order = np.argsort(np.concatenate(groups))
    fits = PatternTable.joined([table for table, _ in parts]).take(order)
    return accumulator.finish(fits, np.concatenate([chances for _, chances in parts])[order])
