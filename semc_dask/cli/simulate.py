"""`semc simulate`."""

from argparse import Namespace
from pathlib import Path

from semc_dask.cli import setup
from semc_dask.cli.arguments import AddCommand, number


def _number_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


def add_commands(command: AddCommand) -> None:
    """Add `simulate`."""
    parser = command("simulate", _simulate, "make patterns of a known particle")
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="OUTPUT", help="a folder, or a store if it ends in .zarr")
    add("--patterns", type=int, default=1000, metavar="N", help="how many (default: 1000)")
    add("--fluence-spread", type=number, metavar="SIGMA", help="standard deviation of log fluence (default: 0)")
    add("--background", type=_number_or_file, metavar="N|FILE", help="photons in a pattern, or in each pixel")
    add("--seed", type=int, default=0, metavar="N", help="seed of orientations, fluences and noise (default: 0)")
    add("--workers", type=int, metavar="N", help="cores to use (default: all)")
    add("--overwrite", action="store_true", help="replace an earlier simulation")
    setup.add_flags(parser, "default: a built-in particle")


def _simulate(options: Namespace) -> str:
    from semc_dask.api.simulating import simulate

    data, truth = simulate(
        setup.setup(options), options.output, options.patterns, options.seed, options.workers, options.overwrite
    )
    return f"Patterns: {data}\nTruth:    {truth}"
