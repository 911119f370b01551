"""The atoms that two structures of one molecule share, and how far each moves from the first to the second."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.structures.structure_file import Atoms, SiteNumbers, read_structure
from semc_dask.runtime.progress import log

_LEAST_ATOMS = 4
_LEAST_SHARED = 0.5
"""Of the smaller structure's atoms. Unrelated proteins share a twentieth, where their sequences agree by chance."""
_FEW_LEFT_OUT = 0.1
_LEAST_RMS_ANGSTROM = 0.01
"""Coordinates are rounded to 0.001 Å."""


def _superposed(points: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Points (atom, 3), turned and moved to where they lie nearest to `target`."""
    centred = points - points.mean(0)
    left, _, right = np.linalg.svd(centred.T @ (target - target.mean(0)))
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    return centred @ left @ right + target.mean(0)


def read_pair(first: Path, second: Path, assembly: str | None = None) -> tuple[Atoms, np.ndarray]:
    """The shared atoms as `first` has them, and the shifts (atom, 3) in Å that take them to the superposed `second`.

    Water is left out, since its numbers mean nothing in another file. An atom's alternative positions move together.
    """
    numbers: SiteNumbers = {}
    start, end = (read_structure(path, assembly, numbers) for path in (first, second))
    n_first, n_second = (len(np.unique(each.sites[np.logical_not(each.is_water)])) for each in (start, end))
    shared, in_first, in_second = np.intersect1d(start.sites, end.sites, return_indices=True)
    dry = np.logical_not(start.is_water)[in_first]
    shared, origins, ends = shared[dry], start.positions_angstrom[in_first[dry]], end.positions_angstrom[in_second[dry]]
    if len(shared) < max(_LEAST_ATOMS, _LEAST_SHARED * min(n_first, n_second)):
        cause = f"has only {len(shared):,} of its {n_second:,} atoms in common with {first}"
        remedy = "Give two structures of one molecule, whose chains, residues and atoms are named and numbered alike"
        raise InputError(second, cause, remedy)

    shifts = _superposed(ends, origins) - origins
    if (rms := float(np.sqrt(np.mean(np.sum(shifts**2, axis=1))))) < _LEAST_RMS_ANGSTROM:
        raise InputError(second, f"has the same shape as {first}", "Give another state, or leave out --motion")
    log.info("%s and %s share %s atoms, which move by %.1f Å (r.m.s.)", first, second, f"{len(shared):,}", rms)
    if (left_out := 1 - len(shared) / max(n_first, n_second)) > _FEW_LEFT_OUT:
        larger = first if n_first >= n_second else second
        log.warning("Warning: %s: %.0f %% of its atoms have no partner, and are left out", larger, 100 * left_out)

    kept = np.isin(start.sites, shared)
    atoms = replace(
        start,
        positions_angstrom=start.positions_angstrom[kept],
        occupancies=start.occupancies[kept],
        elements=start.elements[kept],
        is_water=False,
        sites=start.sites[kept],
    )
    return atoms, shifts[np.searchsorted(shared, atoms.sites)]
