"""`semc import` and `semc info`, and the flags that say how to read the input."""

import json
from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from pathlib import Path

import semc_dask
from semc_dask.cli.arguments import AddCommand
from semc_dask.formats.options import InputOptions


def add_flags(parser: ArgumentParser) -> None:
    """Add the input, and the flags that describe it."""
    parser.add_argument("input", type=Path, metavar="INPUT", help="a Dragonfly config.ini, its folder, or a store")
    parser.add_argument("--background", type=Path, metavar="FILE", help="photons in each pixel with no particle")
    parser.add_argument("--blacklist", type=Path, metavar="FILE", help="a line for each pattern: 1 leaves it out")


def input_options(options: Namespace) -> InputOptions:
    """What those flags say."""
    return InputOptions(background=options.background, blacklist=options.blacklist)


def add_commands(command: AddCommand) -> None:
    """Add `import` and `info`."""
    store = command("import", _import, "copy the patterns into a Zarr store")
    store.add_argument("-o", "--output", type=Path, required=True, metavar="STORE.zarr", help="the store to write")
    store.add_argument("--overwrite", action="store_true", help="replace an existing store")
    add_flags(store)

    info = command("info", _info, "check a data set and show what was understood")
    info.add_argument("--json", action="store_true", help="print one JSON object")
    add_flags(info)


def _import(options: Namespace) -> str:
    reading = input_options(options)
    store = semc_dask.import_patterns(options.input, options.output, options=reading, overwrite=options.overwrite)
    return f"Store: {store}"


def _info(options: Namespace) -> str:
    found = semc_dask.info(options.input, options=input_options(options))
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
