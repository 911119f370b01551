"""`semc import` and `semc info`, and the flags that say how to read the input."""

import json
from argparse import Action, ArgumentParser, Namespace
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from semc_dask.checks import flag
from semc_dask.cli.arguments import AddCommand, number
from semc_dask.errors import InputError
from semc_dask.formats.options import AUTO, MASK_POLARITIES, NONE, POLARIZATIONS, InputOptions

_PICTURE = Path("info.png")


def _gain(text: str) -> float | str:
    return AUTO if text.lower() == AUTO else number(text)


def add_flags(parser: ArgumentParser) -> Action:
    """Add the input, which is returned, and the flags that describe it."""
    group = parser.add_argument_group("reading the input", "Each of these overrules what the files say.")

    def add(name: str, kind: Any, metavar: Any, text: str, **more: Any) -> None:
        group.add_argument(flag(name), type=kind, metavar=metavar, help=text, **more)

    add("detector", Path, "FILE", "a Dragonfly detector file, or a CrystFEL .geom")
    add("dataset", str, "PATH", "the frames in an HDF5 file; %% stands for groups of one frame each")
    add("adu_per_photon", _gain, "ADU", f"divide values by this, and round them to photons; {AUTO} finds it")
    add("mask", Path, "FILE", "a mask: HDF5, .npy or raw uint8; it may be repeated", action="append")
    add("mask_dataset", str, "PATH", "the mask's dataset, in --mask or else in the input")
    add("mask_polarity", str.lower, None, "what the mask's values mean", choices=MASK_POLARITIES)
    add("distance_mm", number, "MM", "from the sample to the detector")
    add("pixel_size_mm", number, "MM", "the edge of a pixel")
    add("wavelength_angstrom", number, "A", "gives q in 1/Å")
    add("photon_energy_ev", number, "EV", "in place of the wavelength")
    add("center_pixels", number, ("SLOW", "FAST"), "where the beam meets a frame (default: the middle)", nargs=2)
    add("frame_shape", int, ("SLOW", "FAST"), "for files that hold each pattern as one row", nargs=2)
    add("beamstop_pixels", number, "RADIUS", "ignore pixels this near to the beam")
    add("polarization", str.lower, None, "the axis of the beam's electric field", choices=POLARIZATIONS)
    add("background", Path, "FILE", "the photons expected in each pixel with no particle")
    add("blacklist", Path, "FILE", "a line for each pattern: 1 leaves it out, 0 keeps it")
    add("hit_dataset", str, "PATH", f"use the frames for which this is true (default: is_hit); {NONE} uses all")
    add("q_max_per_angstrom", number, "Q", "ignore pixels beyond this |q|, which is one over the resolution in Å")
    text = (
        "files of patterns (.emc, .cxi, .h5, .npy) or a glob, a list of files or of events, a Dragonfly config.ini or "
        "its folder, the folder of a triage, or a store"
    )
    return parser.add_argument("input", type=Path, nargs="+", metavar="INPUT", help=text)


def input_options(options: Namespace) -> InputOptions:
    """What those flags say."""
    return InputOptions(**{field.name: getattr(options, field.name) for field in fields(InputOptions)})


def add_commands(command: AddCommand) -> None:
    """Add `import` and `info`."""
    store = command("import", _import, "copy the patterns into a Zarr store")
    store.add_argument("-o", "--output", type=Path, required=True, metavar="STORE.zarr", help="the store to write")
    store.add_argument("--overwrite", action="store_true", help="replace an existing store")
    add_flags(store)

    info = command("info", _info, "check a data set and show what was understood")
    info.add_argument("--json", action="store_true", help="print one JSON object")
    text = f"draw the summed pattern and its profile, the mask, the photons and the values (default: {_PICTURE})"
    info.add_argument("--plot", type=Path, nargs="?", const=_PICTURE, metavar="FILE.png", help=text)
    add_flags(info).required = False


def _import(options: Namespace) -> str:
    from semc_dask.api.importing import import_patterns

    reading = input_options(options)
    store = import_patterns(options.input, options.output, options=reading, overwrite=options.overwrite)
    return f"Store: {store}"


def _info(options: Namespace) -> str:
    from semc_dask.api.describing import info

    source, plot = options.input, options.plot
    if source is None:
        if plot is None or plot.suffix.lower() == ".png":
            raise InputError("INPUT", "is missing", "Give a config, a file of patterns or a store")
        # In `semc info --plot config.ini`, the flag has taken the input for its own.
        source, plot = plot, _PICTURE
    found = info(source, options=input_options(options), plot=plot)
    if options.json:
        return json.dumps(asdict(found), indent=2)
    q_range = f"{found.q_min_voxels:.1f} to {found.q_max_voxels:.1f} voxels"
    if voxel := found.voxel_per_angstrom:
        q_range += f", {found.q_min_voxels * voxel:.4g} to {found.q_max_voxels * voxel:.4g} 1/Å (without 2 pi)"
        resolution = f"{found.edge_resolution_angstrom:.1f} Å at the edge of the good pixels"
    else:
        missing = "the detector file has no ewald_rad" if found.wavelength_angstrom else "no wavelength is given"
        resolution = f"unknown, since {missing}; q stays in voxels"
    levels = f"{found.good_pixels:,} good, {found.merge_only_pixels:,} merged only, {found.ignored_pixels:,} ignored"
    rows = {
        "Patterns": f"{found.patterns:,}" + (f" ({count:,} left out)" if (count := found.left_out_patterns) else ""),
        "Detectors": found.detectors > 1 and str(found.detectors),
        "Pixels": f"{found.pixels:,} ({levels})",
        "Photons": f"{found.photons:,} ({found.photons_per_pattern:,.1f} a pattern)",
        "Gain": found.adu_per_photon
        and f"{found.adu_per_photon:.4g} detector units to a photon, on a pedestal of {found.pedestal_adu:.4g}",
        "Centre": found.center_pixels and "the sum is roundest about pixel {:.1f} {:.1f}".format(*found.center_pixels),
        "Energy": found.photon_energy_ev and f"{found.photon_energy_ev:,.0f} eV ({found.wavelength_angstrom:.4g} Å)",
        "Distance": found.distance_mm
        and f"{found.distance_mm:.4g} mm"
        + (f", with pixels of {size:.4g} mm" if (size := found.pixel_size_mm) else ""),
        "q range": q_range,
        "Resolution": resolution,
        "Fluence": "fitted for each pattern" if found.fit_fluence else "fixed, as the config asks",
        "Background": found.has_background and "given",
        "Symmetry": found.symmetry,
        "Volume": " x ".join([str(found.volume_size)] * 3) + " voxels",
        "Warnings": found.warnings and f"{len(found.warnings)}, shown above",
        "Picture": plot,
    }
    return "\n".join(f"{name:<11} {text}" for name, text in rows.items() if text)
