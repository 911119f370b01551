"""How much each thin shell says about a pattern's orientation, and the thick shells that follow from that."""

import numpy as np

from semc_dask.constants.shells import LEAST_NATS, LEAST_ORDER, LEAST_PART_FRINGES, MOST_CHOSEN_SHELLS
from semc_dask.data.photons import Photons
from semc_dask.model.geometry import Geometry

_SLAB_PATTERNS = 256


def orientation_nats(geometry: Geometry, photons: Photons) -> np.ndarray:
    """The log-likelihood (shell,) that a mean pattern's right orientation is expected to gain over a flat ring.

    A ring of N photons whose intensity has a relative variance v gains about N log(1 + v) / 2. The variance is the
    power of the patterns' ring harmonics beyond their Poisson noise, once gaps and background are taken out.
    """
    shells = geometry.shells
    # Higher orders would alias on the pixels.
    tops = np.minimum(geometry.shell_bandlimits, 2 * shells.radius_voxels / geometry.detector.pitch_voxels + 1)
    orders = np.arange(int(tops.max()) + 1)
    counted = (orders >= LEAST_ORDER) & (orders % 2 == 0) & (orders < tops[:, None])
    power, pairs, seen = np.zeros((3, len(shells)))
    for setup, _, members in photons.by_setup():
        rings = shells.setup(setup)
        flat, background = rings.exposure(len(orders)), rings.of_background.exposure(len(orders))
        flat = flat / np.maximum(flat[:, :1].real, 1e-30)
        for first in range(0, len(members), _SLAB_PATTERNS):
            part = members.view(first, first + _SLAB_PATTERNS)
            moments = rings.harmonics(part, len(orders))[..., : len(orders)]
            counts = moments[:, 0, :, 0].astype(float)
            signal = moments[:, 0] - 1j * moments[:, 1] - part.table.background_scale[:, None, None] * background
            excess = abs(signal - signal[..., :1] * flat) ** 2 - counts[..., None] * (1 - abs(flat) ** 2)
            # A pattern's say is capped, so that one bright stray cannot decide.
            weight = 1 / (1 + (counts.sum(1) / (2 * rings.weights.sum() + rings.backgrounds.sum() + 10)) ** 2)
            power += weight @ (excess * counted).sum(2)
            pairs += weight @ (counts * (counts - 1))
            seen += counts.sum(0)
    return seen / len(photons) * np.log1p(2 * np.maximum(power, 0) / np.maximum(pairs, 1)) / 2


def most_shells(geometry: Geometry) -> int:
    """How many overlapping shells there is room for."""
    return max(len(geometry.shells) - 1, 1)


def _spans(nats: np.ndarray, count: int, least_width: int) -> list[range]:
    """Cut the thin shells into count + 1 parts of equal information, and give each shell two adjoining ones."""
    n_thin = len(nats)
    if count == 1:
        return [range(n_thin)]
    # The small constant shares out the thin shells of a featureless particle evenly.
    running, cuts = np.cumsum([0, *nats + 1e-6]), [0]
    for part in range(1, count + 1):
        # Rounding inwards favours the outer shells, whose finer speckles need the better orientations.
        cut = int(np.searchsorted(running, running[-1] * part / (count + 1) * (1 + 1e-9))) - 1
        cuts.append(min(max(cut, cuts[-1] + least_width), n_thin - (count + 1 - part) * least_width))
    cuts.append(n_thin)
    return [range(cuts[shell], cuts[shell + 2]) for shell in range(count)]


def choose_spans(geometry: Geometry, nats: np.ndarray, count: int | None = None) -> list[range]:
    """The thin shells of each thick one, from the inside out, given the information (thin shell,) of each.

    Unless their `count` is given, there are as many as can each orient a pattern by itself.
    """
    n_thin = len(nats)
    spacing_voxels = np.ptp(geometry.detector.range_voxels()) / n_thin
    width = max(round(LEAST_PART_FRINGES * geometry.fringe_voxels / max(spacing_voxels, 1e-6)), 1)
    if count is not None:
        return _spans(nats, count, min(width, n_thin // (count + 1)))
    for count in range(min(MOST_CHOSEN_SHELLS, n_thin // width - 1), 1, -1):
        spans = _spans(nats, count, width)
        if min(nats[span].sum() for span in spans) >= LEAST_NATS:
            return spans
    return _spans(nats, 1, width)
