"""`semc export`."""

from argparse import Namespace
from pathlib import Path

from semc_dask.cli.arguments import AddCommand
from semc_dask.errors import InputError


def add_commands(command: AddCommand) -> None:
    """Add `export`."""
    text = "write the volumes of a finished run as a CXI file, or its patterns as a Dragonfly project"
    add = command("export", _export, text).add_argument
    add("result", type=Path, metavar="FOLDER", help="a run's output folder, or its intensity.h5")
    add("-o", "--output", type=Path, required=True, metavar="PATH", help="the .cxi file, or the project's folder")
    add("--dragonfly", action="store_true", help="write a Dragonfly project of the patterns that were used")
    add("--class", type=int, dest="class_number", metavar="K", help="with --dragonfly, only those of this class")
    add("--overwrite", action="store_true", help="replace files that are in the way")


def _export(options: Namespace) -> str:
    if options.dragonfly:
        from semc_dask.api.exporting import export_project

        count = export_project(options.result, options.output, options.class_number, options.overwrite)
        return f"Dragonfly project of {count:,} patterns: {options.output / 'config.ini'}"
    if options.class_number is not None:
        raise InputError("--class", "is for --dragonfly, since a CXI file holds all classes", "Leave it out")

    from semc_dask.formats.volumes.cxi_export import write_cxi
    from semc_dask.formats.volumes.result_file import read_result
    from semc_dask.runtime.files import check_free, check_name, replacing

    (result, _), target = read_result(options.result), options.output
    check_name(target, "a CXI file", ".cxi")
    check_free(target, options.overwrite)
    with replacing(target) as path:
        write_cxi(path, result)
    return f"CXI: {target}"
