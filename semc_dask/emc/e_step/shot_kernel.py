"""The kernel that fits one shot on all its pixels, dark ones too, by the equation of model/forward.py.

The unknowns are a small turn in the model's frame, the logarithm of the size, the centre, the background's scale
and the logarithm of the fluence. Gauss-Newton steps fit a Gaussian to their posterior, and the shot's residuals
are merged at samples of it. Pixels lie in slots, ring after ring, with each ring padded to whole vectors.
"""

from typing import Any, NamedTuple

import numpy as np

from semc_dask.constants.shot_fit import (
    JUNK_VARIANCE,
    LEAST_FEATURES,
    MOST_SHOT_STEPS,
    SETTLED_SHARE,
    SHOT_FLOOR,
    SHOT_SETTLED_NATS,
    STIFFNESS_POWER,
    SURE_SIGMAS,
)
from semc_dask.emc.e_step.polish import turn_by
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

SIZE, CENTRE_X, CENTRE_Y, SCALE, FLUENCE, N_UNKNOWNS = range(3, 9)
"""Places in a vector of unknowns. The turn comes first."""
SIGNAL, ROUND, EVEN, IMAGE, RESIDUAL, N_TERMS = range(6)
"""Places in a ring's products: the signal, its round part, an even background, the background, and the residual."""

PHOTONS, EXPECTED, UNWANTED, GAIN, ROUND_GAIN, EXCESS, FEATURES, SURE_EXCESS, N_TOTALS = range(9)
"""Places in a pattern's totals over its good pixels: its counts, signal and background; the log-likelihoods of the
model and of a droplet, over a featureless particle; the weighted squares of its residuals beyond their
Poisson noise, and of the model's features; and `PatternTable.excess_variance`.
"""


class Slots(NamedTuple):
    """The pixels of one setup. Unless it says otherwise, an array is (slot,), float32, and 0 in the padding."""

    x: np.ndarray
    y: np.ndarray
    """From `Detector.position_voxels`."""
    curvature: np.ndarray
    correction: np.ndarray
    background: np.ndarray
    flat: np.ndarray
    """The signal of a featureless particle."""
    good: np.ndarray
    """1 if it helps to orient."""
    slot_of: np.ndarray
    """(pixel,), int32; -1 for a pixel that has none."""
    ring_starts: np.ndarray
    """(ring + 1,)."""
    good_end: int


class Spheres(NamedTuple):
    """The intensity on evenly spaced spheres."""

    maps: np.ndarray
    """(sphere, row, column), float32, on `harmonics.chart`."""
    means: np.ndarray
    """(sphere,), float32; positive."""
    first_voxels: float
    per_voxel: float
    """Spheres to a voxel."""
    ring_of: np.ndarray
    """(4 sphere,), int32: the thin ring at each quarter of a step, or -1 where the model has none."""
    droplets: np.ndarray
    """(size, bin), float32: the intensity of a uniform ball at each half of a step, padded to whole vectors."""


class Shots(NamedTuple):
    """What the kernel is told of each pattern."""

    rotations: np.ndarray
    """(pattern, 2, 3, 3): where the fit starts. A second start that is 0 is not tried."""
    unknowns: np.ndarray
    """(pattern, 2, unknown): likewise."""
    prior_means: np.ndarray
    """(pattern, unknown)."""
    prior_precisions: np.ndarray
    """(unknown,). That of the fluence is the shape of its gamma prior."""
    samples: np.ndarray
    """(pattern, 2, 3, 3): two orientations from a posterior that is too broad for one Gaussian; else 0."""
    noise: np.ndarray
    """(pattern, unknown): normal random numbers."""
    margins_nats: np.ndarray
    """What a droplet must gain over the model to be taken for one."""
    weights: np.ndarray


class ShotFits(NamedTuple):
    """What the kernel writes for each pattern."""

    rotation: np.ndarray
    """(pattern, 3, 3): the likeliest."""
    unknowns: np.ndarray
    """(pattern, unknown): likewise."""
    newton: np.ndarray
    """(pattern, unknown + 2, unknown): the likelihood's Fisher matrix and gradient, and where they were taken."""
    totals: np.ndarray
    """(pattern, total). The model's log-likelihood is summed over the orientations in a sharp peak."""
    misfit: np.ndarray
    """(pattern,), bool."""
    products: np.ndarray
    """(pattern, ring, term, term), float32: in its lower half, sums of two terms over the Poisson variance."""


class _Work(NamedTuple):
    """One pattern, slot by slot."""

    counts: np.ndarray
    present: np.ndarray
    """The share of the pixel that has a value."""
    fitted: np.ndarray
    """1 if it takes part in the fit."""
    slopes: np.ndarray
    """(unknown + 1, slot): of the expected photons, and last the residual, all over the Poisson noise."""
    signal: np.ndarray
    """At unit fluence."""
    round: np.ndarray
    node: np.ndarray
    quarter: np.ndarray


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
def _evaluate(slots: Slots, spheres: Spheres, work: _Work, r: Any, unknowns: Any, newton: Any) -> float:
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
    slopes[FLUENCE] = -precisions[FLUENCE] * np.expm1(unknowns[FLUENCE])
    return value + precisions[FLUENCE] * unknowns[FLUENCE] + slopes[FLUENCE]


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
    slots: Slots, spheres: Spheres, work: _Work, base: Any, unknowns: Any, means: Any, precisions: Any, newton: Any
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
def _predict(slots: Slots, spheres: Spheres, work: _Work, r: Any, unknowns: Any, end: int) -> None:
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
def _sum_up(slots: Slots, work: _Work, fluence: float, scale: float) -> tuple[float, float, float, float, float]:
    """In the fitted pixels: photons, the particle's share of them, signal at unit fluence, background, flat signal."""
    photons = owned = signals = backgrounds = flats = splat(0.0)
    for at in range(0, slots.good_end, LANES):
        fitted, present, count = load(work.fitted, at), load(work.present, at), load(work.counts, at)
        signal = maximum(load(work.signal, at), load(work.round, at) * SHOT_FLOOR)
        background = load(slots.background, at) * present * scale
        photons, signals, backgrounds = (
            photons + fitted * count,
            signals + fitted * signal,
            backgrounds + fitted * background,
        )
        owned += fitted * count * signal * fluence / (signal * fluence + background + 1e-12)
        flats += fitted * present * load(slots.flat, at)
    return total(photons), total(owned), total(signals), total(backgrounds), total(flats)


@kernel
def _fit_droplet(slots: Slots, work: _Work, droplets: Any, scale: float, signal: Any) -> None:
    """Write the `signal` (slot,) of the droplet that explains the pattern best."""
    n_bins = droplets.shape[1]
    sums, photons, best, highest, amount = np.zeros((3, n_bins), np.float32), 0.0, 0, -np.inf, 0.0
    for slot in range(slots.good_end):
        if work.fitted[slot]:
            at, image = work.quarter[slot] // 2, slots.background[slot] * work.present[slot] * scale
            sums[0, at] += work.counts[slot]
            sums[1, at] += slots.correction[slot] * work.present[slot]
            sums[2, at] += image
            photons += work.counts[slot] - image
    for droplet in range(len(droplets)):
        due = value = splat(0.0)
        for at in range(0, n_bins, LANES):
            due += load(droplets, droplet * n_bins + at) * load(sums, n_bins + at)
        factor = max(photons, 0.0) / (total(due) + 1e-30)
        for at in range(0, n_bins, LANES):
            own = load(droplets, droplet * n_bins + at) * load(sums, n_bins + at) * factor
            value += load(sums, at) * log(own + load(sums, 2 * n_bins + at) + 1e-12)
        if total(value) > highest:
            best, highest, amount = droplet, total(value), factor
    for slot in range(slots.good_end):
        signal[slot] = amount * droplets[best, work.quarter[slot] // 2] * slots.correction[slot] * work.present[slot]


@kernel
def _judge(slots: Slots, work: _Work, unknowns: Any, droplets: Any, totals: Any) -> None:
    """Write the pattern's `ShotFits.totals`."""
    fluence, scale = np.exp(unknowns[FLUENCE]), unknowns[SCALE]
    photons, _, unit_signal, unwanted, flat_signal = _sum_up(slots, work, fluence, scale)
    level, own = fluence * unit_signal / max(flat_signal, 1e-30), work.slopes[0]
    _fit_droplet(slots, work, droplets, scale, own)
    gain = round_gain = between = excess = noise = squares = features = splat(0.0)
    for at in range(0, slots.good_end, LANES):
        present, count, fitted = load(work.present, at), load(work.counts, at), load(work.fitted, at)
        mean, image = load(work.round, at) * fluence, load(slots.background, at) * present * scale + 1e-12
        signal, flat = (
            maximum(load(work.signal, at) * fluence, mean * SHOT_FLOOR),
            load(slots.flat, at) * present * level,
        )
        expected, inverse = signal + image, 1.0 / (flat + image)
        gain += fitted * count * log(expected * inverse)
        round_gain += fitted * count * log((load(own, at) + image) * inverse)
        between += fitted * count * log((load(own, at) + image + expected) * inverse * 0.5)
        # These weights tell best between Poisson noise and a scatter as wide as junk's.
        root = fitted * mean / (mean + image + mean * mean * JUNK_VARIANCE)
        weight = root * root
        excess += weight * ((count - expected) * (count - expected) - count)
        noise += weight * expected * weight * expected * 2.0
        squares += weight * mean * mean
        features += weight * ((signal - mean) * (signal - mean) + mean * mean * LEAST_FEATURES)
    totals[PHOTONS], totals[EXPECTED], totals[UNWANTED] = photons, fluence * unit_signal, unwanted
    totals[GAIN], totals[EXCESS], totals[FEATURES] = total(gain), total(excess), total(features)
    # A rough model may fit our particle worse than a ball does, but half of its features still help.
    surplus = max(photons - unwanted, 0.0) - fluence * unit_signal
    totals[ROUND_GAIN] = total(round_gain) - surplus - max(total(between) - surplus / 2 - total(gain), 0.0)
    totals[SURE_EXCESS] = max(total(excess) - SURE_SIGMAS * np.sqrt(total(noise)), 0.0) / (total(squares) + 1e-30)


@helper
def _log_share(newton: Any) -> float:
    """The log of the share of all rotations that lie in the peak."""
    value = 1.5 * np.log(2 * np.pi) - np.log(8 * np.pi**2)
    for axis in range(3):
        value -= np.log(newton[axis, axis] + 1 / 3) / 2
    return value


@kernel
def _merge(
    slots: Slots,
    spheres: Spheres,
    work: _Work,
    unknowns: Any,
    fluence_shape: float,
    share: float,
    weight: float,
    merged: Any,
    on_slots: Any,
    products: Any,
) -> None:
    """Add the residuals of one sample, which stands for a `share` of its pattern, to all that is summed."""
    scale = unknowns[SCALE]
    _, owned, unit_signal, _, _ = _sum_up(slots, work, np.exp(unknowns[FLUENCE]), scale)
    fluence, n_nodes = (owned + fluence_shape) / (unit_signal + fluence_shape), merged.shape[1] * merged.shape[2]
    exposure, terms, stride = np.float32(fluence * np.exp(6 * unknowns[SIZE])), work.slopes, work.slopes.shape[1]
    inverse_at, weight_at = N_TERMS * stride, (N_TERMS + 1) * stride
    for slot in range(len(slots.x)):
        terms.flat[inverse_at + slot] = share if spheres.ring_of[work.quarter[slot]] >= 0 else 0.0
    for ring in range(len(slots.ring_starts) - 1):
        first, stop = slots.ring_starts[ring], slots.ring_starts[ring + 1]
        for at in range(first, stop, LANES):
            present, count = load(work.present, at) * scale, load(work.counts, at)
            signal, round_signal = load(work.signal, at) * fluence, load(work.round, at) * fluence
            image = load(slots.background, at) * present
            residual, inverse = count - signal - image, load(terms, inverse_at + at) / (round_signal + image + 1e-12)
            store(terms, SIGNAL * stride + at, signal)
            store(terms, ROUND * stride + at, round_signal)
            store(terms, EVEN * stride + at, load(slots.correction, at) * present)
            store(terms, IMAGE * stride + at, image)
            store(terms, RESIDUAL * stride + at, residual)
            store(terms, inverse_at + at, inverse)
            # A pixel counts by the share of its variance that is signal.
            store(terms, weight_at + at, round_signal * inverse * weight)
            store(on_slots, at, load(on_slots, at) + residual * present * inverse)
            store(on_slots, stride + at, load(on_slots, stride + at) + present * present * inverse)
        for i in range(N_TERMS):
            for j in range(min(i + 1, RESIDUAL)):
                product = splat(0.0)
                for at in range(first, stop, LANES):
                    product += (
                        load(terms, i * stride + at) * load(terms, j * stride + at) * load(terms, inverse_at + at)
                    )
                products[ring, i, j] += total(product)
    for slot in range(len(slots.x)):
        counted = terms.flat[weight_at + slot]
        if counted > 0:
            cell = np.uint64(2 * (spheres.ring_of[work.quarter[slot]] * n_nodes + work.node[slot]))
            merged.flat[cell] += counted * terms[RESIDUAL, slot]
            merged.flat[cell + np.uint64(1)] += counted * exposure * slots.correction[slot] * work.present[slot]


@helper
def _scatter(slots: Slots, entries: Any, pattern: int, factor: float, target: Any) -> None:
    starts, pixels, counts = entries
    for entry in range(starts[pattern], starts[pattern + 1]):
        slot = slots.slot_of[pixels[entry]]
        if slot >= 0:
            target[slot] += factor * counts[entry]


@helper
def _keep_to_model(slots: Slots, spheres: Spheres, work: _Work, unknowns: Any) -> None:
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
    work = _Work(reals[0], reals[1], reals[2], reals[5:], reals[3], reals[4], wholes[0], wholes[1])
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
        _judge(slots, work, unknowns, spheres.droplets, totals)
        # A broad posterior has many peaks, which may fill any share of all rotations.
        totals[GAIN] += 0.0 if broad else _log_share(newtons[best])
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
            _merge(
                slots, spheres, work, sample, precisions[FLUENCE], 0.5, given.weights[pattern],
                merged, on_slots, found.products[pattern],
            )  # fmt: skip


@helper
def _is_given(rotation: Any) -> bool:
    return rotation[0, 0] ** 2 + rotation[0, 1] ** 2 + rotation[0, 2] ** 2 > 0.5
