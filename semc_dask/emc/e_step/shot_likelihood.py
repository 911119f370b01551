"""What one shot expects on all its pixels, by the equation of model/forward.py, and the slopes of its likelihood.

Pixels are taken a block at a time, through several short loops. The CPU overlaps the turns of those far better than the
turns of one long loop, and a block stays in the fastest cache.
"""

from typing import Any

import numpy as np

from semc_dask.constants.shot_fit import SHOT_FLOOR
from semc_dask.emc.e_step.shot_arrays import (
    CENTRE_X,
    CENTRE_Y,
    FLUENCE,
    N_UNKNOWNS,
    SCALE,
    SIZE,
    PixelsByRing,
    Spheres,
    Work,
)
from semc_dask.runtime.simd import (
    LANES,
    aligned_room,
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

_BLOCK = 256
_RESIDUAL = N_UNKNOWNS
_UX, _UY, _UZ, _RADIUS, _COSINE, _X, _Y, _Z, _OFF_AXIS, _PLACE, _ROW, _COLUMN, _MODEL, _MEAN = range(9, 23)
"""The rows of `Work.block`. Before these come the slopes of the expected photons by each unknown, and the residual, all
over the Poisson noise. Once the model has been read, its slopes stand in for the place, the row and the column.
"""
_FISHER = (_MEAN + 1) * _BLOCK
BLOCK_ROOM = _FISHER + (N_UNKNOWNS + 1) * N_UNKNOWNS * LANES
"""After the rows come the sums of products of the first few, a vector for each pair."""


@helper
def _scattering(by_ring: PixelsByRing, at: int, unknowns: Any) -> Any:
    """A vector of pixels about the shot's centre: qx, qy, qz, |q|, and the cosine of the scattering angle."""
    x, y = load(by_ring.x, at) - unknowns[CENTRE_X], load(by_ring.y, at) - unknowns[CENTRE_Y]
    curvature, square = load(by_ring.curvature, at), x * x + y * y + 1e-6
    cosine = 1.0 / sqrt(1.0 + curvature * curvature * square)
    z = (0.0 - curvature) * square * cosine * cosine / (1.0 + cosine)
    return x * cosine, y * cosine, z, sqrt(square * cosine * cosine + z * z), cosine


@helper
def _place(spheres: Spheres, radius: Any) -> Any:
    return minimum(maximum((radius - spheres.first_voxels) * spheres.per_voxel, 0.0), len(spheres.means) - 1.001)


@helper
def _get(work: Work, row: int, at: int) -> Any:
    return load(work.block, row * _BLOCK + at)


@helper
def _put(work: Work, row: int, at: int, vector: Any) -> None:
    store(work.block, row * _BLOCK + at, vector)


@helper
def _locate(by_ring: PixelsByRing, spheres: Spheres, work: Work, r: Any, shot: Any, first: int, count: int) -> None:
    """Note where a block of slots lies among the spheres and on their chart."""
    size, n_steps = np.exp(shot[SIZE]), spheres.maps.shape[1] - 1
    for at in range(0, count, LANES):
        qx, qy, qz, radius, cosine = _scattering(by_ring, first + at, shot)
        inverse = 1.0 / radius
        _put(work, _UX, at, qx * inverse)
        _put(work, _UY, at, qy * inverse)
        _put(work, _UZ, at, qz * inverse)
        _put(work, _RADIUS, at, radius)
        _put(work, _COSINE, at, cosine)
        _put(work, _PLACE, at, _place(spheres, radius * size))
    for at in range(0, count, LANES):
        ux, uy, uz = _get(work, _UX, at), _get(work, _UY, at), _get(work, _UZ, at)
        x, y, z, off_axis, row, column = on_chart(r, ux, uy, uz, n_steps)
        _put(work, _X, at, x)
        _put(work, _Y, at, y)
        _put(work, _Z, at, z)
        _put(work, _OFF_AXIS, at, off_axis)
        _put(work, _ROW, at, row)
        _put(work, _COLUMN, at, column)


@helper
def _look_up(spheres: Spheres, work: Work, count: int) -> None:
    """Note the intensity, its slopes per sphere, per row and per column, and its mean on the sphere."""
    maps, n_nodes = spheres.maps, spheres.maps.shape[1] * spheres.maps.shape[2]
    for at in range(0, count, LANES):
        place, row, column = _get(work, _PLACE, at), _get(work, _ROW, at), _get(work, _COLUMN, at)
        sphere, outward = to_integers(place), place - floor(place)
        inner, inner_by_row, inner_by_column = bilinear(maps, sphere * n_nodes, row, column)
        outer, outer_by_row, outer_by_column = bilinear(maps, (sphere + 1) * n_nodes, row, column)
        below, above = gather_pairs(spheres.means, sphere)
        _put(work, _MODEL, at, inner + (outer - inner) * outward)
        _put(work, _PLACE, at, outer - inner)
        _put(work, _ROW, at, inner_by_row + (outer_by_row - inner_by_row) * outward)
        _put(work, _COLUMN, at, inner_by_column + (outer_by_column - inner_by_column) * outward)
        _put(work, _MEAN, at, below + (above - below) * outward)


@helper
def _slopes(by_ring: PixelsByRing, spheres: Spheres, work: Work, r: Any, shot: Any, first: int, count: int) -> Any:
    """Note those of a block, and return a vector that adds up to its log-likelihood."""
    size, per_rad, value = np.exp(shot[SIZE]), 2 * (spheres.maps.shape[1] - 1) / np.pi, splat(0.0)
    brightness = np.exp(shot[FLUENCE]) * size**6
    for at in range(0, count, LANES):
        slot, model, least = first + at, _get(work, _MODEL, at), _get(work, _MEAN, at) * SHOT_FLOOR
        present, photons, fitted = load(work.present, slot), load(work.counts, slot), load(work.fitted, slot)
        exposure, image = (
            load(by_ring.correction, slot) * present * brightness,
            load(by_ring.background, slot) * present,
        )
        signal = maximum(model, least) * exposure
        expected = signal + image * shot[SCALE] + 1e-12
        # Measured from a perfect fit, the terms stay small enough for float32 however bright the pattern.
        value += fitted * (photons * log(expected / maximum(photons, 0.5)) + photons - expected)
        per_noise = fitted / sqrt(expected)
        _put(work, SCALE, at, image * per_noise)
        _put(work, FLUENCE, at, signal * per_noise)
        _put(work, _RESIDUAL, at, (photons - expected) * per_noise)
        _put(work, _MODEL, at, if_less(model, least, 0.0, exposure * per_noise))
    for at in range(0, count, LANES):
        gain, radius, cosine = _get(work, _MODEL, at), _get(work, _RADIUS, at), _get(work, _COSINE, at)
        x, y, z, off_axis = _get(work, _X, at), _get(work, _Y, at), _get(work, _Z, at), _get(work, _OFF_AXIS, at)
        by_polar, by_azimuth = _get(work, _ROW, at) * gain * per_rad, _get(work, _COLUMN, at) * gain * per_rad
        tx, ty, tz = torque(x, y, z, off_axis, by_polar, by_azimuth)
        outward, inverse = _get(work, _PLACE, at) * gain * (spheres.per_voxel * size), 1.0 / radius
        # The slope along q on the detector has a radial part, and one that follows from the torque in its frame.
        ax = (tx * r[0, 0] + ty * r[1, 0] + tz * r[2, 0]) * inverse
        ay = (tx * r[0, 1] + ty * r[1, 1] + tz * r[2, 1]) * inverse
        az = (tx * r[0, 2] + ty * r[1, 2] + tz * r[2, 2]) * inverse
        ux, uy, uz = _get(work, _UX, at), _get(work, _UY, at), _get(work, _UZ, at)
        by_qz = (outward * uz + ax * uy - ay * ux) * load(by_ring.curvature, first + at) * radius
        _put(work, 0, at, tx)
        _put(work, 1, at, ty)
        _put(work, 2, at, tz)
        _put(work, SIZE, at, outward * radius + 6.0 * _get(work, FLUENCE, at))
        _put(work, CENTRE_X, at, by_qz * ux - (outward * ux + ay * uz - az * uy) * cosine)
        _put(work, CENTRE_Y, at, by_qz * uy - (outward * uy + az * ux - ax * uz) * cosine)
    return value


@helper
def _add_products(work: Work, count: int) -> None:
    for i in range(N_UNKNOWNS + 1):
        for j in range(0, min(i + 1, N_UNKNOWNS), 4):
            sums, place = work.block, _FISHER + (i * N_UNKNOWNS + j) * LANES
            a, b = load(sums, place), load(sums, place + LANES)
            c, d = load(sums, place + 2 * LANES), load(sums, place + 3 * LANES)
            for at in range(0, count, LANES):
                own = _get(work, i, at)
                a, b = a + own * _get(work, j, at), b + own * _get(work, j + 1, at)
                c, d = c + own * _get(work, j + 2, at), d + own * _get(work, j + 3, at)
            store(sums, place, a)
            store(sums, place + LANES, b)
            store(sums, place + 2 * LANES, c)
            store(sums, place + 3 * LANES, d)


@kernel
def evaluate(by_ring: PixelsByRing, spheres: Spheres, work: Work, r: Any, unknowns: Any, newton: Any) -> float:
    """The log-likelihood, less that of a perfect fit. The Fisher matrix, the gradient and `unknowns` go to `newton`."""
    # Scalars in the precision of the vectors need no conversion inside the loop.
    r, shot, value = r.astype(np.float32), unknowns.astype(np.float32), splat(0.0)
    for place in range(_FISHER, BLOCK_ROOM, LANES):
        store(work.block, place, splat(0.0))
    for first in range(0, by_ring.good_end, _BLOCK):
        count = min(_BLOCK, by_ring.good_end - first)
        _locate(by_ring, spheres, work, r, shot, first, count)
        _look_up(spheres, work, count)
        value += _slopes(by_ring, spheres, work, r, shot, first, count)
        _add_products(work, count)
    for j in range(N_UNKNOWNS):
        for i in range(N_UNKNOWNS + 1):
            newton[i, j] = total(load(work.block, _FISHER + (i * N_UNKNOWNS + j) * LANES))
        newton[N_UNKNOWNS + 1, j] = unknowns[j]
    return total(value)


@kernel
def predict(by_ring: PixelsByRing, spheres: Spheres, work: Work, r: Any, unknowns: Any, end: int) -> None:
    """Fill in the signal, its round part, and where it is merged, for the slots up to `end`."""
    r, shot, growth = r.astype(np.float32), unknowns.astype(np.float32), np.exp(6 * unknowns[SIZE])
    for first in range(0, end, _BLOCK):
        count = min(_BLOCK, end - first)
        _locate(by_ring, spheres, work, r, shot, first, count)
        for at in range(0, count, LANES):
            row, column = to_integers(_get(work, _ROW, at) + 0.5), to_integers(_get(work, _COLUMN, at) + 0.5)
            store(work.node, first + at, row * spheres.maps.shape[2] + column)
            store(work.quarter, first + at, to_integers(_get(work, _PLACE, at) * 4.0))
        _look_up(spheres, work, count)
        for at in range(0, count, LANES):
            exposure = load(by_ring.correction, first + at) * load(work.present, first + at) * growth
            store(work.signal, first + at, _get(work, _MODEL, at) * exposure)
            store(work.round, first + at, _get(work, _MEAN, at) * exposure)


def predicted(
    by_ring: PixelsByRing, spheres: Spheres, r: np.ndarray, unknowns: np.ndarray, end: int
) -> tuple[np.ndarray, ...]:
    """`predict` from outside a kernel, with no value missing: the signal, its round part, the node and the quarter."""
    ones, (reals, wholes) = np.ones(end, np.float32), (np.zeros((2, end), kind) for kind in (np.float32, np.int32))
    work = Work(ones, ones, ones, reals, reals[0], reals[1], wholes[0], wholes[1], aligned_room(BLOCK_ROOM))
    predict(by_ring, spheres, work, np.ascontiguousarray(r), unknowns, int(end))
    return work.signal, work.round, work.node, work.quarter


@helper
def keep_to_model(by_ring: PixelsByRing, spheres: Spheres, work: Work, unknowns: Any) -> None:
    """Leave out of the fit the pixels that this size and centre take to radii where the model is unknown."""
    size = np.exp(unknowns[SIZE])
    for at in range(0, by_ring.good_end, LANES):
        store(work.quarter, at, to_integers(_place(spheres, _scattering(by_ring, at, unknowns)[3] * size) * 4.0))
    for slot in range(by_ring.good_end):
        if spheres.ring_of[np.uint32(work.quarter[slot])] < 0:
            work.fitted[slot] = 0
