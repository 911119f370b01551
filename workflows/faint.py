"""How faint patterns may be, and how many it takes: the picture and the table in docs/how-to/faint.md."""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import semc_dask
from semc_dask.analysis.compare import compare
from semc_dask.data.detector import IGNORED
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import Experiment, square_detector

FRINGE_VOXELS, DETECTOR = 4.0, square_detector(41, 200, 3)
RADII = np.arange(5.0, 19)
GOOD_CC, STEP = 0.8, 2**0.5
ADVISED = (("lump", 1000, 0), ("lump", 150, 0), ("helix", 150, 300), ("wheel", 300, 100), ("cube", 1000, 0))
"""Particles with their photons, and those of the background."""


def reconstruct(shape: str, photons: float, stray_photons: float, n_patterns: int) -> tuple[float, dict]:
    """The mean correlation with the truth and the summary of one run, under an even background that is given."""
    is_lit = DETECTOR.mask < IGNORED
    background = stray_photons * is_lit / is_lit.sum() if stray_photons else None
    experiment = Experiment(built_in(shape), DETECTOR, FRINGE_VOXELS, photons, 0.4, background)
    patterns = experiment.record(n_patterns, np.random.default_rng(0))[0]
    with tempfile.TemporaryDirectory() as name:
        folder, options = Path(name), semc_dask.InputOptions()
        if background is not None:
            np.save(folder / "background.npy", background)
            options = replace(options, background=folder / "background.npy")
        config = write_project(folder / "data", DETECTOR, 2.0, [patterns])
        result = semc_dask.run(config, folder / "out", options=options, phase=False, workers=1)
        return compare(result.volume(), experiment.truth(), RADII).mean_correlation, result.summary()


def find_least_photons(stray_photons: float, n_patterns: int, guess: float) -> float:
    """The signal at which the lump's correlation passes GOOD_CC, between two runs that are one STEP apart."""
    found: list[tuple[float, float]] = []
    while len(found) < 2 or (found[-1][0] < GOOD_CC) == (found[-2][0] < GOOD_CC):
        found.append((reconstruct("lump", guess, stray_photons, n_patterns)[0], np.log(guess)))
        print(f"{n_patterns:,} patterns of {guess:.0f} photons under {stray_photons}: {found[-1][0]:.3f}", flush=True)
        guess *= STEP if found[-1][0] < GOOD_CC else 1 / STEP
    return float(np.exp(np.interp(GOOD_CC, *np.transpose(sorted(found[-2:])))))


def draw(path: Path, backgrounds: list[int], counts: list[int]) -> None:
    figure = Figure(figsize=(6.5, 4.2), dpi=90, layout="constrained")
    axes, first = figure.subplots(), 30.0
    for stray_photons in backgrounds:
        least = [first := find_least_photons(stray_photons, counts[0], first)]
        for count in counts[1:]:
            least.append(find_least_photons(stray_photons, count, least[-1] / STEP))
        print(f"Least photons under {stray_photons}:", *(f"{each:.0f}" for each in least))
        axes.loglog(counts, least, "o-", label=f"{stray_photons:,}")
        first *= 2
    ticks = [10, 20, 30, 50, 100, 200, 300, 500]
    limits = axes.get_ylim()
    axes.minorticks_off()
    axes.set_xticks(counts, [f"{count:,}" for count in counts])
    axes.set_yticks(ticks, map(str, ticks))
    axes.set(xlabel="patterns", ylabel="photons from the particle in a pattern", ylim=limits)
    axes.set_title(f"The least signal for a correlation of {GOOD_CC} with the truth")
    axes.legend(title="photons of background", frameon=False, reverse=True)
    axes.grid(color="0.9")
    figure.savefig(path)


def check_advice() -> None:
    print("| Particle | Photons | Background | Advised | With a third | As advised | With three times |")
    print("|---" * 7 + "|")
    for case in ADVISED:
        needed = reconstruct(*case, 60)[1]["patterns_needed"]
        cells = [*map(str, case), f"{needed:,}"]
        for count in needed // 3, needed, 3 * needed:
            correlation, summary = reconstruct(*case, count)
            reach = min((summary["resolution_voxels"] or 0) / summary["edge_voxels"], 1)
            cells.append(f"{reach:.0%}, {correlation:.2f}")
        print("|", " | ".join(cells), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, help="the PNG file to draw the least signal in")
    parser.add_argument("--advice", action="store_true", help="simulate as many patterns as a run on 60 advises")
    options = parser.parse_args()
    if options.advice:
        check_advice()
    if options.picture:
        draw(options.picture, [0, 30, 300], [500, 1500, 4500])


if __name__ == "__main__":
    main()
