"""A background that is fixed to the detector, in an iteration that needs rings to shift as a whole.

Each pattern loses the ring harmonics of its background and gains an isotropic one of the same mean size,
which is flat round each ring and grows with its fluence. The model carries that background while it
orients and back-projects. Off the grid, the loop uses the exact likelihood instead.
"""

import numpy as np

from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings


def levels(rings: Rings) -> np.ndarray:
    """The background over the signal of a featureless particle, for each ring (ring,), float32."""
    return (rings.backgrounds / np.maximum(rings.weights, 1e-30)).astype(np.float32)


def dilution(rings: Rings) -> float:
    """The photons in all the rings, over so many as would tell as much with no background."""
    return float((rings.weights + rings.backgrounds).sum() / (np.sum(rings.weights / (1 + levels(rings))) + 1e-30))


def expected_photons(rings: Rings, photons: Photons) -> np.ndarray:
    """The background in all the rings, for each pattern (pattern,)."""
    return rings.backgrounds.sum() * photons.table.background_scale


def rough_fluences(rings: Rings, photons: Photons, counts: np.ndarray, fluence_shape: float) -> np.ndarray:
    """Fluences (pattern,) before any orientation is known, from the `counts` of photons in the rings."""
    signal = np.maximum(counts - expected_photons(rings, photons), 0)
    return (signal + fluence_shape * photons.table.given_fluence) / (rings.weights.sum() + fluence_shape)


def flatten(moments: np.ndarray, rings: Rings, photons: Photons, fluence_shape: float) -> None:
    """Replace the background by the isotropic one in the patterns' harmonics (pattern, 2, ring, order)."""
    own, n_orders = moments[: len(photons)], moments.shape[3]
    fluences = rough_fluences(rings, photons, own[:, 0, :, 0].sum(1), fluence_shape)
    pair = np.stack([levels(rings)[:, None] * rings.exposure(n_orders), -rings.of_background.exposure(n_orders)])
    amounts = np.stack([fluences, photons.table.background_scale], axis=1).astype(np.float32)
    own += np.tensordot(amounts, np.stack([pair.real, -pair.imag], axis=1), 1)
