"""A picture of the three central slices of a volume."""

from pathlib import Path

import numpy as np


def draw_slices(path: Path, volume: np.ndarray, weights: np.ndarray, voxel_per_angstrom: float | None) -> None:
    """Write a PNG of cubes (qx, qy, qz), on a logarithmic scale, with unmeasured voxels in grey."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    middle = len(volume) // 2
    planes = [np.where(weights.take(middle, axis) > 0, volume.take(middle, axis), np.nan) for axis in (2, 1, 0)]
    lit = np.concatenate([plane[plane > 0] for plane in planes])
    low, high = np.log10([max(np.quantile(lit, 0.02), 1e-7 * lit.max()), lit.max()]) if len(lit) else (-1, 0)
    edge, unit = (middle + 0.5) * (voxel_per_angstrom or 1), "1/Å" if voxel_per_angstrom else "voxels"

    figure = Figure(figsize=(14, 4.3), dpi=100)
    for index, (plane, names) in enumerate(zip(planes, ("xy", "xz", "yz"), strict=True)):
        axes = figure.add_axes((0.055 + 0.305 * index, 0.125, 0.2488, 0.81))
        image = axes.imshow(
            np.log10(np.maximum(plane.T, 10**low)),
            origin="lower",
            extent=(-edge, edge, -edge, edge),
            cmap=colormaps["magma"].with_extremes(bad="0.85"),
            vmin=low,
            vmax=high,
            interpolation="nearest",
        )
        axes.set(xlabel=f"q{names[0]} ({unit})", ylabel=f"q{names[1]} ({unit})")
        axes.locator_params(nbins=5)
    figure.colorbar(image, figure.add_axes((0.928, 0.125, 0.012, 0.81)), label="log10 of photons per pixel")
    figure.savefig(path, format="png", pil_kwargs={"compress_level": 1})
