"""`semc export`."""

import os
from argparse import Namespace
from pathlib import Path

from semc_dask.cli.arguments import AddCommand
from semc_dask.errors import InputError


def add_commands(command: AddCommand) -> None:
    """Add `export`."""
    export = command("export", _export, "write the volumes of a finished run as a CXI file")
    export.add_argument("result", type=Path, metavar="FOLDER", help="a run's output folder, or its intensity.h5")
    export.add_argument("-o", "--output", type=Path, required=True, metavar="FILE.cxi", help="the file to write")
    export.add_argument("--overwrite", action="store_true", help="replace that file if it exists")


def _export(options: Namespace) -> str:
    from semc_dask.formats.cxi_export import write_cxi
    from semc_dask.formats.result_file import read_result
    from semc_dask.pipeline.files import replacing

    (result, _), target = read_result(options.result), options.output
    if target.suffix.lower() != ".cxi" or target.is_dir():
        remedy = "Give one that ends in .cxi. MRC files are in the run's folder already"
        raise InputError(target, "is not the name of a CXI file", remedy)
    if os.path.lexists(target) and not options.overwrite:
        raise InputError(target, "exists", "Give another name, or replace it with --overwrite")
    with replacing(target) as path:
        write_cxi(path, result)
    return f"CXI: {target}"
