"""The part of `semc compare` that is about densities."""

import json
from argparse import ArgumentParser, Namespace

from semc_dask.cli.arguments import number
from semc_dask.errors import InputError


def add_flags(parser: ArgumentParser) -> None:
    """Add them to `semc compare`."""
    add = parser.add_argument_group(
        "densities", "A and B may be MRC densities, and one a PDB or mmCIF file."
    ).add_argument
    add("--density", action="store_true", help="take both as densities, and a folder as its density.mrc")
    add("--assembly", nargs="?", const="", metavar="NAME", help="use the first biological assembly, or this one")
    add(
        "--resolution-angstrom", type=number, metavar="D", help="score no finer than this (default: all that both hold)"
    )


def compared(options: Namespace) -> str | None:
    """What to print, if the files are densities."""
    from semc_dask.api.comparing_densities import compare_files, density_of, is_in_real_space

    paths = options.volume, options.reference
    if not (options.density or any(map(is_in_real_space, paths))):
        if options.assembly is not None or options.resolution_angstrom is not None:
            raise InputError("--assembly and --resolution-angstrom", "are for densities", "Add --density, or drop them")
        return None
    if options.radii:
        raise InputError("--radii", "is for intensities", "Give --resolution-angstrom")
    if options.classes:
        paths = density_of(paths[0], options.classes[0]), density_of(paths[1], options.classes[1])
    scores = compare_files(paths, options.assembly, options.resolution_angstrom)
    if options.json:
        return json.dumps(scores, indent=2)
    rows = (f"{1 / q:8.1f} Å  {fsc:6.3f}" for q, fsc in zip(scores["q_per_angstrom"], scores["fsc"], strict=True))
    reach = f"{scores['resolution_angstrom']:.1f} Å" if scores["resolution_angstrom"] else "no shell"
    return "\n".join(
        [
            "Resolution     FSC",
            *rows,
            f"\nMean FSC          {scores['mean_fsc']:.4f}",
            f"Above 0.5 out to  {reach}{', the last shell' * scores['agrees_to_the_last_shell']}",
            f"Hand              {'opposite' if scores['mirrored'] else 'the same'}",
        ]
    )
