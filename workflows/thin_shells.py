"""Draw why thin shells fail on a detector of pixels and thick ones do not: the picture in docs/method/paper.md."""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from paper import true_intensity
from scipy.spatial.transform import Rotation

import semc_dask
from semc_dask.constants.shells import LEAST_NATS
from semc_dask.emc.schedule import shell as lone
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.model.contrast import features
from semc_dask.model.thick_shell import thick_shell
from semc_dask.preprocess.information import orientation_nats
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import Experiment, square_detector
from semc_dask.sphere import harmonics
from semc_dask.sphere.correlation import best_rotation
from semc_dask.sphere.rotations import rotated
from semc_dask.store.reading import Store

BANDLIMIT = 31
THIN, THICK = "tab:orange", "tab:blue"


def thin_shells(store: Store, top: int) -> np.ndarray:
    """Features (shell, degree, order) of each thin shell, reconstructed alone by the code that thick ones use."""
    aim, found = lone.Aim(top, 1000, store.n_patterns, store.n_patterns, is_result=True), []
    for number in range(store.header.n_shells):
        shell, rng = thick_shell(store.geometry, range(number, number + 1)), np.random.default_rng(number)
        fit, photons = lone.ShellFit.start(shell, aim, store.fluence_shape), store.shell(number, store.pool(3000))
        while fit.rungs:
            fit = lone.climb(fit, shell, aim, photons, rng)
        found.append(features(fit.model.coefficients, BANDLIMIT))
    return np.concatenate(found)


def chained(shells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each shell turned onto the one before, as in the paper, and the angle (shell,) of each turn."""
    turned, matrices = [shells[:1]], [np.eye(3)]
    for shell in shells[1:, None]:
        matrices.append(best_rotation(shell, turned[-1])[0])
        turned.append(rotated(shell, matrices[-1]))
    return np.concatenate(turned), Rotation.from_matrix(matrices).magnitude()


def correlations(shells: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """With the truth on each shell (shell,), after the one turn that is best for all."""
    a, b = (side / np.sqrt(harmonics.angular_power(side).sum(1))[:, None, None] for side in (shells, truth))
    a = rotated(a, best_rotation(a, b, n_peaks=12)[0])
    return ((a * b.conj()).real @ harmonics.order_weights(BANDLIMIT)).sum(1)


def draw(path: Path, experiment: Experiment, n_patterns: int, top: int, scratch: Path) -> None:
    photons = experiment.record(n_patterns, np.random.default_rng(0))[0]
    config = write_project(scratch, experiment.detector, 2.0, [photons])
    result = semc_dask.run(config, scratch / "thick", refine=False, phase=False, max_bandlimit=top, workers=1)
    store = Store.open(scratch / "thick" / "patterns.zarr")
    geometry, radii, known = store.geometry, store.geometry.shells.radius_voxels, true_intensity(experiment)
    found = replace(known, radius_voxels=result.harmonics()[0], coefficients=result.harmonics()[1])
    truth, thick = (
        features(geometry.on_shells(side.at(geometry.rings.radius_voxels)), BANDLIMIT) for side in (known, found)
    )
    thin, chosen = thin_shells(store, top), result.summary()["shells"]

    figure = Figure(figsize=(13, 4), dpi=80, layout="constrained")
    left, middle, right = figure.subplots(1, 3, sharex=True)
    nats = orientation_nats(geometry, store.patterns(store.batch(1000, np.random.default_rng(0))))
    left.plot(radii, nats, "o", color=THIN, label="thin shells")
    left.hlines(chosen["information_nats"], *np.transpose(chosen["range_voxels"]), THICK, lw=4, label="thick shells")
    left.axhline(LEAST_NATS, color="0.4", linestyle=":", label="enough to orient a pattern")
    left.set(title="What a shell knows of a pattern's orientation", ylabel="nats in a pattern")

    middle.plot(radii, np.degrees(chained(truth)[1]), "o-", color=THIN, label="each turned onto its neighbour")
    middle.set(title="The drift of a chain of exact thin shells", ylabel="error of the turn (degrees)")

    curves = {
        "thick shells": (correlations(thick, truth), THICK, "o-"),
        "thin, each turned onto the truth": (
            np.array([best_rotation(a, b)[1] for a, b in zip(thin[:, None], truth[:, None], strict=True)]), THIN, ":"
        ),
        "thin, in a chain": (correlations(chained(thin)[0], truth), THIN, "o-"),
    }  # fmt: skip
    for name, (values, colour, style) in curves.items():
        right.plot(radii, values, style, color=colour, label=name)
        print(f"{name}: mean correlation {values.mean():.3f}")
    right.set(title="The result", ylabel="correlation with the truth")
    for axes in (left, middle, right):
        axes.set(xlabel="|q| (voxels)", ylim=(min(0, axes.get_ylim()[0]), None))
        axes.legend(frameon=False, loc="center right" if axes is left else "best")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, help="the PNG file to write")
    parser.add_argument("--quick", action="store_true", help="a toy experiment, to see that all works")
    options = parser.parse_args()
    size, n_patterns, top = (35, 400, 11) if options.quick else (61, 3000, BANDLIMIT)
    experiment = Experiment(built_in("lump"), square_detector(size, 200, 3), 7, 800, fluence_spread=0.3)
    with tempfile.TemporaryDirectory() as scratch, one_blas_thread:
        draw(options.picture, experiment, n_patterns, top, Path(scratch))


if __name__ == "__main__":
    main()
