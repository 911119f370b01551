"""`semc triage`."""

import shlex
from argparse import Namespace
from pathlib import Path

from semc_dask.cli import cluster, inputs
from semc_dask.cli.arguments import AddCommand, number
from semc_dask.runtime.paths import parse_input


def add_commands(command: AddCommand) -> None:
    """Add `triage`."""
    parser = command("triage", _triage, "find the hits in whole runs, and say which are single particles")
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="FOLDER", help="where the tables and the page go")
    add("--reference", type=Path, metavar="FILE", help="a structure or a density of the particle that is wanted")
    add("--assembly", nargs="?", const="", metavar="NAME", help="use its first biological assembly, or this one")
    add("--mass-kda", type=number, metavar="KDA", help="the mass of a reference that is a density")
    add("--overwrite", action="store_true", help="forget the runs that are in the folder")
    add = parser.add_argument_group("while the runs arrive").add_argument
    add("--follow", action="store_true", help="keep up with a folder or a quoted glob")
    add("--idle", type=number, metavar="SECONDS", help="with --follow, end once no file has changed for so long")
    cluster.add_flags(parser, with_dry_run=False)
    inputs.add_flags(parser).help = "the files of whole runs, their folder, a glob, a list of them, or a config"


def _triage(options: Namespace) -> str:
    from semc_dask.api.reference_files import ReferenceFiles
    from semc_dask.api.triage import Request, carry_out
    from semc_dask.cluster.local import ClusterOptions
    from semc_dask.formats.triage.index_file import PAGE, read_index
    from semc_dask.report.triage_page import describe_run

    known = ReferenceFiles((options.reference,) if options.reference else (), options.assembly)
    where = ClusterOptions(cluster.connection(options), options.workers, bool(options.cluster or options.scheduler))
    source, how = parse_input(options.input), (options.mass_kda, options.follow, options.idle, options.overwrite)
    folder = carry_out(Request(source, inputs.input_options(options), options.output, where, known, *how)).path
    lines = [describe_run(run, bool(known.paths)) for run in read_index(folder).runs]
    chosen = "singles" if known.paths else "hits that are no droplets"
    lines += [f"Page: {folder / PAGE}", f"To reconstruct from the {chosen}: semc run {shlex.quote(str(folder))} -o out"]
    return "\n".join(lines)
