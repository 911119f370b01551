"""A few patterns beside the slices that were fitted to them. Their pixels may lie on any layout."""

from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import PurePath
from typing import Any

import numpy as np

from semc_dask.data.detector import Detector
from semc_dask.data.pattern_table import OUTLIER, PatternTable
from semc_dask.formats.volumes.result_file import Datasets, inverted
from semc_dask.model import forward
from semc_dask.report import colours, svg
from semc_dask.report.axis import Axis, Units

_CANVAS, _SIDE = 300, 230
_MOST_ACROSS = 150
"""Finer pixels are pooled, or single photons would be too small to see."""
_RINGS = 8
_PLACES = ("index", "train", "cell")


def sampled(data: Datasets, q_voxels: np.ndarray) -> np.ndarray:
    """Trilinear values (point,) of the volume, from its measured voxels alone; NaN where there are none."""
    size = len(data["intens"])
    position = np.clip(q_voxels.T + size // 2, 0, size - 1.001)
    corner = position.astype(int)
    shares, first = (1 + corner - position, position - corner), np.ravel_multi_index(tuple(corner), (size,) * 3)
    total, weight = np.zeros((2, len(q_voxels)))
    for i, j, k in product(range(2), repeat=3):
        index = first + (i * size + j) * size + k
        share = shares[i][0] * shares[j][1] * shares[k][2] * (data["inter_weight"].take(index) > 0)
        total += share * data["intens"].take(index)
        weight += share
    return total / np.where(weight > 0, weight, np.nan)


def _pitches(xy: np.ndarray) -> np.ndarray:
    """About how far each point (point, 2) is from its neighbours, from how they fill rings."""
    radii = np.hypot(*xy.T)
    # The corners fill no ring, and count as the last that is whole.
    width = max(float(abs(xy).max()), 1e-6) / (_RINGS - 1e-3)
    ring = (radii / width).astype(int)
    counts = np.bincount(ring, minlength=_RINGS)[:_RINGS]
    pitches = width * np.sqrt(np.pi * (2 * np.arange(_RINGS) + 1) / np.maximum(counts, 1))
    usual = np.median(pitches[counts > 0]) if counts.any() else width
    return np.clip(pitches, usual, 1.5 * usual)[np.minimum(ring, _RINGS - 1)]


def coarsened(columns: np.ndarray, reach: float) -> np.ndarray:
    """Pixels (column, pixel), or if they are too fine their means in square cells. The first two columns place them."""
    if _pitches(columns[:2].T).min() >= 2 * reach / _MOST_ACROSS:
        return columns
    x, y = np.clip((columns[:2] / reach + 1) * _MOST_ACROSS / 2, 0, _MOST_ACROSS - 1).astype(int)
    cell = x * _MOST_ACROSS + y
    counts = np.bincount(cell)
    return np.array([np.bincount(cell, column)[counts > 0] for column in columns]) / counts[counts > 0]


def nearest_points(xy: np.ndarray, reach: float) -> np.ndarray:
    """For each pixel (x, y) of a canvas from -reach to reach, the nearest of points (point, 2), or -1 in a gap."""
    per_unit = _CANVAS / (2 * reach)
    spreads = np.minimum(0.6 * _pitches(xy) * per_unit + 0.5, _CANVAS / 10)
    margin = int(spreads.max())
    width = _CANVAS + 2 * margin
    x, y = np.clip((xy.T + reach) * per_unit, 0, _CANVAS - 1).astype(int) + margin
    nearest, places = np.full(width * width, -1), x * width + y
    within = [np.flatnonzero(spreads >= steps) for steps in range(margin + 1)]
    for across, up in sorted(product(range(-margin, margin + 1), repeat=2), key=lambda s: -(s[0] ** 2 + s[1] ** 2)):
        points = within[max(abs(across), abs(up))]
        nearest[places[points] + across * width + up] = points
    return nearest.reshape(width, width)[margin : margin + _CANVAS, margin : margin + _CANVAS]


def _shot(data: Datasets, row: int) -> PatternTable:
    """What was fitted to one example. Its background holds its scale already."""
    pattern = data["examples/pattern"][[row]]
    pixel_voxels = data.get("effects/pixel_voxels")
    return PatternTable(
        1,
        quaternion=inverted(data["patterns/quaternions"][pattern]),
        fluence=data["patterns/fluence"][pattern],
        size=data["patterns/size"][pattern] if "patterns/size" in data else None,
        centre_voxels=data["patterns/centre"][pattern] * pixel_voxels if pixel_voxels else None,
    )


def compared(data: Datasets, row: int, reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For one example, the places (point, 2) of its pixels, and the intensity (point,) seen and expected there."""
    rest = [data[f"examples/{name}"][row] for name in ("counts", "correction", "background")]
    # With several detectors, the pixels of the others have no correction.
    columns = coarsened(np.vstack([data["examples/q_voxels"].T, *rest])[:, rest[1] > 0], reach)
    q_voxels, (counts, correction, background) = columns[:3].T, columns[3:]
    detector, shot = Detector(q_voxels, correction, np.zeros(len(counts), np.uint8)), _shot(data, row)
    expected = forward.expected_photons(partial(sampled, data), detector, shot, background)[0]
    return q_voxels[:, :2], counts / correction, expected / correction


def _origin(data: Datasets, pattern: int) -> str:
    """Where a pattern is in the input, as far as the result knows."""
    numbers = {name: data[f"patterns/{name}"][pattern] for name in _PLACES if f"patterns/{name}" in data}
    found = [f"{name} {number}" for name, number in numbers.items() if number >= 0]
    if (
        "files" in data
        and "patterns/file" in data
        and 0 <= (file := data["patterns/file"][pattern]) < len(data["files"])
    ):
        name = data["files"][file]
        found.insert(0, PurePath(name.decode(errors="replace") if isinstance(name, bytes) else name).name)
    return ", ".join(found)


def examples(data: Datasets, units: Units) -> dict[str, Any]:
    """All the examples, on one colour scale, from the best explained to the misfit."""
    patterns, flags, fits = data["examples/pattern"], data["patterns/flag"], data["patterns/log_likelihood"]
    reach = 1.03 * float(abs(data["examples/q_voxels"][:, :2]).max())
    rows = np.lexsort((-fits[patterns], flags[patterns]))
    found = [compared(data, row, reach) for row in rows]
    seen, expected = (np.concatenate([example[column] for example in found]) for column in (1, 2))
    # A lone photon must lie on the scale, and stand out from none.
    photon = float(seen[seen > 0].min()) if (seen > 0).any() else 1.0
    scale = Axis.logarithmic(np.append(expected, photon), "photons per pixel", dim_share=0.05, decades=5)
    scale = replace(scale, low=min(scale.low, photon / 10))
    x, y, pairs = units.across("qx", reach), units.across("qy", reach), []
    for row, (xy, *sides) in zip(rows, found, strict=True):
        nearest, pattern = nearest_points(xy, reach), patterns[row]
        planes = (colours.levels(np.append(side, np.nan), scale)[nearest] for side in sides)
        pairs.append(
            {
                "charts": [svg.plane(plane, x, y, _SIDE, scale) for plane in planes],
                "number": int(pattern),
                "origin": _origin(data, pattern),
                "photons": float(data["examples/counts"][row].sum(dtype=float)),
                "fluence": float(data["patterns/fluence"][pattern]),
                "log_likelihood": float(fits[pattern]),
                "misfit": flags[pattern] == OUTLIER,
            }
        )
    return {"pairs": pairs, "bar": svg.colour_bar(scale, colours.BRIGHTNESS)}
