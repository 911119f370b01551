"""Redraw the results of Flamant et al. (2016) for a structure, which in the paper is 2BUK."""

import argparse
import io
import json
import sys
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import paper_figures as figures
from distributed import Client

from semc_dask.analysis.compare import compare
from semc_dask.api.planning import Question, plan
from semc_dask.api.simulating import simulate
from semc_dask.checks import check_whole
from semc_dask.cli.main import main as semc
from semc_dask.cli.plan import THRESHOLD
from semc_dask.cluster.executor import DaskExecutor
from semc_dask.cluster.local import local_client
from semc_dask.emc.reference.settings import PaperSettings
from semc_dask.errors import InputError
from semc_dask.formats.volumes.volume_file import read_volume
from semc_dask.model.cube import assemble
from semc_dask.model.intensity import Intensity
from semc_dask.reconstruct.settings import Settings
from semc_dask.reconstruct.unrefined.paper_shells import shell_graph
from semc_dask.simulate import beamline
from semc_dask.simulate.patterns import Experiment
from semc_dask.simulate.setup import Setup
from semc_dask.sphere import harmonics
from semc_dask.store.reading import Store

COUNTS = (10, 1, 0.1, 0.01)
PLACES = ("inner", "middle", "outer")
SCHEMES = {"the paper's scheme": ["--scheme", "paper"], "thick shells": ["--no-refine"], "default": []}
OUTPUTS = ("energy.png", "patterns.png", *(f"{place}.png" for place in PLACES), "volume.png", "table.png", "table.json")


@dataclass(frozen=True)
class Scale:
    n_rings: int
    distance_mm: float
    n_patterns: int
    shells: dict[int, int]
    """The inner, middle and outer ring, and the bandlimit that each climbs to."""
    bandlimits: tuple[int, ...]
    """Of Table I."""
    n_seeds: int


FULL = Scale(40, 100, 1000, {5: 7, 20: 13, 40: 15}, (3, 5, 7), 3)
QUICK = Scale(6, 25, 100, {2: 3, 4: 5, 6: 5}, (3,), 1)


def planning(setup: Setup, scale: Scale, folder: Path) -> dict:
    """The paper's Figures 2 and 3."""
    plans, shells = plan(setup, Question(THRESHOLD), curves=True), list(scale.shells)
    chosen = [entry for entry in plans if entry.shell in shells]
    top = max(entry.bandlimit for entry in chosen)
    by_count = [plan(setup, Question(THRESHOLD, top, shells=shells, counts=[count]), curves=True) for count in COUNTS]
    figures.energy(folder / "energy.png", plans, chosen)
    figures.required_patterns(folder / "patterns.png", by_count, chosen)
    return {
        entry.shell: {
            "photons_per_pixel": entry.photons_per_pixel,
            "limiting_bandlimit": entry.particle_bandlimit,
            "patterns": entry.patterns[entry.bandlimit],
        }
        for entry in chosen
    }


def true_intensity(experiment: Experiment) -> Intensity:
    radii = np.arange(0, experiment.detector.cube_size // 2 + 0.1, 0.5)
    spheres = experiment.on_spheres(radii)
    return Intensity(
        radii, np.array([harmonics.resized(part, spheres[-1].shape[-1]) for part in spheres], np.complex64)
    )


def single_shells(client: Client, store: Store, truth: Intensity, scale: Scale, folder: Path) -> dict:
    """Figures 4 to 6. The inner shell has half of the patterns, as in the paper."""
    executor = DaskExecutor(client)
    graphs = [
        shell_graph(executor, patterns, ring - 1, Settings.checked(0, top, False, False, None, PaperSettings()))
        for patterns, (ring, top) in zip((store.halves()[0], store, store), scale.shells.items(), strict=True)
    ]
    shells, correlations = store.geometry.shells, {}
    for place, ring, graph in zip(PLACES, scale.shells, graphs, strict=True):
        known, level = truth.at(shells.radius_voxels[[ring - 1]]), shells.weight[shells.ring_of == ring - 1].mean()
        title = f"The {place} shell, ring {ring}, by the paper's scheme"
        correlations[ring] = figures.rising_bandlimit(
            folder / f"{place}.png", title, executor.gather(graph), level, known
        )
    return correlations


def reconstructed(store: Path, flags: list[str], numbers: dict[str, int | None]) -> np.ndarray:
    """The volume of a quiet `semc run`. The truth checks it, so it needs no halves."""
    output, given = store.parent / "run", [f"--{name}={value}" for name, value in numbers.items() if value is not None]
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as messages:
        status = semc(
            ["run", str(store), "-o", str(output), "--overwrite", "--no-halves", "--no-phase", *flags, *given]
        )
    if status:
        print(messages.getvalue(), end="", file=sys.stderr)
        sys.exit(status)
    return read_volume(output)


def volumes(stores: list[Path], cubes: dict, scale: Scale, folder: Path, workers: int | None) -> list[dict]:
    """Figure 7 and Table I. `cubes` holds the truth by the bandlimit that it is cut at, and whole under None."""
    rows, shown, radii = [], {}, np.arange(1.0, scale.n_rings)
    # The authors' scripts leave out the rings within the inner shell, which are bright and nearly featureless.
    outer_radii = radii[radii >= min(scale.shells)]
    for scheme, flags in SCHEMES.items():
        for bandlimit in scale.bandlimits if flags else (*scale.bandlimits, None):
            row: dict = {"scheme": scheme, "bandlimit": bandlimit} | {key: [] for key in figures.SCORES}
            for seed, store in enumerate(stores):
                volume = reconstructed(store, flags, {"seed": seed, "max-bandlimit": bandlimit, "workers": workers})
                whole, outer = (compare(volume, cubes[None], span) for span in (radii, outer_radii))
                row["truncated"].append(compare(volume, cubes[bandlimit], radii).r_factor)
                row["theoretical"].append(whole.r_factor)
                row["from_inner_shell"].append(outer.r_factor)
                row["correlation"].append(whole.mean_correlation)
                if seed == 0:
                    shown[scheme] = figures.turned(volume, whole.rotation), bandlimit
            rows.append(row)
            print("  ".join(figures.table_cells(row)), flush=True)

    flat = {"theoretical": [whole.featureless_r_factor], "from_inner_shell": [outer.featureless_r_factor]}
    rows.append({"scheme": "featureless", "bandlimit": 1, **flat})
    top = scale.bandlimits[-1]
    shown |= {"truncated truth": (cubes[top], top), "truth": (cubes[None], None)}
    figures.slices(folder / "volume.png", shown, radii[-1])
    figures.table(folder / "table.png", rows, len(stores))
    return rows


def reproduce(structure: Path, folder: Path, scale: Scale, workers: int | None) -> None:
    setup = Setup(structure, detector="rings", size=scale.n_rings, distance_mm=scale.distance_mm)
    experiment = beamline.experiment(setup, beamline.beamline(setup))
    folder.mkdir(parents=True, exist_ok=True)
    print("Photon counts, energy per degree and required patterns", flush=True)
    found: dict = {"format_version": 1, "shells": planning(setup, scale, folder)}
    for ring, entry in found["shells"].items():
        print(
            f"  ring {ring}: {entry['photons_per_pixel']:.3g} photons a pixel, bandlimit {entry['limiting_bandlimit']}"
        )

    truth = true_intensity(experiment)
    cubes: dict[int | None, np.ndarray] = {None: experiment.truth()}
    for bandlimit in scale.bandlimits:
        cut = replace(truth, coefficients=harmonics.resized(truth.coefficients, bandlimit))
        cubes[bandlimit] = assemble(cut, len(cubes[None]))
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        print(f"Simulating {scale.n_patterns:,} patterns for each seed", flush=True)
        paths = (Path(scratch) / f"seed{seed}.zarr" for seed in range(scale.n_seeds))
        stores = [simulate(setup, path, scale.n_patterns, seed, workers)[0] for seed, path in enumerate(paths)]
        with local_client(workers) as client:
            print("Three shells, as the bandlimit rises", flush=True)
            for ring, correlations in single_shells(client, Store.open(stores[0]), truth, scale, folder).items():
                found["shells"][ring]["correlation_by_bandlimit"] = correlations
        print("Whole volumes:", "; ".join(figures.SCORES.values()), flush=True)
        found["table"] = volumes(stores, cubes, scale, folder, workers)
    (folder / "table.json").write_text(json.dumps(found, indent=2))
    print(f"Figures: {folder}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("structure", type=Path, help="a PDB or mmCIF file")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FOLDER", help="where the figures go")
    parser.add_argument("--seeds", type=int, metavar="N", help=f"data sets for Table I (default: {FULL.n_seeds})")
    parser.add_argument("--workers", type=int, metavar="N", help="cores to use (default: all)")
    parser.add_argument("--quick", action="store_true", help="a toy experiment, to see that all works")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier figures")
    options = parser.parse_args()
    scale = QUICK if options.quick else FULL
    try:
        if options.seeds is not None:
            check_whole("--seeds", options.seeds, 1)
            scale = replace(scale, n_seeds=options.seeds)
        if not options.overwrite and (taken := [name for name in OUTPUTS if (options.output / name).exists()]):
            raise InputError(options.output / taken[0], "already exists", "Choose another folder, or add --overwrite")
        reproduce(options.structure, options.output, scale, options.workers)
    except (InputError, OSError) as error:
        print(f"paper.py: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
