"""Reading a resolution off a curve, and the thresholds that papers quote. See docs/method/phasing.md."""

from typing import Any

import numpy as np

from semc_dask.sphere import groups

ENOUGH_STARTS = 50
"""Random phases of n starts have a plain PRTF of 0.89 / sqrt(n). With so many that is a third of 1/e."""


def crossing(radius_voxels: np.ndarray, curve: np.ndarray, threshold: float) -> float:
    """Where a curve first sinks below a threshold; 0 if it begins there, and infinite if it never does."""
    below = np.flatnonzero(curve < threshold)
    if not len(below) or not (at := below[0]):
        return 0.0 if len(below) else np.inf
    return float(np.interp(threshold, curve[[at, at - 1]], radius_voxels[[at, at - 1]]))


def over_a_fringe(curve: np.ndarray) -> np.ndarray:
    """A round particle has shells with next to no photons, whose dips do not end its resolution."""
    return np.convolve(np.pad(curve, 1, "edge"), [0.25, 0.5, 0.25], "valid")


def half_bit(radius_fringes: np.ndarray, symmetry: str | None) -> np.ndarray:
    """The half-bit threshold (shell,) of van Heel and Schatz (2005), with their effective number of voxels.

    That is a shell's voxels, times the square of 3/2 of the particle's share of the box, over twice the group's order.
    """
    n_voxels = 4 * np.pi * (1.5 * radius_fringes) ** 2 / (2 * len(groups.elements(symmetry or groups.NONE)))
    root = np.sqrt(np.maximum(n_voxels, 1))
    return (0.2071 + 1.9102 / root) / (1.2071 + 0.9102 / root)


def _reach(radii: np.ndarray, margin: np.ndarray, voxel_per_angstrom: float | None) -> dict[str, Any]:
    """Where a curve's `margin` over its threshold first turns negative. As in papers, it is not smoothed."""
    at = crossing(radii, margin, 0)
    radius = min(at, float(radii[-1])) or None
    return {
        "resolution_voxels": radius,
        "resolution_angstrom": 1 / (radius * voxel_per_angstrom) if radius and voxel_per_angstrom else None,
        "holds_to_the_last_shell": bool(np.isinf(at)),
    }


def apply_usual_thresholds(entry: dict[str, Any], voxel_per_angstrom: float | None) -> dict[str, Any]:
    """The keys `half_bit` and `one_over_e` of a density's entry in the summary, from its others."""
    radii, found = np.array(entry["radius_voxels"]), dict[str, Any](half_bit=None, one_over_e=None)
    if entry["fsc"]:
        curve = half_bit(radii / entry["fringe_voxels"], entry["symmetry"])
        # Where a shell has less than one voxel of its own the threshold is 1, which no FSC can reach.
        tested = curve < 0.999
        if tested.any():
            margin = (np.array(entry["fsc"]) - curve)[tested]
            found["half_bit"] = _reach(radii[tested], margin, voxel_per_angstrom) | {"curve": curve.round(5).tolist()}
    if entry.get("plain_prtf") and entry["starts"] >= ENOUGH_STARTS:
        found["one_over_e"] = _reach(radii, np.array(entry["plain_prtf"]) - np.exp(-1), voxel_per_angstrom)
    return found
