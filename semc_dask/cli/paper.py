"""The flags of `semc run` that choose and set the paper's scheme."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import Any

from semc_dask.checks import flag
from semc_dask.cli.arguments import number
from semc_dask.emc.reference.settings import GRIDS, PaperSettings
from semc_dask.errors import InputError

_FLAGS: dict[str, tuple[Callable[[str], object], str, str]] = {
    "first_bandlimit": (int, "L", "where the rising bandlimit starts"),
    "rotation_grid": (str, "{" + ",".join(GRIDS) + "}", "8 L^3 or L^3 rotations"),
    "nside": (int, "N", "resolution of the HEALPix grid (default: the least power of 2 with L <= 2 nside + 1)"),
    "perturbation": (number, "EPSILON", "noise of the start, over the mean photon count"),
    "tolerance": (number, "ETA", "relative change of the likelihood that ends a bandlimit"),
    "min_iterations": (int, "N", "least iterations at each bandlimit"),
    "max_iterations": (int, "N", "most iterations at each bandlimit"),
    "floor": (number, "PHOTONS", "what takes the place of negative intensities"),
    "align_bandlimit": (int, "L", "align the shells on a grid of 8 L^3 rotations"),
}


def add_flags(parser: ArgumentParser) -> None:
    """Add them to `semc run`."""
    group = parser.add_argument_group(
        "the paper's scheme",
        f"Slow, and never refined. It stops at bandlimit {PaperSettings.bandlimit} unless --max-bandlimit is given.",
    )
    group.add_argument(
        "--scheme",
        choices=("fast", "paper"),
        default="fast",
        help="the flags below need 'paper' (default: fast)",
    )
    for name, (kind, metavar, text) in _FLAGS.items():
        default = getattr(PaperSettings, name)
        group.add_argument(
            flag(name), type=kind, metavar=metavar, help=f"{text} (default: {default})" if default else text
        )


def settings(options: Namespace) -> PaperSettings | None:
    """What they ask for; None for any other scheme."""
    given: dict[str, Any] = {name: value for name in _FLAGS if (value := getattr(options, name)) is not None}
    if options.scheme == "paper":
        return PaperSettings(**given)
    if given:
        raise InputError(
            flag(next(iter(given))), "belongs to the paper's scheme", "Add --scheme paper, or leave it out"
        )
    return None
