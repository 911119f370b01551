"""Simulate a run as European XFEL delivers it, and compare its volume with that from the same photons in a clean file.

    python workflows/european_xfel.py agipd.geom bad_pixels.h5 -o xfel

The geometry is CrystFEL's, with an axis for the modules, and the mask is any that `--mask` takes without a polarity.
The run is a virtual CXI file over one file for each of the inner modules. It has noisy detector units, a mask for each
frame with the facility's bits, a module that is lost for a third of the run, and a stated background.
"""

import sys
from argparse import ArgumentParser
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

import semc_dask
from semc_dask.analysis.compare import compare
from semc_dask.data.detector import IGNORED, Detector
from semc_dask.data.photons import Photons
from semc_dask.formats.arrays.frames import Frames
from semc_dask.formats.arrays.masks import read_mask
from semc_dask.formats.crystfel.geom_file import read_geom
from semc_dask.formats.crystfel.geom_panels import geom_placement
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.geometry.metadata import Metadata
from semc_dask.formats.geometry.placement import build_detector
from semc_dask.formats.options import EV_ANGSTROM
from semc_dask.preprocess.binning import coarsened
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import Experiment

DISTANCE_MM, ENERGY_EV = 715.0, 6000.0
ADU_PER_PHOTON, NOISE_ADU = 6.0, 0.8
"""The facility's calibration gives keV."""
INNER_MODULES, CELLS = 4, 16
FRINGES_TO_EDGE = 6
BACKGROUND_SHARE = 0.25
TOLERANCE = 0.01
# Of the facility's BadPixels: noise out of threshold, a deviating gain, and a value out of range.
NOISY, DEVIATING, OUT_OF_RANGE = 1 << 1, 1 << 8, 1 << 12
DETECTOR = "entry_1/instrument_1/detector_1"
IMAGE = "INSTRUMENT/SPB_DET_AGIPD1M-1/DET/{}CH0:xtdf/image"


@dataclass(frozen=True)
class Recording:
    """What reached the inner modules."""

    shape: tuple[int, ...]
    """Of the whole detector: (module, slow, fast)."""
    modules: list[int]
    experiment: Experiment
    """On their pixels, in the voxels of the volume."""
    photons: Photons
    background: np.ndarray
    """(pixel,)."""
    scales: np.ndarray
    """(pattern,), of the background."""


def record(geometry: Path, mask: Path, n_patterns: int, mean_photons: float, rng: np.random.Generator) -> Recording:
    """Patterns of a lumpy particle on a halo and a floor."""
    provenance = Provenance()
    geom = read_geom(geometry, provenance)
    nothing = Metadata(Frames(geometry, 0, geom.shape, np.arange), provenance)
    placement = geom_placement(geom, geom.shape, nothing, DISTANCE_MM, EV_ANGSTROM / ENERGY_EV)
    levels = read_mask(mask, None, None, geom.shape, provenance).reshape(geom.shape[0], -1)
    options = semc_dask.InputOptions(distance_mm=DISTANCE_MM)
    radii = build_detector(placement, options, levels.ravel(), provenance).radius_voxels.reshape(levels.shape)
    inner = np.isin(np.arange(len(levels)), np.argsort(radii.min(1))[:INNER_MODULES])
    levels[~inner] = IGNORED
    whole, chosen = build_detector(placement, options, levels.ravel(), provenance), inner.repeat(levels.shape[1])
    detector = coarsened(
        Detector(whole.q_voxels[chosen], whole.correction[chosen], whole.mask[chosen], whole.ewald_radius_voxels)
    )
    fringe = detector.range_voxels()[1] / FRINGES_TO_EDGE
    experiment = Experiment(built_in("lump"), detector, fringe, mean_photons, fluence_spread=0.4)
    background = (0.02 + 1 / (1 + (detector.radius_voxels / fringe) ** 3)) * (detector.mask < IGNORED)
    background *= BACKGROUND_SHARE * mean_photons / background.sum()
    scales, shots = rng.uniform(0.5, 1.5, n_patterns), experiment.shots(n_patterns, rng)
    quaternions, fluences = shots.quaternion, shots.fluence
    means = (experiment.expected(quaternions[[n]]) * fluences[n] + scales[n] * background for n in range(n_patterns))
    photons = Photons.joined([Photons.from_dense(rng.poisson(mean)) for mean in means])
    return Recording(geom.shape, np.flatnonzero(inner).tolist(), experiment, photons, background, scales)


def write_clean(folder: Path, recording: Recording) -> Path:
    """A Dragonfly project with every photon."""
    config = write_project(folder, recording.experiment.detector, EV_ANGSTROM / ENERGY_EV, [recording.photons])
    with h5py.File(folder / "background.h5", "w") as file:
        file.update(background=recording.background, scale=recording.scales)
    config.write_text(config.read_text() + "background_file = background.h5\nbgscale_file = background.h5\n")
    return config


def write_run(folder: Path, recording: Recording, rng: np.random.Generator) -> Path:
    """The modules' files and the virtual CXI file over them."""
    folder.mkdir()
    count, shape, modules = len(recording.photons), recording.shape, recording.modules
    inner, lost = (len(modules), *shape[1:]), range(count // 3, 2 * count // 3)
    of_cells = rng.choice(np.array([0, NOISY, DEVIATING], "u4"), (CELLS, *inner), p=(0.99, 0.005, 0.005))
    broken = recording.experiment.detector.mask.reshape(inner) == IGNORED
    layouts = {name: h5py.VirtualLayout((count, *shape), kind) for name, kind in (("data", "f4"), ("mask", "u4"))}
    with ExitStack() as stack:
        sets = []
        for place, module in enumerate(modules):
            file = stack.enter_context(h5py.File(folder / f"CORR-R0001-AGIPD{module:02d}-S00000.h5", "w"))
            spans = [range(count)] if place else [range(lost.start), range(lost.stop, count)]
            size, group = (sum(map(len, spans)), *shape[1:]), file.create_group(IMAGE.format(module))
            for name, layout in layouts.items():
                packing = "lzf" if name == "mask" else None
                values = group.create_dataset(name, size, layout.dtype, chunks=(1, *shape[1:]), compression=packing)
                source, at = h5py.VirtualSource(Path(file.filename).name, values.name, size), 0
                for span in spans:
                    layout[span.start : span.stop, module] = source[at : (at := at + len(span))]
            sets.append((group["data"], group["mask"]))
        for number in range(count):
            counts = recording.photons.view(number, number + 1).powder(broken.size).reshape(inner)
            units = ADU_PER_PHOTON * counts + NOISE_ADU * rng.standard_normal(inner, "f4")
            mask = of_cells[number % CELLS].copy()
            mask.flat[rng.integers(mask.size, size=mask.size // 5000 + 1)] |= OUT_OF_RANGE
            # What is flagged or masked holds nonsense.
            bad = (mask > 0) | broken
            units[bad] = rng.normal(20, 50, np.count_nonzero(bad))
            for place, (frames, masks) in enumerate(sets):
                if place or number not in lost:
                    row = number - len(lost) * (not place and number >= lost.stop)
                    frames[row], masks[row] = units[place], mask[place]
    white = np.zeros(shape, "f4")
    white[modules] = ADU_PER_PHOTON * recording.background.reshape(inner)
    with h5py.File(folder / "r0001.cxi", "w") as file:
        file["entry_1/trainId"], file["entry_1/pulseId"] = np.divmod(np.arange(count), CELLS)
        group = file.create_group(DETECTOR)
        for name, fill in (("data", np.nan), ("mask", 0xFFFFFFFF)):
            values = group.create_virtual_dataset(name, layouts[name], fillvalue=fill)
            values.attrs["axes"] = "experiment_identifier:module_identifier:y:x"
        group.update(data_white=white, background_weighting=recording.scales)
        file["entry_1/data_1"] = h5py.SoftLink(f"/{DETECTOR}")
    return folder / "r0001.cxi"


def scores(
    geometry: Path, mask: Path, folder: Path, n_patterns: int, mean_photons: float, seed: int, workers: int | None
) -> dict[str, float]:
    """The mean correlation with the true intensity, over the shells out to the edge, of either volume."""
    rng = np.random.default_rng(seed)
    recording = record(geometry, mask, n_patterns, mean_photons, rng)
    options = semc_dask.InputOptions(detector=geometry, mask=mask, distance_mm=DISTANCE_MM, photon_energy_ev=ENERGY_EV)
    inputs = {"clean": (write_clean(folder / "clean", recording), None)}
    runs = inputs | {"delivered": (write_run(folder / "delivered", recording, rng), options)}
    truth, (inner, outer) = recording.experiment.truth(), recording.experiment.detector.range_voxels()
    radii = np.arange(np.ceil(max(inner + 1, recording.experiment.fringe_voxels / 2)), outer - 1)
    found = {}
    for name, (path, reading) in runs.items():
        result = semc_dask.run(path, folder / name / "out", options=reading, workers=workers)
        found[name] = compare(result.volume(), truth, radii).mean_correlation
    return found


def main() -> int:
    """The exit status is 1 if the delivered run falls short."""
    parser = ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("geometry", type=Path)
    parser.add_argument("mask", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True, help="a new folder; it takes 1 MB for each pattern")
    parser.add_argument("--patterns", type=int, default=1500)
    parser.add_argument("--photons", type=float, default=3000, help="of the particle, in each pattern")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    if given.output.exists():
        parser.error(f"{given.output} exists; choose a new folder")
    try:
        found = scores(
            given.geometry, given.mask, given.output, given.patterns, given.photons, given.seed, given.workers
        )
    except semc_dask.InputError as error:
        parser.exit(2, f"{error}\n")
    print(", ".join(f"{name}: {score:.4f}" for name, score in found.items()))
    return int(found["delivered"] < found["clean"] - TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
