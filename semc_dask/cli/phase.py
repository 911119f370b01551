"""`semc phase`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from semc_dask.cli import cluster
from semc_dask.cli.arguments import AddCommand, number
from semc_dask.errors import InputError
from semc_dask.formats.options import MASK_POLARITIES

_SEARCH_FLAGS = ("seed", "starts", "algorithm", "diameter_angstrom", "support_threshold", "support")


def add_commands(command: AddCommand) -> None:
    """Add `phase`."""
    parser = command("phase", _phase, "find the electron density of an intensity")
    add = parser.add_argument
    add("input", type=Path, metavar="INPUT", help="a run's folder, or an intensity: HDF5, CXI, MRC, NumPy or raw")
    add("-o", "--output", type=Path, metavar="FOLDER", help="where the density goes (default: the run's folder)")
    add("--flip", action="store_true", help="change the density's hand, which diffraction cannot tell")
    add("--class", type=int, dest="class_number", metavar="K", help="a run's class to flip, or a file's mode to phase")
    add("--overwrite", action="store_true", help="phase again, and replace files that are in the way")

    add = parser.add_argument_group("what the input does not say").add_argument
    add("--dataset", metavar="NAME", help="the intensity in an HDF5 or .npz file (default: by its usual name)")
    add("--mask", type=Path, metavar="FILE", help="a cube that tells the measured voxels from the others")
    add("--mask-dataset", metavar="NAME", help="the mask in that file, or in INPUT if there is no --mask")
    add("--mask-polarity", type=str.lower, choices=MASK_POLARITIES, help="what its values mean (default: worked out)")
    add("--voxel-per-angstrom", type=number, metavar="Q", help="the edge of a voxel in 1/Å, without 2 pi")
    add("--symmetry", metavar="GROUP", help="a point group with its axes in the standard setting; C1 for none")

    add = parser.add_argument_group("the search, which needs none of these").add_argument
    add("--seed", type=int, metavar="N", help="seed of the random starts (default: 0)")
    add("--starts", type=int, metavar="N", help="random starts for the whole and for each half (default: 8)")
    add("--algorithm", choices=("hio", "raar", "er"), help="default: hio")
    add("--diameter-angstrom", type=number, metavar="D", help="the particle's width (default: from the intensity)")
    add("--support-threshold", type=number, metavar="SHARE", help="of the peak, where the support ends (default: 0.1)")
    add("--support", type=Path, metavar="FILE", help="a fixed support, along the axes of the intensity")
    cluster.add_flags(parser, with_dry_run=False)


def described(summary: dict[str, Any], folder: Path) -> list[str]:
    """The lines that tell of a summary's motions, and of its densities if it was phased."""
    from semc_dask.report.findings import describe_motion, name_motion

    entries, lines = list(filter(None, [summary.get("density"), *summary.get("class_densities", ())])), []
    for motion in summary.get("motions", ()):
        lines += [
            f"{name_motion(summary, motion)}: {describe_motion(summary, motion)}",
            f"Steps: {folder / motion['file']}",
        ]
    for class_number, entry in enumerate(entries):
        lines.append(f"Class {class_number}: {entry['headline']}" if entries[1:] else entry["headline"])
        lines += [f"Density: {folder / name} (the hand is a guess)" for name in entry["files"][:1]]
        for maps in filter(None, (series["files"] for series in entry.get("motions", ()))):
            lines.append(f"Densities of the steps: {folder / maps[0]} to {maps[-1]}")
    return lines


def _phase(options: Namespace) -> str:
    from semc_dask.api.outputs import REPORT
    from semc_dask.api.phasing import phase
    from semc_dask.api.phasing_input import is_run, read_subject, read_support
    from semc_dask.cluster.local import ClusterOptions
    from semc_dask.formats.volumes.volume import Request, within_memory
    from semc_dask.phasing.options import Options

    request = Request.parse(options.input, dataset=options.dataset, class_number=options.class_number)
    class_to_flip = request.class_number or 0 if is_run(request.path) else 0
    if class_to_flip and not options.flip:
        raise InputError("--class", "only says which class to flip", "Add --flip, or leave it out: all are phased")
    mask = None
    if options.mask or options.mask_dataset:
        mask = Request.parse(options.mask or request.path, dataset=options.mask_dataset)
    subject = read_subject(request, mask, options.mask_polarity, options.voxel_per_angstrom, options.symmetry)
    given = {name: value for name in _SEARCH_FLAGS if (value := getattr(options, name)) is not None}
    if options.support:
        given["support"] = read_support(options.support, subject)
    search = Options(**given)
    if not (output := options.output or (subject.result and subject.path.parent)):
        raise InputError(options.input, "is not a run's result, so the density has no folder", "Give one with -o")
    where = ClusterOptions(cluster.connection(options), options.workers, bool(options.cluster or options.scheduler))
    again = bool(given or options.voxel_per_angstrom or options.symmetry)
    with within_memory(subject.path):
        summary = phase(
            subject,
            output,
            search,
            where,
            again=again,
            flip=options.flip,
            class_number=class_to_flip,
            overwrite=options.overwrite,
        )
    return "\n".join([*described(summary, output), *[f"Report: {output / REPORT}"] * (output / REPORT).is_file()])
