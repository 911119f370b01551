"""`semc report`."""

import os
import shlex
from argparse import Namespace
from pathlib import Path

from semc_dask.cli.arguments import AddCommand
from semc_dask.errors import InputError


def add_commands(command: AddCommand) -> None:
    """Add `report`."""
    add = command(
        "report", _report, "write the report of a finished run again, or the figures for a paper"
    ).add_argument
    add("result", type=Path, metavar="FOLDER", help="a run's output folder, or its intensity.h5")
    add(
        "-o", "--output", type=Path, metavar="PATH", help="default: report.html in that folder, or with --paper, paper/"
    )
    add("--paper", action="store_true", help="write every curve as SVG and CSV, a table of figures and the methods")
    add("--overwrite", action="store_true", help="replace files that are in the way")


def _report(options: Namespace) -> str:
    from semc_dask.formats.files.hdf5 import reading
    from semc_dask.formats.volumes import result_file
    from semc_dask.report import page, paper
    from semc_dask.report.findings import sum_up
    from semc_dask.runtime.files import check_name, replacing, write_files

    result, _ = result_file.read_result(options.result)
    summary, folder = result.summary(), options.result if options.result.is_dir() else options.result.parent
    if options.paper:
        # Only drawing finds out that a dataset is missing or misshapen.
        with reading(result.path):
            data = result_file.read_datasets(result)
            files = page.draw_report(data)[1] | paper.write_up(data)
        write_files(target := options.output or folder / "paper", files, options.overwrite)
        lines = [sum_up(summary)["headline"], f"Curves, table and methods: {target}"]
        if paper.lacks_starts(summary):
            lines.append(
                "The PRTF at 1/e needs more random starts. For that figure, run "
                f"'semc phase {shlex.quote(str(folder))} --starts 100', and then this command with --overwrite."
            )
        return "\n".join(lines)
    # A result under another name may lie beside a run's own, whose report has to stay.
    name = page.NAME if result.path.name == result_file.NAME else f"{result.path.stem}.html"
    target = options.output or result.path.with_name(name)
    check_name(target, "an HTML file", ".html", ".htm")
    if os.path.lexists(target) and not (options.overwrite or page.is_report(target)):
        raise InputError(target, "exists and is not a report of semc's", "Give another with -o, or use --overwrite")
    with reading(result.path), replacing(target) as path:
        page.write_report(path, result_file.read_datasets(result))
    return f"{sum_up(summary)['headline']}\nReport: {target}"
