"""How far a pattern's counts scatter about its fit, and how well an outlier or a round particle would explain it.

No model is exact, and a bright pattern shows that. So near the beamstop, where every pixel is visited and counts are
high, a pixel's signal is taken to vary by a gamma distribution, which makes its count negative binomial. The variance
of that over the squared signal is the excess variance. An inlier has the small one that its particle has learnt. An
outlier has a large one, and half of its signal is not oriented. A double hit has that half too, and in place of the
scatter the fringes in which the waves of its two particles interfere. In either, that half may have speckles instead.
"""

from typing import Any

import numpy as np

from semc_dask.emc.loop import speckles
from semc_dask.emc.loop.likelihood import (
    MEAN,
    N_NOTES,
    VALUE,
    Spheres,
    add_motion,
    brightness,
    given,
    place,
    read,
    read_maps,
    read_means,
    write,
)
from semc_dask.emc.loop.pixel_lists import BACKGROUND, CORRECTION, COUNT, WEIGHT, PixelList, fill
from semc_dask.model.components import SCALE
from semc_dask.runtime.simd import (
    LANES,
    aligned_room,
    helper,
    highest,
    if_less,
    kernel,
    log,
    maximum,
    splat,
    store,
    total,
)

EXCESSES = np.array([0, 0.002, 0.005, 0.012, 0.03, 0.07])
"""The excess variances among which a particle chooses."""
AS_OUTLIER, AS_DOUBLE, AS_ROUND, AS_SPECKLED = range(len(EXCESSES), len(EXCESSES) + 4)
"""The columns that follow those in what `compare` writes. The last is what speckles add to AS_DOUBLE."""
_OF_OUTLIER = 0.5
"""Both the share of its signal that is not oriented, and its excess variance, as for two equal waves that interfere."""
_VISIBILITY = 0.85
"""Of the fringes of a double hit. Two waves are seldom equally strong."""
_FARTHEST_DIAMETERS = 1.8
"""Between two particles that touch, in surveyed diameters, which may be too short."""
MOST_INNER_POINTS = 512
_LEAST_SCATTERED = 0.3
"""A pixel that expects less signal than this scatters like Poisson's under any of these excess variances."""


@helper
def _log1p(x: Any) -> Any:
    r = x / (2.0 + x)
    return if_less(x, 0.25, r * (2.0 + r * r * (2 / 3 + r * r * (2 / 5))), log(1.0 + x))


@helper
def over_poisson(count: Any, signal: Any, expected: Any, excess: float) -> Any:
    """The log of the negative binomial chance over Poisson's, by Stirling's series."""
    inverse = maximum(signal * signal / (expected * expected) * excess, 1e-6)
    both = count + 1.0 / inverse
    ratio = both * (_log1p(count * inverse) - _log1p(expected * inverse)) - _log1p(count * inverse) * 0.5
    return ratio + expected - count + (1.0 / both - inverse) * (1 / 12)


@kernel
def compare(
    spheres: Spheres,
    points: PixelList,
    entries: Any,
    missing: Any,
    rotations: Any,
    unknowns: Any,
    totals: Any,
    cells: speckles.Cells,
    nats: Any,
    inner: Any,
) -> None:
    """Write what each pattern gains (pattern, column) over Poisson's likelihood at its pose, under each alternative.

    An alternative gives as much signal as the pose does, which is `totals` (pattern,). For the first of the shared
    pixels, `inner` (2, pattern, point), float32, gets an outlier's signal, and the counts that are put down to that.
    """
    notes, n_inner = aligned_room(points.values.shape[1] * N_NOTES), inner.shape[2]
    by_cell = aligned_room(cells.shares.shape[1] * LANES)
    for pattern in range(len(nats)):
        end, own = fill(points, entries, missing, pattern)[0], unknowns[pattern]
        place(spheres, points, (0, end), own, notes)
        if not spheres.is_round:
            read_maps(spheres, (points.n_lattice, end), rotations[pattern], notes)
        read_means(spheres, (0, end), notes)
        if len(spheres.terms):
            add_motion(spheres, (points.n_lattice, end), own, notes)
        bright, scale, if_round = brightness(spheres, own), np.exp(own[SCALE]), splat(1e-30)
        for at in range(0, points.n_lattice, LANES):
            if_round += given(points, CORRECTION, at) * read(notes, MEAN, at)
        # Missing pixels have negative weights, and take their share back.
        lost = splat(0.0)
        for at in range(points.n_shared, end, LANES):
            taken = given(points, CORRECTION, at) * given(points, WEIGHT, at)
            lost, if_round = lost + taken * read(notes, VALUE, at), if_round + taken * read(notes, MEAN, at)
        level = max(totals[pattern] + bright * total(lost), 0.0) / (bright * abs(total(if_round)) + 1e-30)
        as_outlier = as_double = as_round = splat(0.0)
        # A pattern that lacks values has dark pixels that were not measured.
        is_whole = missing[0][pattern] == missing[0][pattern + 1]
        for at in range(points.n_lattice, end, LANES):
            lit, count = given(points, CORRECTION, at) * bright, given(points, COUNT, at)
            signal, stray = read(notes, VALUE, at) * lit, given(points, BACKGROUND, at) * scale + 1e-15
            featureless = read(notes, MEAN, at) * lit * level
            half, now = signal + (featureless - signal) * _OF_OUTLIER, log(signal + stray)
            as_round += count * (log(featureless + stray) - now)
            as_double += count * (log(half + stray) - now)
            write(notes, MEAN, at, featureless * _OF_OUTLIER / (half + stray))
            slot = at - points.n_lattice
            if slot < n_inner and is_whole:
                store(inner, pattern * n_inner + slot, half)
                store(inner, (len(nats) + pattern) * n_inner + slot, count * half / (half + stray))
            if at < points.n_shared and is_whole and highest(half) > _LEAST_SCATTERED:
                as_outlier += over_poisson(count, half, half + stray, _OF_OUTLIER)
                for index in range(1, AS_OUTLIER):
                    nats[pattern, index] += total(over_poisson(count, signal, signal + stray, EXCESSES[index]))
        nats[pattern, AS_OUTLIER], nats[pattern, AS_DOUBLE] = total(as_double + as_outlier), total(as_double)
        if is_whole:
            photons = totals[pattern] * _OF_OUTLIER
            nats[pattern, AS_SPECKLED] = speckles.integrate(cells, pattern, points, end, notes, MEAN, photons, by_cell)
        nats[pattern, AS_ROUND] = total(as_round)


def interfere(positions_fringes: np.ndarray, signal: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """What patterns (pattern,) gain by the fringes of two particles side by side, integrated over their separation.

    `signal` and `counts` are (pattern, point), as `compare` writes them, at positions (point, 2) about the beam.
    """
    step = 0.25 / max(np.linalg.norm(positions_fringes, axis=1).max(), 1.0)
    along = np.arange(-_FARTHEST_DIAMETERS, _FARTHEST_DIAMETERS, step) + step / 2
    apart = np.stack(np.meshgrid(along, along[along > 0]), axis=-1).reshape(-1, 2)
    apart = apart[np.linalg.norm(apart, axis=1) < _FARTHEST_DIAMETERS]
    fringes = 1 + _VISIBILITY * np.cos((2 * np.pi * positions_fringes @ apart.T).astype(np.float32))
    # The fluence follows, so that the photons in all stay the same.
    dimming = (signal @ fringes + 1e-20) / (signal.sum(1, keepdims=True) + 1e-20)
    nats = counts @ np.log(fringes) - counts.sum(1, keepdims=True) * np.log(dimming)
    top = nats.max(1, keepdims=True)
    # As many lie too far apart for their fringes to be seen.
    return np.logaddexp(top[:, 0] + np.log(np.exp(np.maximum(nats - top, -40)).mean(1)), 0) - np.log(2)
