"""`semc classify`."""

from argparse import Namespace
from pathlib import Path

from semc_dask.cli import inputs
from semc_dask.cli.arguments import AddCommand
from semc_dask.runtime.paths import parse_input


def add_commands(command: AddCommand) -> None:
    """Add `classify`."""
    parser = command("classify", _classify, "sort the patterns into 2D class averages, for a first look")
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="FOLDER", help="where the averages and their page go")
    add("--classes", type=int, metavar="K", help="number of averages (default: the config's, or 20)")
    add("--seed", type=int, default=0, metavar="N", help="seed of the random start (default: 0)")
    add("--overwrite", action="store_true", help="replace averages that are in the folder")
    inputs.add_flags(parser)


def _classify(options: Namespace) -> str:
    from semc_dask.api.classifying import classify

    how = options.classes, options.seed, options.overwrite
    page = classify(parse_input(options.input), inputs.input_options(options), options.output, *how)
    return f"Page: {page}\nTo reconstruct from some of the classes, give this folder to 'semc run' with --keep."
