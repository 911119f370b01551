"""`semc simulate`."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path

from semc_dask.cli import setup
from semc_dask.cli.arguments import AddCommand, number
from semc_dask.errors import InputError
from semc_dask.runtime.paths import expand_home
from semc_dask.simulate.setup import Setup


def _add_variation(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("what differs from shot to shot (default: nothing)").add_argument
    add("--size-spread", type=number, metavar="SIGMA", help="standard deviation of log size, such as 0.06")
    add("--centre-offset-pixels", type=number, nargs=2, metavar=("X", "Y"), help="the beam's mean place off the centre")
    add("--centre-spread-pixels", type=number, metavar="SIGMA", help="how far the beam wanders along each axis")
    add("--background-spread", type=number, metavar="SIGMA", help="standard deviation of the background's log scale")
    add("--unstated-background", action="store_true", default=None, help="put the background only in the truth file")
    add("--preferred-share", type=number, metavar="SHARE", help="of particles that have their z axis near the beam")
    spread = f"their tilt about each axis (default: {Setup.preferred_spread_degrees:g})"
    add("--preferred-spread-degrees", type=number, metavar="SIGMA", help=spread)

    add = parser.add_argument_group("a particle that changes its shape (default: rigid)").add_argument
    add("--motion", type=Path, metavar="STRUCTURE", help="a second structure: each shot is anywhere between the two")
    add("--strain-spread", type=number, metavar="SIGMA", help="standard deviation of log stretch along z, such as 0.05")

    add = parser.add_argument_group("mixtures and junk (default: none)").add_argument
    other = "a further particle: a structure file, or lump, helix, wheel or cube; may be repeated"
    add("--mix", action="append", nargs=2, metavar=("PARTICLE", "SHARE"), help=other)
    add("--doubles", type=number, metavar="SHARE", help="of patterns that hit two particles")
    add("--droplets", type=number, metavar="SHARE", help="of patterns that hit a round droplet")
    add("--blanks", type=number, metavar="SHARE", help="of patterns that hit nothing")


def _share(text: str) -> float:
    try:
        return number(text)
    except ArgumentTypeError as error:
        raise InputError("--mix", str(error), "Give a particle and then its share, as in --mix helix 0.3") from None


def add_commands(command: AddCommand) -> None:
    """Add `simulate`."""
    parser = command("simulate", _simulate, "make patterns of a known particle")
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="OUTPUT", help="a folder, or a store if it ends in .zarr")
    add("--patterns", type=int, default=1000, metavar="N", help="how many (default: 1000)")
    add("--seed", type=int, default=0, metavar="N", help="seed of orientations, fluences and noise (default: 0)")
    add("--workers", type=int, metavar="N", help="cores to use (default: all that are allowed)")
    add("--overwrite", action="store_true", help="replace an earlier simulation")
    add = parser.add_argument_group("files that arrive one by one, for 'semc run --follow'").add_argument
    add("--pace", type=number, metavar="HITS", help="patterns a second (default: as fast as they are made)")
    add("--files", type=int, metavar="N", help="how many files (default: 20 with --pace)")
    setup.add_flags(parser, "default: a built-in particle")
    _add_variation(parser)


def _simulate(options: Namespace) -> str:
    from semc_dask.analysis.outlook import duration
    from semc_dask.api.simulating import simulate

    options.mix = tuple((expand_home(name), _share(share)) for name, share in options.mix or ())
    data, truth = simulate(
        given := setup.setup(options),
        options.output,
        options.patterns,
        options.seed,
        options.workers,
        options.overwrite,
        options.files,
        options.pace,
    )
    lines = [f"Patterns: {data}", f"Truth:    {truth}"]
    if rate := given.hits_per_second:
        lines.append(f"Beamtime: {duration(options.patterns / rate)} at a hit rate of {rate:g} a second")
    if given.symmetry:
        lines.append(f"Give 'semc run' --symmetry {given.symmetry} too, since the patterns do not state it.")
    return "\n".join(lines)
