"""The arguments of `semc`, and its exit status."""

import argparse
import shlex
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from semc_dask.cli import process
from semc_dask.cli.arguments import Action
from semc_dask.cli.display import showing_progress
from semc_dask.errors import InputError
from semc_dask.runtime.paths import parse_path
from semc_dask.version import VERSION

_COMMANDS = (
    "triage",
    "run",
    "classify",
    "phase",
    "status",
    "report",
    "export",
    "inputs",
    "compare",
    "simulate",
    "plan",
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="semc",
        description="Reconstruct a particle's 3D intensity from its diffraction patterns.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"semc-dask {VERSION}")
    choices = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, action: Action, text: str) -> argparse.ArgumentParser:
        sub = choices.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.", allow_abbrev=False)
        sub.set_defaults(action=action)
        # A shell leaves ~ as it is within quotes, which a glob needs, and after the = of --output=~/out.
        sub.register("type", Path, parse_path)
        return sub

    for module in _COMMANDS:
        import_module(f"semc_dask.cli.{module}").add_commands(command)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, or 2 for bad input, or 130 after Ctrl-C."""
    options = _parser().parse_args(arguments)
    options.command_line = shlex.join(["semc", *(sys.argv[1:] if arguments is None else arguments)])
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
    process.say(text)
    return 0


def entry() -> int:
    """`main` in a process of its own."""
    process.tune()
    status = main()
    process.prepare_exit()
    return status
