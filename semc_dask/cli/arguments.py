"""What the commands' argument parsers share."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable

Action = Callable[[Namespace], str]
"""Carries a command out, and returns the text for standard output."""
AddCommand = Callable[[str, Action, str], ArgumentParser]
"""Takes a command's name, action and help to its parser."""
