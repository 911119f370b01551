"""From a class's motion to what a result says of it: a series of intensities along each mode, and its entry."""

from typing import Any, NamedTuple

import numpy as np

from semc_dask.analysis import halves
from semc_dask.analysis.modes import flatten_features
from semc_dask.analysis.resolution import state_resolution
from semc_dask.analysis.stretch import Stretch, fit_stretch
from semc_dask.constants.motion import DEGREE, N_STEPS, SAME_MODE, STRETCH_SHARE
from semc_dask.data.pattern_table import USED
from semc_dask.formats.volumes.motion_file import MotionSeries, motion_name
from semc_dask.formats.volumes.result_file import Outcome
from semc_dask.model.cube import assemble
from semc_dask.model.effects import learnt_geometry
from semc_dask.model.intensity import Intensity
from semc_dask.model.motion import Motion
from semc_dask.reconstruct.executor import Executor
from semc_dask.reconstruct.mixture import Class
from semc_dask.runtime.threads import one_blas_thread

_NEAR = 0.5
"""A stretch is fitted to the change between so many standard deviations on either side."""


class _Mode(NamedTuple):
    """One mode of a class, before its volumes are assembled."""

    places: np.ndarray
    """(pattern,): the coordinate of each of the class's patterns."""
    coordinates: np.ndarray
    """(step,)."""
    steps: tuple[Intensity, ...]
    halves: tuple[tuple[Intensity, ...], ...]
    variance: float
    """Over that of the mean's features."""
    cc_half: float | None
    stretch: Stretch


class Motions(NamedTuple):
    """Of all the classes of a run."""

    series: tuple[MotionSeries, ...]
    entries: list[dict[str, Any]]
    """The list `motions` of summary.json."""
    coordinates: np.ndarray
    """(pattern, mode), float32, for all the patterns of the store. It is NaN where a pattern has no such mode."""
    warnings: list[str]


def _vary(steps: tuple[Intensity, ...], each: Class) -> tuple[np.ndarray, np.ndarray]:
    """The features (value,) of the mean of some steps, and each step's departure (step, value) from that."""
    rows = flatten_features(steps, each.store.geometry).astype(float)
    return rows.mean(0), rows - rows.mean(0)


def _describe(each: Class, motion: Motion, mode: int) -> _Mode:
    unit = np.eye(motion.n_modes)[mode]
    low, middle, high = (motion.move(each.intensity, place * unit) for place in (-_NEAR, 0, _NEAR))
    slope = Intensity(middle.radius_voxels, (high.coefficients - low.coefficients) / np.float32(2 * _NEAR))
    stretch = fit_stretch(middle, slope, each.store.geometry)
    # A coordinate rises as the particle grows longer, or else larger.
    sign = np.copysign(1, stretch.strain if stretch.share > STRETCH_SHARE else stretch.log_size)
    places = sign * each.fits.coordinate[:, mode]
    coordinates = np.quantile(places[each.fits.flag == USED], (np.arange(N_STEPS) + 0.5) / N_STEPS)
    steps, *sides = (
        tuple(own.move(mean, sign * place * unit) for place in coordinates)
        for mean, own in zip((each.intensity, *each.halves), (motion, *each.half_motions), strict=True)
    )
    mean, changes = _vary(steps, each)
    cc_half = float(np.corrcoef([_vary(side, each)[1].ravel() for side in sides])[0, 1]) if sides else None
    pairs = tuple(zip(*sides, strict=True)) or ((),) * N_STEPS
    return _Mode(places, coordinates, steps, pairs, (changes**2).sum(1).mean() / (mean @ mean), cc_half, stretch)


@one_blas_thread
def _assemble(intensity: Intensity, size: int) -> np.ndarray:
    return assemble(intensity, size)


def _make_series(
    executor: Executor, each: Class, outcome: Outcome, number: int, place: int, mode: _Mode
) -> tuple[MotionSeries, list[dict[str, Any]]]:
    """The series of the mode at one `place` among those of a class, and the entries of its steps."""
    futures = executor.map(_assemble, [(step, len(outcome.volume)) for step in mode.steps], "assemble")
    geometry, used = each.store.geometry, mode.places[each.fits.flag == USED]
    geometry = learnt_geometry(geometry, each.intensity.at(geometry.rings.radius_voxels), each.effects)
    # A step is as noisy as if the patterns were shared out among the polynomial's terms.
    n_patterns, nats = len(used) // 2 // (DEGREE + 1), each.fits.usual_log_likelihood
    scores = [halves.scores(pair[0], pair[1], geometry, n_patterns, nats) for pair in mode.halves if pair]
    counts = np.bincount(np.searchsorted((mode.coordinates[1:] + mode.coordinates[:-1]) / 2, used), minlength=N_STEPS)
    # No step can be trusted further than the mean.
    reach, voxel = outcome.summary["resolution_voxels"], outcome.summary["voxel_per_angstrom"]
    radii = [reach and own.resolved_voxels(geometry.fringe_voxels) for own in scores] or [None] * N_STEPS
    entries = [
        {"coordinate": round(coordinate, 4), "patterns": count}
        | {key: value for key, value in state_resolution(radius, reach or 0, voxel).items() if "corner" not in key}
        for coordinate, count, radius in zip(mode.coordinates.tolist(), counts.tolist(), radii, strict=True)
    ]
    volumes = np.array(executor.gather(futures))
    volumes *= outcome.weights > 0
    compared = scores[0].radius_voxels if scores else np.zeros(0), np.array([own.cc_half for own in scores])
    return MotionSeries(number, place, mode.coordinates, mode.steps, mode.halves, volumes, *compared), entries


def describe_motions(executor: Executor, classes: tuple[Class, ...], outcomes: list[Outcome], n_asked: int) -> Motions:
    """Each class's modes, the largest first. One on which the halves differ is left out, unless modes are asked for."""
    series, entries, warnings, columns = [], [], [], list[np.ndarray]()
    for number, (each, outcome) in enumerate(zip(classes, outcomes, strict=True)):
        is_used, motion = each.fits.flag == USED, each.motion
        # The patterns of a class that was too small to be merged all stay at 0.
        varying = np.flatnonzero(each.fits.coordinate[is_used].any(0)).tolist() if motion else []
        found = [_describe(each, motion, mode) for mode in varying if motion and mode < motion.n_modes]
        kept = [mode for mode in found if n_asked or mode.cc_half is None or mode.cc_half > SAME_MODE]
        if len(kept) < n_asked and not each.reference:
            warnings.append(
                f"Class {number} has only {len(kept)} of the {n_asked} modes that were asked for, since it has too few "
                "patterns for more."
            )
        for place, mode in enumerate(sorted(kept, key=lambda own: -own.variance)):
            own, steps = _make_series(executor, each, outcome, number, place, mode)
            series.append(own)
            is_stretch = mode.stretch.share > STRETCH_SHARE
            entries.append(
                {
                    "class": number,
                    "mode": place,
                    "file": motion_name(number, place),
                    "size": round(float(np.sqrt(mode.variance)), 4),
                    "variance_share": round(float(mode.variance / sum(other.variance for other in kept)), 4),
                    "cc_half": mode.cc_half and round(mode.cc_half, 4),
                    "stretch_percent": round(100 * abs(mode.stretch.strain), 2) if is_stretch else None,
                    "stretch_axis": mode.stretch.axis.round(4).tolist() if is_stretch else None,
                    "steps": steps,
                }
            )
            if mode.cc_half is not None and mode.cc_half <= SAME_MODE:
                warnings.append(
                    f"The halves do not agree on the mode of motion in {motion_name(number, place)}, so it is "
                    "mostly noise. It is there only because --modes asked for it."
                )
            columns += [np.full(len(outcome.fits), np.nan, np.float32)] * (place == len(columns))
            columns[place][each.store.numbers()[is_used]] = mode.places[is_used]
    coordinates = np.array(columns, np.float32).reshape(len(columns), len(outcomes[0].fits)).T
    return Motions(tuple(series), entries, coordinates, warnings)
