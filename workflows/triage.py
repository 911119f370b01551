"""Simulate whole runs as a facility stores them, triage them, and print how right and how fast that was.

    python workflows/triage.py -o triaged [--megapixel]

The particle is a cloud of iron atoms, and its patterns are direct sums over them. The detector has four modules round a
hole, each a little out of place. One memory cell has a patch of noisy pixels, and the background follows the pulse
energy.
"""

import json
import time
from argparse import ArgumentParser
from dataclasses import dataclass
from pathlib import Path

import gemmi
import h5py
import numpy as np
from scipy.spatial.transform import Rotation

import semc_dask

DETECTOR = "entry_1/instrument_1/detector_1"
KINDS = ("single", "cluster", "droplet", "miss")
ENERGY_EV, DISTANCE_M, WIDTH_M, ELECTRON_RADIUS_UM = 6000.0, 0.2, 0.08, 2.818e-9
NOISY_CELL = 5


@dataclass(frozen=True)
class Beamtime:
    """What all runs share."""

    side: int = 24
    """Of a module, in pixels."""
    n_cells: int = 16
    shifts_pixels: tuple = ((0.8, -0.5), (-0.9, -0.7), (0.4, 0.9), (0.1, 0.6))

    @property
    def atoms_angstrom(self) -> np.ndarray:
        """(atom, 3)."""
        return np.random.default_rng(3).normal(size=(60, 3)).clip(-1.6, 1.6) * (5.0, 3.8, 2.8)

    @property
    def corners_pixels(self) -> np.ndarray:
        """(module, 2), as the files give them."""
        hole = self.side / 12
        return np.array(
            [(hole, -hole), (hole - self.side, hole), (-hole - self.side, hole - self.side), (-hole, -hole - self.side)]
        )

    def write_structure(self, path: Path) -> Path:
        """The particle as a PDB file."""
        line = "HETATM{0:5d} FE    FE A{0:4d}    {1:8.3f}{2:8.3f}{3:8.3f}  1.00  0.00          FE\n"
        path.write_text("".join(line.format(number, *atom) for number, atom in enumerate(self.atoms_angstrom, 1)))
        return path

    def write_run(
        self,
        path: Path,
        n_frames: int,
        seed: int = 0,
        shares: tuple = (0.06, 0.02, 0.02, 0.9),
        size: float = 1.0,
        fluence_per_um2: float = 1e15,
        background_photons: float = 100,
    ) -> dict[str, np.ndarray]:
        """Write a CXI file, and return each frame's `kind`, `size` and `fluence_per_um2`. `shares` go by KINDS."""
        rng, side, pixel_m = np.random.default_rng(seed), self.side, WIDTH_M / self.side
        places = (self.corners_pixels + self.shifts_pixels)[:, None] + np.indices((side, side)).reshape(2, -1).T + 0.5
        rays = np.column_stack([places.reshape(-1, 2) * pixel_m, np.full(4 * side**2, DISTANCE_M)])
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        q = ((rays - (0, 0, 1)) * ENERGY_EV / 12398.42).astype(np.float32)
        radii, unit = np.linalg.norm(q, axis=1), (ELECTRON_RADIUS_UM * pixel_m / DISTANCE_M) ** 2
        unit = unit * rays[:, 2] ** 3 * (1 - rays[:, 0] ** 2)
        table = np.linspace(0, 1, 200)
        iron = np.interp(radii, table, [gemmi.Element("Fe").it92.calculate_sf(each**2 / 4) for each in table])
        haze = 1 + 30 / (1 + (radii / 0.02) ** 3) * (1 + (abs(q[:, 1]) < 0.008))

        def scatter(kind: str, scale: float) -> np.ndarray:
            if kind == "droplet":
                phase = 2 * np.pi * (radius := rng.uniform(8, 16)) * radii
                return (0.334 * 4 * np.pi * radius**3 * (np.sin(phase) - phase * np.cos(phase)) / phase**3) ** 2
            atoms = [
                Rotation.random(rng=rng).apply(scale * self.atoms_angstrom) for _ in range(1 + (kind == "cluster"))
            ]
            atoms[0] += Rotation.random(rng=rng).apply((0, 0, 16))
            phases = q @ np.float32(2 * np.pi * np.concatenate(atoms).T)
            return (np.cos(phases).sum(1) ** 2 + np.sin(phases).sum(1) ** 2) * (iron * scale**3) ** 2

        kinds, pulses = rng.choice(KINDS, n_frames, p=shares), rng.gamma(40, 1 / 40, n_frames)
        sizes, fluences = (
            size * rng.normal(1, 0.02, n_frames),
            fluence_per_um2 * pulses * 4 ** rng.uniform(-0.5, 0.5, n_frames),
        )
        with h5py.File(path, "w") as file:
            source, detector = file.create_group("entry_1/instrument_1/source_1"), file.create_group(DETECTOR)
            source.update(energy=ENERGY_EV * 1.602176634e-19, pulse_energy=2e-3 * pulses)
            detector.update(distance=DISTANCE_M, x_pixel_size=pixel_m, y_pixel_size=pixel_m)
            detector["corner_position"] = np.c_[self.corners_pixels * pixel_m, np.full(4, DISTANCE_M)]
            detector["basis_vectors"] = np.tile(np.eye(2, 3) * pixel_m, (4, 1, 1))
            trains, cells = np.divmod(np.arange(n_frames), self.n_cells)
            detector.update(trainId=(2_100_000_000 + trains).astype("u8"), cellId=cells.astype("u2"))
            shape = 4, side, side
            data = detector.create_dataset("data", (n_frames, *shape), "u2", chunks=(1, *shape), compression=1)
            file["entry_1/data_1/data"] = h5py.SoftLink(f"/{DETECTOR}/data")
            for first in range(0, n_frames, step := max(2**20 // len(q), 1)):
                own = np.arange(first, min(first + step, n_frames))
                means = np.outer(pulses[own], background_photons * haze / haze.sum())
                for k in own[kinds[own] != "miss"]:
                    means[k - first] += fluences[k] * unit * scatter(kinds[k], sizes[k])
                patch = np.zeros(shape)
                patch[1, side // 2 : side // 2 + 8, 2:10] = 2
                data[first : first + step] = rng.poisson(
                    means.reshape(-1, *shape) + np.multiply.outer(cells[own] == NOISY_CELL, patch)
                )
        return {"kind": kinds, "size": sizes, "fluence_per_um2": fluences}


def score(events: dict[str, np.ndarray], truth: dict[str, np.ndarray]) -> dict[str, float]:
    """How one run's events compare with its truth. Sizes and fluences are the ratios of the medians."""
    true, is_single = truth["kind"][events["index"]], events["kind"] == "single"
    found = {
        "false_hits": float(np.sum(true == "miss") / np.sum(truth["kind"] == "miss")),
        "singles_found": float(np.sum(true[is_single] == "single") / np.sum(truth["kind"] == "single")),
        "singles_pure": float(np.mean(true[is_single] == "single")),
    }
    for name in "size", "fluence_per_um2":
        found[name] = float(np.median(events[name][is_single]) / np.median(truth[name][truth["kind"] == "single"]))
    return found


def time_reading(path: Path) -> float:
    """The seconds that h5py takes to read all frames of a file."""
    started = time.perf_counter()
    with h5py.File(path) as file:
        data = file[f"{DETECTOR}/data"]
        for first in range(0, len(data), step := max(2**22 // data[0].size, 1)):
            data[first : first + step]
    return time.perf_counter() - started


def main() -> None:
    """A triage of three runs less that of one leaves the time of two, without the start and the reference."""
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--megapixel", action="store_true")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    beamtime, n_frames = (Beamtime(512, 16), 400) if options.megapixel else (Beamtime(40, 352), 25_000)
    shares, background = (0.024, 0.008, 0.008, 0.96), 3000 if options.megapixel else 300
    paths = [options.output / f"r{number}.cxi" for number in range(3)]
    truth = beamtime.write_run(paths[0], n_frames, shares=shares, size=1.05, background_photons=background)
    for path in paths[1:]:
        path.write_bytes(paths[0].read_bytes())
    reference, seconds = beamtime.write_structure(options.output / "particle.pdb"), []
    for count in 1, 3, 1:
        started = time.perf_counter()
        done = semc_dask.triage(paths[:count], options.output / "triage", reference=reference, overwrite=True)
        seconds.append(time.perf_counter() - started)
    each, reading = (seconds[1] - seconds[2]) / 2, time_reading(paths[0])
    speeds = {"seconds": each, "frames_per_second": n_frames / each, "over_reading": each / reading}
    print(json.dumps(score(done.events(), truth) | speeds, indent=1))


if __name__ == "__main__":
    main()
