"""What the commands' argument parsers share."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable

Action = Callable[[Namespace], str]
"""Carries a command out, and returns the text for standard output."""
AddCommand = Callable[[str, Action, str], ArgumentParser]
"""Takes a command's name, action and help to its parser."""


def number(text: str) -> float:
    """The value of a flag."""
    try:
        return float(text)
    except ValueError:
        hint = "; write a decimal point in place of the comma" if "," in text else ""
        raise ArgumentTypeError(f"{text!r} is not a number{hint}") from None
