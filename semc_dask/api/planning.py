"""What `semc plan` works out: a forecast for a structure, or the paper's estimate for each shell."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from semc_dask.analysis import planning
from semc_dask.analysis.planning import ShellPlan
from semc_dask.analysis.proposal import Answer
from semc_dask.api.forecasting import check_within_edge, forecast
from semc_dask.api.simulating import announce, announced
from semc_dask.checks import check_between, check_whole
from semc_dask.data.detector import GOOD
from semc_dask.emc.schedule.refinement import MOST_BANDLIMIT
from semc_dask.errors import InputError
from semc_dask.formats.structures.structure_file import read_structure
from semc_dask.runtime.progress import counted, step
from semc_dask.simulate import beamline
from semc_dask.simulate.beamline import Beamline
from semc_dask.simulate.molecule import Molecule
from semc_dask.simulate.patterns import on_spheres
from semc_dask.simulate.setup import Setup
from semc_dask.sphere import harmonics

_MOST_SHELLS = 40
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
        if self.bandlimit is not None:
            check_whole("--bandlimit", self.bandlimit, 3)
        check_between("--resolution-angstrom", self.resolution_angstrom, 0.01)
        check_between("--diameter-angstrom", self.diameter_angstrom, 1, 1e6)
        for count in self.counts or ():
            check_between("--counts", count, *_COUNT_RANGE)
        if self.counts and len(self.counts) not in (1, len(self.shells or ())):
            raise InputError("--counts", f"has {len(self.counts)} values", "Give one, or one for each of --shells")
        if self.shells and self.resolution_angstrom:
            raise InputError("--shells", "was given together with --resolution-angstrom", "Give one or the other")


def _rings(
    line: Beamline, resolution_angstrom: float | None, shells: Sequence[int] | None = None
) -> dict[int, np.ndarray]:
    """The good pixels of each of some shells, or else of those out to a resolution, from the inside out."""
    numbers = np.where(line.detector.mask == GOOD, np.rint(line.off_axis_pixels), 0).astype(int)
    present = np.unique(numbers[numbers > 0])
    if shells:
        if missing := sorted(set(shells) - set(present.tolist())):
            raise InputError(
                "--shells", f"shell {missing[0]} has no good pixel", f"Choose from {present[0]} to {present[-1]}"
            )
        present = np.unique(shells)
    else:
        if resolution_angstrom:
            radii = np.bincount(numbers, line.detector.radius_voxels)[present] / np.bincount(numbers)[present]
            present = present[: np.sum(1 / (line.voxel_per_angstrom * radii) > resolution_angstrom) + 1]
        present = present[np.unique(np.linspace(0, len(present) - 1, _MOST_SHELLS).round().astype(int))]
    return {shell: np.flatnonzero(numbers == shell) for shell in present.tolist()}


@dataclass(frozen=True, eq=False)
class _Signal:
    """What is known of the particle on one shell."""

    photons_per_pixel: float
    energy_shares: np.ndarray | None
    bandlimit: int | None


def _radius_voxels(line: Beamline, pixels: np.ndarray) -> float:
    return float(line.detector.radius_voxels[pixels].mean())


def _from_counts(line: Beamline, rings: dict[int, np.ndarray], question: Question) -> Iterator[_Signal]:
    counts, diameter = question.counts or (), question.diameter_angstrom
    by_shell = dict(zip(question.shells or (), counts, strict=False))
    for shell, pixels in rings.items():
        q = _radius_voxels(line, pixels) * line.voxel_per_angstrom
        bandlimit = harmonics.odd_above(2 * np.pi * q * diameter + 1) if diameter else None
        yield _Signal(by_shell.get(shell, counts[0]), None, bandlimit)


def _from_structure(
    spheres_at: Callable[[np.ndarray], list[np.ndarray]], line: Beamline, rings: dict[int, np.ndarray], threshold: float
) -> Iterator[_Signal]:
    """`spheres_at` takes radii in voxels to the harmonics of the photons in a pixel of unit correction."""
    radii = np.array([_radius_voxels(line, pixels) for pixels in rings.values()])
    for pixels, sphere in zip(rings.values(), spheres_at(radii), strict=True):
        count, power = (
            harmonics.means(sphere) * line.detector.correction[pixels].mean(),
            harmonics.angular_power(sphere),
        )
        shares = power / power.sum()
        yield _Signal(float(count), shares, planning.particle_bandlimit(shares, threshold))


def _shell(number: int, pixels: np.ndarray, signal: _Signal, line: Beamline, question: Question) -> ShellPlan:
    """With its bandlimits, and as yet no patterns."""
    q = _radius_voxels(line, pixels) * line.voxel_per_angstrom
    most = planning.detector_bandlimit(q * line.wavelength_angstrom * line.distance_pixels)
    top = max(3, (min(filter(None, (most, signal.bandlimit, question.bandlimit, MOST_BANDLIMIT))) - 1) | 1)
    count, shares = signal.photons_per_pixel, signal.energy_shares
    return ShellPlan(number, q, len(pixels), count, shares, signal.bandlimit, most, top, {})


def plan(setup: Setup, question: Question, curves: bool) -> list[ShellPlan]:
    """The paper's estimate for each shell at its bandlimit, and with `curves` at some lower ones too."""
    line = beamline.beamline(setup)
    check_within_edge(question.resolution_angstrom, line)
    rings, plans = _rings(line, question.resolution_angstrom, question.shells), []
    if question.counts:
        signals = list(_from_counts(line, rings, question))
    else:
        signals = list(_from_structure(announced(setup, line).on_spheres, line, rings, question.threshold))
    if (count := min(signal.photons_per_pixel for signal in signals)) < _COUNT_RANGE[0]:
        raise InputError("the beam", f"gives only {count:.0e} photons a pixel", "Check --pulse-photons and --focus-um2")
    with step("Plan", len(rings)) as progress:
        for (number, pixels), signal in zip(rings.items(), signals, strict=True):
            shell = _shell(number, pixels, signal, line, question)
            # The paper's grids, whose nside is a power of two.
            lower = [2**power + 1 for power in range(1, shell.bandlimit.bit_length()) if curves]
            points, patterns = line.detector.q_voxels[pixels], {}
            for bandlimit in sorted({*(each for each in lower if each < shell.bandlimit), shell.bandlimit}):
                rng = np.random.default_rng([number, bandlimit])
                patterns[bandlimit] = planning.patterns_to_cover(points, shell.photons_per_pixel, bandlimit, rng)
            plans.append(replace(shell, patterns=patterns))
            progress.advance(len(plans), counted(len(plans), "shell"))
    return plans


def propose(structure: Path, setup: Setup, question: Question, with_shells: bool) -> tuple[Answer, list[ShellPlan]]:
    """The forecast for a structure, and if they are wanted the shells out to its resolution, with no patterns."""
    line, molecule = beamline.beamline(setup), Molecule(read_structure(structure, setup.assembly))
    announce(molecule, setup, line)
    answer = forecast(molecule, setup, line, question.resolution_angstrom)
    if not with_shells:
        return answer, []

    def spheres_at(radius_voxels: np.ndarray) -> list[np.ndarray]:
        spheres = on_spheres(molecule, radius_voxels * line.voxel_per_angstrom * molecule.diameter_angstrom)
        return [answer.photons_per_sr * line.solid_angle_sr * sphere for sphere in spheres]

    rings = _rings(line, answer.resolution_angstrom)
    signals = _from_structure(spheres_at, line, rings, question.threshold)
    return answer, [_shell(*ring, signal, line, question) for ring, signal in zip(rings.items(), signals, strict=True)]
