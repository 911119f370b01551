"""A fresh start on a sample of the patterns, and the contest that decides whether it replaces the present model."""

from dataclasses import replace

import numpy as np

from semc_dask.analysis import halves
from semc_dask.constants.following import (
    CONTEST_PATTERNS,
    CONTEST_PHOTONS,
    CONTEST_SIGMAS,
    MOST_CONTEST_NATS,
    START_PATTERNS,
    START_PHOTONS,
)
from semc_dask.data.pattern_table import USED, PatternTable
from semc_dask.emc.e_step import outliers
from semc_dask.reconstruct.class_trials import with_members
from semc_dask.reconstruct.classes import Class, References, reconstruct_classes
from semc_dask.reconstruct.following.fitting import Fitter
from semc_dask.reconstruct.following.state import Half, Kind, State
from semc_dask.reconstruct.following.update import updated
from semc_dask.sphere.rotations import rotated


def _kind(each: Class) -> Kind:
    found, estimate, subset = each.found, each.found.whole.estimate, each.store.subset
    assert subset
    outlier_cutoff = outliers.tolerated(estimate.merged.misfit_histogram)
    return Kind(
        tuple(Half(own, estimate.search, estimate.effects, outlier_cutoff, own.bandlimit) for own in found.halves),
        np.frombuffer(subset.expected, np.float32),
        subset.fringe_voxels,
        subset.count_moments,
        each.store.geometry.rings.radius_voxels,
        found.fit,
        found.whole.shells,
        found.whole.self_rotation_cc,
        tuple(found.traces.values()),
        each.resembles,
        each.reference,
    )


def started(fitter: Fitter, references: References) -> State | None:
    """All that a run does, on a sample. The state has no sums yet, and is None if no class could be split in halves."""
    store, count, numbers = fitter.store, len(fitter.in_use), fitter.sample(START_PHOTONS, START_PATTERNS)
    task = with_members, store, numbers, store.table.screened_out[numbers]
    sample = fitter.run.executor.submit(*task, name="survey").result()
    mixture = reconstruct_classes(fitter.run, sample, fitter.settings, fitter.at_once, references)
    # The smallest come last, so the others keep their numbers.
    if not (classes := [each for each in mixture.classes if each.found.halves]):
        return None
    labels, fits = np.full(count, -1, np.int8), PatternTable(count)
    for number, each in enumerate(classes):
        labels[each.store.numbers()] = number
        if each.found.is_sum_of_halves:
            fits = fits.updated(each.store.numbers(), each.found.whole.estimate.merged.fits)
    chances = np.zeros((count, len(classes)), np.float32)
    return State(tuple(map(_kind, classes)), labels, chances, fits, unseen=mixture.unseen)


def on_all_patterns(fitter: Fitter, fresh: State) -> State | None:
    """A state that was `started`, with the sums of all patterns."""
    state = updated(fitter, fresh, in_full=True)
    return state and replace(state, n_tried=int(fitter.in_use.sum()), n_changed=0)


def _explained(fitter: Fitter, state: State, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pattern's log-likelihood (pattern,) under the models of the other half, and whether it fits any of them."""
    tables = fitter.by_class(state, numbers, crosswise=True)
    shares = np.bincount(state.labels[state.labels >= 0], minlength=len(tables)) + 1.0
    logs = np.stack([each.log_likelihood for each in tables], 1) + np.log(shares / shares.sum())
    return np.logaddexp.reduce(logs, 1), np.any([each.flag == USED for each in tables], 0)


def is_better(fitter: Fitter, fresh: State, present: State) -> bool:
    """Whether the fresh models explain patterns that they have not seen better than the present ones do."""
    numbers = fitter.sample(CONTEST_PHOTONS, CONTEST_PATTERNS)
    (new, fits_new), (old, fits_old) = (_explained(fitter, each, numbers) for each in (fresh, present))
    gains = np.clip(new - old, -MOST_CONTEST_NATS, MOST_CONTEST_NATS)[fits_new | fits_old]
    return len(gains) > 1 and bool(gains.mean() > CONTEST_SIGMAS * gains.std() / np.sqrt(len(gains)))


def _turned(kind: Kind, matrix: np.ndarray) -> Kind:
    def turned(half: Half) -> Half:
        directions = None if half.effects.directions is None else rotated(half.effects.directions, matrix)
        return replace(
            half, intensity=half.intensity.turned(matrix), effects=replace(half.effects, directions=directions)
        )

    return replace(kind, halves=tuple(map(turned, kind.halves)))


def class_order(fresh: np.ndarray, present: np.ndarray) -> list[tuple[int, int | None]]:
    """From two sets of labels (pattern,): each fresh class, with the present one that shares most of its patterns.

    They are in the order of the present ones. A class that is new takes the place of one that has gone, or comes last.
    """
    from scipy.optimize import linear_sum_assignment

    both, shared = (fresh >= 0) & (present >= 0), np.zeros((present.max() + 1, fresh.max() + 1))
    np.add.at(shared, (present[both], fresh[both]), 1)
    olds, news = (each.tolist() for each in linear_sum_assignment(shared, maximize=True))
    return [*zip(news, olds, strict=True), *((new, None) for new in range(shared.shape[1]) if new not in news)]


def in_place_of(fitter: Fitter, fresh: State, present: State) -> State:
    """A state that was `started`, with its classes numbered and turned as the present ones are."""
    order = dict(class_order(fresh.labels, present.labels))
    places, fits, matrices, kinds = list(order), fresh.fits, list[np.ndarray](), {}
    for number, kind in enumerate(fresh.kinds):
        matrix, old = np.eye(3), order[number]
        if kind.resembles:
            matrix = matrices[kind.resembles[0]]
            kind = replace(kind, resembles=(places.index(kind.resembles[0]), kind.resembles[1]))
        elif old is not None and not fitter.settings.symmetry:
            fixed = present.kinds[old].halves[0].intensity
            matrix = halves.rotation_onto(kind.halves[0].intensity, fixed, fitter.view(kind).geometry)
        rows = np.flatnonzero(fresh.labels == number)
        fits, kinds[number] = fits.updated(rows, fits.take(rows).turned(matrix)), _turned(kind, matrix)
        matrices.append(matrix)
    labels = np.append(np.argsort(places), -1).astype(np.int8)[fresh.labels]
    return replace(fresh, kinds=tuple(kinds[number] for number in places), labels=labels, fits=fits)
