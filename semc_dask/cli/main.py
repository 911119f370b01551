"""The arguments of `semc`, and its exit status."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from semc_dask.cli import commands, process
from semc_dask.cli.display import showing_progress
from semc_dask.errors import InputError
from semc_dask.version import VERSION

_INPUT = "a Dragonfly config.ini, its folder, or a store made by 'semc import'"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="semc",
        description="Reconstruct a particle's 3D intensity from its diffraction patterns.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"semc-dask {VERSION}")
    choices = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, action: object, text: str, source: str) -> argparse.ArgumentParser:
        sub = choices.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.", allow_abbrev=False)
        sub.add_argument("input", type=Path, metavar="INPUT", help=source)
        sub.set_defaults(action=action)
        return sub

    run = command("run", commands.run, "reconstruct the 3D intensity", _INPUT)
    run.add_argument("-o", "--output", type=Path, required=True, metavar="FOLDER", help="where the result goes")
    run.add_argument("--workers", type=int, metavar="N", help="cores to use (default: all)")
    run.add_argument("--seed", type=int, default=0, metavar="N", help="seed of the random start (default: 0)")
    run.add_argument("--max-bandlimit", type=int, metavar="L", help="use only degrees below L (default: from the data)")
    run.add_argument("--no-refine", action="store_true", help="stop after aligning the independent shells")
    run.add_argument("--overwrite", action="store_true", help="replace a result that is in the folder")

    store = command(
        "import",
        commands.import_patterns,
        "copy the patterns into a Zarr store",
        "a Dragonfly config.ini, or its folder",
    )
    store.add_argument("-o", "--output", type=Path, required=True, metavar="STORE.zarr", help="the store to write")
    store.add_argument("--overwrite", action="store_true", help="replace an existing store")

    info = command("info", commands.info, "check a data set and show what was understood", _INPUT)
    info.add_argument("--json", action="store_true", help="print one JSON object")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, or 2 for bad input, or 130 after Ctrl-C."""
    options = _parser().parse_args(arguments)
    try:
        with showing_progress():
            text = options.action(options)
    except InputError as error:
        print(f"semc: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        if error.filename is None:
            raise
        print(
            f"semc: {InputError(error.filename, str(error.strerror), 'Check the path and its permissions')}",
            file=sys.stderr,
        )
        return 2
    except KeyboardInterrupt:
        print("semc: interrupted", file=sys.stderr)
        return 130
    print(text)
    return 0


def entry() -> int:
    """`main` in a process of its own."""
    process.tune()
    status = main()
    process.prepare_exit()
    return status
