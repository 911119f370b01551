"""The benchmark's hard data: too poor to resolve, mixed with strangers, or on very fine pixels."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from measuring import Case, run_semc

import semc_dask
from semc_dask.data.photons import Photons
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.preprocess.binning import voxel_factor
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import Experiment, square_detector

Rows = Iterator[list[object]]
DETECTOR = square_detector(61, 250, 4)
RADII = np.arange(6.0, 29)
STRONG_TO_HOPELESS = [
    ("lump", 3000, 800),
    ("helix", 200, 100),
    ("cube", 200, 1000),
    ("wheel", 600, 150),
    ("lump", 100, 300),
    ("lump", 1500, 60),
    ("helix", 1000, 20),
    ("lump", 2000, 15),
    ("cube", 300, 100),
    ("lump", 100, 20),
    ("wheel", 200, 5),
]


def _case(folder: Path, experiment: Experiment, parts: list[Photons]) -> Case:
    return Case("", write_project(folder / "data", experiment.detector, 2.0, parts), experiment.truth(), RADII)


def trust(folder: Path) -> Rows:
    """For each data set: the true correlation, the one that CC1/2 implies, their distance, the classes, the verdict."""
    rng = np.random.default_rng(11)

    def row(name: str, experiment: Experiment, photons: Photons) -> list[object]:
        case = _case(folder, experiment, [photons])
        run = run_semc(case, folder)
        summary, true = run.summary, case.score(folder / "out" / "intensity.h5").correlations
        cc_half = np.interp(RADII, summary["radius_voxels"], summary["cc_half"])
        implied = np.sqrt(2 * np.maximum(cc_half, 0) / (1 + np.maximum(cc_half, 0)))
        resolution = summary["resolution_angstrom"]
        scores = (f"{values.mean():.3f}" for values in (cc_half, implied, true, abs(implied - true)))
        return [name, *scores, run.n_classes, summary["verdict"], f"{resolution:.1f} Å" if resolution else "none"]

    for shape, n_patterns, photons in STRONG_TO_HOPELESS:
        experiment = Experiment(built_in(shape), DETECTOR, 7, photons, fluence_spread=0.5)
        yield row(f"{shape}, {n_patterns:,} x {photons:,}", experiment, experiment.record(n_patterns, rng)[0])
    profile = DETECTOR.correction * (DETECTOR.mask < 2) / (1 + (DETECTOR.radius_voxels / 6) ** 2) ** 1.5
    yield row(
        "featureless, 1,000 x 800",
        experiment,
        Photons.from_dense(rng.poisson(800 * profile / profile.sum(), (1000, len(profile)))),
    )


def strangers(folder: Path) -> Rows:
    """For each data set and each kind of stranger, which make up a tenth of it: the score, and what was set aside."""
    rng = np.random.default_rng(12)
    for shape, other, n_patterns, photons in (
        ("lump", "wheel", 2700, 800),
        ("cube", "lump", 1800, 3000),
        ("helix", "wheel", 7200, 120),
    ):
        experiment, count = Experiment(built_in(shape), DETECTOR, 7, photons, fluence_spread=0.5), n_patterns // 9
        singles = experiment.record(n_patterns, rng)[0]
        kinds = {
            "none": [],
            "blanks": [Photons.from_dense(rng.poisson(0.01 * photons / len(DETECTOR), (count, len(DETECTOR))))],
            "double hits": [Photons.added([experiment.record(count, rng)[0] for _ in range(2)])],
            f"a smaller {other}": [
                replace(experiment, particle=built_in(other), fringe_voxels=10).record(count, rng)[0]
            ],
        }
        for kind, added in kinds.items():
            run = run_semc(_case(folder, experiment, [singles, *added]), folder)
            flagged = semc_dask.load_result(folder / "out").classes() != 0
            shares = (
                f"{part.mean():.1%}" if len(part) else "" for part in (flagged[n_patterns:], flagged[:n_patterns])
            )
            yield [f"{shape}, {n_patterns:,} x {photons:,}", kind, run.n_classes, f"{run.mean_cc:.4f}", *shares]


def pixels(folder: Path) -> Rows:
    """The same experiment on ever finer pixels, each with Dragonfly's default voxel."""
    for edge in (128, 1024):
        detector, rng = square_detector(edge, 4 * edge, edge / 16), np.random.default_rng(13)
        experiment = Experiment(built_in("lump"), detector, edge / 10, 2000, fluence_spread=0.5)
        # A photon is drawn by choosing its pixel, which spares a million Poisson numbers for each pattern.
        parts = []
        for _ in range(2000):
            totals = np.cumsum(experiment.expected(rng.normal(size=(1, 4)))[0], dtype=float)
            lit, counts = np.unique(
                np.searchsorted(totals, totals[-1] * rng.random(rng.poisson(totals[-1]))), return_counts=True
            )
            parts.append(Photons(np.array([0, len(lit)]), lit.astype(np.int32), counts.astype(np.int32)))
        config = write_project(folder / "data", detector, 2.0, [Photons.joined(parts)])
        fringe_voxels = edge / 10 / voxel_factor(detector)
        truth = experiment.particle.intensity(fringe_voxels, int(5 * fringe_voxels))
        yield [
            f"{edge:,} x {edge:,}",
            run_semc(Case("", config, truth, np.linspace(0.9, 4.6, 25) * fringe_voxels), folder),
        ]
