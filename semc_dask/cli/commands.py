"""What each command does. Each returns the text for standard output."""

import json
from argparse import Namespace
from dataclasses import asdict

import semc_dask


def run(options: Namespace) -> str:
    """`semc run`."""
    from semc_dask.pipeline.cluster import with_processes
    from semc_dask.pipeline.run import PICTURE

    with with_processes():
        result = semc_dask.run(
            options.input,
            options.output,
            seed=options.seed,
            max_bandlimit=options.max_bandlimit,
            refine=not options.no_refine,
            workers=options.workers,
            overwrite=options.overwrite,
        )
    return f"Volume:  {result.path}\nPicture: {result.path.with_name(PICTURE)}"


def import_patterns(options: Namespace) -> str:
    """`semc import`."""
    return f"Store: {semc_dask.import_patterns(options.input, options.output, overwrite=options.overwrite)}"


def info(options: Namespace) -> str:
    """`semc info`."""
    found = semc_dask.info(options.input)
    if options.json:
        return json.dumps(asdict(found), indent=2)
    q_range = f"{found.q_min_voxels:.1f} to {found.q_max_voxels:.1f} voxels"
    if voxel := found.voxel_per_angstrom:
        q_range += f", {found.q_min_voxels * voxel:.4g} to {found.q_max_voxels * voxel:.4g} 1/Å (without 2 pi)"
        resolution = f"{found.edge_resolution_angstrom:.1f} Å at the edge of the good pixels"
    else:
        missing = "the detector file has no ewald_rad" if found.wavelength_angstrom else "[parameters] has no lambda"
        resolution = f"unknown, since {missing}; q stays in voxels"
    levels = f"{found.good_pixels:,} good, {found.merge_only_pixels:,} merged only, {found.ignored_pixels:,} ignored"
    rows = {
        "Patterns": f"{found.patterns:,}",
        "Pixels": f"{found.pixels:,} ({levels})",
        "Photons": f"{found.photons:,} ({found.photons_per_pattern:,.1f} a pattern)",
        "q range": q_range,
        "Resolution": resolution,
        "Fluence": "fitted for each pattern" if found.fit_fluence else "fixed (need_scaling = 0)",
        "Volume": " x ".join([str(found.volume_size)] * 3) + " voxels",
    }
    return "\n".join(f"{name:<11} {text}" for name, text in rows.items())
