"""A plan for each shell, from a structure or from photon counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from semc_dask.analysis import planning
from semc_dask.analysis.planning import ShellPlan
from semc_dask.emc.detector import GOOD
from semc_dask.errors import InputError
from semc_dask.pipeline.progress import step
from semc_dask.pipeline.simulating import announced
from semc_dask.simulate import beamline
from semc_dask.simulate.beamline import Beamline
from semc_dask.simulate.setup import Setup, check_between
from semc_dask.sphere import harmonics

_MOST_SHELLS = 40
_SPARE_DEGREES = 12
_COUNT_RANGE = (1e-9, 1e12)


@dataclass(frozen=True)
class Question:
    """What is to be planned for."""

    threshold: float
    """Of `planning.particle_bandlimit`."""
    bandlimit: int | None = None
    resolution_angstrom: float | None = None
    shells: Sequence[int] | None = None
    counts: Sequence[float] | None = None
    """Photons per pixel, in place of a structure: one for all shells, or one for each of `shells`."""
    diameter_angstrom: float | None = None
    """With `counts`, this bounds the particle's bandlimits."""

    def __post_init__(self) -> None:
        check_between("--threshold", self.threshold, 1e-9, 0.1)
        check_between("--bandlimit", self.bandlimit, 3)
        check_between("--resolution-angstrom", self.resolution_angstrom, 0.01)
        check_between("--diameter-angstrom", self.diameter_angstrom, 1, 1e6)
        for count in self.counts or ():
            check_between("--counts", count, *_COUNT_RANGE)
        if self.counts and len(self.counts) not in (1, len(self.shells or ())):
            raise InputError("--counts", f"has {len(self.counts)} values", "Give one, or one for each of --shells")
        if self.shells and self.resolution_angstrom:
            raise InputError("--shells", "was given together with --resolution-angstrom", "Give one or the other")


def _rings(line: Beamline, question: Question) -> dict[int, np.ndarray]:
    """The good pixels of each shell that is asked about, from the inside out."""
    numbers = np.where(line.detector.mask == GOOD, np.rint(line.off_axis_pixels), 0).astype(int)
    present = np.unique(numbers[numbers > 0])
    if question.shells:
        if missing := sorted(set(question.shells) - set(present.tolist())):
            raise InputError(
                "--shells", f"shell {missing[0]} has no good pixel", f"Choose from {present[0]} to {present[-1]}"
            )
        present = np.unique(question.shells)
    else:
        if wanted := question.resolution_angstrom:
            radii = np.bincount(numbers, line.detector.radius_voxels)[present] / np.bincount(numbers)[present]
            resolutions = 1 / (line.voxel_per_angstrom * radii)
            if resolutions[-1] > 1.01 * wanted:
                cause = f"{wanted:g} Å is beyond the detector's edge, at {resolutions[-1]:.1f} Å"
                raise InputError(
                    "--resolution-angstrom", cause, "Shorten --distance-mm or --wavelength-angstrom, or raise --size"
                )
            present = present[: np.sum(resolutions > wanted) + 1]
        present = present[np.unique(np.linspace(0, len(present) - 1, _MOST_SHELLS).round().astype(int))]
    return {shell: np.flatnonzero(numbers == shell) for shell in present.tolist()}


def plan(setup: Setup, question: Question, curves: bool) -> list[ShellPlan]:
    """Plan each shell at its bandlimit, and with `curves` at some lower ones too."""
    line = beamline.beamline(setup)
    detector, rings = line.detector, _rings(line, question)
    radii = np.array([detector.radius_voxels[pixels].mean() for pixels in rings.values()])
    q_per_angstrom = radii * line.voxel_per_angstrom
    shares: list = [None] * len(rings)
    if question.counts:
        by_shell = dict(zip(question.shells or (), question.counts, strict=False))
        counts = [by_shell.get(shell, question.counts[0]) for shell in rings]
        diameter = question.diameter_angstrom
        limits = [harmonics.odd_above(2 * np.pi * q * diameter + 1) if diameter else None for q in q_per_angstrom]
    else:
        experiment = announced(setup, line)
        enough = [harmonics.odd_above(2 * np.pi * r / experiment.fringe_voxels + _SPARE_DEGREES) for r in radii]
        spheres = experiment.on_spheres(radii, np.array(enough))
        corrections = [detector.correction[pixels].mean() for pixels in rings.values()]
        counts = [float(harmonics.means(sphere) * factor) for sphere, factor in zip(spheres, corrections, strict=True)]
        shares = [energies / energies.sum() for energies in map(harmonics.energies, spheres)]
        limits = [planning.particle_bandlimit(share, question.threshold) for share in shares]
        if min(counts) < _COUNT_RANGE[0]:
            cause = f"gives only {min(counts):.0e} photons a pixel"
            raise InputError("the beam", cause, "Check --pulse-photons, and that --focus-um2 is in square micrometres")

    plans = []
    with step("Plan", len(rings)) as progress:
        for (shell, pixels), radius, count, share, limit in zip(
            rings.items(), radii, counts, shares, limits, strict=True
        ):
            most = planning.detector_bandlimit(
                radius * line.distance_pixels * line.voxel_per_angstrom * setup.wavelength_angstrom
            )
            top = max(3, (min(filter(None, (most, limit, question.bandlimit))) - 1) | 1)
            directions = detector.q_voxels[pixels] / detector.radius_voxels[pixels, None]
            # The paper's grids, whose nside is a power of two.
            lower = [2**power + 1 for power in range(1, top.bit_length()) if curves and 2**power + 1 < top]
            patterns = {
                bandlimit: planning.patterns_to_cover(
                    directions, count, bandlimit, np.random.default_rng([shell, bandlimit])
                )
                for bandlimit in (*lower, top)
            }
            q = float(radius * line.voxel_per_angstrom)
            plans.append(ShellPlan(shell, q, len(pixels), count, share, limit, most, top, patterns))
            progress.advance(len(plans), f"{len(plans)} shells")
    return plans
