"""The flags of `semc run` that say where the work runs."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from semc_dask.pipeline.cluster import Connect


def add_flags(parser: ArgumentParser) -> None:
    """Add them to `semc run`."""
    parser.add_argument("--workers", type=int, metavar="N", help="cores to use (default: all)")


def dry_run(options: Namespace) -> str | None:
    """What to print in place of running, if that is asked for."""
    return None


def connection(options: Namespace) -> "Connect":
    """Check the flags, and return what starts the cluster."""
    from semc_dask.pipeline.cluster import locally

    return locally(options.workers, processes=True)
