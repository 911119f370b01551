"""Groups of patterns by features that need no orientation: the radial profile, and the power round each ring."""

import numpy as np

from semc_dask.constants.classes import (
    DIM_GROUP,
    DOUBLE_PHOTONS,
    DOUBLE_PROFILE,
    GROUPING_AXES,
    GROUPING_BANDS,
    GROUPING_STARTS,
    GROUPING_STEPS,
    LEAST_MEMBERS,
    LEAST_SHARE,
    N_GROUPS,
    ROUND_GROUP,
    WEAK_LINK,
)
from semc_dask.constants.outliers import DIM_SHARE
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings
from semc_dask.emc.e_step.missing_values import fill_missing

_N_ORDERS = 16
_ORDER_BANDS = ([2], [4, 6], [8, 10, 12, 14])


def features(shells: Rings, photons: Photons) -> tuple[np.ndarray, np.ndarray]:
    """Each pattern's radial profile (pattern, band), and its contrast round the rings (pattern, band x orders).

    Both are square roots of shares of the pattern's photons, so their Poisson noise is about the same everywhere.
    """
    n_bands = min(GROUPING_BANDS, len(shells))
    in_band = np.eye(n_bands)[np.arange(len(shells)) * n_bands // len(shells)]
    profiles, contrasts = np.zeros((len(photons), n_bands)), np.zeros((len(photons), n_bands * len(_ORDER_BANDS)))
    for setup, rows, part in photons.by_setup():
        rings = shells.setup(setup)
        moments = rings.harmonics(fill_missing(rings, part), _N_ORDERS)[..., :_N_ORDERS]
        counts, exposure = moments[:, 0, :, 0].astype(float), rings.exposure(_N_ORDERS)
        # What the gaps do to a featureless pattern is taken out.
        even = counts[..., None] * (exposure.conj() / np.maximum(exposure[:, :1].real, 1e-30))
        power = abs(moments[:, 0] + 1j * moments[:, 1] - even) ** 2 / np.maximum(counts, 1)[..., None]
        beyond = np.stack([(power[..., orders] - (counts > 0)[..., None]).sum(2) for orders in _ORDER_BANDS], 1)
        totals = np.maximum(counts.sum(1, keepdims=True), 1)
        profiles[rows] = np.sqrt(counts @ in_band / totals)
        contrasts[rows] = np.sqrt(np.maximum(beyond @ in_band, 0).reshape(len(part), -1) / totals)
    return profiles, contrasts


def _mixture(points: np.ndarray, n_groups: int, rng: np.random.Generator) -> tuple[float, np.ndarray]:
    """Fit Gaussians to points (point, axis) from a random start. Return the log-likelihood, and `grouped`."""
    seeds = points[rng.choice(len(points), n_groups, replace=False)]
    weights = np.eye(n_groups)[((points[:, None] - seeds) ** 2).sum(2).argmin(1)].T
    floor = np.eye(points.shape[1]) * points.var(0)
    for _ in range(GROUPING_STEPS):
        sizes = weights.sum(1) + 1
        apart = points - (weights @ points / sizes[:, None])[:, None]
        roots = np.linalg.cholesky(((apart * weights[..., None]).swapaxes(1, 2) @ apart + floor) / sizes[:, None, None])
        logs = -((apart @ np.linalg.inv(roots).swapaxes(1, 2)) ** 2).sum(2) / 2
        logs += (np.log(sizes) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(1))[:, None]
        totals = np.logaddexp.reduce(logs)
        weights = np.exp(logs - totals)
    return float(totals.sum()), weights


def grouped(values: np.ndarray, n_groups: int, rng: np.random.Generator) -> np.ndarray:
    """The probability (group, pattern) of each row of features (pattern, feature)."""
    values = values - values.mean(0)
    points = values @ np.linalg.eigh(values.T @ values)[1][:, -GROUPING_AXES:]
    points += 1e-6 * rng.normal(size=points.shape)
    return max((_mixture(points, n_groups, rng) for _ in range(GROUPING_STARTS)), key=lambda found: found[0])[1]


def _sharpness(profiles: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """The power (pattern,) in the orders 4 and 6, over the squared mean."""
    # A beam that is off centre gives a droplet the lowest orders, and the highest are mostly noise.
    return (np.split(contrasts, len(_ORDER_BANDS), 1)[1] ** 2 / (profiles + 1e-9)).sum(1) / (profiles.sum(1) + 1e-9)


def _is_junk(labels: np.ndarray, profiles: np.ndarray, contrasts: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Which groups (group,) are blanks, droplets or double hits. None may be empty."""
    members = labels == np.arange(labels.max() + 1)[:, None]
    contrast = _sharpness(profiles, contrasts)
    photons, sharpness = (np.array([np.median(each[own]) for own in members]) for each in (signal, contrast))
    shapes, sizes = np.sqrt([np.mean(profiles[own] ** 2, 0) for own in members]), members.sum(1)
    is_junk = (photons < DIM_GROUP * np.quantile(signal, 0.7)) | (sharpness < ROUND_GROUP)
    is_alike = ((shapes[:, None] - shapes) ** 2).sum(2) < DOUBLE_PROFILE
    is_double = is_alike & (photons[:, None] > DOUBLE_PHOTONS * photons) & (sizes[:, None] < sizes) & ~is_junk
    return is_junk | is_double.any(1)


def kinds(shells: Rings, photons: Photons, rng: np.random.Generator) -> list[np.ndarray]:
    """The rows of each set of patterns that may be a kind of particle, the largest first. Plain junk is in none."""
    signal = photons.totals(shells.ring_of >= 0)
    if shells.background is not None:
        per_setup = np.bincount(shells.detector.setups, shells.background * (shells.ring_of >= 0))
        signal = signal - per_setup[photons.table.setup] * photons.table.background_scale
    # The features of a blank are noise, which would overlap every group and so join them all.
    lit = np.flatnonzero(signal > DIM_SHARE * np.quantile(signal, 0.7))
    if len(lit) < 2 * LEAST_MEMBERS:
        return [lit]
    (profiles, contrasts), signal = features(shells, photons.take(lit)), signal[lit]
    # A contrast is the noisier, and is given half the say.
    weights = grouped(np.hstack([profiles, contrasts / 2]), N_GROUPS, rng)
    weights = weights[np.unique(weights.argmax(0))]
    sizes, groups = weights.sum(1), weights.argmax(0)
    if len(weights) < 2:
        return [lit]
    overlaps = weights @ weights.T / np.minimum(sizes[:, None], sizes)
    is_joined = np.linalg.matrix_power((overlaps > WEAK_LINK) | np.eye(len(sizes), dtype=bool), len(sizes))
    labels = np.unique(is_joined.argmax(0), return_inverse=True)[1][groups]
    parts = [lit[labels == each] for each in np.flatnonzero(~_is_junk(labels, profiles, contrasts, signal))]
    found = [rows for rows in parts if len(rows) >= max(LEAST_SHARE * len(photons), LEAST_MEMBERS)]
    return sorted(found, key=len, reverse=True)
