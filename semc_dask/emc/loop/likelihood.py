"""The likelihood of forward.py inside a kernel, with its slopes and curvatures by all of a shot's unknowns.

A turn is a rotation vector in the model's frame.
"""

from typing import Any, NamedTuple

import numpy as np

from semc_dask.emc.loop.pixel_lists import BACKGROUND, CORRECTION, COUNT, CURVATURE, WEIGHT, PixelList, X, Y
from semc_dask.model.components import FLUENCE, N_UNKNOWNS, SCALE, SIZE
from semc_dask.runtime.simd import (
    LANES,
    floor,
    gather_pairs,
    helper,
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

_CENTRE_X, _CENTRE_Y = SIZE + 1, SIZE + 2
_UX, _UY, _UZ, _Q, _COSINE, NX, NY, NZ, _OFF_AXIS, ROW, COLUMN, SPHERE = range(12)
VALUE, MEAN, _BY_ROW, _BY_COLUMN, BY_SPHERE = range(12, 17)
N_NOTES = 17
"""What is noted of each point: its direction and |q| on the detector and in the model, and the model there."""
_CURVE = N_UNKNOWNS
"""The slopes of a point's expected photons take the place of the first notes, and this is K / mu² after them."""
Span = tuple[int, int]
"""The first of some points and one past the last, both whole numbers of vectors."""


class Spheres(NamedTuple):
    """An intensity, ready to be read at any point."""

    maps: np.ndarray
    """(sphere, row, column), float32, on `harmonics.chart`. Positive."""
    means: np.ndarray
    """(sphere,), float32."""
    first_voxels: float
    per_voxel: float
    """The radius of the first sphere, and the spheres to a voxel."""
    size_power: float
    """The power of the size with which the brightness grows."""
    is_round: bool
    """Whether only the means are read."""


@helper
def read(notes: Any, note: int, at: int) -> Any:
    """One of the notes of a vector of points."""
    return load(notes, at * N_NOTES + note * LANES)


@helper
def write(notes: Any, note: int, at: int, vector: Any) -> None:
    """The inverse of `read`."""
    store(notes, at * N_NOTES + note * LANES, vector)


@helper
def given(points: PixelList, row: int, at: int) -> Any:
    """One of the values of a vector of points."""
    return load(points.values, row * points.values.shape[1] + at)


@helper
def place(spheres: Spheres, points: PixelList, span: Span, unknowns: Any, notes: Any) -> None:
    """Note each point's direction on the detector, and between which spheres it lies."""
    stretch, first = np.exp(unknowns[SIZE]) * spheres.per_voxel, spheres.first_voxels * spheres.per_voxel
    centre_x, centre_y, last = unknowns[_CENTRE_X], unknowns[_CENTRE_Y], len(spheres.means) - 1.001
    for at in range(span[0], span[1], LANES):
        x, y, curvature = given(points, X, at) - centre_x, given(points, Y, at) - centre_y, given(points, CURVATURE, at)
        bend = curvature * (x * x + y * y)
        cosine = 1.0 / sqrt(1.0 + curvature * bend)
        x, y, z = x * cosine + 1e-6, y * cosine, 0.0 - bend * cosine * cosine / (1.0 + cosine)
        q = sqrt(x * x + y * y + z * z)
        inverse = 1.0 / maximum(q, 1e-9)
        write(notes, _UX, at, x * inverse)
        write(notes, _UY, at, y * inverse)
        write(notes, _UZ, at, z * inverse)
        write(notes, _Q, at, q)
        write(notes, _COSINE, at, cosine)
        write(notes, SPHERE, at, minimum(maximum(q * stretch - first, 0.0), last))


@helper
def read_maps(spheres: Spheres, span: Span, r: Any, notes: Any) -> None:
    """Note where each placed point falls at the rotation r (3, 3), and the intensity there with its slopes.

    The CPU overlaps the turns of several short loops far better than those of one long one.
    """
    turn = (r[0, 0], r[0, 1], r[0, 2]), (r[1, 0], r[1, 1], r[1, 2]), (r[2, 0], r[2, 1], r[2, 2])
    maps = spheres.maps
    area = maps.shape[1] * maps.shape[2]
    for at in range(span[0], span[1], LANES):
        x, y, z = read(notes, _UX, at), read(notes, _UY, at), read(notes, _UZ, at)
        x, y, z, off_axis, row, column = on_chart(turn, x, y, z, maps.shape[1] - 1)
        write(notes, NX, at, x)
        write(notes, NY, at, y)
        write(notes, NZ, at, z)
        write(notes, _OFF_AXIS, at, off_axis)
        write(notes, ROW, at, row)
        write(notes, COLUMN, at, column)
    for at in range(span[0], span[1], LANES):
        sphere, row, column = read(notes, SPHERE, at), read(notes, ROW, at), read(notes, COLUMN, at)
        outward, start = sphere - floor(sphere), to_integers(sphere) * area
        inner, outer = bilinear(maps, start, row, column), bilinear(maps, start + area, row, column)
        write(notes, VALUE, at, inner[0] + (outer[0] - inner[0]) * outward)
        write(notes, _BY_ROW, at, inner[1] + (outer[1] - inner[1]) * outward)
        write(notes, _BY_COLUMN, at, inner[2] + (outer[2] - inner[2]) * outward)
        write(notes, BY_SPHERE, at, outer[0] - inner[0])


@helper
def read_means(spheres: Spheres, span: Span, notes: Any) -> None:
    """Note the mean of each placed point's sphere. For round spheres that is also the intensity."""
    for at in range(span[0], span[1], LANES):
        sphere = read(notes, SPHERE, at)
        below, above = gather_pairs(spheres.means, to_integers(sphere))
        mean = below + (above - below) * (sphere - floor(sphere))
        write(notes, MEAN, at, mean)
        if spheres.is_round:
            write(notes, VALUE, at, mean)
            write(notes, BY_SPHERE, at, above - below)
            for note in (NX, NY, NZ, _OFF_AXIS, ROW, COLUMN, _BY_ROW, _BY_COLUMN):
                write(notes, note, at, splat(0.0))


@helper
def look_up(
    spheres: Spheres, points: PixelList, span: Span, r: Any, unknowns: Any, notes: Any, with_means: bool
) -> None:
    """Note where some points fall at the rotation r (3, 3), and the intensity there."""
    place(spheres, points, span, unknowns, notes)
    if not spheres.is_round:
        read_maps(spheres, span, r, notes)
    if with_means or spheres.is_round:
        read_means(spheres, span, notes)


@helper
def brightness(spheres: Spheres, unknowns: Any) -> float:
    """What multiplies the intensity."""
    return np.exp(unknowns[FLUENCE] + spheres.size_power * unknowns[SIZE])


@helper
def _sum_products(notes: Any, first: int, end: int, fisher: Any) -> None:
    for i in range(N_UNKNOWNS):
        a = b = c = d = e = f = g = h = splat(0.0)
        for at in range(first, end, LANES):
            own = read(notes, i, at) * read(notes, _CURVE, at)
            a, b = a + own * read(notes, 0, at), b + own * read(notes, 1, at)
            c, d = c + own * read(notes, 2, at), d + own * read(notes, 3, at)
            if i > 3:
                e, f = e + own * read(notes, 4, at), f + own * read(notes, 5, at)
                g, h = g + own * read(notes, 6, at), h + own * read(notes, 7, at)
        fisher[i, 0], fisher[i, 1], fisher[i, 2], fisher[i, 3] = total(a), total(b), total(c), total(d)
        if i > 3:
            fisher[i, 4], fisher[i, 5], fisher[i, 6], fisher[i, 7] = total(e), total(f), total(g), total(h)
    for i in range(N_UNKNOWNS):
        for j in range(i):
            fisher[j, i] = fisher[i, j]


@helper
def evaluate(spheres: Spheres, points: PixelList, span: Span, r: Any, unknowns: Any, notes: Any, slopes: Any) -> float:
    """What some points add to the log-likelihood: count x log(expected photons), less weight x expected signal.

    `slopes` (unknown + 1, unknown) gets their part of Fisher's matrix and then that of the gradient.
    """
    look_up(spheres, points, span, r, unknowns, notes, False)
    bright, scale = brightness(spheres, unknowns), np.exp(unknowns[SCALE])
    per_rad, stretch = 2 * (spheres.maps.shape[1] - 1) / np.pi, np.exp(unknowns[SIZE]) * spheres.per_voxel
    value = g0 = g1 = g2 = g3 = g4 = g5 = g6 = g7 = splat(0.0)
    for at in range(span[0], span[1], LANES):
        lit = given(points, CORRECTION, at) * bright
        signal, stray = read(notes, VALUE, at) * lit, given(points, BACKGROUND, at) * scale
        count, weight, expected = given(points, COUNT, at), given(points, WEIGHT, at), maximum(signal + stray, 1e-15)
        inverse = 1.0 / expected
        value += count * log(expected) - weight * signal
        tx, ty, tz = torque(
            read(notes, NX, at), read(notes, NY, at), read(notes, NZ, at), read(notes, _OFF_AXIS, at),
            read(notes, _BY_ROW, at) * lit * per_rad, read(notes, _BY_COLUMN, at) * lit * per_rad,
        )  # fmt: skip
        ux, uy, uz, q = read(notes, _UX, at), read(notes, _UY, at), read(notes, _UZ, at), read(notes, _Q, at)
        outward, across = read(notes, BY_SPHERE, at) * lit * stretch, 1.0 / maximum(q, 1e-3)
        by_size = outward * q + signal * spheres.size_power
        # The gradient by q, in the detector's frame, and from that the gradient by the beam's offset.
        dx, dy = tx * r[0, 0] + ty * r[1, 0] + tz * r[2, 0], tx * r[0, 1] + ty * r[1, 1] + tz * r[2, 1]
        dz = tx * r[0, 2] + ty * r[1, 2] + tz * r[2, 2]
        by_x, by_y = (dy * uz - dz * uy) * across + outward * ux, (dz * ux - dx * uz) * across + outward * uy
        by_z = (dx * uy - dy * ux) * across + outward * uz
        cosine, tilt = read(notes, _COSINE, at), given(points, CURVATURE, at) * q
        dip = ((by_x * ux + by_y * uy) * tilt + by_z * cosine) * tilt
        by_x, by_y = (dip * ux - by_x) * cosine, (dip * uy - by_y) * cosine
        residual = count * inverse - weight
        g0, g1, g2, g3 = g0 + residual * tx, g1 + residual * ty, g2 + residual * tz, g3 + residual * by_size
        g4, g5, g6 = g4 + residual * by_x, g5 + residual * by_y, g6 + residual * signal
        g7 += count * inverse * stray
        write(notes, 0, at, tx)
        write(notes, 1, at, ty)
        write(notes, 2, at, tz)
        write(notes, SIZE, at, by_size)
        write(notes, _CENTRE_X, at, by_x)
        write(notes, _CENTRE_Y, at, by_y)
        write(notes, FLUENCE, at, signal)
        write(notes, SCALE, at, stray)
        write(notes, _CURVE, at, count * inverse * inverse)
    _sum_products(notes, max(span[0], points.n_lattice), span[1], slopes)
    gradient = slopes[N_UNKNOWNS]
    gradient[0], gradient[1], gradient[2], gradient[3] = total(g0), total(g1), total(g2), total(g3)
    gradient[4], gradient[5], gradient[6], gradient[7] = total(g4), total(g5), total(g6), total(g7)
    return total(value)
