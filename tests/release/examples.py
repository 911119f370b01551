"""The commands that made the examples of release e570c64. The tests give the same ones to today's code."""

import os
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

RUNS = {
    "mixture": "run mixed.zarr --max-bandlimit 11 --classes 2 --without size,centre,background,directions",
    "effects": "run varied.zarr --max-bandlimit 7 --classes 1 --no-phase",
    "gaps": "run gaps.npy --distance-mm 60 --pixel-size-mm 1 --wavelength-angstrom 2 --max-bandlimit 7 --no-phase",
    "known": "run given/config.ini --reference atoms.pdb --reference given/start.bin --max-bandlimit 7 --no-phase",
    "kept": "run averages --keep 0-2 --max-bandlimit 7 --classes 1 --no-phase",
    "followed": "run hits --classes 1 --follow --idle 0 --max-bandlimit 7 --no-phase",
    "density": "phase mixture/intensity.mrc --mask mixture/intensity_mask.mrc --starts 2",
}
STOPPED = {
    "stopped-in-classes": "mixture",
    "stopped-in-phasing": "mixture",
    "stopped-in-learn": "effects",
    "killed-following": "followed",
}
"""Each is one of those runs, ended early."""
STORES = ("mixed.zarr", "varied.zarr", *(f"{name}/patterns.zarr" for name in ("gaps", "known", "followed")))


def command(folder):
    return [*RUNS[STOPPED.get(folder, folder)].split(), "-o", folder, "--workers", "1"]


@contextmanager
def anywhere():
    """A run is recognised by its inputs' full paths. Within this, those begin at the working folder."""
    real, here = os.path.realpath, os.path.realpath(".")

    def from_here(path, **options):
        found = real(path, **options)
        return os.path.relpath(found, here) if Path(os.fsdecode(found)).is_relative_to(here) else found

    with patch("os.path.realpath", from_here):
        yield
