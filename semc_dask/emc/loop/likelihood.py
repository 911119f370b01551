"""The likelihood of forward.py inside a kernel, with its slopes and curvatures by all of a shot's unknowns.

A turn is a rotation vector in the model's frame.
"""

from typing import Any, NamedTuple

import numpy as np

from semc_dask.constants.loop import FLOOR
from semc_dask.constants.motion import BOUND, MOST_MODES
from semc_dask.emc.loop.pixel_lists import BACKGROUND, CORRECTION, COUNT, CURVATURE, WEIGHT, PixelList, X, Y
from semc_dask.model.components import FLUENCE, N_UNKNOWNS, SCALE, SIZE
from semc_dask.model.motion import POWERS
from semc_dask.runtime.simd import (
    LANES,
    floor,
    gather_eights,
    gather_pairs,
    helper,
    if_less,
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
LIFT, _BY_MODE = 17, 18
N_NOTES = _BY_MODE + MOST_MODES
"""What is noted of each point: its direction and |q| on the detector and in the model, and the model there.

A particle that moves also has what the floor has added to its value, and the slope of that by each coordinate.
"""
_CURVE = N_UNKNOWNS
"""The slopes of a point's expected photons take the place of the first notes, and this is K / mu² after them."""
Span = tuple[int, int]
"""The first of some points and one past the last, both whole numbers of vectors."""


class Spheres(NamedTuple):
    """An intensity, ready to be read at any point."""

    maps: np.ndarray
    """(sphere, row, column), float32, on `harmonics.chart`. Positive, unless there are terms."""
    terms: np.ndarray
    """(group, sphere, row, column, 4), float32: what each monomial of a motion's coordinates adds to the maps.

    Four terms lie side by side, so that they are read at once. The last group is filled up with zeros.
    """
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
def _raise(unknowns: Any, term: int, by_mode: int) -> float:
    """One monomial of the coordinates among some unknowns, or else its slope by one of them."""
    value = 1.0
    for mode in range(len(unknowns) - N_UNKNOWNS):
        bent = BOUND * np.tanh(unknowns[N_UNKNOWNS + mode] / BOUND)
        power = POWERS[min(term, len(POWERS) - 1), mode]
        if mode == by_mode:
            value *= power * (1 - (bent / BOUND) ** 2)
        for _ in range(power - (mode == by_mode)):
            value *= bent
    return value


@helper
def _raise_four(unknowns: Any, group: int, by_mode: int) -> Any:
    a, b = _raise(unknowns, 4 * group, by_mode), _raise(unknowns, 4 * group + 1, by_mode)
    return a, b, _raise(unknowns, 4 * group + 2, by_mode), _raise(unknowns, 4 * group + 3, by_mode)


@helper
def _add(notes: Any, note: int, at: int, vector: Any) -> None:
    write(notes, note, at, read(notes, note, at) + vector)


@helper
def _weigh(four: Any, weights: Any) -> Any:
    return four[0] * weights[0] + four[1] * weights[1] + four[2] * weights[2] + four[3] * weights[3]


@helper
def _between(first: Any, second: Any, share: Any) -> Any:
    """Four vectors, each so far from one of the first to one of the second."""
    a, b = first[0] + (second[0] - first[0]) * share, first[1] + (second[1] - first[1]) * share
    return a, b, first[2] + (second[2] - first[2]) * share, first[3] + (second[3] - first[3]) * share


@helper
def _read_terms(terms: Any, node: Any, down: Any, along: Any, weights: Any) -> Any:
    """Four terms on one sphere, and the slopes of their weighted sum per row and column."""
    upper, lower = gather_eights(terms, node * 4), gather_eights(terms, (node + terms.shape[2]) * 4)
    left, right = _between(upper[:4], lower[:4], down), _between(upper[4:], lower[4:], down)
    by_row = _weigh(_between(lower[:4], lower[4:], along), weights) - _weigh(
        _between(upper[:4], upper[4:], along), weights
    )
    return _between(left, right, along), by_row, _weigh(right, weights) - _weigh(left, weights)


@helper
def add_motion(spheres: Spheres, span: Span, unknowns: Any, notes: Any) -> None:
    """Add the terms of a motion to points whose maps and means have been read, and keep the sum above the floor."""
    (_, n_rows, n_columns), n_modes = spheres.maps.shape, len(unknowns) - N_UNKNOWNS
    for at in range(span[0], span[1], LANES):
        for mode in range(n_modes):
            write(notes, _BY_MODE + mode, at, splat(0.0))
    for group in range(len(spheres.terms)):
        terms, weights = spheres.terms[group], _raise_four(unknowns, group, -1)
        slopes = _raise_four(unknowns, group, 0), _raise_four(unknowns, group, 1), _raise_four(unknowns, group, 2)
        for at in range(span[0], span[1], LANES):
            sphere, row, column = read(notes, SPHERE, at), read(notes, ROW, at), read(notes, COLUMN, at)
            outward, down, along = sphere - floor(sphere), row - floor(row), column - floor(column)
            node = (to_integers(sphere) * n_rows + to_integers(row)) * n_columns + to_integers(column)
            inner = _read_terms(terms, node, down, along, weights)
            outer = _read_terms(terms, node + n_rows * n_columns, down, along, weights)
            values = _between(inner[0], outer[0], outward)
            _add(notes, VALUE, at, _weigh(values, weights))
            _add(notes, _BY_ROW, at, inner[1] + (outer[1] - inner[1]) * outward)
            _add(notes, _BY_COLUMN, at, inner[2] + (outer[2] - inner[2]) * outward)
            _add(notes, BY_SPHERE, at, _weigh(outer[0], weights) - _weigh(inner[0], weights))
            for mode in range(n_modes):
                _add(notes, _BY_MODE + mode, at, _weigh(values, slopes[mode]))
    for at in range(span[0], span[1], LANES):
        lift = maximum(read(notes, MEAN, at) * FLOOR - read(notes, VALUE, at), 0.0)
        write(notes, LIFT, at, lift)
        _add(notes, VALUE, at, lift)
        for note in (_BY_ROW, _BY_COLUMN, BY_SPHERE):
            write(notes, note, at, if_less(lift, 1e-30, read(notes, note, at), 0.0))
        for note in range(_BY_MODE, _BY_MODE + n_modes):
            write(notes, note, at, if_less(lift, 1e-30, read(notes, note, at), 0.0))


@helper
def look_up(
    spheres: Spheres, points: PixelList, span: Span, r: Any, unknowns: Any, notes: Any, with_means: bool
) -> None:
    """Note where some points fall at the rotation r (3, 3), and the intensity there."""
    place(spheres, points, span, unknowns, notes)
    if not spheres.is_round:
        read_maps(spheres, span, r, notes)
    if with_means or spheres.is_round or len(spheres.terms):
        read_means(spheres, span, notes)
    if len(spheres.terms):
        add_motion(spheres, span, unknowns, notes)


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
def _sum_modes(points: PixelList, span: Span, bright: float, notes: Any, slopes: Any) -> None:
    """Write the coordinates' part of Fisher's matrix and of the gradient, once the other slopes have been noted."""
    for i in range(N_UNKNOWNS, slopes.shape[1]):
        note, gradient = _BY_MODE + i - N_UNKNOWNS, splat(0.0)
        for at in range(span[0], span[1], LANES):
            slope = read(notes, note, at) * given(points, CORRECTION, at) * bright
            expected = maximum(read(notes, FLUENCE, at) + read(notes, SCALE, at), 1e-15)
            gradient += (given(points, COUNT, at) / expected - given(points, WEIGHT, at)) * slope
            write(notes, note, at, slope)
        slopes[-1, i] = total(gradient)
        for j in range(i + 1):
            other, product = j if j < N_UNKNOWNS else _BY_MODE + j - N_UNKNOWNS, splat(0.0)
            for at in range(max(span[0], points.n_lattice), span[1], LANES):
                product += read(notes, note, at) * read(notes, _CURVE, at) * read(notes, other, at)
            slopes[i, j] = slopes[j, i] = total(product)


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
    _sum_modes(points, span, bright, notes, slopes)
    gradient = slopes[-1]
    gradient[0], gradient[1], gradient[2], gradient[3] = total(g0), total(g1), total(g2), total(g3)
    gradient[4], gradient[5], gradient[6], gradient[7] = total(g4), total(g5), total(g6), total(g7)
    return total(value)
