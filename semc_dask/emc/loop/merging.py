"""Putting a pattern's residuals back on the spheres, at poses drawn from its posterior."""

from typing import Any, NamedTuple

import numpy as np

from semc_dask.constants.loop import FLOOR
from semc_dask.emc.loop.likelihood import (
    COLUMN,
    LIFT,
    MEAN,
    N_NOTES,
    ROW,
    SPHERE,
    VALUE,
    Spheres,
    brightness,
    given,
    look_up,
    read,
)
from semc_dask.emc.loop.pixel_lists import BACKGROUND, CORRECTION, COUNT, ENVELOPE, PIXEL, WEIGHT, PixelList, fill
from semc_dask.model.components import SCALE
from semc_dask.runtime.simd import (
    LANES,
    aligned_room,
    helper,
    if_less,
    kernel,
    load,
    maximum,
    splat,
    store,
    to_integers,
    total,
)

SIGNAL, ROUND_SIGNAL, SMOOTH, STRAY = range(4)
N_TERMS = 4
"""The terms of a pixel's expected photons that the M-step of the background can change: the signal, the mean of its
sphere, a background that falls as the mean pattern does, and the present background.
"""


class Poses(NamedTuple):
    """Samples of the posteriors of some patterns. Each array has a row for each."""

    patterns: np.ndarray
    """(pose,): the number of its pattern."""
    rotations: np.ndarray
    """(pose, 3, 3)."""
    unknowns: np.ndarray
    """(pose, unknown), of which the turn is not read."""
    weights: np.ndarray
    """(pose,): how much it counts on the spheres."""
    terms: np.ndarray
    """(pose, term), float32: the weight of each term of a motion."""


class DetectorSums(NamedTuple):
    """The same residuals in the detector's frame. The kernel adds to these, unless `on_bands` is empty."""

    band_of: np.ndarray
    """(pixel,), int32: the ring of the detector."""
    on_bands: np.ndarray
    """(pose, band, term + 1, term), float32: Fisher's matrix of the terms, and then the gradient by each."""
    on_pixels: np.ndarray
    """(pixel, 2): the gradient and the curvature by each pixel's own background."""


@helper
def _deposit(spheres: Spheres, points: PixelList, end: int, poses: Poses, pose: int, work: Any, on_chart: Any) -> None:
    (notes, nodes, amounts), unknowns, weight, terms = (
        work,
        poses.unknowns[pose],
        poses.weights[pose],
        poses.terms[pose],
    )
    bright, scale, (_, n_rows, n_columns) = brightness(spheres, unknowns), np.exp(unknowns[SCALE]), spheres.maps.shape
    for at in range(0, end, LANES):
        lit, stray = given(points, CORRECTION, at) * bright, given(points, BACKGROUND, at) * scale
        # Against a background, a pixel counts by the share of its variance that is signal.
        level, times = read(notes, MEAN, at) * lit, given(points, WEIGHT, at)
        share = level / maximum(level + stray, 1e-30) * weight
        sphere, row = to_integers(read(notes, SPHERE, at) + 0.5), to_integers(read(notes, ROW, at) + 0.5)
        column, value = to_integers(read(notes, COLUMN, at) + 0.5), read(notes, VALUE, at)
        if len(terms):
            # The floor is no part of the model that the M-step corrects.
            value -= read(notes, LIFT, at)
        store(nodes, 0, ((sphere * n_rows + row) * n_columns + column) * on_chart.shape[3])
        store(amounts, 0, (given(points, COUNT, at) - times * (value * lit + stray)) * share)
        store(amounts, LANES, times * lit * share)
        for lane in range(LANES):
            node = np.uint32(nodes[lane])
            on_chart.flat[node] += amounts[lane]
            on_chart.flat[node + np.uint32(1)] += amounts[LANES + lane]
        for term in range(len(terms)):
            for lane in range(LANES):
                on_chart.flat[np.uint32(nodes[lane]) + np.uint32(2 + term)] += amounts[lane] * terms[term]


@helper
def _terms(points: PixelList, notes: Any, at: int, bright: float, scale: float) -> Any:
    """The four terms of a vector of points, and the slope and the curvature of the likelihood by their sum."""
    correction, stray = given(points, CORRECTION, at), given(points, BACKGROUND, at) * scale
    signal, times = read(notes, VALUE, at) * correction * bright, given(points, WEIGHT, at)
    inverse = 1.0 / maximum(signal + stray, 1e-15)
    slope, mean = given(points, COUNT, at) * inverse - times, read(notes, MEAN, at) * correction * bright
    # Where the intensity rests on its floor it cannot fall any further, and so only the background can.
    return (
        signal,
        if_less(signal, mean * (2 * FLOOR), signal, mean),
        given(points, ENVELOPE, at) * scale,
        stray,
        slope,
        times * inverse,
    )


@helper
def _sum_shared(points: PixelList, notes: Any, bright: float, scale: float, on_bands: Any, on_points: Any) -> None:
    for band in range(len(on_bands)):
        aa = ab = ac = ad = bb = bc = bd = cc = cd = dd = ga = gb = gc = gd = splat(0.0)
        for at in range(points.band_starts[band], points.band_starts[band + 1], LANES):
            a, b, c, d, slope, curve = _terms(points, notes, at, bright, scale)
            ga, gb, gc, gd = ga + slope * a, gb + slope * b, gc + slope * c, gd + slope * d
            aa, ab, ac, ad = aa + curve * a * a, ab + curve * a * b, ac + curve * a * c, ad + curve * a * d
            bb, bc, bd = bb + curve * b * b, bc + curve * b * c, bd + curve * b * d
            cc, cd, dd = cc + curve * c * c, cd + curve * c * d, dd + curve * d * d
            store(on_points, at, load(on_points, at) + slope * scale)
            store(on_points, points.n_shared + at, load(on_points, points.n_shared + at) + curve * scale * scale)
        own = on_bands[band]
        own[0, 0], own[1, 0], own[2, 0], own[3, 0] = total(aa), total(ab), total(ac), total(ad)
        own[1, 1], own[2, 1], own[3, 1] = total(bb), total(bc), total(bd)
        own[2, 2], own[3, 2], own[3, 3] = total(cc), total(cd), total(dd)
        own[4, 0], own[4, 1], own[4, 2], own[4, 3] = total(ga), total(gb), total(gc), total(gd)
        for i in range(N_TERMS):
            for j in range(i):
                own[j, i] = own[i, j]


@helper
def _sum_own(
    points: PixelList, end: int, work: Any, bright: float, scale: float, sums: DetectorSums, pose: int
) -> None:
    """A pattern's own points add only to the slopes."""
    (notes, pixels, slopes), on_bands = work, sums.on_bands[pose]
    for at in range(points.n_shared, end, LANES):
        a, b, c, d, slope, _ = _terms(points, notes, at, bright, scale)
        store(slopes, 0, slope * a)
        store(slopes, LANES, slope * b)
        store(slopes, 2 * LANES, slope * c)
        store(slopes, 3 * LANES, slope * d)
        store(slopes, N_TERMS * LANES, slope * scale)
        store(pixels, 0, to_integers(given(points, PIXEL, at)))
        for lane in range(LANES):
            pixel = np.uint32(pixels[lane])
            band = np.uint32(sums.band_of[pixel])
            for term in range(N_TERMS):
                on_bands[band, N_TERMS, term] += slopes[term * LANES + lane]
            sums.on_pixels[pixel, 0] += slopes[N_TERMS * LANES + lane]


@kernel
def merge(
    spheres: Spheres, points: PixelList, entries: Any, missing: Any, poses: Poses, on_chart: Any, sums: DetectorSums
) -> None:
    """Add the residuals and the exposure at some poses to `on_chart` (sphere, row, column, 2 + term), float32.

    After those two come the residuals times the weight of each term.
    """
    notes, on_points = aligned_room(points.values.shape[1] * N_NOTES), aligned_room(2 * points.n_shared)
    work = notes, np.empty(LANES, np.int32), aligned_room((N_TERMS + 1) * LANES)
    for pose in range(len(poses.patterns)):
        end, unknowns = fill(points, entries, missing, poses.patterns[pose])[0], poses.unknowns[pose]
        look_up(spheres, points, (0, end), poses.rotations[pose], unknowns, notes, True)
        if poses.weights[pose] > 0:
            _deposit(spheres, points, end, poses, pose, work, on_chart)
        if len(sums.on_bands):
            bright, scale = brightness(spheres, unknowns), np.exp(unknowns[SCALE])
            _sum_shared(points, notes, bright, scale, sums.on_bands[pose], on_points)
            _sum_own(points, end, work, bright, scale, sums, pose)
    for at in range(points.n_shared * (len(sums.on_bands) > 0)):
        pixel = int(points.values[PIXEL, at])
        sums.on_pixels[pixel, 0] += on_points[at]
        sums.on_pixels[pixel, 1] += on_points[points.n_shared + at]
