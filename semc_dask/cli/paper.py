"""The flags of `semc run` that choose and set the paper's scheme."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from semc_dask.emc.paper import PaperSettings


def add_flags(parser: ArgumentParser) -> None:
    """Add them to `semc run`."""


def settings(options: Namespace) -> "PaperSettings | None":
    """What they ask for; None for the fast scheme."""
    return None
