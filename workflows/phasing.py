"""Score and time phasing, beside cuphaser if it is given, and print the tables of docs/method/phasing.md.

Times are CPU seconds. The particles are simulated, and each map is scored against its own particle.
"""

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import mrcfile
import numpy as np
from scipy import ndimage

import semc_dask
from semc_dask.constants.phasing import EFFORTS
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.formats.volumes.result_file import Result
from semc_dask.phasing.compare import Map, compare_densities
from semc_dask.phasing.consensus import consensus
from semc_dask.phasing.maps import make_maps
from semc_dask.phasing.options import Options
from semc_dask.phasing.problem import Amplitudes, Problem, choose_grid
from semc_dask.phasing.sampling import Cube, radii
from semc_dask.phasing.search import Start, search
from semc_dask.phasing.thresholds import crossing, over_a_fringe
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import Experiment, square_detector

EDGE_PIXELS, DISTANCE_PIXELS, FRINGE_VOXELS, WAVELENGTH_ANGSTROM = 75, 300, 7, 2.0
VOXEL_PER_ANGSTROM = 1 / (WAVELENGTH_ANGSTROM * DISTANCE_PIXELS)
DIAMETER_ANGSTROM = 1 / (FRINGE_VOXELS * VOXEL_PER_ANGSTROM)
PLENTY = (4000, 800)
SCARCE = ((300, 800), (100, 800), (600, 150), (2000, 60), (400, 80), (250, 60))
PEER_SIZE, PEER_STEP_VOXELS, SCORED_VOXELS = 64, 1.5, 36

_PEER_CONFIG = """[parameters]
size = {size}
num_threads = 1
[files]
intens_fname = intens.mrc
support_fname = support.mrc
output_prefix = out
[algorithm]
algorithm = 300 HIO 50 ER
positivity = 1
"""
# cuphaser's command needs a GPU, but its class runs on NumPy.
_PEER_PROGRAM = """
import time, numpy
from cuphaser.phaser import Phaser
peer = Phaser("config.ini")
started = time.process_time()
for iteration in range(peer.num_iter):
    peer.run_iteration(iteration + 1)
print(time.process_time() - started)
numpy.save("density.npy", peer.state.p2[0])
"""


def table(title: str, header: list[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def true_map(shape: str) -> Map:
    positions = DIAMETER_ANGSTROM * built_in(shape).positions
    return Map.of_atoms(positions, np.ones(len(positions)), DIAMETER_ANGSTROM / 60)


def mean_fsc(density: Map, shape: str) -> float:
    """Out to the detector's edge."""
    return float(compare_densities(density, true_map(shape), 1 / (SCORED_VOXELS * VOXEL_PER_ANGSTROM)).fsc.mean())


def reconstructed(folder: Path, shape: str, n_patterns: int, photons: int, seed: int) -> tuple[Result, float, float]:
    """A run, and the time that it took without phasing and then to phase."""
    detector = square_detector(EDGE_PIXELS, DISTANCE_PIXELS, 4)
    experiment = Experiment(built_in(shape), detector, FRINGE_VOXELS, photons, fluence_spread=0.5)
    folder = Path(tempfile.mkdtemp(dir=folder))
    patterns = experiment.record(n_patterns, np.random.default_rng(seed))[0]
    config, times = write_project(folder, detector, WAVELENGTH_ANGSTROM, [patterns]), []
    for phase in (False, True):
        started = time.process_time()
        result = semc_dask.run(config, folder / "out", seed=seed, phase=phase, workers=1)
        times.append(time.process_time() - started)
    return result, times[0], times[1]


def _map_of(result: Result) -> Map:
    return Map(result.density(), result.summary()["density"]["voxel_angstrom"])


def sharpness(folder: Path, n_seeds: int) -> Iterator[list[object]]:
    for shape in ("lump", "helix", "wheel", "cube"):
        runs = [reconstructed(folder, shape, *PLENTY, seed) for seed in range(n_seeds)]
        scores = [mean_fsc(_map_of(result), shape) for result, *_ in runs]
        added = np.median([phasing / before for _, before, phasing in runs])
        yield [shape, f"{min(scores):.3f}", f"{max(scores):.3f}", f"{added:.0%}"]


def honesty(folder: Path, n_seeds: int) -> Iterator[list[object]]:
    for seed, (n_patterns, photons) in enumerate(SCARCE * n_seeds, 100):
        shape = ("lump", "helix")[seed % 2]
        result = reconstructed(folder, shape, n_patterns, photons, seed)[0]
        entry, true = result.summary()["density"], "no map"
        if entry["files"]:
            found = compare_densities(_map_of(result), true_map(shape), entry["band_limit_angstrom"])
            q = crossing(found.q_per_angstrom, over_a_fringe(found.fsc), 0.5)
            true = f"{1 / q:.1f}" if 0 < q < np.inf else f"under {1 / found.q_per_angstrom[-1]:.1f}" if q else "none"
        stated = f"{entry['resolution_angstrom']:.1f}" if entry["resolution_angstrom"] else "none"
        yield [shape, f"{n_patterns:,} x {photons}", entry["verdict"], stated, true]


def _our_start(cube: np.ndarray, seed: int) -> tuple[Map, float]:
    problem = Problem(whole=Cube(cube, PEER_SIZE // 2))
    amplitudes = Amplitudes.of(problem.whole, choose_grid(problem, Options()))
    started = time.process_time()
    solution = search(amplitudes, Start((seed,), "hio", EFFORTS[0]))
    seconds, grid = time.process_time() - started, amplitudes.grid
    density = make_maps(amplitudes, [consensus(amplitudes, [solution] * 2).factors], None).densities[0]
    return Map(density, grid.map_voxel_angstrom(PEER_STEP_VOXELS * VOXEL_PER_ANGSTROM)), seconds


def _peers_start(python: Path, cube: np.ndarray, support: np.ndarray, folder: Path) -> tuple[Map, float]:
    (folder / "config.ini").write_text(_PEER_CONFIG.format(size=PEER_SIZE))
    mrcfile.write(folder / "intens.mrc", np.nan_to_num(cube, nan=-1).astype(np.float32), overwrite=True)
    mrcfile.write(folder / "support.mrc", support.astype(np.int8), overwrite=True)
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    printed = subprocess.check_output([python.absolute(), "-c", _PEER_PROGRAM], cwd=folder, env=environment, text=True)
    voxel_angstrom = 1 / (PEER_SIZE * PEER_STEP_VOXELS * VOXEL_PER_ANGSTROM)
    return Map(np.load(folder / "density.npy"), voxel_angstrom), float(printed.splitlines()[-1])


def one_start(folder: Path, python: Path | None, n_seeds: int) -> Iterator[list[object]]:
    """Both get one cube. The peer is also given a support: semc's own outline of the particle, a voxel wider."""
    result = reconstructed(folder, "lump", *PLENTY, 0)[0]
    places = np.moveaxis(np.indices((PEER_SIZE,) * 3), 0, -1) - PEER_SIZE // 2
    cube = np.where(radii(PEER_SIZE) < PEER_SIZE // 2, result.intensity(PEER_STEP_VOXELS * places), np.nan)
    found, cell_angstrom = _map_of(result), 1 / (PEER_STEP_VOXELS * VOXEL_PER_ANGSTROM)
    at = len(found.values) // 2 + np.moveaxis(places, -1, 0) * cell_angstrom / PEER_SIZE / found.voxel_angstrom
    support = ndimage.binary_dilation(ndimage.map_coordinates(found.values, at, order=1) > 0.05)
    starts = {"semc": [_our_start(cube, seed) for seed in range(n_seeds)]}
    if python:
        starts["cuphaser"] = [_peers_start(python, cube, support, folder) for _ in range(n_seeds)]
    ours = np.median([seconds for _, seconds in starts["semc"]])
    for name, each in starts.items():
        scores, seconds = [mean_fsc(density, "lump") for density, _ in each], np.median([spent for _, spent in each])
        yield [name, f"{seconds:.2f}", f"{seconds / ours:.0f}", f"{min(scores):.3f} to {max(scores):.3f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", type=Path, metavar="PYTHON", help="of an environment in which cuphaser is installed")
    parser.add_argument("--seeds", type=int, default=3, metavar="N")
    parser.add_argument("--only", nargs="+", choices=(parts := ("sharpness", "honesty", "start")), default=parts)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        reconstructed(folder, "lump", 300, 800, 0)  # Fills the compiled caches.
        if "sharpness" in options.only:
            header = ["Particle", "Least mean FSC", "Most", "Time added by phasing"]
            table("Plenty of photons", header, sharpness(folder, options.seeds))
        if "honesty" in options.only:
            header = ["Particle", "Patterns x photons", "Verdict", "Stated (Å)", "FSC with the truth is 0.5 at (Å)"]
            table("Few photons", header, honesty(folder, options.seeds))
        if "start" in options.only:
            header = ["Program", "Seconds", "Times ours", "Mean FSC"]
            table("One start", header, one_start(folder, options.peer, options.seeds))


if __name__ == "__main__":
    main()
