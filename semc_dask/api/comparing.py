"""`semc compare`: opening the two files, scoring intensities, and writing what either kind of comparison found."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from semc_dask.analysis.compare import R_FACTOR_THRESHOLD, compare, measured_radii
from semc_dask.errors import InputError
from semc_dask.formats.structures.structure_file import read_structure
from semc_dask.formats.volumes.mrc_file import write_mrc
from semc_dask.formats.volumes.volume import INTENSITY, Volume
from semc_dask.formats.volumes.volume_file import as_intensity
from semc_dask.phasing.thresholds import crossing
from semc_dask.report.axis import Units
from semc_dask.report.comparison_page import draw_comparison
from semc_dask.runtime.files import write_files
from semc_dask.simulate.molecule import Molecule


@dataclass(frozen=True, eq=False)
class Comparison:
    """What was found of two files."""

    scores: dict[str, Any]
    """What `--json` prints."""
    units: Units
    """Of the radii of the scores."""
    write_aligned: Callable[[Path], object]
    """Writes the one turned onto the other as an MRC map."""

    @property
    def r_factor_reach(self) -> str:
        """How far out the R-factor stays below its threshold, in words."""
        scores = self.scores
        angstrom, radius = scores["r_factor_resolution_angstrom"], scores.get("r_factor_resolution_voxels")
        reach = f"{angstrom:.1f} Å" if angstrom else f"a radius of {radius:.0f} voxels" if radius else "no shell"
        return reach + ", the last shell" * scores["r_factor_holds_to_the_last_shell"]


def read_r_factor(radii: np.ndarray, r_factors: np.ndarray, per_angstrom: float | None) -> tuple[float | None, dict]:
    """The radius at which a cumulative R-factor (radius,) reaches its threshold, and the scores' keys for that."""
    at = crossing(radii, -r_factors, -R_FACTOR_THRESHOLD)
    radius = min(at, float(radii[-1])) or None
    return radius, {
        "amplitude_r_factor": r_factors.tolist(),
        "r_factor_resolution_angstrom": round(1 / (radius * per_angstrom), 3) if radius and per_angstrom else None,
        "r_factor_holds_to_the_last_shell": bool(np.isinf(at)),
    }


def _of_structure(path: Path, assembly: str | None, like: Volume) -> Volume:
    """A structure's intensity on the grid of another."""
    if not (voxel := like.voxel_per_angstrom):
        cause = "does not say how large its voxels are, so a structure cannot be put on its grid"
        raise InputError(like.path, cause, "Phase it with --voxel-per-angstrom, and compare the density")
    molecule = Molecule(read_structure(path, assembly))
    cube = molecule.intensity(1 / (voxel * molecule.diameter_angstrom), len(like.values) // 2)
    return Volume(path, cube, INTENSITY, voxel_per_angstrom=voxel, radius_range_voxels=like.radius_range_voxels)


def _choose_radii(ours: Volume, theirs: Volume, zoom: float, wanted: Sequence[int] | None) -> np.ndarray:
    volume, reference = ours.values, theirs.values
    radii = np.arange(1.0, int(min((len(reference) - 1) // 2, (len(volume) - 1) // 2 / zoom) + 1e-6) + 1)
    if wanted and not 1 <= wanted[0] <= wanted[1] <= len(radii):
        cause = f"{wanted[0]} to {wanted[1]} is not a range within both cubes"
        raise InputError("--radii", cause, f"Give two rising numbers from 1 to {len(radii)}")
    if span := wanted or theirs.radius_range_voxels:
        radii = radii[(span[0] <= radii) & (radii <= span[1])]
    elif span := ours.radius_range_voxels:
        radii = radii[(span[0] <= zoom * radii) & (zoom * radii <= span[1])]
    else:
        radii = radii[
            np.isin(radii, measured_radii(reference)) & np.isin(np.rint(zoom * radii), measured_radii(volume))
        ]
    if not len(radii):
        raise InputError(ours.path, f"has no measured shell in common with {theirs.path}", "Choose shells with --radii")
    return radii


def _turned(cube: np.ndarray, matrix: np.ndarray, size: int) -> np.ndarray:
    """A centred cube at `matrix` (3, 3) times the voxels of one of another `size`; 0 next to unmeasured voxels."""
    offset, shape = len(cube) // 2 - matrix @ np.full(3, size // 2), (size,) * 3
    values, shares = (
        ndimage.affine_transform(each.astype(np.float32), matrix, offset, shape, order=1) for each in (cube, cube > 0)
    )
    return np.where(shares > 0.999, values, 0)


def compare_intensities(pair: Sequence[Volume | Path], assembly: str | None, radii: Sequence[int] | None) -> Comparison:
    """Score two intensities, of which one may be the path of a structure, on the `radii` from one to another."""
    found = {each: as_intensity(each) for each in pair if isinstance(each, Volume)}
    ours, theirs = (
        _of_structure(each, assembly, *found.values()) if isinstance(each, Path) else found[each] for each in pair
    )
    voxel = theirs.voxel_per_angstrom or ours.voxel_per_angstrom
    zoom = voxel / ours.voxel_per_angstrom if voxel and ours.voxel_per_angstrom else 1.0
    if abs(zoom - 1) < 1e-6:  # MRC rounds the voxel to float32.
        zoom = 1.0
    chosen = _choose_radii(ours, theirs, zoom, radii)
    agreement = compare(ours.values, theirs.values, chosen, zoom)
    radius, of_r_factor = read_r_factor(chosen, agreement.amplitude_r_factors, voxel)
    scores = {
        "r_factor": agreement.r_factor,
        "featureless_r_factor": agreement.featureless_r_factor,
        "mean_correlation": agreement.mean_correlation,
        "radius_voxels": chosen.tolist(),
        "correlation": agreement.correlations.tolist(),
        "rotation": agreement.rotation.tolist(),
        **of_r_factor,
        "r_factor_resolution_voxels": radius,
    }

    def write_aligned(path: Path) -> None:
        moved, matrix = (
            (theirs, agreement.rotation) if isinstance(pair[0], Path) else (ours, zoom * agreement.rotation.T)
        )
        write_mrc(path, _turned(moved.values, matrix, len(theirs.values)), voxel, "intensity, turned onto another")

    return Comparison(scores, Units(voxel), write_aligned)


def write_comparison(folder: Path, found: Comparison, pair: Sequence[Volume | Path], overwrite: bool) -> None:
    """Write the page, its curves and the turned map."""
    paths = [each if isinstance(each, Path) else each.path for each in pair]
    moved, fixed = reversed(paths) if isinstance(pair[0], Path) else paths
    files = draw_comparison(
        found.scores,
        found.units,
        inputs=f"{paths[0]} and {paths[1]}",
        headline=f"The R-factor of the amplitudes is below {R_FACTOR_THRESHOLD} out to {found.r_factor_reach}.",
        aligned=f"{moved.name}, {'mirrored and ' * found.scores.get('mirrored', False)}turned onto {fixed.name},",
    )
    if (folder / "aligned.mrc").resolve() in [path.resolve() for path in paths]:
        raise InputError(folder / "aligned.mrc", "is an input, and would be replaced", "Choose another folder with -o")
    write_files(folder, {**files, "aligned.mrc": found.write_aligned}, overwrite)
