"""What follows the fit of a shot: weighing it against junk, and merging its residuals."""

from typing import Any

import numpy as np

from semc_dask.constants.shot_fit import (
    JUNK_VARIANCE,
    LEAST_FEATURES,
    SHOT_FLOOR,
    SURE_SIGMAS,
)
from semc_dask.emc.e_step.shot_arrays import (
    BACKGROUND,
    EVEN,
    EXCESS,
    EXPECTED,
    FEATURES,
    FLUENCE,
    IMAGE,
    LLG,
    N_TERMS,
    PHOTONS,
    RESIDUAL,
    ROUND,
    ROUND_LLG,
    SCALE,
    SIGNAL,
    SIZE,
    SURE_EXCESS,
    PixelsByRing,
    Spheres,
    Work,
)
from semc_dask.runtime.simd import (
    LANES,
    helper,
    kernel,
    load,
    log,
    maximum,
    splat,
    store,
    total,
)


@helper
def _sum_up(
    by_ring: PixelsByRing, work: Work, fluence: float, scale: float
) -> tuple[float, float, float, float, float]:
    """In the fitted pixels: photons, the particle's share of them, signal at unit fluence, background, flat signal."""
    photons = owned = signals = backgrounds = flats = splat(0.0)
    for at in range(0, by_ring.good_end, LANES):
        fitted, present, count = load(work.fitted, at), load(work.present, at), load(work.counts, at)
        signal = maximum(load(work.signal, at), load(work.round, at) * SHOT_FLOOR)
        background = load(by_ring.background, at) * present * scale
        photons, signals, backgrounds = (
            photons + fitted * count,
            signals + fitted * signal,
            backgrounds + fitted * background,
        )
        owned += fitted * count * signal * fluence / (signal * fluence + background + 1e-12)
        flats += fitted * present * load(by_ring.flat, at)
    return total(photons), total(owned), total(signals), total(backgrounds), total(flats)


@kernel
def _fit_droplet(by_ring: PixelsByRing, work: Work, droplets: Any, scale: float, signal: Any) -> None:
    """Write the `signal` (slot,) of the droplet that explains the pattern best."""
    n_bins = droplets.shape[1]
    sums, photons, best, highest, amount = np.zeros((3, n_bins), np.float32), 0.0, 0, -np.inf, 0.0
    for slot in range(by_ring.good_end):
        if work.fitted[slot]:
            half_step = np.uint32(work.quarter[slot] >> 1)
            image = by_ring.background[slot] * work.present[slot] * np.float32(scale)
            sums[0, half_step] += work.counts[slot]
            sums[1, half_step] += by_ring.correction[slot] * work.present[slot]
            sums[2, half_step] += image
    for at in range(0, n_bins, LANES):
        photons += total(load(sums, at) - load(sums, 2 * n_bins + at))
    for droplet in range(len(droplets)):
        expected = value = splat(0.0)
        for at in range(0, n_bins, LANES):
            expected += load(droplets, droplet * n_bins + at) * load(sums, n_bins + at)
        factor = max(photons, 0.0) / (total(expected) + 1e-30)
        for at in range(0, n_bins, LANES):
            own = load(droplets, droplet * n_bins + at) * load(sums, n_bins + at) * factor
            value += load(sums, at) * log(own + load(sums, 2 * n_bins + at) + 1e-12)
        if total(value) > highest:
            best, highest, amount = droplet, total(value), factor
    profile = droplets[best]
    for slot in range(by_ring.good_end):
        exposure = np.float32(amount) * by_ring.correction[slot] * work.present[slot]
        signal[slot] = exposure * profile[np.uint32(work.quarter[slot] >> 1)]


@kernel
def judge(by_ring: PixelsByRing, work: Work, unknowns: Any, droplets: Any, totals: Any) -> None:
    """Write the pattern's `ShotFits.totals`."""
    fluence, scale = np.exp(unknowns[FLUENCE]), unknowns[SCALE]
    photons, _, unit_signal, background, flat_signal = _sum_up(by_ring, work, fluence, scale)
    level, own = fluence * unit_signal / max(flat_signal, 1e-30), work.terms[0]
    _fit_droplet(by_ring, work, droplets, scale, own)
    llg = round_llg = between = excess = noise = squares = features = splat(0.0)
    for at in range(0, by_ring.good_end, LANES):
        present, count, fitted = load(work.present, at), load(work.counts, at), load(work.fitted, at)
        mean, image = load(work.round, at) * fluence, load(by_ring.background, at) * present * scale + 1e-12
        signal, flat = (
            maximum(load(work.signal, at) * fluence, mean * SHOT_FLOOR),
            load(by_ring.flat, at) * present * level,
        )
        expected, inverse = signal + image, 1.0 / (flat + image)
        llg += fitted * count * log(expected * inverse)
        round_llg += fitted * count * log((load(own, at) + image) * inverse)
        between += fitted * count * log((load(own, at) + image + expected) * inverse * 0.5)
        # These weights tell best between Poisson noise and a scatter as wide as junk's.
        root = fitted * mean / (mean + image + mean * mean * JUNK_VARIANCE)
        weight = root * root
        excess += weight * ((count - expected) * (count - expected) - count)
        noise += weight * expected * weight * expected * 2.0
        squares += weight * mean * mean
        features += weight * ((signal - mean) * (signal - mean) + mean * mean * LEAST_FEATURES)
    totals[PHOTONS], totals[EXPECTED], totals[BACKGROUND] = photons, fluence * unit_signal, background
    totals[LLG], totals[EXCESS], totals[FEATURES] = total(llg), total(excess), total(features)
    # A rough model may fit our particle worse than a ball does, but half of its features still help.
    surplus = max(photons - background, 0.0) - fluence * unit_signal
    totals[ROUND_LLG] = total(round_llg) - surplus - max(total(between) - surplus / 2 - total(llg), 0.0)
    totals[SURE_EXCESS] = max(total(excess) - SURE_SIGMAS * np.sqrt(total(noise)), 0.0) / (total(squares) + 1e-30)


@helper
def log_share(newton: Any) -> float:
    """The log of the share of all rotations that lie in the peak."""
    value = 1.5 * np.log(2 * np.pi) - np.log(8 * np.pi**2)
    for axis in range(3):
        value -= np.log(newton[axis, axis] + 1 / 3) / 2
    return value


@kernel
def merge(
    by_ring: PixelsByRing,
    spheres: Spheres,
    work: Work,
    unknowns: Any,
    fluence_shape: float,
    given_fluence: float,
    share: float,
    weight: float,
    merged: Any,
    on_slots: Any,
    products: Any,
) -> float:
    """Add the residuals of one sample, which stands for a `share` of its pattern. Return its fluence."""
    scale = unknowns[SCALE]
    _, owned, unit_signal, _, _ = _sum_up(by_ring, work, np.exp(unknowns[FLUENCE]), scale)
    fluence = (owned + fluence_shape) / (unit_signal + fluence_shape / given_fluence)
    n_nodes = merged.shape[1] * merged.shape[2]
    exposure, terms, stride = np.float32(fluence * np.exp(6 * unknowns[SIZE])), work.terms, work.terms.shape[1]
    inverse_at, weight_at = N_TERMS * stride, (N_TERMS + 1) * stride
    for slot in range(len(by_ring.x)):
        terms[N_TERMS, slot] = share if spheres.ring_of[np.uint32(work.quarter[slot])] >= 0 else 0.0
    for ring in range(len(by_ring.ring_starts) - 1):
        first, stop = by_ring.ring_starts[ring], by_ring.ring_starts[ring + 1]
        for at in range(first, stop, LANES):
            present, count = load(work.present, at) * scale, load(work.counts, at)
            signal, round_signal = load(work.signal, at) * fluence, load(work.round, at) * fluence
            image = load(by_ring.background, at) * present
            residual, inverse = count - signal - image, load(terms, inverse_at + at) / (round_signal + image + 1e-12)
            store(terms, SIGNAL * stride + at, signal)
            store(terms, ROUND * stride + at, round_signal)
            store(terms, EVEN * stride + at, load(by_ring.correction, at) * present)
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
    for slot in range(len(by_ring.x)):
        counted = terms[N_TERMS + 1, slot]
        if counted > 0:
            cell = np.uint64(2 * (spheres.ring_of[np.uint32(work.quarter[slot])] * n_nodes + work.node[slot]))
            merged.flat[cell] += counted * terms[RESIDUAL, slot]
            merged.flat[cell + np.uint64(1)] += counted * exposure * by_ring.correction[slot] * work.present[slot]
    return fluence
