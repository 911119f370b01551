"""Gauss-Newton steps from a proposed pose to a peak of a pattern's posterior, and the evidence under that peak.

A proposal is the centre of a small Gaussian window on the rotations. The windows of a grid cover SO(3) evenly, so the
posterior is the sum of its windowed parts. Laplace's integral of a part, over the chance that it was proposed, is its
weight. A sharp posterior thus becomes its peak, and a broad one stays broad.

The expected signal in all pixels is the dearest part of a faint pattern's likelihood, and the smoothest. It is summed
anew only after a long step. After a short one, its logarithm is carried on along its slopes.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from semc_dask.constants.e_step import HOPELESS_NATS, SAME_PEAK_WINDOWS, SETTLED_NATS
from semc_dask.emc.loop.gaussians import factor, solve
from semc_dask.emc.loop.likelihood import N_NOTES, Spheres, evaluate
from semc_dask.emc.loop.pixel_lists import PixelList, fill
from semc_dask.model.components import FLUENCE, SCALE
from semc_dask.runtime.simd import aligned_room, helper, kernel

_MOST_STEPS = 8
_SHORT_NATS = 0.3
"""A step is short if it changes the likelihood by less. Where most photons lie in the central speckle, the expected
signal curves about as much as the likelihood does, and a longer reach would feign a spread of sizes.
"""


class Proposals(NamedTuple):
    """Where the fits of some patterns begin."""

    rotations: np.ndarray
    """(pattern, part, 3, 3)."""
    unknowns: np.ndarray
    """(pattern, part, unknown)."""
    log_chances: np.ndarray
    """(pattern, part): how likely each was to be proposed; infinite for one that is to be passed over."""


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
    totals: np.ndarray
    """(pattern, part): the expected signal in all pixels."""


class _Work(NamedTuple):
    """Room for the fit of one window."""

    notes: np.ndarray
    rotation: np.ndarray
    trial: np.ndarray
    step: np.ndarray
    root: np.ndarray
    slopes: np.ndarray
    """(2, unknown + 1, unknown): at the trial, from the pattern's own points and from the shared ones."""
    summed_at: np.ndarray
    """(unknown + 1,): where the expected signal was last summed, and that sum. It is 0 if there is none."""


@helper
def turn_by(turn: Any, centre: Any, out: Any) -> None:
    """out = the rotation `centre` followed by a small turn, by Cayley's formula."""
    x, y, z = turn[0] / 2, turn[1] / 2, turn[2] / 2
    scale = 2 / (1 + x * x + y * y + z * z)
    for column in range(3):
        a, b, c = centre[0, column], centre[1, column], centre[2, column]
        p, q, r = y * c - z * b, z * a - x * c, x * b - y * a
        out[0, column] = a + scale * (p + y * r - z * q)
        out[1, column] = b + scale * (q + z * p - x * r)
        out[2, column] = c + scale * (r + x * q - y * p)


@helper
def turn_to(peak: Any, centre: Any, reach_rad: float) -> tuple[bool, float, float, float]:
    """Whether the rotation `peak` lies within reach of `centre`, and if so the turn with which `turn_by` gets there."""
    trace = x = y = z = 0.0
    for k in range(3):
        trace += peak[0, k] * centre[0, k] + peak[1, k] * centre[1, k] + peak[2, k] * centre[2, k]
        x += peak[2, k] * centre[1, k] - peak[1, k] * centre[2, k]
        y += peak[0, k] * centre[2, k] - peak[2, k] * centre[0, k]
        z += peak[1, k] * centre[0, k] - peak[0, k] * centre[1, k]
    if 3 - trace > reach_rad**2:
        return False, 0.0, 0.0, 0.0
    return True, 2 * x / (1 + trace), 2 * y / (1 + trace), 2 * z / (1 + trace)


@helper
def _carry_total(work: _Work, unknowns: Any) -> float:
    """The expected signal at some unknowns, from where it was last summed."""
    total, exponent = work.summed_at[-1], 0.0
    for i in range(len(unknowns)):
        exponent -= work.slopes[1, -1, i] * (unknowns[i] - work.summed_at[i])
    return total * np.exp(exponent / total) if total else 0.0


@helper
def _is_short(work: _Work) -> bool:
    """Whether the trial lies near where the expected signal was last summed. The fluence only multiplies that."""
    square = 0.0
    for i in range(len(work.trial)):
        for j in range(len(work.trial)):
            if i not in (FLUENCE, SCALE) and j not in (FLUENCE, SCALE):
                square += (
                    (work.trial[i] - work.summed_at[i]) * work.slopes[0, i, j] * (work.trial[j] - work.summed_at[j])
                )
    # Under a background the likelihood curves less than its two terms do, by the share of the photons that are signal.
    return square * work.summed_at[-1] < 2 * _SHORT_NATS * work.slopes[0, FLUENCE, FLUENCE]


@helper
def log_likelihood(spheres: Spheres, points: PixelList, pattern: tuple[int, float], like: float, work: _Work) -> float:
    """Of the pattern in `points` at the trial, but for the factorials of its counts. Its slopes are left in the work.

    `pattern` is what `fill` returns. Unless `like` is NaN, it is the value at the half turn about the beam, where the
    expected signal was last summed. That sum holds here too if the two values are close.
    """
    background, value = pattern[1] * np.exp(work.trial[SCALE]), 0.0
    for shared in range(2):
        span = (0, points.n_shared) if shared else (points.n_shared, pattern[0])
        part = evaluate(spheres, points, span, work.rotation, work.trial, work.notes, work.slopes[shared])
        if shared:
            for i in range(len(work.trial)):
                work.summed_at[i] = work.trial[i]
            work.summed_at[-1] = max(-part, 1e-30)
        else:
            value = part - background
            is_unlike = abs(value - _carry_total(work, work.trial) - like) > _SHORT_NATS
            if work.summed_at[-1] and _is_short(work) and not is_unlike:
                break
    total = _carry_total(work, work.trial)
    for i in range(len(work.trial)):
        work.slopes[0, -1, i] += work.slopes[1, -1, i] * total / work.summed_at[-1]
    work.slopes[0, -1, SCALE] -= background
    return value - total


@helper
def _cost(prior: Any, unknowns: Any) -> float:
    cost = 0.0
    for i in range(len(unknowns)):
        cost += prior[1][i] * (unknowns[i] - prior[0][i]) ** 2 / 2
    return cost


@helper
def _climb(
    spheres: Spheres,
    points: PixelList,
    pattern: tuple[int, float],
    centre: Any,
    prior: Any,
    to_beat: float,
    known: tuple[float, float],
    found: Any,
    work: _Work,
) -> tuple[float, float, float]:
    """Fit one window, from the unknowns in `found` on, and leave its peak and slopes there.

    `known` are the log-likelihoods at its start, whose slopes are then in the work, and at the half turn from there.
    Either may be NaN. It gives up early on a window that cannot come near `to_beat`.
    Return its log-integral, and the log-likelihood and the expected signal at its peak. The last is 0 if not known.
    """
    (means, precisions), (unknowns, slopes), trial, step, tried = prior, found, work.trial, work.step, work.slopes[0]
    height, gain, narrowing, total, is_lost = -np.inf, 0.0, 0.0, 0.0, False
    for i in range(len(work.trial)):
        trial[i], step[i] = unknowns[i], 0
    for count in range(_MOST_STEPS):
        value = known[0]
        if count or np.isnan(value):
            turn_by(trial, centre, work.rotation)
            value = log_likelihood(spheres, points, pattern, np.nan if count else known[1], work)
        value -= _cost(prior, trial)
        is_lost = not value > height
        if not is_lost:
            total = _carry_total(work, trial)
            height, narrowing = value, factor(tried, precisions, work.root)
            for i in range(len(work.trial)):
                unknowns[i], step[i] = trial[i], tried[-1, i] - precisions[i] * (trial[i] - means[i])
                for j in range(len(work.trial) + 1):
                    slopes[j, i] = tried[j, i]
            gain = solve(work.root, step)
            # An amount that is far too large has little curvature in its logarithm, and would overshoot.
            length = 1 / max(1.0, abs(step[FLUENCE]), abs(step[SCALE]))
        else:
            length, gain = 0.4, gain * 0.4
        for i in range(len(work.trial)):
            step[i] *= length
            trial[i] = unknowns[i] + step[i]
        if gain < SETTLED_NATS or height + 2 * gain - narrowing < to_beat - HOPELESS_NATS:
            break
    if is_lost:
        # The expected signal cannot be carried back from a trial that failed, however far off that was.
        work.summed_at[-1] = 0
    elif gain < SETTLED_NATS:
        height, total = height + gain, _carry_total(work, trial)
        for i in range(len(work.trial)):
            unknowns[i] = trial[i]
            for j in range(len(work.trial)):
                slopes[-1, i] -= slopes[i, j] * step[j]
    return height - narrowing, height + _cost(prior, unknowns), total


@helper
def _begin_at(peak: Any, known: Any, centre: Any, reach_rad: float, unknowns: Any) -> bool:
    """Begin at a peak that has been found already, at the rotation `peak`, if it lies within reach of `centre`."""
    is_near, x, y, z = turn_to(peak, centre, reach_rad)
    if is_near:
        unknowns[0], unknowns[1], unknowns[2] = x, y, z
        for i in range(3, len(unknowns)):
            unknowns[i] = known[i]
    return is_near


@helper
def _is_needless(weights: Any, copied: Any, part: int, best: float) -> bool:
    """Whether the half turn of the part before cannot matter, to judge by those that have been fitted."""
    if copied[part - 1] >= 0:
        return weights[copied[part - 1] ^ 1] < best - HOPELESS_NATS
    return weights[part - 1] + 2 * abs(weights[0] - weights[1]) < best - HOPELESS_NATS


@register_jitable(no_cfunc_wrapper=True)
def allocate(points: PixelList, n_unknowns: int) -> _Work:
    """The room for fits on a list of points."""
    squares, vectors = np.zeros((3, n_unknowns + 1, n_unknowns)), np.zeros((2, n_unknowns))
    notes = aligned_room(points.values.shape[1] * N_NOTES)
    return _Work(notes, np.eye(3), vectors[0], vectors[1], squares[2], squares[:2], np.zeros(n_unknowns + 1))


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
    """Fit every proposal of some patterns. One that falls far short of `to_beat` (pattern,) is fitted only roughly.

    Each proposal with an odd number is the half turn about the beam of the one before, and begins where that ended.
    """
    n_parts, work = proposals.log_chances.shape[1], allocate(points, len(priors.precisions))
    peaks, levels, copied = np.empty((n_parts, 3, 3)), np.empty(n_parts), np.empty(n_parts, np.int64)
    reach_rad = min(SAME_PEAK_WINDOWS / np.sqrt(priors.precisions[0]), 1.0)
    for pattern in range(len(to_beat)):
        weights, unknowns, best = found.log_weights[pattern], found.unknowns[pattern], to_beat[pattern]
        filled, prior = fill(points, entries, missing, pattern), (priors.means[pattern], priors.precisions)
        slopes, totals = found.slopes[pattern], found.totals[pattern]
        for part in range(n_parts):
            centre, log_chance = proposals.rotations[pattern, part], proposals.log_chances[pattern, part]
            weights[part], copied[part], is_half_turn = -np.inf, -1, part % 2 == 1
            for i in range(len(work.trial)):
                unknowns[part, i] = unknowns[part - 1, i] if is_half_turn else proposals.unknowns[pattern, part, i]
            if log_chance == np.inf or (is_half_turn and part > 1 and _is_needless(weights, copied, part, best)):
                continue
            known = np.nan, levels[part - 1] if is_half_turn else np.nan
            if not is_half_turn:
                work.summed_at[-1] = 0
            # Neighbouring proposals mostly lead to one peak, whose Gaussian is then known.
            for other in range(part):
                is_good = weights[other] > best - HOPELESS_NATS
                if is_good and _begin_at(peaks[other], unknowns[other], centre, reach_rad, unknowns[part]):
                    known, copied[part], work.summed_at[-1] = (levels[other], np.nan), other, 0
                    for i in range(len(work.trial)):
                        for j in range(len(work.trial) + 1):
                            work.slopes[0, j, i] = slopes[other, j, i]
                    break
            own = unknowns[part], slopes[part]
            fitted = _climb(spheres, points, filled, centre, prior, best + log_chance, known, own, work)
            weights[part], levels[part], totals[part] = fitted[0] - log_chance, fitted[1], fitted[2]
            if not totals[part] and copied[part] >= 0:
                totals[part] = totals[copied[part]]
            turn_by(unknowns[part], centre, peaks[part])
            best = max(best, weights[part])
