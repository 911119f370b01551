"""Simulate an asymmetric particle, reconstruct and phase it with `semc run`, and compare with the truth."""

import argparse
import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import semc_dask
from semc_dask.analysis.compare import compare
from semc_dask.cli.main import main as semc
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.phasing.compare import Map, compare_densities
from semc_dask.report import colours, density_views
from semc_dask.report.axis import Axis
from semc_dask.report.slices import central_slices
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import Experiment, square_detector

N_PATTERNS, MEAN_PHOTONS = 4000, 800
DISTANCE_PIXELS, WAVELENGTH_ANGSTROM, FRINGE_VOXELS = 300, 2.0, 7
SIDE = 360


def draw(path: Path, pattern: np.ndarray, result: semc_dask.Result, found: Map, atoms: np.ndarray) -> None:
    """One pattern, a slice of the intensity, the density, and the true `atoms` (atom, 3) in the density's frame."""
    planes, scale = central_slices(result.volume(), result.weights())
    flat = colours.levels(pattern + 0.5, Axis(0.5, pattern.max(), "", log=True)), colours.levels(planes[0], scale)
    panels = [colours.picture(each, colours.BRIGHTNESS).resize((SIDE, SIDE), Image.Resampling.NEAREST) for each in flat]

    density = found.values[density_views.find_box(found.values)]
    edges = (np.arange(2 * len(density)) - len(density) + 0.5) * found.voxel_angstrom / 2
    truth = ndimage.gaussian_filter(np.histogramdd(atoms, [edges] * 3)[0], 2.2)
    view = density_views.broadside(density)
    panels += [density_views.surface(each, density_views.contour_level(each), view, SIDE) for each in (density, truth)]

    titles = (
        f"One of {N_PATTERNS:,} patterns",
        "A slice of the intensity",
        "The density from semc",
        "The true structure",
    )
    sheet = Image.new("RGB", (4 * SIDE + 3 * 12, SIDE + 40), "white")
    for index, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        sheet.paste(panel, (left := index * (SIDE + 12), 40))
        ImageDraw.Draw(sheet).text((left + SIDE // 2, 18), title, (34, 34, 34), ImageFont.load_default(22), anchor="mm")
    sheet.save(path, optimize=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the data and the result go")
    folder = parser.parse_args().folder

    print(f"Simulating {N_PATTERNS:,} patterns of about {MEAN_PHOTONS} photons each, in {folder}", flush=True)
    detector = square_detector(edge_pixels=75, distance_pixels=DISTANCE_PIXELS, beamstop_pixels=4)
    experiment = Experiment(built_in("lump"), detector, FRINGE_VOXELS, MEAN_PHOTONS, fluence_spread=0.5)
    photons, _, _ = experiment.record(N_PATTERNS, np.random.default_rng(0))
    config = write_project(folder, detector, WAVELENGTH_ANGSTROM, [photons])

    command = ["run", str(config), "-o", str(folder / "out"), "--overwrite"]
    print("\nsemc", *command, flush=True)
    if status := semc(command):
        return status

    radii, result = np.arange(5.0, 36), semc_dask.load_result(folder / "out")
    agreement = compare(result.volume(), experiment.truth(), radii)
    print(f"\nAgreement with the truth, on spheres of {radii[0]:.0f} to {radii[-1]:.0f} voxels:")
    print(f"  mean correlation {agreement.mean_correlation:.3f} (a featureless volume has 0)")
    print(f"  R-factor         {agreement.r_factor:.3f}")

    voxel_per_angstrom = 1 / (WAVELENGTH_ANGSTROM * DISTANCE_PIXELS)
    atoms = built_in("lump").positions / (FRINGE_VOXELS * voxel_per_angstrom)
    found = Map(result.density(), result.summary()["density"]["voxel_angstrom"])
    truth = Map.of_atoms(atoms, np.ones(len(atoms)), found.voxel_angstrom / 2)
    match = compare_densities(found, truth, 1 / (radii[-1] * voxel_per_angstrom))
    print(f"  the density's FSC {match.fsc.mean():.3f} on average")
    pattern = photons.view(0, 1).powder(len(detector)).reshape(75, 75)
    draw(folder / "density.png", pattern, result, found, atoms @ match.rotation)
    print(f"Picture: {folder / 'density.png'}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
