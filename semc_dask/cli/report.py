"""`semc report`."""

import os
from argparse import Namespace
from pathlib import Path

from semc_dask.cli.arguments import AddCommand
from semc_dask.errors import InputError


def add_commands(command: AddCommand) -> None:
    """Add `report`."""
    report = command("report", _report, "write the report of a finished run again")
    report.add_argument("result", type=Path, metavar="FOLDER", help="a run's output folder, or its intensity.h5")
    report.add_argument("-o", "--output", type=Path, metavar="FILE.html", help="default: report.html in that folder")
    report.add_argument("--overwrite", action="store_true", help="replace a file that is not a report of semc's")


def _report(options: Namespace) -> str:
    from semc_dask.formats.files.hdf5 import reading
    from semc_dask.formats.volumes import result_file
    from semc_dask.report import page
    from semc_dask.runtime.files import check_name, replacing

    result, _ = result_file.read_result(options.result)
    # A result under another name may lie beside a run's own, whose report has to stay.
    name = page.NAME if result.path.name == result_file.NAME else f"{result.path.stem}.html"
    target = options.output or result.path.with_name(name)
    check_name(target, "an HTML file", ".html", ".htm")
    if os.path.lexists(target) and not (options.overwrite or page.is_report(target)):
        raise InputError(target, "exists and is not a report of semc's", "Give another with -o, or use --overwrite")
    # Only drawing finds out that a dataset is missing or misshapen.
    with reading(result.path), replacing(target) as path:
        page.write_report(path, result_file.read_datasets(result))
    return f"{result.summary()['headline']}\nReport: {target}"
