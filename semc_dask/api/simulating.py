"""A whole simulation, from the user's setup to a store or a Dragonfly folder, and the truth."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from semc_dask.api.importing import import_source
from semc_dask.api.pacing import Pace, deliver
from semc_dask.api.pattern_stream import PatternStream
from semc_dask.checks import check_whole
from semc_dask.cluster.limits import memory_limit
from semc_dask.cluster.local import local_client
from semc_dask.constants.verdict import SUPPORTED_SYMMETRY
from semc_dask.data.detector import IGNORED
from semc_dask.data.geometry_form import DETECTOR_FILE
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import Photons
from semc_dask.data.source import Source
from semc_dask.emc.symmetry import find_axes
from semc_dask.errors import InputError
from semc_dask.formats.dragonfly import project
from semc_dask.formats.volumes.result_file import inverted
from semc_dask.formats.volumes.truth_file import is_truth, write_truth
from semc_dask.preprocess.binning import voxel_factor
from semc_dask.runtime.compiling import compile_notice
from semc_dask.runtime.files import check_free, replacing
from semc_dask.runtime.progress import log, step
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.simulate import beamline
from semc_dask.simulate.beamline import Beamline
from semc_dask.simulate.molecule import Molecule
from semc_dask.simulate.patterns import Experiment, on_spheres
from semc_dask.simulate.setup import Setup
from semc_dask.simulate.shots import DOUBLE, DROPLET_SIZES, SINGLE, Shots
from semc_dask.sphere import groups, harmonics

_MOST_COUNT = 1e9
_SHANNON_PIXELS = 2
_SYMMETRY_FRINGES = np.linspace(1, 4, 7)


def inner_shells(particle: Molecule) -> np.ndarray:
    """The intensity (shell, degree, order) in the first few fringes, which is enough to tell its symmetry."""
    spheres = on_spheres(particle, _SYMMETRY_FRINGES)
    return np.concatenate([harmonics.resized(sphere[None], spheres[-1].shape[-1]) for sphere in spheres])


def _check_symmetry(particle: Molecule, setup: Setup) -> None:
    """Refuse a group that a run would not find in the particle's inner speckles."""
    if setup.symmetry is None or setup.symmetry == groups.NONE:
        return
    if (cc := find_axes(inner_shells(particle), setup.symmetry).self_rotation_cc) < SUPPORTED_SYMMETRY:
        cause = f"lacks the symmetry {setup.symmetry}: its intensity correlates with a turned copy by only {cc:.2f}"
        whole = "add --assembly for the whole particle, " * (setup.assembly is None)
        raise InputError(setup.structure or "", cause, f"Give another group, {whole}or leave out --symmetry")


def announce(particle: Molecule, setup: Setup, line: Beamline) -> None:
    """Tell the user what was understood of a structure, and check it against the setup."""
    log.info("%s atoms, %.0f Å across", f"{len(particle.atoms.elements):,}", particle.diameter_angstrom)
    fringe_pixels = line.distance_pixels * line.wavelength_angstrom / particle.diameter_angstrom
    if fringe_pixels < _SHANNON_PIXELS:
        log.warning(
            "A fringe spans only %.1f pixels, too few to phase: raise --distance-mm or --wavelength-angstrom",
            fringe_pixels,
        )
    _check_symmetry(particle, setup)


def announced(setup: Setup, line: Beamline) -> Experiment:
    """The experiment, of which the user hears what was understood."""
    experiment = beamline.experiment(setup, line)
    if isinstance(experiment.particle, Molecule):
        announce(experiment.particle, setup, line)
    return experiment


def _simulated_line(setup: Setup) -> Beamline:
    """A real detector is binned to the voxels that a run would give it, or its truth would fill the memory."""
    line = beamline.beamline(setup)
    if line.frame_shape and (factor := voxel_factor(line.detector)) > 1:
        log.info("The pixels of %s are binned %d by %d", setup.detector, factor, factor)
        return beamline.binned(line, factor)
    return line


def _check_counts(experiment: Experiment, truth: np.ndarray) -> None:
    """Counts are 32-bit numbers. No intensity is above that at q = 0."""
    peak = float(truth.max()) * experiment.detector.correction.max() * np.exp(5 * experiment.fluence_spread)
    variation = experiment.variation
    peak *= max(variation.most_size, DROPLET_SIZES[1] if variation.droplet_share else 1) ** 6
    if experiment.background is not None:
        peak += experiment.background.max() * np.exp(5 * variation.background_spread)
    if not peak < _MOST_COUNT:
        cause = f"a pixel could get {peak:.0e} photons, more than a file can hold"
        raise InputError("the beam", cause, "Lower --fluence-per-um2, --pulse-photons, --photons or --background")


def _check_memory(experiment: Experiment, setup: Setup) -> None:
    if experiment.motion and (needed := experiment.motion.n_bytes) > (allowed := memory_limit().amount / 2):
        cause = f"lies so far from {setup.structure} that the states between them would take {needed / 2**30:.1f} GiB"
        remedy = f"Keep to {allowed / 2**30:.1f} GiB by fewer fringes: raise --wavelength-angstrom or --distance-mm"
        raise InputError(setup.motion or "", cause, remedy)


def _identity(experiment: Experiment, cubes: list[np.ndarray], *facts: object) -> str:
    facts += (experiment.variation, [each.share for each in experiment.others])
    detector, digest = experiment.detector, hashlib.sha256(repr(facts).encode())
    for values in (*cubes, detector.q_voxels, detector.correction, detector.mask, experiment.background):
        digest.update(b"" if values is None else values.tobytes())
    return digest.hexdigest()[:32]


def _true_values(shots: Shots, line: Beamline) -> dict[str, np.ndarray]:
    """As the truth file holds them."""
    return {
        "quaternions": inverted(shots.quaternion),
        "fluence": shots.fluence,
        "size": shots.size,
        "centre": shots.centre_voxels / line.pixel_voxels,
        "background": shots.background_scale,
        "class": np.where(shots.junk == SINGLE, shots.particle, -1),
        "junk": shots.junk,
        "second_quaternions": inverted(shots.second) * (shots.junk == DOUBLE)[:, None],
        "state": shots.state,
        "strain": shots.strain,
    }


def _parameters(setup: Setup, line: Beamline) -> dict[str, object]:
    """Enough for Dragonfly's viewers, which want a square detector's sizes."""
    parameters: dict[str, object] = {"lambda": line.wavelength_angstrom}
    if setup.detector == "square":
        edge = round(len(line.detector) ** 0.5)
        parameters |= {"detd": line.distance_mm, "pixsize": setup.pixel_size_mm, "detsize": edge}
        parameters |= {
            "stoprad": f"{line.off_axis_pixels[line.detector.mask < IGNORED].min():.4g}",
            "polarization": "x",
        }
    return parameters


def _reported(stream: PatternStream, n_patterns: int) -> Iterator[Photons]:
    with step("Simulate", n_patterns) as progress:
        n_photons = 0
        for part in stream.parts():
            n_photons, done = n_photons + int(part.counts.sum(dtype=np.int64)), progress.done + len(part)
            progress.advance(done, f"{done:,} patterns of {n_photons / done:,.1f} photons")
            yield part


def _targets(output: Path, as_store: bool, with_background: bool, pace: Pace | None, overwrite: bool) -> list[Path]:
    """The files to write, the truth first. A store is not among them, nor are those that come at a `pace`."""
    if as_store:
        targets = [output.with_suffix(".truth.h5")]
    elif output.exists() and not output.is_dir():
        raise InputError(output, "is a file", "Give a folder, or a store whose name ends in .zarr")
    else:
        targets = [output / name for name in ("truth.h5", *project.file_names(with_background, bool(pace)))]
    for target in [*targets, *(output / name for name in (pace.names if pace else ()))]:
        if target.is_dir():
            raise InputError(target, "is a folder", "Choose another output")
        # Measured patterns may have the same names, and cannot be made again.
        if os.path.lexists(target) and not is_truth(targets[0]):
            raise InputError(target, "is not from 'semc simulate'", "Choose another output, or move it away")
        check_free(target, overwrite)
    return targets


def simulate(
    setup: Setup,
    output: Path,
    n_patterns: int,
    seed: int = 0,
    workers: int | None = None,
    overwrite: bool = False,
    n_files: int | None = None,
    hits_per_second: float | None = None,
) -> tuple[Path, Path]:
    """Write a store if `output` ends in .zarr, and else a Dragonfly folder. Return what to run on, and the truth.

    With `n_files` or `hits_per_second`, the folder is written first, and its patterns then arrive file by file.
    """
    check_whole("--patterns", n_patterns, 1, 2**31 - 1)
    check_whole("--seed", seed, 0)
    check_whole("--workers", 1 if workers is None else workers, 1)
    pace = Pace.checked(output, n_patterns, n_files, hits_per_second)
    line, as_store = _simulated_line(setup), output.suffix == ".zarr"
    experiment = announced(setup, line)
    _check_memory(experiment, setup)
    stated_background = None if setup.unstated_background else experiment.background
    targets = _targets(output, as_store, stated_background is not None, pace, overwrite)

    with one_blas_thread, compile_notice(), ExitStack() as stack:
        pending = stack.enter_context(ExitStack())
        paths = {target.name: pending.enter_context(replacing(target, large=True)) for target in targets}
        stream = PatternStream(stack.enter_context(local_client(workers)), experiment, n_patterns, seed)
        truth, states = stream.truth(), stream.true_states()
        _check_counts(experiment, truth)
        facts = n_patterns, seed, setup.fluence_spread, line.wavelength_angstrom, setup.unstated_background
        source = Source(
            path=output,
            identity=_identity(experiment, [truth, *states.values()], *facts),
            detector=line.detector,
            n_patterns=n_patterns,
            read=stream.read,
            table=PatternTable(n_patterns),
            # Dragonfly heeds a background only when it fits the fluence.
            fit_fluence=experiment.varies_in_brightness or experiment.background is not None,
            wavelength_angstrom=line.wavelength_angstrom,
            background=stated_background,
            geometry_form=DETECTOR_FILE,
        )
        values, voxel = (_true_values(shots, line) for shots in stream.shots()), line.voxel_per_angstrom
        write_truth(
            paths[targets[0].name], truth, states, line.detector, voxel, experiment.background, n_patterns, values
        )
        if as_store:
            import_source(source, output, overwrite, workers)
        else:
            parts = None if pace else _reported(stream, n_patterns)
            project.write_files(paths, source, parts, line.distance_pixels, _parameters(setup, line))
        if pace:
            pending.close()
            deliver(output, source, pace)
    return output if as_store else output / project.CONFIG, targets[0]
