"""The kernel that fits one shot on all its pixels, dark ones too, by the equation of model/forward.py.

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
    SHOT_FLOOR,
    SHOT_SETTLED_NATS,
    STIFFNESS_POWER,
)
from semc_dask.emc.e_step.polish import turn_by
from semc_dask.emc.e_step.shot_arrays import (
    CENTRE_X,
    CENTRE_Y,
    FLUENCE,
    GAIN,
    MERGED_FLUENCE,
    N_UNKNOWNS,
    ROUND_GAIN,
    SCALE,
    SIZE,
    SURE_EXCESS,
    ShotFits,
    Shots,
    Slots,
    Spheres,
    Work,
)
from semc_dask.emc.e_step.shot_merge import judge, log_share, merge
from semc_dask.runtime.simd import (
    LANES,
    floor,
    gather_pairs,
    helper,
    if_less,
    kernel,
    load,
    log,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    to_integers,
    total,
)
from semc_dask.sphere.chart import bilinear, on_chart, torque


@helper
def _scattering(slots: Slots, at: int, unknowns: Any) -> Any:
    """A vector of pixels about the shot's centre: qx, qy, qz, |q|, and the cosine of the scattering angle."""
    x, y = load(slots.x, at) - unknowns[CENTRE_X], load(slots.y, at) - unknowns[CENTRE_Y]
    curvature, square = load(slots.curvature, at), x * x + y * y + 1e-6
    cosine = 1.0 / sqrt(1.0 + curvature * curvature * square)
    z = (0.0 - curvature) * square * cosine * cosine / (1.0 + cosine)
    return x * cosine, y * cosine, z, sqrt(square * cosine * cosine + z * z), cosine


@helper
def _place(spheres: Spheres, radius: Any) -> Any:
    return minimum(maximum((radius - spheres.first_voxels) * spheres.per_voxel, 0.0), len(spheres.means) - 1.001)


@helper
def _look_up(spheres: Spheres, place: Any, row: Any, column: Any) -> Any:
    """The intensity, its slopes per sphere, per row and per column, and its mean on the sphere."""
    maps, sphere, outward = spheres.maps, to_integers(place), place - floor(place)
    inner, inner_by_row, inner_by_column = bilinear(maps, sphere * (maps.shape[1] * maps.shape[2]), row, column)
    outer, outer_by_row, outer_by_column = bilinear(maps, (sphere + 1) * (maps.shape[1] * maps.shape[2]), row, column)
    below, above = gather_pairs(spheres.means, sphere)
    return (
        inner + (outer - inner) * outward,
        outer - inner,
        inner_by_row + (outer_by_row - inner_by_row) * outward,
        inner_by_column + (outer_by_column - inner_by_column) * outward,
        below + (above - below) * outward,
    )


@kernel
def _evaluate(slots: Slots, spheres: Spheres, work: Work, r: Any, unknowns: Any, newton: Any) -> float:
    """The log-likelihood, less that of a perfect fit. The Fisher matrix, the gradient and `unknowns` go to `newton`."""
    n_steps, size, stride = spheres.maps.shape[1] - 1, np.exp(unknowns[SIZE]), work.slopes.shape[1]
    brightness, per_rad, value = np.exp(unknowns[FLUENCE]) * size**6, 2 * n_steps / np.pi, splat(0.0)
    # Scalars in the precision of the vectors need no conversion inside the loop.
    r, shot = r.astype(np.float32), unknowns.astype(np.float32)
    for at in range(0, slots.good_end, LANES):
        qx, qy, qz, radius, cosine = _scattering(slots, at, shot)
        inverse = 1.0 / radius
        ux, uy, uz = qx * inverse, qy * inverse, qz * inverse
        x, y, z, off_axis, row, column = on_chart(r, ux, uy, uz, n_steps)
        model, by_sphere, by_row, by_column, mean = _look_up(spheres, _place(spheres, radius * size), row, column)
        present, count, fitted = load(work.present, at), load(work.counts, at), load(work.fitted, at)
        exposure, image = load(slots.correction, at) * present * brightness, load(slots.background, at) * present
        signal = maximum(model, mean * SHOT_FLOOR) * exposure
        expected = signal + image * shot[SCALE] + 1e-12
        # Measured from a perfect fit, the terms stay small enough for float32 however bright the pattern.
        value += fitted * (count * log(expected / maximum(count, 0.5)) + count - expected)

        per_noise = fitted / sqrt(expected)
        gain = if_less(model, mean * SHOT_FLOOR, 0.0, exposure * per_noise)
        tx, ty, tz = torque(x, y, z, off_axis, by_row * gain * per_rad, by_column * gain * per_rad)
        outward = by_sphere * gain * (spheres.per_voxel * size)
        # The slope along q on the detector has a radial part, and one that follows from the torque in its frame.
        ax = (tx * r[0, 0] + ty * r[1, 0] + tz * r[2, 0]) * inverse
        ay = (tx * r[0, 1] + ty * r[1, 1] + tz * r[2, 1]) * inverse
        az = (tx * r[0, 2] + ty * r[1, 2] + tz * r[2, 2]) * inverse
        by_qz = (outward * uz + ax * uy - ay * ux) * load(slots.curvature, at)
        store(work.slopes, at, tx)
        store(work.slopes, stride + at, ty)
        store(work.slopes, 2 * stride + at, tz)
        store(work.slopes, SIZE * stride + at, outward * radius + 6.0 * signal * per_noise)
        store(work.slopes, CENTRE_X * stride + at, by_qz * qx - (outward * ux + ay * uz - az * uy) * cosine)
        store(work.slopes, CENTRE_Y * stride + at, by_qz * qy - (outward * uy + az * ux - ax * uz) * cosine)
        store(work.slopes, SCALE * stride + at, image * per_noise)
        store(work.slopes, FLUENCE * stride + at, signal * per_noise)
        store(work.slopes, N_UNKNOWNS * stride + at, (count - expected) * per_noise)
    for i in range(N_UNKNOWNS + 1):
        for j in range(0, min(i + 1, N_UNKNOWNS), 4):
            a = b = c = d = splat(0.0)
            for at in range(0, slots.good_end, LANES):
                own, other = load(work.slopes, i * stride + at), j * stride + at
                a, b = a + own * load(work.slopes, other), b + own * load(work.slopes, other + stride)
                c, d = c + own * load(work.slopes, other + 2 * stride), d + own * load(work.slopes, other + 3 * stride)
            newton[i, j], newton[i, j + 1], newton[i, j + 2], newton[i, j + 3] = total(a), total(b), total(c), total(d)
    _copy(unknowns, newton[N_UNKNOWNS + 1])
    return total(value)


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
    slots: Slots, spheres: Spheres, work: Work, base: Any, unknowns: Any, means: Any, precisions: Any, newton: Any
) -> float:
    """Take `unknowns` to the peak of the posterior near the rotation `base`, and return its height."""
    r, root, trial_newton = np.empty((3, 3)), np.empty((N_UNKNOWNS, N_UNKNOWNS)), np.empty(newton.shape)
    trial, slopes, whitened = unknowns.copy(), np.empty(N_UNKNOWNS), np.zeros(N_UNKNOWNS)
    height, gain, share = -np.inf, 0.0, 1.0
    for _ in range(MOST_SHOT_STEPS):
        turn_by(trial, base, r)
        value = _evaluate(slots, spheres, work, r, trial, trial_newton) + _log_prior(trial, means, precisions, slopes)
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


@kernel
def _predict(slots: Slots, spheres: Spheres, work: Work, r: Any, unknowns: Any, end: int) -> None:
    """Fill in the signal, its round part, and where it is merged, for the slots up to `end`."""
    n_steps, size = spheres.maps.shape[1] - 1, np.exp(unknowns[SIZE])
    r, shot = r.astype(np.float32), unknowns.astype(np.float32)
    for at in range(0, end, LANES):
        qx, qy, qz, radius, _ = _scattering(slots, at, shot)
        _, _, _, _, row, column = on_chart(r, qx, qy, qz, n_steps)
        place = _place(spheres, radius * size)
        model, _, _, _, mean = _look_up(spheres, place, row, column)
        exposure = load(slots.correction, at) * load(work.present, at) * size**6
        store(work.signal, at, model * exposure)
        store(work.round, at, mean * exposure)
        store(work.node, at, to_integers(row + 0.5) * spheres.maps.shape[2] + to_integers(column + 0.5))
        store(work.quarter, at, to_integers(place * 4.0))


@helper
def _scatter(slots: Slots, entries: Any, pattern: int, factor: float, target: Any) -> None:
    starts, pixels, counts = entries
    for entry in range(starts[pattern], starts[pattern + 1]):
        slot = slots.slot_of[pixels[entry]]
        if slot >= 0:
            target[slot] += factor * counts[entry]


@helper
def _keep_to_model(slots: Slots, spheres: Spheres, work: Work, unknowns: Any) -> None:
    """Leave out of the fit the pixels that this size and centre take to radii where the model is unknown."""
    size = np.exp(unknowns[SIZE])
    for at in range(0, slots.good_end, LANES):
        store(work.quarter, at, to_integers(_place(spheres, _scattering(slots, at, unknowns)[3] * size) * 4.0))
    for slot in range(slots.good_end):
        if spheres.ring_of[work.quarter[slot]] < 0:
            work.fitted[slot] = 0


@kernel
def fit_and_merge(
    slots: Slots,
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
    n_slots, precisions = len(slots.x), given.prior_precisions
    reals, wholes = np.zeros((N_UNKNOWNS + 6, n_slots), np.float32), np.zeros((2, n_slots), np.int32)
    work = Work(reals[0], reals[1], reals[2], reals[5:], reals[3], reals[4], wholes[0], wholes[1])
    root, r, sample = np.empty((N_UNKNOWNS, N_UNKNOWNS)), np.empty((3, 3)), np.empty(N_UNKNOWNS)
    newtons = np.zeros((2, N_UNKNOWNS + 2, N_UNKNOWNS))
    # The scale stays at its peak. Its width is allowed for exactly in shot_sums.py.
    for_samples = precisions.copy()
    for_samples[SCALE] = 1e12
    for pattern in range(len(given.weights)):
        for slot in range(n_slots):
            work.counts[slot], work.present[slot] = 0, 1
        _scatter(slots, photons, pattern, 1.0, work.counts)
        _scatter(slots, missing, pattern, -per_missing, work.present)
        for slot in range(n_slots):
            # Rounding may leave a trace of a bin that is missing altogether.
            if work.present[slot] < 1e-2:
                work.present[slot] = work.counts[slot] = 0
            work.fitted[slot] = slots.good[slot]
        bases, starts, means = given.rotations[pattern], given.unknowns[pattern], given.prior_means[pattern]
        n_starts, best, highest = 2 if _is_given(bases[1]) else 1, 0, -np.inf
        for start in range(n_starts):
            _keep_to_model(slots, spheres, work, starts[start])
        for start in range(n_starts):
            height = _climb(slots, spheres, work, bases[start], starts[start], means, precisions, newtons[start])
            if height > highest:
                best, highest = start, height
        unknowns, totals, broad = starts[best], found.totals[pattern], _is_given(given.samples[pattern, 0])
        turn_by(unknowns, bases[best], found.rotation[pattern])
        _copy(unknowns, found.unknowns[pattern])
        _copy(newtons[best], found.newton[pattern])

        _predict(slots, spheres, work, found.rotation[pattern], unknowns, slots.good_end)
        judge(slots, work, unknowns, spheres.droplets, totals)
        totals[GAIN] += min(log_share(newtons[best]) + np.log(BROAD_PEAKS) * broad, 0.0)
        totals[GAIN] -= precisions[SIZE] * (unknowns[SIZE] - means[SIZE]) ** 2 / 2
        is_round = totals[ROUND_GAIN] > totals[GAIN] + given.margins_nats[pattern]
        found.misfit[pattern] = is_round or totals[SURE_EXCESS] > most_excess
        if found.misfit[pattern] or given.weights[pattern] == 0:
            continue

        _factor(newtons[best], for_samples, root)
        for index in range(2):
            # The two samples lie opposite each other, so that their mean is the peak.
            _moved(unknowns, root, given.noise[pattern], 1.0 - 2 * index, sample)
            turn_by(sample, bases[best], r)
            _predict(slots, spheres, work, given.samples[pattern, index] if broad else r, sample, n_slots)
            totals[MERGED_FLUENCE] += 0.5 * merge(
                slots, spheres, work, sample, precisions[FLUENCE], np.exp(means[FLUENCE]), 0.5,
                given.weights[pattern], merged, on_slots, found.products[pattern],
            )  # fmt: skip


@helper
def _is_given(rotation: Any) -> bool:
    return rotation[0, 0] ** 2 + rotation[0, 1] ** 2 + rotation[0, 2] ** 2 > 0.5
