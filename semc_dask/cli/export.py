"""`semc export`."""

from argparse import Namespace
from pathlib import Path

from semc_dask.cli.arguments import AddCommand


def add_commands(command: AddCommand) -> None:
    """Add `export`."""
    export = command("export", _export, "write the volumes of a finished run as a CXI file")
    export.add_argument("result", type=Path, metavar="FOLDER", help="a run's output folder, or its intensity.h5")
    export.add_argument("-o", "--output", type=Path, required=True, metavar="FILE.cxi", help="the file to write")
    export.add_argument("--overwrite", action="store_true", help="replace that file if it exists")


def _export(options: Namespace) -> str:
    from semc_dask.formats.volumes.cxi_export import write_cxi
    from semc_dask.formats.volumes.result_file import read_result
    from semc_dask.runtime.files import check_free, check_name, replacing

    (result, _), target = read_result(options.result), options.output
    check_name(target, "a CXI file", ".cxi")
    check_free(target, options.overwrite)
    with replacing(target) as path:
        write_cxi(path, result)
    return f"CXI: {target}"
