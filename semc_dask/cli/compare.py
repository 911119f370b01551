"""`semc compare`."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from semc_dask.cli.arguments import AddCommand, number
from semc_dask.errors import InputError


def add_commands(command: AddCommand) -> None:
    """Add `compare`."""
    parser = command("compare", _compare, "align two intensities or two densities, and score their agreement")
    add = parser.add_argument
    add("volume", type=Path, metavar="A", help="a run's folder, a volume (HDF5, CXI, MRC, NumPy, raw) or a structure")
    add("reference", type=Path, metavar="B", help="the same; radii are in its voxels")
    add("--radii", type=int, nargs=2, metavar=("MIN", "MAX"), help="shells to score (default: where both are measured)")
    add("--class", type=int, nargs=2, dest="classes", metavar=("A", "B"), help="the class of each (default: 0 0)")
    add("--json", action="store_true", help="print one JSON object")
    add("-o", "--output", type=Path, metavar="FOLDER", help="write the curves there, and A turned onto B")
    add("--overwrite", action="store_true", help="replace files that are in the way")
    add = parser.add_argument_group(
        "densities and structures", "One of A and B may be a PDB or mmCIF file."
    ).add_argument
    add("--density", action="store_true", help="take both as densities, and a folder as its density.mrc")
    add("--intensity", action="store_true", help="take both as intensities, and a structure as its own")
    add("--assembly", nargs="?", const="", metavar="NAME", help="use the first biological assembly, or this one")
    add("--resolution-angstrom", type=number, metavar="D", help="score densities no finer than this")


def _of_intensities(scores: dict[str, Any], voxel_per_angstrom: float | None) -> list[str]:
    lines = [f"Radius  {'Resolution  ' if voxel_per_angstrom else ''}Correlation  Cumulative R"]
    for radius, correlation, r_factor in zip(
        scores["radius_voxels"], scores["correlation"], scores["amplitude_r_factor"], strict=True
    ):
        resolution = f"{1 / (radius * voxel_per_angstrom):8.1f} Å  " if voxel_per_angstrom else ""
        lines.append(f"{radius:6.0f}  {resolution}{correlation:11.3f}  {r_factor:12.3f}")
    return [
        *lines,
        f"\nMean correlation  {scores['mean_correlation']:.4f}  (a featureless volume has 0)",
        f"R-factor          {scores['r_factor']:.4f}  (a featureless volume has {scores['featureless_r_factor']:.4f})",
    ]


def _of_densities(scores: dict[str, Any]) -> list[str]:
    rows = zip(scores["q_per_angstrom"], scores["fsc"], scores["amplitude_r_factor"], strict=True)
    reach = f"{scores['resolution_angstrom']:.1f} Å" if scores["resolution_angstrom"] else "no shell"
    return [
        "Resolution     FSC  Cumulative R",
        *(f"{1 / q:8.1f} Å  {fsc:6.3f}  {r_factor:12.3f}" for q, fsc, r_factor in rows),
        f"\nMean FSC          {scores['mean_fsc']:.4f}",
        f"Above 0.5 out to  {reach}{', the last shell' * scores['agrees_to_the_last_shell']}",
        f"Hand              {'opposite' if scores['mirrored'] else 'the same'}",
    ]


def _compare(options: Namespace) -> str:
    from semc_dask.analysis.compare import R_FACTOR_THRESHOLD
    from semc_dask.api.comparing import compare_intensities, write_comparison
    from semc_dask.api.comparing_densities import compare_files, open_pair
    from semc_dask.formats.volumes.volume import DENSITY, INTENSITY, Request, within_memory
    from semc_dask.report.comparison_page import NAME

    if options.density and options.intensity:
        raise InputError("--intensity", "was given together with --density", "Give one or the other")
    named = zip((options.volume, options.reference), options.classes or (None, None), strict=True)
    requests = [Request.parse(path, class_number=class_number) for path, class_number in named]
    with within_memory(f"{options.volume} or {options.reference}"):
        pair, in_real_space = open_pair(
            requests, DENSITY if options.density else INTENSITY if options.intensity else None
        )
        if options.assembly is not None and not any(isinstance(each, Path) for each in pair):
            raise InputError("--assembly", "is for a PDB or mmCIF file", "Leave it out")
        if in_real_space:
            if options.radii:
                raise InputError("--radii", "is for intensities", "Give --resolution-angstrom")
            found = compare_files(pair, options.assembly, options.resolution_angstrom)
        else:
            if options.resolution_angstrom is not None:
                raise InputError("--resolution-angstrom", "is for densities", "Add --density, or give --radii")
            found = compare_intensities(pair, options.assembly, options.radii)
        if options.output:
            write_comparison(options.output, found, pair, options.overwrite)
    if options.json:
        return json.dumps(found.scores, indent=2)
    lines = (
        _of_densities(found.scores) if in_real_space else _of_intensities(found.scores, found.units.voxel_per_angstrom)
    )
    lines.append(f"Cumulative R      below {R_FACTOR_THRESHOLD} out to {found.r_factor_reach}  (of the amplitudes)")
    return "\n".join(lines + ([f"Curves and the turned map: {options.output / NAME}"] if options.output else []))
