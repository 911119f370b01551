"""`semc compare`."""

import json
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from semc_dask.cli import compare_densities
from semc_dask.cli.arguments import AddCommand
from semc_dask.errors import InputError

if TYPE_CHECKING:
    from semc_dask.analysis.compare import Agreement
    from semc_dask.formats.volumes.volume import Volume


def add_commands(command: AddCommand) -> None:
    """Add `compare`."""
    parser = command("compare", _compare, "align two intensities or two densities, and score their agreement")
    add = parser.add_argument
    add("volume", type=Path, metavar="A", help="a run's folder, or a volume: HDF5, CXI, MRC, NumPy or raw")
    add("reference", type=Path, metavar="B", help="the same; radii are in its voxels")
    add("--radii", type=int, nargs=2, metavar=("MIN", "MAX"), help="shells to score (default: where both are measured)")
    add("--class", type=int, nargs=2, dest="classes", metavar=("A", "B"), help="the class of each (default: 0 0)")
    add("--json", action="store_true", help="print one JSON object")
    compare_densities.add_flags(parser)


def _table(found: "Agreement", radii: list[float], voxel_per_angstrom: float | None) -> str:
    lines = ["Radius  Resolution  Correlation" if voxel_per_angstrom else "Radius  Correlation"]
    for radius, correlation in zip(radii, found.correlations, strict=True):
        resolution = f"{1 / (radius * voxel_per_angstrom):8.1f} Å  " if voxel_per_angstrom else ""
        lines.append(f"{radius:6.0f}  {resolution}{correlation:11.3f}")
    lines.append(f"\nMean correlation  {found.mean_correlation:.4f}  (a featureless volume has 0)")
    lines.append(f"R-factor          {found.r_factor:.4f}  (a featureless volume has {found.featureless_r_factor:.4f})")
    return "\n".join(lines)


def _compare(options: Namespace) -> str:
    from semc_dask.api.comparing_densities import open_pair
    from semc_dask.formats.volumes.volume import Request, Volume, within_memory
    from semc_dask.formats.volumes.volume_file import as_intensity

    named = zip((options.volume, options.reference), options.classes or (None, None), strict=True)
    requests = [Request.parse(path, class_number=number) for path, number in named]
    with within_memory(f"{options.volume} or {options.reference}"):
        pair, in_real_space = open_pair(requests, options.density)
        if in_real_space:
            return compare_densities.compared(options, pair)
        if options.assembly is not None or options.resolution_angstrom is not None:
            raise InputError("--assembly and --resolution-angstrom", "are for densities", "Add --density, or drop them")
        return _compare_intensities(options, *(as_intensity(each) for each in pair if isinstance(each, Volume)))


def _compare_intensities(options: Namespace, ours: "Volume", theirs: "Volume") -> str:
    import numpy as np

    from semc_dask.analysis.compare import compare, measured_radii

    volume, reference = ours.values, theirs.values
    voxel = theirs.voxel_per_angstrom or ours.voxel_per_angstrom
    zoom = voxel / ours.voxel_per_angstrom if voxel and ours.voxel_per_angstrom else 1.0
    if abs(zoom - 1) < 1e-6:  # MRC rounds the voxel to float32.
        zoom = 1.0
    radii = np.arange(1.0, int(min((len(reference) - 1) // 2, (len(volume) - 1) // 2 / zoom) + 1e-6) + 1)
    if options.radii and not 1 <= options.radii[0] <= options.radii[1] <= len(radii):
        cause = f"{options.radii[0]} to {options.radii[1]} is not a range within both cubes"
        raise InputError("--radii", cause, f"Give two rising numbers from 1 to {len(radii)}")
    if span := options.radii or theirs.radius_range_voxels:
        radii = radii[(span[0] <= radii) & (radii <= span[1])]
    elif span := ours.radius_range_voxels:
        radii = radii[(span[0] <= zoom * radii) & (zoom * radii <= span[1])]
    else:
        radii = radii[
            np.isin(radii, measured_radii(reference)) & np.isin(np.rint(zoom * radii), measured_radii(volume))
        ]
    if not len(radii):
        raise InputError(ours.path, f"has no measured shell in common with {theirs.path}", "Choose shells with --radii")
    found = compare(volume, reference, radii, zoom)

    if options.json:
        scores = {
            "r_factor": found.r_factor,
            "featureless_r_factor": found.featureless_r_factor,
            "mean_correlation": found.mean_correlation,
            "radius_voxels": radii.tolist(),
            "correlation": found.correlations.tolist(),
            "rotation": found.rotation.tolist(),
        }
        return json.dumps(scores, indent=2)
    return _table(found, radii.tolist(), voxel)
