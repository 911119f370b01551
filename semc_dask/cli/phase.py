"""`semc phase`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from semc_dask.cli import cluster
from semc_dask.cli.arguments import AddCommand, number
from semc_dask.errors import InputError

_SEARCH_FLAGS = ("seed", "starts", "algorithm", "diameter_angstrom", "support_threshold", "support")


def add_commands(command: AddCommand) -> None:
    """Add `phase`."""
    parser = command("phase", _phase, "find the electron density of an intensity")
    add = parser.add_argument
    add("input", type=Path, metavar="INPUT", help="a run's folder, or an intensity: HDF5, MRC, CXI or a raw cube")
    add("-o", "--output", type=Path, metavar="FOLDER", help="where the density goes (default: the run's folder)")
    add("--flip", action="store_true", help="change the density's hand, which diffraction cannot tell")
    add("--class", type=int, default=0, dest="class_number", metavar="K", help="the class to flip (default: 0)")
    add("--overwrite", action="store_true", help="phase again, and replace files that are in the way")

    add = parser.add_argument_group("what the input does not say").add_argument
    add("--mask", type=Path, metavar="FILE", help="a cube that is 0 where the intensity is unmeasured")
    add("--voxel-per-angstrom", type=number, metavar="Q", help="the edge of a voxel in 1/Å, without 2 pi")
    add("--symmetry", metavar="GROUP", help="a point group with its axes in the standard setting; C1 for none")

    add = parser.add_argument_group("the search, which needs none of these").add_argument
    add("--seed", type=int, metavar="N", help="seed of the random starts (default: 0)")
    add("--starts", type=int, metavar="N", help="random starts for the whole and for each half (default: 8)")
    add("--algorithm", choices=("hio", "raar", "er"), help="default: hio")
    add("--diameter-angstrom", type=number, metavar="D", help="the particle's width (default: from the intensity)")
    add("--support-threshold", type=number, metavar="SHARE", help="of the peak, where the support ends (default: 0.1)")
    add("--support", type=Path, metavar="MASK.mrc", help="a fixed support, along the axes of the intensity")
    cluster.add_flags(parser, with_dry_run=False)


def described(summary: dict[str, Any], folder: Path) -> list[str]:
    """The lines that tell of a summary's density, if it was phased."""
    if not (entry := summary.get("density")):
        return []
    return [entry["headline"], *(f"Density: {folder / name} (the hand is a guess)" for name in entry["files"][:1])]


def _phase(options: Namespace) -> str:
    from semc_dask.api.outputs import REPORT
    from semc_dask.api.phasing import phase
    from semc_dask.api.phasing_input import read_subject, read_support
    from semc_dask.cluster.local import ClusterOptions
    from semc_dask.phasing.options import Options

    if options.class_number and not options.flip:
        raise InputError("--class", "only says which class to flip", "Add --flip, or leave it out: all are phased")
    given = {name: value for name in _SEARCH_FLAGS if (value := getattr(options, name)) is not None}
    if options.support:
        given["support"] = read_support(options.support)
    search = Options(**given)
    subject = read_subject(options.input, options.mask, options.voxel_per_angstrom, options.symmetry)
    if not (output := options.output or (subject.result and subject.path.parent)):
        raise InputError(options.input, "is not a run's result, so the density has no folder", "Give one with -o")
    where = ClusterOptions(cluster.connection(options), options.workers, bool(options.cluster or options.scheduler))
    again = bool(given or options.voxel_per_angstrom or options.symmetry)
    summary = phase(
        subject,
        output,
        search,
        where,
        again=again,
        flip=options.flip,
        class_number=options.class_number,
        overwrite=options.overwrite,
    )
    return "\n".join([*described(summary, output), *[f"Report: {output / REPORT}"] * (output / REPORT).is_file()])
