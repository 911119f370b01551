"""Run semc with nothing set on experiments that are drawn at random, and count those that come out right.

docs/method/loop.md says what is drawn, and what counts as right.
"""

import argparse
import logging
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from scipy.ndimage import gaussian_filter

import semc_dask
from semc_dask.analysis.compare import Agreement, compare
from semc_dask.data.detector import IGNORED
from semc_dask.data.photons import Photons
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.model.forward import scattering_vectors
from semc_dask.simulate.particles import SHAPES, built_in
from semc_dask.simulate.patterns import Admixture, Experiment, square_detector
from semc_dask.simulate.shots import SINGLE, Shots, Variation

FRINGE_VOXELS, BEAMSTOP_PIXELS, DISTANCE_PIXELS = 4.0, 3.0, 200.0
FLAWS = ("sizes", "centre", "background", "preferred views", "junk", "second particle")
FLAW_CHANCE = 0.35
CC_LOSS, R_LOSS = 0.03, 0.05
"""How far a right volume may fall short of the merge at the true orientations."""
_BLURS_VOXELS = (0.0, 0.5, 0.7, 1.0)


class Trial(NamedTuple):
    """An experiment, and its line in the table."""

    experiment: Experiment
    n_patterns: int
    description: str


class Outcome(NamedTuple):
    """What a run made of a trial."""

    verdict: str
    n_classes: int
    scores: list[tuple[Agreement, Agreement]]
    """For each true particle: those of its class, and of the merge at the true orientations."""
    cpu_seconds: float
    has_motion: bool = False
    """No trial's particle has one."""

    @property
    def is_right(self) -> bool:
        has_true_form = 0 < self.n_classes == len(self.scores) and not self.has_motion
        return has_true_form and all(
            found.mean_correlation >= known.mean_correlation - CC_LOSS and found.r_factor <= known.r_factor + R_LOSS
            for found, known in self.scores
        )


def draw(seed: int) -> Trial:
    """The same seed always gives the same experiment."""
    rng = np.random.default_rng([seed, 0])
    first, second = rng.permutation(list(SHAPES))[:2]
    n_fringes, photons = int(rng.integers(4, 8)), round(np.exp(rng.uniform(np.log(200), np.log(10_000))), -1)
    flaws = [name for name in FLAWS if rng.random() < FLAW_CHANCE]

    def amount(flaw: str, least: float, most: float) -> float:
        return rng.uniform(least, most) * (flaw in flaws)

    variation = Variation(
        size_spread=amount("sizes", 0.02, 0.08),
        centre_voxels=(amount("centre", -0.7, 0.7), amount("centre", -0.7, 0.7)),
        centre_spread_voxels=amount("centre", 0.1, 0.5),
        background_spread=0.3,
        preferred_share=amount("preferred views", 0.3, 0.7),
        preferred_spread_rad=rng.uniform(0.15, 0.4),
        double_share=amount("junk", 0, 0.1),
        droplet_share=amount("junk", 0, 0.15),
        blank_share=amount("junk", 0, 0.1),
    )
    detector = square_detector(2 * int(n_fringes * FRINGE_VOXELS) + 1, DISTANCE_PIXELS, BEAMSTOP_PIXELS)
    halo = (0.05 + np.exp(-detector.radius_voxels / (2 * FRINGE_VOXELS))) * (detector.mask < IGNORED)
    stray_photons, share = photons * amount("background", 0.1, 1), amount("second particle", 0.25, 0.5)
    experiment = Experiment(
        built_in(first),
        detector,
        FRINGE_VOXELS,
        photons,
        fluence_spread=rng.uniform(0.2, 0.7),
        background=stray_photons * halo / halo.sum() if stray_photons else None,
        variation=variation,
        others=(Admixture(built_in(second), FRINGE_VOXELS, share),) if share else (),
    )
    n_patterns = int(round(np.clip(2e6 / photons, 1000, 6000) * (2 if share else 1), -2))
    sample = f"{first} and {second}" if share else first
    sizes = f"{n_patterns:,} x {photons:,.0f} photons, {n_fringes} fringes"
    return Trial(experiment, n_patterns, ", ".join([sample, sizes, *flaws]))


def merge_at_true_poses(experiment: Experiment, shots: Shots, photons: Photons, number: int) -> np.ndarray:
    """A cube of one particle from its single hits, with all their true values, and the blur that suits it best."""
    truth, used = experiment.truth(number), experiment.detector.mask < IGNORED
    middle, sums = len(truth) // 2, np.zeros((2, truth.size))
    radii = np.rint(np.linalg.norm(np.indices(truth.shape) - middle, axis=0)).astype(int)
    profile = (np.bincount(radii.ravel(), truth.ravel()) / np.bincount(radii.ravel()))[radii]
    own = np.flatnonzero((shots.junk == SINGLE) & (shots.particle == number))
    for rows in np.array_split(own, 1 + len(own) // experiment.slab_patterns):
        some, part, counts = shots.take(rows), photons.take(rows), np.zeros((len(rows), len(used)))
        counts[np.repeat(np.arange(len(rows)), np.diff(part.starts)), part.pixels] = part.counts
        if experiment.background is not None:
            counts -= np.outer(some.background_scale, experiment.background)
        exposure = np.outer(some.fluence * some.size**6, experiment.detector.correction)
        places = np.rint(scattering_vectors(experiment.detector, some)).astype(int) + middle
        is_inside = used & np.all((places >= 0) & (places < len(truth)), axis=-1)
        voxels = np.ravel_multi_index(tuple(places[is_inside].T), truth.shape)
        sums += [np.bincount(voxels, each[is_inside], truth.size) for each in (counts, exposure)]
    # The blur acts on the intensity over its radial profile, whose steep fall it would otherwise spread.
    seen, expected = (each.reshape(truth.shape) for each in sums + sums[:, ::-1])
    ratios = [
        gaussian_filter(seen, blur) / np.maximum(gaussian_filter(expected * profile, blur), 1e-12)
        for blur in _BLURS_VOXELS
    ]
    is_scored = np.isin(radii, scored_radii(experiment))
    return profile * min(ratios, key=lambda ratio: np.mean((ratio - truth / profile)[is_scored] ** 2))


def scored_radii(experiment: Experiment) -> np.ndarray:
    """Those that the good pixels cover, less a margin for the beam's wander and the sizes."""
    return np.arange(BEAMSTOP_PIXELS + 2, experiment.detector.range_voxels()[1] - 2)


def carry_out(trial: Trial, seed: int, folder: Path, workers: int) -> Outcome:
    """The run gets the photons and the detector, and is told of no flaw."""
    experiment, rng = trial.experiment, np.random.default_rng([seed, 1])
    shots = experiment.shots(trial.n_patterns, rng)
    photons = experiment.patterns(shots, rng)
    config, started = write_project(folder / "data", experiment.detector, 2.0, [photons]), time.process_time()
    try:
        result = semc_dask.run(config, folder / "out", phase=False, workers=workers)
    except semc_dask.InputError:
        return Outcome("refused", 0, [], time.process_time() - started)
    cpu_seconds, scores = time.process_time() - started, []
    with h5py.File(result.path) as file:
        volumes, classes = file["intens"][()], file["patterns/class"][()]
    for number in range(len(experiment.classes)):
        is_own = (shots.junk == SINGLE) & (shots.particle == number) & (classes >= 0)
        found = volumes[np.bincount(classes[is_own], minlength=1).argmax()]
        known, truth = merge_at_true_poses(experiment, shots, photons, number), experiment.truth(number)
        scores.append(
            (compare(found, truth, scored_radii(experiment)), compare(known, truth, scored_radii(experiment)))
        )
    summary = result.summary()
    return Outcome(summary["verdict"], len(volumes), scores, cpu_seconds, bool(summary["motions"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "seeds", nargs="*", type=int, default=range(1, 21), help="one for each trial (default: 1 to 20)"
    )
    parser.add_argument("--workers", type=int, default=2, help="cores for each run (default: 2)")
    options, outcomes = parser.parse_args(), []
    logging.getLogger("semc_dask").setLevel(logging.ERROR)
    print("| Seed | Experiment | Right | Verdict | Classes | cc and R, and at the true orientations | CPU seconds |")
    print("|---" * 7 + "|")
    for seed in options.seeds:
        with tempfile.TemporaryDirectory() as folder:
            outcomes.append(outcome := carry_out(trial := draw(seed), seed, Path(folder), options.workers))
        scores = "; ".join(
            " against ".join(f"{each.mean_correlation:.3f}, {each.r_factor:.3f}" for each in pair)
            for pair in outcome.scores
        )
        cells = seed, trial.description, "yes" if outcome.is_right else "no", outcome.verdict, outcome.n_classes, scores
        print("|", " | ".join(map(str, cells)), f"| {outcome.cpu_seconds:.0f} |", flush=True)
    n_misleading = sum(not each.is_right and each.verdict == "resolved" for each in outcomes)
    seconds = np.exp(np.mean(np.log([each.cpu_seconds for each in outcomes])))
    print(
        f"\n{sum(each.is_right for each in outcomes)} of {len(outcomes)} were right, and {n_misleading} were wrong and "
        f"yet resolved. They took {seconds:.0f} CPU seconds in the geometric mean."
    )


if __name__ == "__main__":
    main()
