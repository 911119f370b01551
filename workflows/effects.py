"""The benchmark's flawed data: each effect beside the same particle without it."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from measuring import Case, run_semc

from semc_dask.formats.dragonfly.project import write_project
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import Experiment, square_detector
from semc_dask.simulate.shots import Variation

SIZES = Variation(size_spread=0.06)
WANDER = Variation(centre_voxels=(0.7, -0.5), centre_spread_voxels=0.8)
JUNK = replace(WANDER, size_spread=0.06, background_spread=0.3, double_share=0.1, droplet_share=0.1, blank_share=0.1)
FLAWS = [
    ("Sizes spread by 6 %", "cube", SIZES, 0.0),
    ("The beam wanders by 0.8 pixels", "lump", WANDER, 0.0),
    ("Half the photons are background", "lump", Variation(background_spread=0.3), 1.0),
    ("80 % lie along one axis", "lump", Variation(preferred_share=0.8, preferred_spread_rad=0.2), 0.0),
    ("All but the last, and 30 % junk", "cube", JUNK, 0.1),
]


def flaws(folder: Path, n_patterns: int, edge_pixels: int) -> Iterator[list[object]]:
    """For each flaw: the run without it, the run with it, its verdict, and the ratio of their times."""
    detector, radii = square_detector(edge_pixels, 4 * edge_pixels, 4), np.arange(6.0, edge_pixels // 2 - 1)
    halo = detector.correction * (1 / (1 + (detector.radius_voxels / 7) ** 3) + 0.004)
    for name, shape, variation, background_ratio in FLAWS:
        clean, runs = Experiment(built_in(shape), detector, 7, 2000, fluence_spread=0.6), []
        background = 2000 * background_ratio * halo / halo.sum() if background_ratio else None
        for experiment in (clean, replace(clean, variation=variation, background=background)):
            photons = experiment.record(n_patterns, np.random.default_rng(14))[0]
            config = write_project(folder / "data", detector, 2.0, [photons])
            runs.append(run_semc(Case("", config, clean.truth(), radii), folder))
        yield [name, *runs, runs[1].summary["verdict"], f"{runs[1].seconds / runs[0].seconds:.1f}"]
