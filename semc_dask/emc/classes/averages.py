"""2D class averages: EMC in which a pattern has a class, a turn about the beam and a fluence, and nothing else.

A turn only shifts each ring, so all turns come from one Fourier transform of the rings' harmonics. An average is held
on (class, ring, angle), relative to the rings' weights.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from semc_dask.constants.classes import AVERAGE_BUDGETS, AVERAGE_FLOOR, AVERAGE_STEPS, PRIOR_PHOTONS
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings
from semc_dask.emc.classes import invariants
from semc_dask.emc.e_step.missing_values import fill_missing

_SLAB_VALUES = 1 << 20


@dataclass(frozen=True, eq=False)
class Placed:
    """What an E-step found of some patterns."""

    labels: np.ndarray
    """(pattern,): the likeliest class."""
    turns_rad: np.ndarray
    """(pattern,): the likeliest turn of that class's average onto the pattern."""
    sums: np.ndarray
    """(2, class, ring, order): the harmonics of the photons and of the exposure, with each pattern turned back."""


def e_step(averages: np.ndarray, shares: np.ndarray, rings: Rings, photons: Photons, budget: float = np.inf) -> Placed:
    """Place patterns in the classes, as if none had more photons than the `budget`."""
    n_classes, n_rings, n_angles = averages.shape
    n_orders = n_angles // 3
    labels, turns = np.zeros((2, len(photons)), int)
    sums, step = np.zeros((2, n_orders, n_classes, n_rings), np.complex64), _SLAB_VALUES // (n_classes * n_angles) + 1
    plain, logs = (fft.rfft(each.astype(np.float32))[..., :n_orders].T.conj() for each in (averages, np.log(averages)))
    for setup, rows, part in photons.by_setup():
        own = rings.setup(setup)
        exposure, part = np.ascontiguousarray(own.exposure(n_orders).T), fill_missing(own, part)
        expected = np.maximum(fft.irfft(np.einsum("ns,nsk->kn", exposure, plain), n_angles), 1e-30)
        for first in range(0, len(part), step):
            moments = own.harmonics(part.view(first, first + step), n_orders)[..., :n_orders]
            seen = np.ascontiguousarray((moments[:, 0] - 1j * moments[:, 1]).transpose(2, 0, 1))
            counts = seen[0].real.sum(1)[:, None, None]
            # Each pattern takes the fluence that suits it best.
            fits = fft.irfft((seen @ logs).transpose(1, 2, 0), n_angles) - counts * np.log(expected)
            fits = fits * np.minimum(budget / (counts + 1), 1).astype(np.float32) + np.log(shares, dtype="f4")[:, None]
            chances = np.exp(np.maximum(fits - fits.max((1, 2), keepdims=True), -30))
            chances /= chances.sum((1, 2), keepdims=True)
            best, at = chances.sum(2).argmax(1), rows[first : first + step]
            labels[at], turns[at] = best, fits[np.arange(len(best)), best].argmax(1)
            sums[0] += fft.rfft(chances)[..., :n_orders].conj().T @ seen
            fluences = (chances * counts).sum(0) / expected
            sums[1] += fft.rfft(fluences)[:, :n_orders].conj().T[..., None] * exposure[:, None]
    return Placed(labels, 2 * np.pi * turns / n_angles, sums.transpose(0, 2, 3, 1))


def m_step(sums: np.ndarray, rings: Rings, bandlimits: np.ndarray) -> np.ndarray:
    """The averages. Each ring keeps the orders below its bandlimit (ring,), and one with few photons stays flat."""
    n_orders = sums.shape[-1]
    # Tapering the orders keeps a deep minimum from ringing below zero.
    taper = np.cos(np.pi / 2 * np.minimum(np.arange(n_orders) / bandlimits[:, None], 1) ** 3)
    photons, exposure = np.maximum(fft.irfft(sums * taper, 3 * n_orders), 0)
    level = (photons.sum(2, keepdims=True) + 0.1) / (exposure.sum(2, keepdims=True) + 0.1)
    averages = np.maximum((photons + PRIOR_PHOTONS) / (exposure + PRIOR_PHOTONS / level), AVERAGE_FLOOR * level)
    return averages * (rings.weights.sum() / (averages.mean(2) @ rings.weights))[:, None, None]


def learnt(
    rings: Rings, bandlimits: np.ndarray, photons: Photons, n_classes: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The averages of a sample, and their shares (class,). Each starts as a pattern far from those before it."""
    points, n_orders = np.hstack(invariants.features(rings, photons)), int(bandlimits.max())
    counts = photons.totals(rings.ring_of >= 0)
    # Faint patterns are far from all others by their noise alone.
    worth, apart, starts = np.minimum(counts, np.median(counts)) + 1e-9, np.full(len(points), 1e9), []
    for _ in range(n_classes):
        seed = rng.choice(len(points), p=worth * apart / (worth @ apart))
        apart = np.minimum(apart, ((points - points[seed]) ** 2).sum(1) + 1e-9)
        one = photons.take(np.array([seed]))
        own = rings.setup(int(one.table.setup[0]))
        cosines, sines = own.harmonics(fill_missing(own, one), n_orders)[0, ..., :n_orders]
        starts.append([cosines - 1j * sines, own.exposure(n_orders) * counts[seed] / (own.weights.sum() + 1e-30)])
    averages, shares = m_step(np.swapaxes(starts, 0, 1), rings, bandlimits), np.full(n_classes, 1 / n_classes)
    for budget in np.geomspace(*AVERAGE_BUDGETS, AVERAGE_STEPS):
        placed = e_step(averages, shares, rings, photons, budget)
        averages = m_step(placed.sums, rings, bandlimits)
        shares = (np.bincount(placed.labels, minlength=n_classes) + 1) / (len(photons) + n_classes)
    return averages, shares


def as_images(averages: np.ndarray, rings: Rings, size: int) -> np.ndarray:
    """Photons in a pixel of unit correction (class, x, y), by |q| and azimuth from the middle; NaN beyond the rings."""
    from scipy.ndimage import map_coordinates

    x, y = np.indices((size, size)) - size // 2
    radii, (inner, outer), n_angles = np.hypot(x, y), rings.detector.range_voxels(), averages.shape[2]
    at = np.interp(radii, rings.radius_voxels, np.arange(len(rings))), np.arctan2(y, x) / (2 * np.pi) % 1 * n_angles
    profile = rings.weights / rings.sums(rings.detector.correction)
    logs = np.log(np.concatenate([averages, averages[..., :1]], 2) * profile[:, None] + 1e-30)
    images = np.exp([map_coordinates(each, at, order=1, mode="nearest") for each in logs])
    return np.where((radii >= inner) & (radii <= outer), images, np.nan).astype(np.float32)
