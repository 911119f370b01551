"""How far to trust a density, in numbers and in plain words: the entry `density` of summary.json."""

from typing import Any

import numpy as np

from semc_dask.constants.phasing import (
    FSC_THRESHOLD,
    LARGEST_HOLE_FRINGES,
    LEAST_FRINGE_PIXELS,
    LEAST_FRINGES,
    LEAST_SECTIONS,
    MOST_UNMEASURED,
    PRTF_THRESHOLD,
    SYMMETRIC_DENSITY,
)
from semc_dask.phasing.consensus import Consensus
from semc_dask.phasing.maps import Maps
from semc_dask.phasing.problem import Amplitudes, Grid, Problem
from semc_dask.phasing.sampling import shell_means
from semc_dask.phasing.thresholds import crossing, over_a_fringe

HAND = (
    "Diffraction cannot tell a particle from its mirror image, so the hand is a guess. 'semc phase --flip' changes it."
)


_LIMITS = {
    "edge": "the edge of the detector",
    "intensity": "the noise of the intensity",
    "phases": "their phases",
    "grid": "the size of the grid",
}


def without_density(verdict: str, reason: str) -> dict[str, Any]:
    """The entry of an intensity that has no map."""
    return {
        "headline": f"There is no density: {reason}",
        "warnings": [],
        "verdict": verdict,
        "files": [],
        **dict.fromkeys(("resolution_angstrom", "resolution_voxels")),
        **{name: [] for name in ("radius_voxels", "fsc", "prtf")},
    }


def why_not(problem: Problem) -> str | None:
    """The reason not to phase an intensity, if there is one."""
    inner, outer = problem.whole.range_voxels
    if problem.verdict == "unresolved":
        return "the intensity is unresolved, and phasing its noise would give a map that only looks like a particle."
    if problem.n_patterns is not None and problem.n_patterns < LEAST_SECTIONS:
        return "the patterns are too few to fill a volume, so a map would show only their gaps and noise."
    if min(outer, problem.resolution_voxels or outer) - inner < 3:
        return "the intensity holds on too few shells to be phased."
    return None


def _fringe_voxels(grid: Grid, maps: Maps) -> float:
    """One over the width of the map's particle."""
    return 1 / (max(maps.width, 1) * grid.map_voxel_angstrom(1))


def _warnings(problem: Problem, amplitudes: Amplitudes, maps: Maps) -> list[str]:
    grid, found = amplitudes.grid, []
    if (hole := grid.inner_voxels / _fringe_voxels(grid, maps)) > LARGEST_HOLE_FRINGES:
        found.append(
            f"The missing centre is {hole:.1f} fringes in radius, so the low-order shape is not determined: densities "
            "that differ in how their mass is spread, such as a full and a hollow one, fit the data alike."
        )
    if (pixels := grid.fringe_voxels / problem.pitch_voxels) < LEAST_FRINGE_PIXELS:
        found.append(
            f"A fringe spans no more than {pixels:.1f} pixels. That sampling is too coarse for the density to be "
            "unique, and the particle may be larger than it seems. Bin less, or move the detector back."
        )
    used = (grid.radius_voxels > grid.inner_voxels + grid.step_voxels) & (grid.radius_voxels < 0.9 * grid.outer_voxels)
    if used.any() and (share := np.isnan(amplitudes.values[used]).mean()) > MOST_UNMEASURED:
        found.append(
            f"{share:.0%} of the intensity is unmeasured and was filled in from the support. The map may be smeared "
            "along those directions."
        )
    if maps.symmetry_correlation is not None and maps.symmetry_correlation <= SYMMETRIC_DENSITY:
        found.append(
            f"The density correlates by only {maps.symmetry_correlation:.2f} with its mean over {problem.symmetry}, so "
            "that group was not imposed on it. A particle can have less symmetry than its intensity."
        )
    if problem.verdict == "doubtful":
        found.append("The intensity is doubtful, and its warnings hold for the density too.")
    return found


def _headline(entry: dict[str, Any], voxel_per_angstrom: float | None) -> str:
    def reach(radius: float) -> str:
        return (
            f"{1 / (radius * voxel_per_angstrom):.1f} Å" if voxel_per_angstrom else f"a radius of {radius:.0f} voxels"
        )

    doubt = " Read the warnings before you rely on it." if entry["warnings"] else ""
    if entry["verdict"] == "unresolved":
        return "The starts or the halves gave different densities. Do not trust the features of this map."
    if entry["verdict"] == "unchecked":
        return (
            "The density was not checked against independent halves, so its resolution is unknown. By the PRTF it is "
            f"no finer than {reach(entry['prtf_voxels'])}.{doubt}"
        )
    agreed = f"The densities of the two halves agree to {reach(entry['resolution_voxels'])}"
    if entry["verdict"] == "doubtful":
        return f"{agreed}, but the true resolution may be much worse.{doubt}"
    return f"{agreed}, limited by {_LIMITS[entry['limited_by']]}."


def _cc_half(problem: Problem, grid: Grid, radii: np.ndarray) -> np.ndarray:
    """Over a fringe about each radius. Before its peak it is low only where a round particle has no features."""
    if problem.cc_half is None or not len(problem.cc_half[0]):
        return np.ones(len(radii))
    places, values = problem.cc_half
    window = np.maximum(1 - abs(places[:, None] - places) / max(grid.fringe_voxels / 2, 1), 0)
    smooth = window @ values / window.sum(1)
    smooth[: smooth.argmax()] = smooth.max()
    return np.interp(radii, places, smooth)


def _resolution(problem: Problem, grid: Grid, radii: np.ndarray, fsc: np.ndarray, by_prtf: float) -> tuple[float, str]:
    """The radius in voxels out to which the density holds, and what ends it there."""
    # Where photons are few, both halves fade to the same shell means, which phase alike and wrongly. CC1/2 sees that.
    fsc, cc_half = over_a_fringe(fsc), _cc_half(problem, grid, radii)
    # The support ties each shell to its neighbours, so the FSC carries on a little past where the data end it.
    fsc = np.minimum(fsc, np.interp(radii + grid.step_voxels / 2, radii, fsc))
    radius = crossing(radii, np.maximum(fsc, 0) * cc_half, FSC_THRESHOLD)
    limits = [
        (min(problem.edge_voxels, problem.whole.range_voxels[1]), "edge"),
        (problem.resolution_voxels or np.inf, "intensity"),
        (grid.outer_voxels if grid.cut_short else np.inf, "grid"),
        (by_prtf, "phases"),
        (radius, "phases" if np.interp(min(radius, radii[-1]), radii, fsc - cc_half) < 0 else "intensity"),
    ]
    return min(limits, key=lambda limit: limit[0])


def _filled_shells(amplitudes: Amplitudes) -> np.ndarray:
    """Which shells (shell,) were phased."""
    return (amplitudes.grid.shell_voxels <= amplitudes.grid.outer_voxels) & (shell_means(amplitudes.values) > 0)


def _shows_features(radius_voxels: float, grid: Grid) -> bool:
    return radius_voxels >= max(LEAST_FRINGES * grid.fringe_voxels, grid.inner_voxels + grid.fringe_voxels / 2)


def judge_step(problem: Problem, amplitudes: Amplitudes, maps: Maps, misfit: float) -> dict[str, Any]:
    """The findings on one step of a motion. Its random starts are too few for a PRTF, so its halves alone judge it."""
    grid, voxel, shells = amplitudes.grid, problem.voxel_per_angstrom, _filled_shells(amplitudes)
    radii, resolution = grid.shell_voxels[shells], None
    if maps.fsc is not None and maps.fsc_with_whole is not None:
        radius = _resolution(problem, grid, radii, np.minimum(maps.fsc, maps.fsc_with_whole)[shells], np.inf)[0]
        resolution = radius if _shows_features(radius, grid) and problem.verdict != "unresolved" else None
    return {
        "resolution_angstrom": 1 / (resolution * voxel) if resolution and voxel else None,
        "resolution_voxels": resolution,
        "amplitude_misfit": misfit,
        "radius_voxels": radii.round(3).tolist(),
        "fsc": [] if maps.fsc is None else maps.fsc[shells].round(5).tolist(),
    }


def summarise(problem: Problem, amplitudes: Amplitudes, whole: Consensus, maps: Maps) -> dict[str, Any]:
    """The findings on a phased intensity."""
    grid, voxel, fringe = amplitudes.grid, problem.voxel_per_angstrom, _fringe_voxels(amplitudes.grid, maps)
    shells = _filled_shells(amplitudes)
    radii, prtf = grid.shell_voxels[shells], whole.prtf[shells]
    by_prtf = crossing(radii, over_a_fringe(prtf), PRTF_THRESHOLD)
    radius, limit = min(by_prtf, grid.outer_voxels), None
    if maps.fsc is not None and maps.fsc_with_whole is not None:
        # The whole is a third try, which may have gone astray where both halves did not.
        radius, limit = _resolution(problem, grid, radii, np.minimum(maps.fsc, maps.fsc_with_whole)[shells], by_prtf)
    warnings = _warnings(problem, amplitudes, maps)
    if not _shows_features(radius, grid):
        verdict = "unresolved"
    else:
        verdict = "unchecked" if limit is None else "doubtful" if warnings else "resolved"
    # This comes after the verdict, since the map is sound as far as it goes.
    if grid.cut_short and limit in ("grid", None):
        warnings.append(
            f"The intensity reaches farther than semc can phase: its grid ends at {grid.size} points a side, "
            f"which hold {grid.outer_voxels / grid.fringe_voxels:.0f} fringes. The finer data are left out."
        )
    resolution = radius if verdict in ("resolved", "doubtful") else None
    symmetric = (maps.symmetry_correlation or 0) > SYMMETRIC_DENSITY
    entry = {
        "warnings": warnings,
        "verdict": verdict,
        "resolution_angstrom": 1 / (resolution * voxel) if resolution and voxel else None,
        "resolution_voxels": resolution,
        "limited_by": limit,
        "fsc_threshold": FSC_THRESHOLD,
        "prtf_threshold": PRTF_THRESHOLD,
        "prtf_voxels": min(by_prtf, grid.outer_voxels),
        "hand": HAND,
        "flipped": False,
        "voxel_angstrom": grid.map_voxel_angstrom(voxel) if voxel else None,
        "band_limit_angstrom": 1 / (grid.outer_voxels * voxel) if voxel else None,
        "diameter_angstrom": 1 / (fringe * voxel) if voxel else None,
        "fringe_voxels": fringe,
        "missing_centre_fringes": grid.inner_voxels / fringe,
        "symmetry": problem.symmetry if symmetric else None,
        "starts": whole.n_starts,
        "amplitude_misfit": whole.misfit,
        "radius_voxels": radii.round(3).tolist(),
        "fsc": [] if maps.fsc is None else maps.fsc[shells].round(5).tolist(),
        "prtf": prtf.round(5).tolist(),
        "plain_prtf": whole.plain_prtf[shells].round(5).tolist(),
    }
    return {"headline": _headline(entry, voxel), **entry}
