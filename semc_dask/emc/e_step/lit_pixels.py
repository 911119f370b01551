"""One pattern's lit pixels inside a kernel: their likelihood at any orientation, and their merging at exact q.

A turn is a rotation vector in the model's frame. Maps lie on `harmonics.chart`.
"""

from typing import Any, NamedTuple

import numpy as np

from semc_dask.data.detector import GOOD, IGNORED
from semc_dask.model.geometry import Geometry
from semc_dask.runtime.simd import LANES, gather_pairs, helper, load, log, splat, store, to_floats, to_integers, total
from semc_dask.sphere.chart import bilinear, on_chart, torque

_QX, _QY, _QZ, _RING, _BACKGROUND, _PHOTONS, _MERGING, _PROFILE, _X, _Y, _Z, _OFF, _ROW, _COLUMN, _MODEL = range(15)
N_VALUES = _MODEL + 1
"""What `LitPixels.values` holds of a pixel. From _X on, it is for the orientation that was looked at last."""
_MASK = 7


class LikelihoodTables(NamedTuple):
    """What the likelihood of any orientation is read from."""

    maps: np.ndarray
    """(ring, row, column), float32: the model over the radial profile. Positive."""
    cost: np.ndarray
    """(beta, alpha, gamma), float32: what an orientation subtracts, per unit of a pattern's weight."""
    pixels: np.ndarray
    """(pixel, 8), float32: from `pixel_table`."""
    fluence_shape: float
    """See model/fluence.py."""
    flat_photons: float
    """What that particle gives the good pixels."""
    is_flat: bool
    """Whether the good pixels' q all lie near the plane normal to the beam."""


def pixel_table(geometry: Geometry) -> np.ndarray:
    """(pixel, 8): the unit vector, thin ring, background ratio, weight in the merge, shell and mask of each pixel."""
    ratio, rings, shells = geometry.background_ratio, geometry.rings.ring_of, geometry.shells.ring_of
    mask = np.where(rings < 0, IGNORED, geometry.detector.mask)
    columns = *geometry.directions.T, np.maximum(rings, 0), ratio, 1 / (1 + ratio), np.maximum(shells, 0), mask
    return np.stack(columns, axis=1, dtype=np.float32, casting="unsafe")


class LitPixels(NamedTuple):
    """One pattern's lit pixels. The good ones come first, padded to whole vectors."""

    values: np.ndarray
    """(vector, value, lane), float32. The background is in the unit of the maps, where the orientation's cost is 0."""
    wholes: np.ndarray
    """(2, pixel), int32: room for their numbers or their nodes, and for their counts."""


@helper
def _read(lit: LitPixels, value: int, at: int) -> Any:
    return load(lit.values, at * N_VALUES + value * LANES)


@helper
def _write(lit: LitPixels, value: int, at: int, vector: Any) -> None:
    store(lit.values, at * N_VALUES + value * LANES, vector)


@helper
def collect(
    tables: LikelihoodTables, pixels: Any, counts: Any, background: float, profile: Any, lit: LitPixels
) -> tuple[int, int]:
    """Fill `lit`. Return where the good pixels end, and where all end. `profile` has one spare element."""
    wholes, room, end, good_end = lit.wholes, lit.wholes.shape[1], 0, 0
    # The store keeps the good pixels first, so the second sweep need not begin before the first other one.
    first, is_other = 0, False
    for level in range(IGNORED):
        for entry in range(first, len(pixels)):
            pixel = np.uint64(pixels[np.uint64(entry)])
            if tables.pixels[pixel, _MASK] == level:
                wholes[0, np.uint64(end)], wholes[1, np.uint64(end)] = pixel, counts[np.uint64(entry)]
                end += 1
            elif not is_other:
                first, is_other = entry, True
        while end % LANES:
            wholes[0, end], wholes[1, end] = wholes[0, end - 1], 0
            end += 1
        if level == GOOD:
            good_end, first = end, first if is_other else len(pixels)
    for at in range(0, end, LANES):
        row, count = load(wholes, at) * 8, to_floats(load(wholes, room + at))
        (x, y), (z, ring) = gather_pairs(tables.pixels, row), gather_pairs(tables.pixels, row + 2)
        (ratio, weight), (shell, _) = gather_pairs(tables.pixels, row + 4), gather_pairs(tables.pixels, row + 6)
        _write(lit, _QX, at, x)
        _write(lit, _QY, at, y)
        _write(lit, _QZ, at, z)
        _write(lit, _RING, at, ring)
        _write(lit, _BACKGROUND, at, ratio * background)
        _write(lit, _PHOTONS, at, count)
        _write(lit, _MERGING, at, count * weight)
        _write(lit, _PROFILE, at, gather_pairs(profile, to_integers(shell))[0])
    return good_end, end


@helper
def _place(lit: LitPixels, end: int, r: Any, n_steps: int) -> None:
    """Turn the lit pixels by r, and note where they fall on the chart."""
    turn = (r[0, 0], r[0, 1], r[0, 2]), (r[1, 0], r[1, 1], r[1, 2]), (r[2, 0], r[2, 1], r[2, 2])
    for at in range(0, end, LANES):
        qx, qy, qz = _read(lit, _QX, at), _read(lit, _QY, at), _read(lit, _QZ, at)
        x, y, z, off_axis, row, column = on_chart(turn, qx, qy, qz, n_steps)
        _write(lit, _X, at, x)
        _write(lit, _Y, at, y)
        _write(lit, _Z, at, z)
        _write(lit, _OFF, at, off_axis)
        _write(lit, _ROW, at, row)
        _write(lit, _COLUMN, at, column)


@helper
def _map_starts(maps: Any, lit: LitPixels, at: int) -> Any:
    return to_integers(_read(lit, _RING, at)) * (maps.shape[1] * maps.shape[2])


@helper
def _read_model(tables: LikelihoodTables, lit: LitPixels, end: int, r: Any) -> None:
    """Note the model at each lit pixel, and its slopes in place of the row and the column.

    The CPU overlaps the turns of several short loops far better than those of one long one.
    """
    maps = tables.maps
    _place(lit, end, r, maps.shape[1] - 1)
    for at in range(0, end, LANES):
        row, column = _read(lit, _ROW, at), _read(lit, _COLUMN, at)
        model, by_row, by_column = bilinear(maps, _map_starts(maps, lit, at), row, column)
        _write(lit, _MODEL, at, model)
        _write(lit, _ROW, at, by_row)
        _write(lit, _COLUMN, at, by_column)


@helper
def orientation_cost(table: Any, r: Any) -> tuple[float, float, float, float]:
    """The cost at an orientation, and its gradient by the turn."""
    alpha = np.arctan2(r[1, 2], r[0, 2])
    sin_beta = np.sqrt(r[0, 2] ** 2 + r[1, 2] ** 2)
    cosine, sine = (r[0, 2] / sin_beta, r[1, 2] / sin_beta) if sin_beta > 0 else (np.cos(alpha), 0.0)
    gamma = np.arctan2(cosine * r[1, 0] - sine * r[0, 0], cosine * r[1, 1] - sine * r[0, 1])
    b_rate, a_rate, g_rate = (
        (table.shape[0] - 1) / np.pi,
        (table.shape[1] - 1) / (2 * np.pi),
        (table.shape[2] - 1) / (2 * np.pi),
    )
    b, a, g = np.arctan2(sin_beta, r[2, 2]) * b_rate, (alpha + np.pi) * a_rate, (gamma + np.pi) * g_rate
    i, j, k = _cell(b, table.shape[0]), _cell(a, table.shape[1]), _cell(g, table.shape[2])
    value = by_beta = by_alpha = by_gamma = 0.0
    for corner in range(8):
        di, dj, dk = corner >> 2, corner >> 1 & 1, corner & 1
        wb, wa, wg = (b - i if di else 1 + i - b), (a - j if dj else 1 + j - a), (g - k if dk else 1 + k - g)
        node = table[i + di, j + dj, k + dk]
        value += node * wb * wa * wg
        by_beta += node * (2 * di - 1) * wa * wg * b_rate
        by_alpha += node * wb * (2 * dj - 1) * wg * a_rate
        by_gamma += node * wb * wa * (2 * dk - 1) * g_rate
    outward = (by_gamma - r[2, 2] * by_alpha) / max(sin_beta, 0.5 / b_rate)
    return value, outward * cosine - by_beta * sine, outward * sine + by_beta * cosine, by_alpha


@helper
def _cell(position: float, n_nodes: int) -> int:
    return min(max(int(position), 0), n_nodes - 2)


@helper
def evaluate(
    tables: LikelihoodTables, lit: LitPixels, end: int, prior_photons: float, r: Any, gradient: Any, fisher: Any
) -> float:
    """The log-likelihood at r. Its gradient (3,) and the lower half of its Fisher matrix are written out."""
    n_steps, cost = tables.maps.shape[1] - 1, orientation_cost(tables.cost, r)
    # An orientation that expects more photons implies a lower fluence, beside which the background is higher.
    per_rad, dimming = 2 * n_steps / np.pi, np.exp(cost[0])
    value = photons = signal = gx = gy = gz = xx = yx = yy = zx = zy = zz = splat(0.0)
    _read_model(tables, lit, end, r)
    for at in range(0, end, LANES):
        x, y, z, off_axis = _read(lit, _X, at), _read(lit, _Y, at), _read(lit, _Z, at), _read(lit, _OFF, at)
        model, by_row, by_column = _read(lit, _MODEL, at), _read(lit, _ROW, at), _read(lit, _COLUMN, at)
        both = model + _read(lit, _BACKGROUND, at) * dimming
        relative = per_rad / both
        tx, ty, tz = torque(x, y, z, off_axis, by_row * relative, by_column * relative)
        count = _read(lit, _PHOTONS, at)
        value, photons, signal = value + count * log(both), photons + count, signal + count * model * relative
        wx, wy, wz = count * tx, count * ty, count * tz
        gx, gy, gz = gx + wx, gy + wy, gz + wz
        xx, yx, yy, zx, zy, zz = xx + wx * tx, yx + wy * tx, yy + wy * ty, zx + wz * tx, zy + wz * ty, zz + wz * tz
    gradient[0], gradient[1], gradient[2] = total(gx), total(gy), total(gz)
    fisher[0, 0], fisher[1, 0], fisher[1, 1] = total(xx), total(yx), total(yy)
    fisher[2, 0], fisher[2, 1], fisher[2, 2] = total(zx), total(zy), total(zz)
    weight = total(signal) / per_rad + prior_photons
    # A change in the total that can be put down to the fluence says nothing of the orientation.
    for i in range(3):
        for j in range(i + 1):
            fisher[i, j] -= gradient[i] * gradient[j] / weight
    for axis in range(3):
        gradient[axis] -= weight * cost[1 + axis]
    return total(value) - (total(photons) + prior_photons) * cost[0]


@helper
def mix(tables: LikelihoodTables, lit: LitPixels, end: int, r: Any, cost: float, shares: Any, mixtures: Any) -> float:
    """Write the log-likelihoods (share,) of mixtures with its own profile, and return a featureless particle's.

    The `shares` rise, and beyond the likeliest only an upper bound is written.
    """
    dimming = np.exp(cost)
    level = 1 + (1 + tables.fluence_shape / tables.flat_photons) * np.expm1(cost)
    _read_model(tables, lit, end, r)
    for index in range(len(shares)):
        value, share = splat(0.0), shares[index]
        for at in range(0, end, LANES):
            signal = _read(lit, _MODEL, at) * (1 - share) + _read(lit, _PROFILE, at) * (level * share)
            value += _read(lit, _PHOTONS, at) * log(signal + _read(lit, _BACKGROUND, at) * dimming)
        mixtures[index] = total(value)
        # It is concave in the share, so none of the larger ones can be the likeliest.
        if index and mixtures[index] < mixtures[index - 1]:
            for later in range(index + 1, len(shares)):
                mixtures[later] = mixtures[index]
            break
    featureless = splat(0.0)
    for at in range(0, end, LANES):
        featureless += _read(lit, _PHOTONS, at) * log(_read(lit, _BACKGROUND, at) + 1.0)
    return total(featureless)


@helper
def deposit(lit: LitPixels, end: int, r: Any, share: float, merged: Any) -> None:
    """Add a share of the photons to `merged`, which is shaped like the maps."""
    _place(lit, end, r, merged.shape[1] - 1)
    for at in range(0, end, LANES):
        row, column = to_integers(_read(lit, _ROW, at) + 0.5), to_integers(_read(lit, _COLUMN, at) + 0.5)
        store(lit.wholes, at, _map_starts(merged, lit, at) + row * merged.shape[2] + column)
        _write(lit, _MODEL, at, _read(lit, _MERGING, at) * share)
    for at in range(0, end, LANES):
        for lane in range(LANES):
            photons = lit.values.flat[np.uint64(at * N_VALUES + _MODEL * LANES + lane)]
            merged.flat[np.uint32(lit.wholes.flat[np.uint64(at + lane)])] += photons
