"""Simulate an asymmetric particle, reconstruct it with `semc run`, and compare with the truth."""

import argparse
import sys
from pathlib import Path

import numpy as np

import semc_dask
from semc_dask.analysis.compare import compare
from semc_dask.cli.main import main as semc
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import Experiment, square_detector

N_PATTERNS, MEAN_PHOTONS = 4000, 800


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the data and the result go")
    folder = parser.parse_args().folder

    print(f"Simulating {N_PATTERNS:,} patterns of about {MEAN_PHOTONS} photons each, in {folder}", flush=True)
    detector = square_detector(edge_pixels=75, distance_pixels=300, beamstop_pixels=4)
    experiment = Experiment(built_in("lump"), detector, 7, MEAN_PHOTONS, fluence_spread=0.5)
    photons, _, _ = experiment.record(N_PATTERNS, np.random.default_rng(0))
    config = write_project(folder, detector, 2.0, [photons])

    command = ["run", str(config), "-o", str(folder / "out"), "--overwrite"]
    print("\nsemc", *command, flush=True)
    if status := semc(command):
        return status

    radii = np.arange(5.0, 36)
    agreement = compare(semc_dask.load_result(folder / "out").volume(), experiment.truth(), radii)
    print(f"\nAgreement with the truth, on spheres of {radii[0]:.0f} to {radii[-1]:.0f} voxels:")
    print(f"  mean correlation {agreement.mean_correlation:.3f} (a featureless volume has 0)")
    print(f"  R-factor         {agreement.r_factor:.3f}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
