"""The tasks that merge each half of a class's patterns with no filter, for the plain CC1/2 and R-split."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from semc_dask.analysis import merges
from semc_dask.data.pattern_table import USED, PatternTable
from semc_dask.data.photons import Photons
from semc_dask.model.intensity import Intensity
from semc_dask.reconstruct.executor import Executor, Future
from semc_dask.reconstruct.mixture import Class
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.sphere import harmonics
from semc_dask.store.reading import Store

_TASK_PATTERNS, _MOST_TASKS = 25_000, 32
"""For each half. A task fills half a cube of its own, so it has to be worth that."""
_BAND_SPHERES = 32
_POSE = ("quaternion", "fluence", "size", "centre_voxels", "background_scale")


@one_blas_thread
def _merge(
    store: Store, numbers: np.ndarray, fits: PatternTable, background: np.ndarray | None, symmetry: str
) -> np.ndarray:
    def blocks() -> Iterator[Photons]:
        cuts = np.flatnonzero(np.diff(numbers // store.header.block_patterns)) + 1
        for rows in filter(len, np.split(np.arange(len(numbers)), cuts)):
            photons = store.patterns(numbers[rows])
            yield replace(photons, rows=fits.take(rows).having(setup=photons.table.setup))

    geometry = store.geometry
    if background is not None:
        geometry = replace(geometry, shells=replace(geometry.shells, background=background))
    return merges.merge(geometry, blocks(), symmetry)


def start_merges(executor: Executor, each: Class) -> list[Future]:
    """Start equally many tasks for each half, those of half A first."""
    store, numbers = each.store, each.store.numbers()
    poses = PatternTable(len(numbers), **{name: getattr(each.fits, name) for name in _POSE})
    n_tasks, halves = min(1 + len(numbers) // (2 * _TASK_PATTERNS), _MOST_TASKS), store.table.half[numbers]
    calls = [
        (store, numbers[rows], poses.take(rows), each.effects.background, each.symmetry)
        for half in range(2)
        for rows in np.array_split(np.flatnonzero((each.fits.flag == USED) & (halves == half)), n_tasks)
    ]
    return executor.map(_merge, calls, "plain_merge")


def _filtered_r_split(halves: Sequence[Intensity], radius_voxels: np.ndarray) -> np.ndarray:
    """(radius,), of two intensities in one frame."""
    mesh, found = harmonics.quadrature(max(half.bandlimit for half in halves)), []
    for first in range(0, len(radius_voxels), _BAND_SPHERES):
        spheres = (half.at(radius_voxels[first : first + _BAND_SPHERES]) for half in halves)
        a, b = (mesh.synthesise(harmonics.resized(each, mesh.bandlimit)).clip(0) * mesh.areas for each in spheres)
        found.append(np.sqrt(2) * abs(a - b).sum((1, 2)) / np.maximum((a + b).sum((1, 2)), 1e-30))
    return np.concatenate(found)


def gather_scores(each: Class, futures: Sequence[Future]) -> dict[str, Any]:
    """The summary's lists, with a number for each sphere of the class's scores, which programs rely on.

    A sphere that the merges cannot score takes its neighbours' values. Without `futures`, the filtered halves stand in.
    """
    if not each.scores:
        return {"plain_cc_half": [], "r_split": [], "unfiltered_merges": False}
    radii = each.scores.radius_voxels
    found = np.full((2, len(radii)), np.nan)
    if middle := len(futures) // 2:
        first, second = (sum(future.result() for future in own) for own in (futures[:middle], futures[middle:]))
        found = merges.score(np.asarray(first), np.asarray(second), each.store.geometry, radii)
    is_scored = np.isfinite(found)
    if is_unfiltered := bool(is_scored.any(1).all()):
        found = np.array([np.interp(radii, radii[at], row[at]) for row, at in zip(found, is_scored, strict=True)])
    else:
        found = np.array([each.scores.correlation, _filtered_r_split(each.halves, radii)], float)
    cc_half, r_split = found.round(5).tolist()
    return {"plain_cc_half": cc_half, "r_split": r_split, "unfiltered_merges": is_unfiltered}
