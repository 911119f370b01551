"""The benchmark's mixtures: how well they are sorted and at what cost, beside Dragonfly's modes and 2D classes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from measuring import cpu_seconds, peer_outputs, run_command
from scipy.optimize import linear_sum_assignment

from semc_dask.analysis.compare import compare
from semc_dask.data.photons import Photons
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.model import beam_directions
from semc_dask.simulate.particles import Particle, built_in
from semc_dask.simulate.patterns import Experiment, square_detector

Rows = Iterator[list[object]]
SAMPLES = {
    "One particle": {"lump": 1.0},
    "Two states, 60 and 40 %": {"lump": 0.6, "bent": 0.4},
    "Two states, 90 and 10 %": {"lump": 0.9, "bent": 0.1},
    "Two kinds, 60 and 40 %": {"lump": 0.6, "cube": 0.4},
    "Two kinds, 90 and 10 %": {"lump": 0.9, "wheel": 0.1},
    "Three kinds, 50, 30 and 20 %": {"lump": 0.5, "helix": 0.3, "cube": 0.2},
}
PHOTONS, PEER_PHOTONS = 1500, 500
"""Dragonfly's time grows with the lit pixels, so the comparison is on fainter patterns."""
FOR_PEER = SAMPLES["Two kinds, 60 and 40 %"]
PEER_MODES = "num_div = 4\nnum_modes = 2\n"
"""Four divisions sample the three fringes that the small detector holds."""
N_AVERAGES = 20
PEER_AVERAGES = f"recon_type = 2d\nnum_rot = 90\nnum_modes = {N_AVERAGES}\n"
PEER_ITERATIONS, SCORED_EVERY = 40, 10


def _particle(name: str) -> Particle:
    """A built-in shape, or the lump with a third of it moved aside."""
    if name != "bent":
        return built_in(name)
    positions = built_in("lump").positions.copy()
    positions[positions[:, 0] > np.quantile(positions[:, 0], 2 / 3)] += (0, 0.13, 0)
    return Particle(positions)


@dataclass(frozen=True)
class Sample:
    """A simulated mixture, and its answer."""

    config: Path
    truths: list[np.ndarray]
    radii: np.ndarray
    kinds: np.ndarray
    quaternions: np.ndarray

    @classmethod
    def simulated(
        cls, folder: Path, shares: dict[str, float], n_patterns: int, edge_pixels: int, photons: int
    ) -> "Sample":
        detector, rng = square_detector(edge_pixels, 4 * edge_pixels, 4), np.random.default_rng(15)
        experiments = [Experiment(_particle(name), detector, 7, photons, fluence_spread=0.5) for name in shares]
        counts = [round(share * n_patterns) for share in shares.values()]
        parts, turns, _ = zip(*(each.record(n, rng) for each, n in zip(experiments, counts, strict=True)), strict=True)
        order = rng.permutation(sum(counts))
        return cls(
            write_project(folder / "data", detector, 2.0, [Photons.joined(parts).take(order)]),
            [each.truth() for each in experiments],
            np.arange(6.0, edge_pixels // 2 - 1),
            np.repeat(range(len(counts)), counts)[order],
            np.concatenate(turns)[order],
        )

    def _counts(self, labels: np.ndarray, n_classes: int) -> np.ndarray:
        """The patterns (kind, class)."""
        counts = np.zeros((len(self.truths), n_classes))
        np.add.at(counts, (self.kinds[labels >= 0], labels[labels >= 0]), 1)
        return counts

    def scores(self, result: Path) -> tuple[list[float], float]:
        """Each particle's correlation with the class that holds most of it, and the share that is sorted rightly."""
        with h5py.File(result) as file:
            volumes, counts = file["intens"], self._counts(_labels(file), len(file["intens"]))
            pairs = zip(counts.argmax(1), self.truths, strict=True)
            correlations = [compare(volumes[number], truth, self.radii).mean_correlation for number, truth in pairs]
        return correlations, counts[linear_sum_assignment(counts, maximize=True)].sum() / len(self.kinds)

    def scores_2d(self, result: Path) -> tuple[float, float]:
        """The share of patterns whose class is mostly of their kind, and how alike the views in a class are.

        That is the median angle in degrees between two beam axes of the first particle; at random it is 60.
        """
        with h5py.File(result) as file:
            labels = _labels(file)
        beams, own = beam_directions.of(self.quaternions[self.kinds == 0]), labels[self.kinds == 0]
        cosines = abs(beams @ beams.T)[np.triu(own[:, None] == own, 1)]
        purity = self._counts(labels, N_AVERAGES).max(0).sum() / len(labels)
        return purity, np.degrees(np.arccos(np.median(cosines)))


def _labels(file: h5py.File) -> np.ndarray:
    """The class (pattern,) that either program gave."""
    return file["patterns/class"][()] if "patterns" in file else file["occupancies"][()].argmax(1)


def _cells(correlations: Sequence[float], right: float) -> list[str]:
    return [", ".join(f"{each:.3f}" for each in correlations), f"{right:.1%}"]


def _run(sample: Sample, folder: Path, *flags: object) -> tuple[float, Path]:
    words = "run", sample.config, "-o", "out", "--overwrite", "--no-phase", "--workers", 1, *flags
    return cpu_seconds(lambda: run_command(folder, *words))[0], folder / "out" / "intensity.h5"


def sorting(folder: Path, n_patterns: int, edge_pixels: int) -> Rows:
    """For each sample: the classes found with no flags, their scores, and the time beside that of one particle."""
    times = []
    for name, shares in SAMPLES.items():
        seconds, result = _run(sample := Sample.simulated(folder, shares, n_patterns, edge_pixels, PHOTONS), folder)
        times.append(seconds)
        with h5py.File(result) as file:
            n_classes = len(file["intens"])
        yield [name, n_classes, *_cells(*sample.scores(result)), f"{seconds:.0f} s", f"{seconds / times[0]:.1f}"]


def _peer_run(
    peer: Path, sample: Sample, folder: Path, settings: str, n_iterations: int
) -> Iterator[tuple[str, str, Path]]:
    """For some of Dragonfly's iterations: a name, its share of the whole run's CPU time, and its file."""
    seconds, (*_, paths) = cpu_seconds(partial(peer_outputs, peer, sample.config, folder, settings, n_iterations, 1))
    for count in range(SCORED_EVERY, n_iterations + 1, SCORED_EVERY):
        yield f"Dragonfly, {count} iterations", f"{seconds * count / n_iterations:.0f} s", paths[count - 1]


def modes(folder: Path, peer: Path | None, n_patterns: int, edge_pixels: int) -> Rows:
    """Two kinds of particle in 3D, by each program. Both are told their number."""
    sample = Sample.simulated(folder, FOR_PEER, n_patterns, edge_pixels, PEER_PHOTONS)
    seconds, result = _run(sample, folder, "--classes", 2)
    yield ["semc", f"{seconds:.0f} s", *_cells(*sample.scores(result))]
    runs = _peer_run(peer, sample, folder / "modes", PEER_MODES, PEER_ITERATIONS) if peer else ()
    for program, time, path in runs:
        yield [program, time, *_cells(*sample.scores(path))]


def averages(folder: Path, peer: Path | None, n_patterns: int, edge_pixels: int) -> Rows:
    """2D classes of two kinds of particle, by each program."""
    sample = Sample.simulated(folder, FOR_PEER, n_patterns, edge_pixels, PEER_PHOTONS)
    words = "classify", sample.config, "-o", "look", "--overwrite", "--classes", N_AVERAGES
    runs = [("semc", f"{cpu_seconds(lambda: run_command(folder, *words))[0]:.0f} s", folder / "look" / "classes.h5")]
    runs += _peer_run(peer, sample, folder / "averages", PEER_AVERAGES, PEER_ITERATIONS) if peer else ()
    for program, time, path in runs:
        purity, degrees = sample.scores_2d(path)
        yield [program, time, f"{purity:.1%}", f"{degrees:.0f}°"]
