"""The kernel that fits one shot on all its pixels, dark ones too.

The unknowns are a small turn in the model's frame, the logarithm of the size, the centre, the background's scale
and the logarithm of the fluence. Gauss-Newton steps fit a Gaussian to their posterior, and the shot's residuals
are merged at samples of it. Pixels lie in slots, ring after ring, with each ring padded to whole vectors.
"""

from typing import Any

import numpy as np

from semc_dask.constants.shot_fit import (
    BROAD_PEAKS,
    MOST_SHOT_STEPS,
    SETTLED_SHARE,
    SHOT_SETTLED_NATS,
    STIFFNESS_POWER,
)
from semc_dask.data.photons import entries
from semc_dask.emc.e_step.polish import turn_by
from semc_dask.emc.e_step.shot_arrays import (
    FLUENCE,
    LLG,
    MERGED_FLUENCE,
    N_TERMS,
    N_UNKNOWNS,
    ROUND_LLG,
    SCALE,
    SIZE,
    SURE_EXCESS,
    PixelsByRing,
    ShotFits,
    Shots,
    Spheres,
    Work,
)
from semc_dask.emc.e_step.shot_likelihood import BLOCK_ROOM, evaluate, keep_to_model, predict
from semc_dask.emc.e_step.shot_merge import judge, log_share, merge
from semc_dask.runtime.simd import (
    LANES,
    aligned_room,
    helper,
    if_less,
    kernel,
    load,
    splat,
    store,
)


@helper
def _copy(source: Any, target: Any) -> None:
    for at in range(source.size):
        target.flat[at] = source.flat[at]


@helper
def _log_prior(unknowns: Any, means: Any, precisions: Any, slopes: Any) -> float:
    """Its slopes (unknown,) are written out."""
    value = 0.0
    for i in range(FLUENCE):
        slopes[i] = precisions[i] * (means[i] - unknowns[i])
        value += slopes[i] * (unknowns[i] - means[i]) / 2
    excess = unknowns[FLUENCE] - means[FLUENCE]
    slopes[FLUENCE] = -precisions[FLUENCE] * np.expm1(excess)
    return value + precisions[FLUENCE] * excess + slopes[FLUENCE]


@helper
def _log_volume(newton: Any, precisions: Any, slopes: Any) -> float:
    """Of the orientations in the peak, which shrinks as the fluence grows. Its slope is added to `slopes`.

    Without it the best orientation would pass some noise off as signal, and faint shots would lose background.
    """
    value = 0.0
    for axis in range(3):
        stiffness = newton[axis, axis] + precisions[axis]
        value -= np.log(stiffness) / 2
        slopes[FLUENCE] -= STIFFNESS_POWER / 2 * newton[axis, axis] / stiffness
    return value


@helper
def _factor(newton: Any, precisions: Any, root: Any) -> None:
    """The Cholesky factor of the posterior's precision, which rounding must not take below the prior's."""
    for i in range(N_UNKNOWNS):
        for j in range(i + 1):
            rest = newton[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            root[i, j] = np.sqrt(max(rest, 1e-5 * newton[i, i]) + precisions[i]) if i == j else rest / root[j, j]


@helper
def _moved(unknowns: Any, root: Any, whitened: Any, factor: float, out: Any) -> None:
    """out = unknowns + factor x, where root^T x = whitened. The step is kept to what the model can follow."""
    for i in range(N_UNKNOWNS - 1, -1, -1):
        rest = factor * whitened[i]
        for k in range(i + 1, N_UNKNOWNS):
            rest -= root[k, i] * out[k]
        out[i] = rest / root[i, i]
    share = 1 / max(1.0, abs(out[SIZE]) / 0.1, abs(out[FLUENCE]))
    for i in range(N_UNKNOWNS):
        out[i] = unknowns[i] + share * out[i]
    out[SCALE], out[SIZE] = max(out[SCALE], 0.01), min(max(out[SIZE], -1.0), 1.0)


@kernel
def _climb(
    by_ring: PixelsByRing,
    spheres: Spheres,
    work: Work,
    base: Any,
    unknowns: Any,
    means: Any,
    precisions: Any,
    newton: Any,
) -> float:
    """Take `unknowns` to the peak of the posterior near the rotation `base`, and return its height."""
    r, root, trial_newton = np.empty((3, 3)), np.empty((N_UNKNOWNS, N_UNKNOWNS)), np.empty(newton.shape)
    trial, slopes, whitened = unknowns.copy(), np.empty(N_UNKNOWNS), np.zeros(N_UNKNOWNS)
    height, gain, share = -np.inf, 0.0, 1.0
    for _ in range(MOST_SHOT_STEPS):
        turn_by(trial, base, r)
        value = evaluate(by_ring, spheres, work, r, trial, trial_newton) + _log_prior(trial, means, precisions, slopes)
        value += _log_volume(trial_newton, precisions, slopes)
        if value < height:
            share /= 3
        else:
            height, gain, share = value, 0.0, 1.0
            _copy(trial_newton, newton)
            _factor(newton, precisions, root)
            for i in range(N_UNKNOWNS):
                rest = newton[N_UNKNOWNS, i] + slopes[i]
                for k in range(i):
                    rest -= root[i, k] * whitened[k]
                whitened[i] = rest / root[i, i]
                gain += whitened[i] ** 2 / 2
        _moved(newton[N_UNKNOWNS + 1], root, whitened, share, trial)
        if share * gain < SHOT_SETTLED_NATS + SETTLED_SHARE * abs(height):
            break
    _copy(trial, unknowns)
    return height + min(share * gain, SHOT_SETTLED_NATS)


@helper
def _scatter(by_ring: PixelsByRing, arrays: Any, pattern: int, factor: float, target: Any) -> None:
    starts, pixels, counts = arrays
    for entry in entries(starts, pattern):
        slot = by_ring.slot_of[np.uint32(pixels[entry])]
        if slot >= 0:
            target[np.uint32(slot)] += factor * counts[entry]


@kernel
def fit_and_merge(
    by_ring: PixelsByRing,
    spheres: Spheres,
    photons: Any,
    missing: Any,
    per_missing: float,
    given: Shots,
    most_excess: float,
    merged: Any,
    on_slots: Any,
    found: ShotFits,
) -> None:
    """Fit each pattern, judge whether it is junk, and merge the inliers.

    `photons` and `missing` are the three arrays of a `Photons`. `merged` (ring, row, column, 2) gains residuals and
    exposure, and `on_slots` (2, slot) the sums of `Residuals.on_pixels`.
    """
    n_slots, precisions = len(by_ring.x), given.prior_precisions
    reals, wholes = aligned_room((N_TERMS + 7) * n_slots).reshape(-1, n_slots), np.zeros((2, n_slots), np.int32)
    work = Work(
        reals[0], reals[1], reals[2], reals[5:], reals[3], reals[4], wholes[0], wholes[1], aligned_room(BLOCK_ROOM)
    )
    root, r, sample = np.empty((N_UNKNOWNS, N_UNKNOWNS)), np.empty((3, 3)), np.empty(N_UNKNOWNS)
    newtons = np.zeros((2, N_UNKNOWNS + 2, N_UNKNOWNS))
    # The scale stays at its peak. Its width is allowed for exactly in shot_sums.py.
    for_samples = precisions.copy()
    for_samples[SCALE] = 1e12
    for pattern in range(len(given.weights)):
        for at in range(0, n_slots, LANES):
            store(work.counts, at, splat(0.0))
            store(work.present, at, splat(1.0))
        _scatter(by_ring, photons, pattern, 1.0, work.counts)
        _scatter(by_ring, missing, pattern, -per_missing, work.present)
        for at in range(0, n_slots, LANES):
            # Rounding may leave a trace of a bin that is missing altogether.
            present = load(work.present, at)
            store(work.counts, at, if_less(present, 1e-2, 0.0, load(work.counts, at)))
            store(work.present, at, if_less(present, 1e-2, 0.0, present))
            store(work.fitted, at, load(by_ring.good, at))
        bases, starts, means = given.rotations[pattern], given.unknowns[pattern], given.prior_means[pattern]
        n_starts, best, highest = 2 if _is_given(bases[1]) else 1, 0, -np.inf
        for start in range(n_starts):
            keep_to_model(by_ring, spheres, work, starts[start])
        for start in range(n_starts):
            height = _climb(by_ring, spheres, work, bases[start], starts[start], means, precisions, newtons[start])
            if height > highest:
                best, highest = start, height
        unknowns, totals, broad = starts[best], found.totals[pattern], _is_given(given.samples[pattern, 0])
        turn_by(unknowns, bases[best], found.rotation[pattern])
        _copy(unknowns, found.unknowns[pattern])
        _copy(newtons[best], found.newton[pattern])

        predict(by_ring, spheres, work, found.rotation[pattern], unknowns, by_ring.good_end)
        judge(by_ring, work, unknowns, spheres.droplets, totals)
        totals[LLG] += min(log_share(newtons[best]) + np.log(BROAD_PEAKS) * broad, 0.0)
        totals[LLG] -= precisions[SIZE] * (unknowns[SIZE] - means[SIZE]) ** 2 / 2
        is_round = totals[ROUND_LLG] > totals[LLG] + given.margins_nats[pattern]
        found.misfit[pattern] = is_round or totals[SURE_EXCESS] > most_excess
        if found.misfit[pattern] or given.weights[pattern] == 0:
            continue

        _factor(newtons[best], for_samples, root)
        for index in range(2):
            # The two samples lie opposite each other, so that their mean is the peak.
            _moved(unknowns, root, given.noise[pattern], 1.0 - 2 * index, sample)
            turn_by(sample, bases[best], r)
            predict(by_ring, spheres, work, given.samples[pattern, index] if broad else r, sample, n_slots)
            totals[MERGED_FLUENCE] += 0.5 * merge(
                by_ring, spheres, work, sample, precisions[FLUENCE], np.exp(means[FLUENCE]), 0.5,
                given.weights[pattern], merged, on_slots, found.products[pattern],
            )  # fmt: skip


@helper
def _is_given(rotation: Any) -> bool:
    return rotation[0, 0] ** 2 + rotation[0, 1] ** 2 + rotation[0, 2] ** 2 > 0.5
