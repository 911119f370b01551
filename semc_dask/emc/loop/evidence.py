"""The evidence of each component for some patterns of one beam: their likelihood, integrated over all its unknowns."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from semc_dask.constants.e_step import HOPELESS_NATS, WINDOW
from semc_dask.constants.loop import BLANK_FLUENCE, FLOOR, SEARCH_FRINGES, SIZE_STEP_FRINGES
from semc_dask.data.detector import GOOD, about_centre
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings
from semc_dask.emc.e_step.grid import orientation_grid
from semc_dask.emc.e_step.grid_search import Expansion
from semc_dask.emc.loop import pixel_lists, proposals, scatter, speckles
from semc_dask.emc.loop.likelihood import Spheres
from semc_dask.emc.loop.peaks import Peaks, Priors, Proposals, fit_peaks
from semc_dask.emc.loop.proposals import SearchRings
from semc_dask.model.ball import ball_intensity
from semc_dask.model.components import (
    CENTRE,
    COORDINATES,
    DOUBLE,
    FLUENCE,
    N_UNKNOWNS,
    SCALE,
    SIZE,
    TURN,
    Beam,
    Model,
    Particle,
)
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.sphere import harmonics, rotations

HELD = 1e12
"""The precision of an unknown that does not vary."""
_LEAST_STEPS = 40
"""On a coarser chart, errors in the interpolated slopes would pull bright patterns off their peaks."""
_MEAN_SQUARE_STEP = 5 / 6
"""Of a chart, over the square of its step in latitude. Its steps in longitude shrink towards the pole."""
_LEANING = 0.75
"""A size is searched at if the fit has come within so many steps of it."""
_DROPLET_LOG_SIZES = np.linspace(-1.6, 0.8, 61)
"""Over the surveyed diameter. A droplet's size has a prior about as wide as this, and its brightness a wider one."""


def _round(means: np.ndarray, radius_voxels: np.ndarray, size_power: float) -> Spheres:
    means = means.astype(np.float32)
    maps = np.ascontiguousarray(np.broadcast_to(means[:, None, None], (len(means), 2, 5)))
    return Spheres(
        maps,
        np.zeros((0, *maps.shape, 4), np.float32),
        means,
        float(radius_voxels[0]),
        float(1 / (radius_voxels[1] - radius_voxels[0])),
        size_power,
        True,
    )


@lru_cache(maxsize=4)
def shape_droplet(geometry: Geometry) -> tuple[np.ndarray, Spheres]:
    """Radii, and on them a uniform ball of the surveyed diameter that is as bright as the mean pattern."""
    detector, fringe = geometry.detector, geometry.fringe_voxels
    radii = np.arange(1e-2, detector.range_voxels()[1] * np.exp(_DROPLET_LOG_SIZES[-1]) + fringe, fringe / 16)
    phase = np.pi * radii / fringe
    means = ball_intensity(phase) / 9 + FLOOR / 2 / (9 + phase**4)
    seen = np.interp(detector.radius_voxels, radii, means) @ (detector.correction * (detector.mask == GOOD))
    return radii, _round(means * geometry.shells.weights.sum() / seen, radii, 0.0)


@dataclass(frozen=True, eq=False)
class Prepared:
    """A particle in the forms that the kernels read. The chunks of a pass share it."""

    particle: Particle
    model: Model
    geometry: Geometry

    @cached_property
    def round(self) -> Spheres:
        """Without its features."""
        intensity = self.particle.intensity
        return _round(harmonics.means(intensity.coefficients), intensity.radius_voxels, 6.0)

    def _chart(self, intensity: Intensity) -> np.ndarray:
        n_steps = max(intensity.bandlimit, _LEAST_STEPS) if self.particle.has_features else 4
        # Linear interpolation blurs by a twelfth of the second difference, which the maps are sharpened by beforehand.
        coefficients, degrees = intensity.coefficients.copy(), harmonics.degrees(intensity.bandlimit)
        coefficients[1:-1] -= np.diff(coefficients, 2, axis=0) / 12
        coefficients *= (1 + degrees * (degrees + 1) * (np.pi / 2 / n_steps) ** 2 / 12 * _MEAN_SQUARE_STEP)[:, None]
        return harmonics.chart(intensity.bandlimit, n_steps).synthesise(coefficients)

    @cached_property
    def unfloored(self) -> np.ndarray:
        """Its maps (sphere, row, column), with all coordinates 0.

        They may dip below zero, where one photon would rule out a pose.
        """
        intensity, motion = self.particle.intensity, self.particle.motion
        return self._chart(motion.move(intensity, np.zeros(motion.n_modes)) if motion else intensity)

    @cached_property
    def spheres(self) -> Spheres:
        """With its features. If it moves, the kernels apply the floor."""
        if motion := self.particle.motion:
            terms = np.zeros((-(-len(motion.terms) // 4), *self.unfloored.shape, 4), np.float32)
            for number, term in enumerate(motion.terms):
                terms[number // 4, ..., number % 4] = self._chart(term)
            return self.round._replace(maps=self.unfloored, terms=terms, is_round=False)
        return self.round._replace(
            maps=np.maximum(self.unfloored, FLOOR * self.round.means[:, None, None]), is_round=False
        )

    @cached_property
    def stills(self) -> list[tuple[np.ndarray, "Prepared"]]:
        """The coordinates (mode,) 1 and -1 along each mode, each with the rigid particle that it is there.

        The mean of a large motion is too unlike its ends to find their orientations.
        """
        units, particle = np.eye(self.particle.n_modes), self.particle
        return [(each, replace(self, particle=particle.stopped_at(each))) for each in (*units, *-units)]

    @cached_property
    def _searches(self) -> dict[int, tuple[SearchRings, Expansion, np.ndarray]]:
        return {}

    def search(self, setup: int) -> tuple[SearchRings, Expansion, np.ndarray]:
        """The rings of one setup, and what `proposals.expand` makes of them."""
        if setup not in self._searches:
            rings = SearchRings(self.geometry, self.model, self.particle.intensity, setup)
            self._searches[setup] = rings, *proposals.expand(self.particle, rings)
        return self._searches[setup]


@lru_cache(maxsize=2)
def prepare(model: Model, geometry: Geometry) -> tuple[Prepared, ...]:
    """Each of a model's particles."""
    return tuple(Prepared(particle, model, geometry) for particle in model.particles)


def turn(centres: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Rotations (..., 3, 3) followed by small turns (..., 3), as the kernels apply them."""
    return rotations.from_quaternions(np.concatenate([np.ones_like(turns[..., :1]), turns / 2], axis=-1)) @ centres


def log_sum(values: np.ndarray) -> np.ndarray:
    """The log of the sum of the exponentials along the last axis."""
    top = np.maximum(values.max(-1), -1e30)
    return top + np.log(np.exp(values - top[..., None]).sum(-1) + 1e-300)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Of some patterns under one component, as a weighted sum of Gaussians."""

    spheres: Spheres
    centres: np.ndarray
    """(pattern, part, 3, 3): the rotations from which the turns of `peaks` count."""
    peaks: Peaks
    priors: Priors
    log_chances: np.ndarray
    """(pattern, part): as in `Proposals`."""
    widths: np.ndarray
    """(pattern,): the grid points that each annealed posterior covered; 1 for a round body, and 0 with no search."""

    @cached_property
    def log_evidence(self) -> np.ndarray:
        """(pattern,)."""
        return log_sum(self.peaks.log_weights)

    @cached_property
    def pose_nats(self) -> np.ndarray:
        """(pattern,): what not knowing the orientation costs, which is the evidence less that at the likeliest one."""
        weights, slopes, precisions = self.peaks.log_weights, self.best[2], self.priors.precisions
        narrowing = np.linalg.slogdet(slopes[:, TURN, TURN] / precisions[TURN] + np.eye(3))[1] / 2
        return (
            self.log_evidence
            - weights.max(1)
            - self.log_chances[np.arange(len(weights)), weights.argmax(1)]
            - narrowing
        )

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """All that has a row for each pattern and follows from the proposals."""
        return self.centres, self.log_chances, self.widths, *self.peaks

    @cached_property
    def best(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The centre (pattern, 3, 3), the unknowns and the slopes of each pattern's heaviest part."""
        at = np.arange(len(self.centres)), self.peaks.log_weights.argmax(1)
        return self.centres[at], self.peaks.unknowns[at], self.peaks.slopes[at]


def _with_half_turns(centres: np.ndarray, starts: np.ndarray, log_chances: np.ndarray) -> Proposals:
    """Each rotation (pattern, draw, 3, 3) and then its half turn about the beam, from `starts` (pattern, unknown)."""
    centres = centres.repeat(2, 1)
    centres[:, 1::2, :, :2] *= -1
    return Proposals(centres, starts[:, None].repeat(centres.shape[1], 1), log_chances.repeat(2, 1))


@dataclass(frozen=True, eq=False)
class Fitter:
    """Fits components to patterns of one beam."""

    model: Model
    geometry: Geometry
    beam: Beam
    photons: Photons
    lists: tuple[pixel_lists.PixelList, pixel_lists.PixelList]
    """From `lists_for_fit`."""

    @cached_property
    def missing(self) -> Photons:
        """What each pattern lacks."""
        return Photons.empty(len(self.photons)) if self.photons.missing is None else self.photons.missing

    def _priors(self, window_rad: float, size: tuple[float, float], fluence: tuple[np.ndarray, float]) -> Priors:
        """`size` and `fluence` are the mean and the width of their logarithms."""
        means, widths = np.zeros((len(self.photons), N_UNKNOWNS)), np.zeros(N_UNKNOWNS)
        widths[TURN], (means[:, SIZE], widths[SIZE]), (means[:, FLUENCE], widths[FLUENCE]) = window_rad, size, fluence
        means[:, CENTRE], widths[CENTRE] = self.beam.centre_voxels, self.model.centre_spread_voxels
        means[:, SCALE], widths[SCALE] = np.log(self.photons.table.background_scale + 1e-9), self.model.scale_spread
        return Priors(means, 1 / (widths**2 + 1 / HELD))

    def _priors_of(self, particle: Particle, window_rad: float) -> Priors:
        fluence = np.log(self.photons.table.given_fluence + 1e-9) + particle.log_fluence
        priors = self._priors(window_rad, (0.0, particle.size_spread), (fluence, particle.fluence_spread))
        if not particle.motion:
            return priors
        # A new mode has nothing to fit yet, so each pattern stays where it has been put.
        precisions = [1.0] * (particle.n_modes - 1) + [HELD if particle.motion.is_new else 1.0]
        return Priors(np.pad(priors.means, ((0, 0), (0, particle.n_modes))), np.append(priors.precisions, precisions))

    def _fit(self, spheres: Spheres, given: Proposals, priors: Priors, to_beat: np.ndarray) -> Posterior:
        count, n_parts = given.log_chances.shape
        n_unknowns = len(priors.precisions)
        shapes = (), (n_unknowns,), (n_unknowns + 1, n_unknowns), ()
        peaks = Peaks._make(np.zeros((count, n_parts, *shape)) for shape in shapes)
        is_held = priors.precisions > HELD / 2
        starts = np.where(is_held, priors.means[:, None], given.unknowns)
        given = Proposals._make(map(np.ascontiguousarray, given._replace(unknowns=starts)))
        fit_peaks(spheres, self.lists[0], self.photons.arrays, self.missing.arrays, given, priors, to_beat, peaks)
        peaks.unknowns[..., is_held] = starts[..., is_held]
        return Posterior(spheres, given.rotations, peaks, priors, given.log_chances, np.ones(count))

    def _fit_once(
        self, spheres: Spheres, centres: np.ndarray, starts: np.ndarray, priors: Priors, to_beat: np.ndarray
    ) -> Posterior:
        given = Proposals(centres[:, None], starts[:, None], np.zeros((len(starts), 1)))
        return self._fit(spheres, given, priors, to_beat)

    def _at_size(
        self, prepared: Prepared, log_size: float, n_draws: int, offsets: np.ndarray, to_beat: np.ndarray
    ) -> Posterior:
        search, expansion, log_density = prepared.search(self.beam.setup)
        folded, bright, scales = search.fold(self.photons, self.beam, np.exp(log_size), expansion.model.bandlimit)
        centres, log_chances, widths = proposals.draw(expansion, log_density, folded, n_draws, offsets)
        priors = self._priors_of(prepared.particle, WINDOW * expansion.grid.spacing_rad)
        starts = priors.means.copy()
        starts[:, SIZE], starts[:, FLUENCE], starts[:, SCALE] = (
            log_size,
            np.log(bright) - 6 * log_size,
            np.log(scales + 1e-9),
        )
        given = _with_half_turns(centres, starts, log_chances)
        return replace(self._fit(prepared.spheres, given, priors, to_beat), widths=widths)

    def _moving(self, prepared: Prepared, n_draws: int, offsets: np.ndarray, to_beat: np.ndarray) -> Posterior:
        """Fit a particle that moves as if it were held in each of a few states. The good peaks then go on freely."""
        found, best = list[Posterior](), np.full(len(to_beat), -np.inf)
        for _, still in prepared.stills:
            found.append(self.particle(still, n_draws, offsets, best))
            best = np.maximum(best, found[-1].log_evidence)
        parts = ((each.centres, each.log_chances, each.peaks.log_weights, each.peaks.unknowns) for each in found)
        centres, log_chances, weights, unknowns = (np.concatenate(part, 1) for part in zip(*parts, strict=True))
        states = np.repeat([state for state, _ in prepared.stills], 2 * n_draws, 0)
        starts = np.concatenate([unknowns, np.broadcast_to(states, (len(best), *states.shape))], 2)
        # A proposal and its half turn stay or go together, and the better one says where they begin.
        pairs = weights.reshape(len(best), -1, 2)
        starts[:, ::2] = np.where((pairs.argmax(2) == 1)[..., None], starts[:, 1::2], starts[:, ::2])
        is_kept = (pairs.max(2) > best[:, None] - HOPELESS_NATS).repeat(2, 1)
        # Each state with a good peak stands for the whole posterior, so they share it out.
        n_states = is_kept.reshape(len(best), len(found), -1).any(2).sum(1, keepdims=True)
        given = Proposals(centres, starts, np.where(is_kept, log_chances + np.log(np.maximum(n_states, 1)), np.inf))
        priors = self._priors_of(prepared.particle, found[0].priors.precisions[0] ** -0.5)
        widths = np.mean([each.widths for each in found], 0)
        return replace(self._fit(prepared.spheres, given, priors, to_beat), widths=widths)

    def particle(self, prepared: Prepared, n_draws: int, offsets: np.ndarray, to_beat: np.ndarray) -> Posterior:
        """Search the grid at each size that the particle may have, and keep the likeliest size's peaks."""
        particle, detector, fringe = prepared.particle, self.geometry.detector, self.geometry.fringe_voxels
        if not particle.has_features:
            return self._featureless(prepared, offsets)
        if particle.motion:
            return self._moving(prepared, n_draws, offsets, to_beat)
        step = SIZE_STEP_FRINGES / min(SEARCH_FRINGES, detector.range_voxels()[1] / fringe)
        best, n_steps = self._at_size(prepared, 0.0, n_draws, offsets, to_beat), round(2 * particle.size_spread / step)
        for level, sign in product(range(1, n_steps + 1), (1, -1)):
            # A fit at a wrong orientation still leans towards the right size, since the radial profile does.
            if not len(rows := np.flatnonzero(sign * best.best[1][:, SIZE] > (level - _LEANING) * step)):
                continue
            some, held = replace(self, photons=self.photons.take(rows)), best.log_evidence[rows]
            other = some._at_size(
                prepared, sign * level * step, n_draws, offsets[rows], np.maximum(to_beat[rows], held)
            )
            better = other.log_evidence > held
            for kept, new in zip(best.arrays, other.arrays, strict=True):
                kept[rows[better]] = new[better]
            best = replace(best)
        return best

    def refit(self, prepared: Prepared, last: PatternTable) -> Posterior:
        """Go on from each pattern's last pose, with no search."""
        particle, count = prepared.particle, len(last)
        grid = orientation_grid(particle.search_bandlimit, particle.symmetry)
        priors = self._priors_of(particle, WINDOW * grid.spacing_rad)
        starts = priors.means.copy()
        starts[:, CENTRE], starts[:, COORDINATES] = last.centre_voxels, last.coordinate[:, : particle.n_modes]
        if particle.motion and particle.motion.is_new:
            priors.means[:, -1] = starts[:, -1]
        starts[:, [SIZE, FLUENCE, SCALE]] = np.log(np.stack([last.size, last.fluence, last.background_scale], 1) + 1e-9)
        centres = rotations.from_quaternions(last.quaternion.astype(float))[:, None]
        given = _with_half_turns(centres, starts, np.full((count, 1), np.log(2 * grid.size)))
        return replace(self._fit(prepared.spheres, given, priors, np.full(count, -np.inf)), widths=np.zeros(count))

    @cached_property
    def _rings(self) -> Rings:
        """About the beam, and narrow enough for the fringes of a large droplet."""
        detector = about_centre(self.geometry.detector, self.beam.centre_voxels)
        used = (self.geometry.shells.ring_of >= 0) & (detector.setups == self.beam.setup)
        bands, numbers = detector.radius_voxels // (self.geometry.fringe_voxels / 8), np.full(len(used), -1, np.int32)
        numbers[used] = np.unique(bands[used], return_inverse=True)[1]
        return Rings(detector, numbers, detector.correction, self.beam.background)

    @cached_property
    def _signal_by_ring(self) -> np.ndarray:
        """(pattern, ring): the counts beyond the background."""
        return self._rings.counts(self.photons) - np.outer(self.photons.table.background_scale, self._rings.backgrounds)

    def _featureless(self, prepared: Prepared, offsets: np.ndarray) -> Posterior:
        """A particle that has no features yet lies anywhere."""
        priors, detector = self._priors_of(prepared.particle, 1.0), self.geometry.detector
        expected = self._rings.sums(
            proposals.mean_pattern(prepared.particle.intensity, detector, detector.radius_voxels)
        )
        starts = priors.means.copy()
        starts[:, FLUENCE] = np.log(np.maximum(self._signal_by_ring.sum(1), 0.5) / (expected.sum() + 1e-30))
        centres = rotations.from_quaternions(
            np.random.default_rng(offsets.view(np.uint64)[0]).normal(size=(len(starts), 4))
        )
        return self._fit_once(prepared.spheres, centres, starts, priors, np.full(len(starts), -np.inf))

    def compare(self, single: Posterior) -> np.ndarray:
        """What `scatter.compare` finds (pattern, column) at the likeliest pose, with all that a double hit gains."""
        (centres, unknowns, _), nats = single.best, np.zeros((len(self.photons), scatter.AS_SPECKLED + 1))
        points, entries = self.lists[1], (self.photons.arrays, self.missing.arrays)
        inner = np.zeros((2, len(nats), min(points.n_shared - points.n_lattice, scatter.MOST_INNER_POINTS)), np.float32)
        totals = single.peaks.totals[np.arange(len(nats)), single.peaks.log_weights.argmax(1)]
        pose = turn(centres, unknowns[:, TURN]), unknowns, totals
        beam = self.geometry.detector, self.beam.setup, self.beam.centre_voxels, self.geometry.fringe_voxels
        cells = speckles.cut_cells(*beam, single.spheres, unknowns)
        scatter.compare(single.spheres, points, *entries, *pose, cells, nats, inner)
        speckled = nats[:, scatter.AS_DOUBLE] + nats[:, scatter.AS_SPECKLED]
        nats[:, scatter.AS_OUTLIER] = np.logaddexp(nats[:, scatter.AS_OUTLIER], speckled) - np.log(2)
        if self.model.shares[DOUBLE] and inner.size:
            places = points.values[:2, points.n_lattice : points.n_lattice + inner.shape[2]].T - self.beam.centre_voxels
            away, precision = unknowns[:, FLUENCE] - single.priors.means[:, FLUENCE], single.priors.precisions[FLUENCE]
            # Two particles are twice as bright as one.
            nats[:, scatter.AS_DOUBLE] += scatter.interfere(places / self.geometry.fringe_voxels, *inner)
            nats[:, scatter.AS_DOUBLE] = np.logaddexp(nats[:, scatter.AS_DOUBLE], speckled) - np.log(2)
            nats[:, scatter.AS_DOUBLE] += (precision < HELD / 2) * precision * (away**2 - (away - np.log(2)) ** 2) / 2
        return nats

    def droplet(self, single: Posterior, to_beat: np.ndarray, most_log_sizes: np.ndarray | float = np.inf) -> Posterior:
        """A uniform ball. Its fit starts at the size whose radial profile matches best, within a bound (pattern,)."""
        (radii, spheres), rings, signal = shape_droplet(self.geometry), self._rings, np.maximum(self._signal_by_ring, 0)
        profiles = (
            np.interp(np.outer(np.exp(_DROPLET_LOG_SIZES), rings.radius_voxels), radii, spheres.means) * rings.weights
        )
        totals = profiles.sum(1) + 1e-30
        is_allowed = abs(_DROPLET_LOG_SIZES) <= np.reshape(most_log_sizes, (-1, 1))
        best = (np.sqrt(signal) @ np.sqrt(profiles / totals[:, None]).T * is_allowed).argmax(1)
        size = _DROPLET_LOG_SIZES.mean(), _DROPLET_LOG_SIZES.std()
        priors = self._priors(1.0, size, (np.zeros(len(best)), 3 * size[1]))
        starts = priors.means.copy()
        starts[:, SIZE] = _DROPLET_LOG_SIZES[best]
        starts[:, FLUENCE] = np.log(np.maximum(self._signal_by_ring.sum(1), 0.5) / totals[best])
        return self._fit_once(spheres, single.best[0], starts, priors, to_beat)

    def blank(self, prepared: Prepared, single: Posterior, to_beat: np.ndarray) -> Posterior:
        """The background alone. A trace of signal lets a stray photon pass where no background is known."""
        priors = self._priors(1.0, (0.0, 0.0), (np.full(len(to_beat), np.log(BLANK_FLUENCE)), 1.0))
        return self._fit_once(prepared.round, single.best[0], priors.means, priors, to_beat)
