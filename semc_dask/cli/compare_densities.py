"""The part of `semc compare` that is about densities."""

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from semc_dask.cli.arguments import number
from semc_dask.errors import InputError

if TYPE_CHECKING:
    from semc_dask.formats.volumes.volume import Volume


def add_flags(parser: ArgumentParser) -> None:
    """Add them to `semc compare`."""
    add = parser.add_argument_group("densities", "A and B may be densities, and one a PDB or mmCIF file.").add_argument
    add("--density", action="store_true", help="take both as densities, and a folder as its density.mrc")
    add("--assembly", nargs="?", const="", metavar="NAME", help="use the first biological assembly, or this one")
    add(
        "--resolution-angstrom", type=number, metavar="D", help="score no finer than this (default: all that both hold)"
    )


def compared(options: Namespace, pair: "list[Volume | Path]") -> str:
    """What to print of two files in real space."""
    from semc_dask.api.comparing_densities import compare_files

    if options.radii:
        raise InputError("--radii", "is for intensities", "Give --resolution-angstrom")
    scores = compare_files(pair, options.assembly, options.resolution_angstrom)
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
