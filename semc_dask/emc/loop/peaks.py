"""Gauss-Newton steps from a proposed pose to a peak of a pattern's posterior, and the evidence under that peak.

A proposal is the centre of a small Gaussian window on the rotations. The windows of a grid cover SO(3) evenly, so the
posterior is the sum of its windowed parts. Laplace's integral of a part, over the chance that it was proposed, is its
weight. A sharp posterior thus becomes its peak, and a broad one stays broad.
"""

from typing import Any, NamedTuple

import numpy as np

from semc_dask.constants.e_step import HOPELESS_NATS, SAME_PEAK_WINDOWS, SETTLED_NATS
from semc_dask.emc.e_step.polish import turn_by, turn_to
from semc_dask.emc.loop.likelihood import N_NOTES, Spheres, evaluate
from semc_dask.emc.loop.pixel_lists import PixelList, fill
from semc_dask.model.components import FLUENCE, N_UNKNOWNS, SCALE
from semc_dask.runtime.simd import aligned_room, helper, kernel

_MOST_STEPS = 8


class Proposals(NamedTuple):
    """Where the fits of some patterns begin."""

    rotations: np.ndarray
    """(pattern, part, 3, 3)."""
    unknowns: np.ndarray
    """(pattern, part, unknown)."""
    log_chances: np.ndarray
    """(pattern, part): how likely each was to be proposed; infinite for one that is to be passed over."""
    follows: np.ndarray
    """(part,), bool: whether it begins where the part before it ended, as the half turn about the beam does."""


class Priors(NamedTuple):
    """Of the unknowns. For the turn it is the window."""

    means: np.ndarray
    """(pattern, unknown)."""
    precisions: np.ndarray
    """(unknown,)."""


class Peaks(NamedTuple):
    """What the fits found."""

    log_weights: np.ndarray
    """(pattern, part)."""
    unknowns: np.ndarray
    """(pattern, part, unknown): the peak."""
    slopes: np.ndarray
    """(pattern, part, unknown + 1, unknown): Fisher's matrix, and the gradient of the log-likelihood at the peak."""


@helper
def _factor(fisher: Any, precisions: Any, root: Any) -> float:
    """Write the Cholesky factor of the posterior's precision. Return the log of the prior's volume over its own."""
    narrowing = 1.0
    for i in range(N_UNKNOWNS):
        for j in range(i + 1):
            rest = fisher[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if i > j:
                root[i, j] = rest / root[j, j]
            else:
                # Rounding must not take it below the prior's.
                rest = max(rest, 1e-6 * fisher[i, i]) + precisions[i]
                root[i, i], narrowing = np.sqrt(rest), narrowing * rest / precisions[i]
    return np.log(narrowing) / 2


@helper
def _solve(root: Any, step: Any) -> float:
    """Turn the gradient in `step` into Newton's step. Return what that promises to gain."""
    gain = 0.0
    for i in range(N_UNKNOWNS):
        for k in range(i):
            step[i] -= root[i, k] * step[k]
        step[i] /= root[i, i]
        gain += step[i] ** 2 / 2
    for i in range(N_UNKNOWNS - 1, -1, -1):
        for k in range(i + 1, N_UNKNOWNS):
            step[i] -= root[k, i] * step[k]
        step[i] /= root[i, i]
    return gain


@helper
def _climb(
    spheres: Spheres,
    points: PixelList,
    pattern: tuple[int, float],
    centre: Any,
    prior: Any,
    to_beat: float,
    found: Any,
    work: Any,
) -> float:
    """Fit one window, from the unknowns in `found` on, and leave its peak and slopes there. Return its log-integral.

    It gives up early on a window that cannot come near `to_beat`.
    """
    (means, precisions), (unknowns, slopes), (notes, r, tried, root, trial, step) = prior, found, work
    height, gain, narrowing = -np.inf, 0.0, 0.0
    for i in range(N_UNKNOWNS):
        trial[i], step[i] = unknowns[i], 0
    for _ in range(_MOST_STEPS):
        turn_by(trial, centre, r)
        value = evaluate(spheres, points, pattern[0], pattern[1], r, trial, notes, tried)
        for i in range(N_UNKNOWNS):
            value -= precisions[i] * (trial[i] - means[i]) ** 2 / 2
        if value > height:
            height, narrowing = value, _factor(tried, precisions, root)
            for i in range(N_UNKNOWNS):
                unknowns[i], step[i] = trial[i], tried[N_UNKNOWNS, i] - precisions[i] * (trial[i] - means[i])
                for j in range(N_UNKNOWNS + 1):
                    slopes[j, i] = tried[j, i]
            gain = _solve(root, step)
            # An amount that is far too large has little curvature in its logarithm, and would overshoot.
            length = 1 / max(1.0, abs(step[FLUENCE]), abs(step[SCALE]))
        else:
            length, gain = 0.4, gain * 0.4
        for i in range(N_UNKNOWNS):
            step[i] *= length
            trial[i] = unknowns[i] + step[i]
        if gain < SETTLED_NATS or height + 2 * gain - narrowing < to_beat - HOPELESS_NATS:
            break
    if gain < SETTLED_NATS:
        for i in range(N_UNKNOWNS):
            unknowns[i] = trial[i]
            for j in range(N_UNKNOWNS):
                slopes[N_UNKNOWNS, i] -= slopes[i, j] * step[j]
    return height + min(gain, SETTLED_NATS) - narrowing


@helper
def _begin_at(peak: Any, known: Any, centre: Any, reach_rad: float, unknowns: Any) -> bool:
    """Begin at a peak that has been found already, at the rotation `peak`, if it lies within reach of `centre`."""
    is_near, x, y, z = turn_to(peak, centre, reach_rad)
    if is_near:
        unknowns[0], unknowns[1], unknowns[2] = x, y, z
        for i in range(3, N_UNKNOWNS):
            unknowns[i] = known[i]
    return is_near


@kernel
def fit_peaks(
    spheres: Spheres,
    points: PixelList,
    entries: Any,
    missing: Any,
    proposals: Proposals,
    priors: Priors,
    to_beat: Any,
    found: Peaks,
) -> None:
    """Fit every proposal of some patterns. One that falls far short of `to_beat` (pattern,) is fitted only roughly."""
    n_parts, square = len(proposals.follows), np.empty((2, N_UNKNOWNS + 1, N_UNKNOWNS))
    notes, vectors = aligned_room(points.values.shape[1] * N_NOTES), np.empty((2, N_UNKNOWNS))
    work, peaks = (notes, np.empty((3, 3)), square[0], square[1], vectors[0], vectors[1]), np.empty((n_parts, 3, 3))
    reach_rad = min(SAME_PEAK_WINDOWS / np.sqrt(priors.precisions[0]), 1.0)
    for pattern in range(len(to_beat)):
        weights, unknowns, best = found.log_weights[pattern], found.unknowns[pattern], to_beat[pattern]
        filled, prior = fill(points, entries, missing, pattern), (priors.means[pattern], priors.precisions)
        for part in range(n_parts):
            centre, log_chance = proposals.rotations[pattern, part], proposals.log_chances[pattern, part]
            weights[part] = -np.inf
            for i in range(N_UNKNOWNS):
                unknowns[part, i] = proposals.unknowns[pattern, part, i]
                if proposals.follows[part]:
                    unknowns[part, i] = unknowns[part - 1, i]
            if log_chance == np.inf:
                continue
            for other in range(part):
                is_good = weights[other] > best - HOPELESS_NATS
                if is_good and _begin_at(peaks[other], unknowns[other], centre, reach_rad, unknowns[part]):
                    break
            own = unknowns[part], found.slopes[pattern, part]
            weights[part] = _climb(spheres, points, filled, centre, prior, best + log_chance, own, work) - log_chance
            turn_by(unknowns[part], centre, peaks[part])
            best = max(best, weights[part])
