"""Refusals that are worded the same wherever they are made. The command line reads this, so it imports no NumPy."""

import math
from numbers import Integral, Real
from os import PathLike

from semc_dask.errors import InputError


def flag(name: str) -> str:
    """A field's name on the command line."""
    return "--" + name.replace("_", "-")


def check_whole(source: str, value: object, least: int, most: int | None = None) -> None:
    """Refuse anything but a whole number from `least` up to `most`."""
    if not isinstance(value, Integral) or not least <= int(value) <= (int(value) if most is None else most):
        upper = f"to {most}" if most is not None else "up"
        raise InputError(source, f"{value!r} is not allowed", f"Give a whole number from {least} {upper}")


def check_between(source: str, value: float | None, low: float, high: float = math.inf) -> None:
    """Refuse a value that was given and is not in the range."""
    if value is not None and not (low <= value <= high and math.isfinite(value)):
        wanted = f"from {low:g} to {high:g}" if high < math.inf else f"from {low:g} up"
        raise InputError(source, f"{value:g} is not allowed", f"Give a number {wanted}")


def check_version(source: str | PathLike[str], version: int, latest: int) -> None:
    """Refuse a file of ours whose format is later than the `latest` that this code knows."""
    if version > latest:
        raise InputError(source, f"has format version {version}, from a later semc", "Upgrade semc-dask")


def check_mass(mass_kda: object) -> float | None:
    """The value of --mass-kda, if it is given and possible."""
    if mass_kda is None:
        return None
    if not (isinstance(mass_kda, Real) and 0.01 <= float(mass_kda) <= 1e9):
        raise InputError("--mass-kda", f"cannot be {mass_kda!r}", "Give the particle's mass in kilodaltons")
    return float(mass_kda)
