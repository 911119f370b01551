"""A run on some of a finished run's patterns. Each half goes on from its own volume, so no search is needed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from semc_dask.analysis import likeness
from semc_dask.constants.loop import MOST_SCALE_SPREAD
from semc_dask.constants.schedule import LEAST_PATTERNS, LEAST_SEARCH_BANDLIMIT, START_ANNEALING_PHOTONS
from semc_dask.data.detector import IGNORED
from semc_dask.emc.loop import first_model, m_step, scatter
from semc_dask.emc.loop.iteration import STAGES
from semc_dask.formats.volumes.result_file import Datasets, of_class
from semc_dask.model import effects
from semc_dask.model.components import Beam, Model, Particle
from semc_dask.model.intensity import Intensity
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.halves import divide
from semc_dask.reconstruct.live_state import Half
from semc_dask.reconstruct.loop import beginning, moves, outline
from semc_dask.reconstruct.loop.joining import ONE_START
from semc_dask.reconstruct.mixture import History, Mixture
from semc_dask.reconstruct.settings import Settings
from semc_dask.sphere import groups
from semc_dask.store.reading import Store

_HALVES = ("harmonics/half_a", "harmonics/half_b")


@dataclass(frozen=True, eq=False)
class Earlier:
    """A finished run."""

    datasets: Datasets
    """Those of its result, but for the cubes."""
    columns: dict[str, np.ndarray]
    """Its table of patterns."""
    summaries: list[dict[str, Any]]
    """Of each class."""

    def intensity(self, number: int, half: int | None = None) -> Intensity:
        """Of a class, or of one of its halves."""
        own = of_class(self.datasets, number)
        return Intensity(
            own["harmonics/radius_voxels"], own["harmonics/coefficients" if half is None else _HALVES[half]]
        )

    def rank_classes(self, numbers: np.ndarray) -> list[int]:
        """The class that has the most of these patterns, and then all others that have enough for a volume."""
        labels = self.columns["class"][numbers]
        counts = np.bincount(labels[labels >= 0], minlength=1)
        first, *others = np.argsort(-counts, kind="stable").tolist()
        return [first, *(number for number in others if counts[number] >= LEAST_PATTERNS)]


def find_obstacle(earlier: Earlier, store: Store, settings: Settings) -> str | None:
    """Why the earlier volumes cannot serve as the start for a store of some of its patterns, if they cannot."""
    before, numbers = earlier.summaries[0]["settings"], store.numbers()
    if not (settings.refine and before["refine"]) or "size" not in earlier.columns:
        return "one of the two runs lacks the joint passes" if "size" in earlier.columns else "the run is too old"
    if settings.n_classes or settings.references or settings.n_shells or settings.n_modes:
        return "--classes, --modes, --reference and --shells call for a search"
    if settings.symmetry != before["symmetry"] or sorted(settings.without) != before.get("without", []):
        return "the symmetry or the effects differ"
    if len(divide(store, settings)) > 1:
        if "half" not in earlier.columns:
            return "the earlier run had no halves"
        if not np.array_equal(store.table.half[numbers], earlier.columns["half"][numbers]):
            return "the patterns had to be dealt into new halves"
    return None


def _particle(earlier: Earlier, number: int, store: Store, settings: Settings, share: float) -> Particle:
    """A class as one half has it, with the mean size and the fluences of its patterns in the store."""
    columns, numbers = earlier.columns, store.numbers()
    rows = numbers[is_own] if (is_own := columns["class"][numbers] == number).any() else numbers
    fluences = np.log(np.maximum(columns["fluence"][rows] / store.table.given_fluence[rows], 1e-3))
    size, radii = float(np.exp(np.log(columns["size"][rows]).mean())), m_step.sphere_radii(store.geometry)
    coefficients = earlier.intensity(number, store.half).at(radii * size) * np.float32(size**6)
    trace = np.concatenate([values for name, values in earlier.datasets.items() if name.startswith("convergence/")])
    on_grid = trace[trace[:, 0] == STAGES["Refine"], 1]
    return Particle(
        Intensity(radii, coefficients),
        share,
        float(fluences.mean()),
        # Fluences that were held differ only by rounding.
        round(float(fluences.std()), 4),
        earlier.summaries[number]["effects"]["size_spread"],
        float(scatter.EXCESSES[1]),
        symmetry=settings.symmetry or groups.NONE,
        search_bandlimit=min(int(on_grid.max()) if len(on_grid) else LEAST_SEARCH_BANDLIMIT, settings.max_bandlimit),
        annealing_photons=5 * START_ANNEALING_PHOTONS,
        self_rotation_cc=earlier.summaries[number]["symmetry"].get("support"),
        reference=earlier.summaries[0]["classes"][number]["reference"],
    )


def _beam(earlier: Earlier, given: Beam, rows: np.ndarray, store: Store) -> Beam:
    """With the mean centre of its patterns, and the learnt background at the strength that their file had."""
    datasets, detector, background = earlier.datasets, store.geometry.detector, given.background
    if "effects/background" in datasets:
        background = np.zeros(len(detector))
        background[detector.mask < IGNORED] = datasets["effects/background"]
        background *= detector.setups == given.setup
        file = store.table.file[given.first_pattern]
        own = [
            each for each in earlier.summaries[0].get("files", ()) if each["first_file"] <= file <= each["last_file"]
        ]
        background *= own[0]["background_photons"] / max(background.sum(), 1e-30) if len(own) == 1 else 1
    centres = datasets["patterns/centre"][rows] * datasets.get("effects/pixel_voxels", 0)
    x, y = (centres.sum(0) / max(len(rows), 1)).tolist()
    return replace(given, background=background, centre_voxels=(x, y))


def _model(earlier: Earlier, whole: Store, own: Store, settings: Settings) -> Model:
    """For one half of a store, or for the whole."""
    given, numbers = beginning.featureless(whole, settings.without, whole.table.file), own.numbers()
    beam_of, labels = given.beams_of(numbers, own.table.setup[numbers]), earlier.columns["class"][numbers]
    particles = [
        _particle(earlier, number, own, settings, (np.count_nonzero(labels == number) + 1) / (len(labels) + 1))
        for number in earlier.rank_classes(whole.numbers())
    ]
    is_learnt, pixel = "effects/background" in earlier.datasets, float(earlier.datasets.get("effects/pixel_voxels", 0))
    model = Model(
        tuple(particles),
        tuple(_beam(earlier, beam, numbers[beam_of == number], own) for number, beam in enumerate(given.beams)),
        earlier.summaries[0]["effects"]["centre_spread_pixels"] * pixel,
        fixed=settings.without | ({effects.BACKGROUND} if not is_learnt else set()),
    )
    model = first_model.allow_outliers(model)
    scales = np.log(np.maximum(earlier.columns["background"][numbers] / own.table.background_scale[numbers], 1e-3))
    model = replace(model, scale_spread=float(np.clip(scales.std(), model.scale_spread / 2, MOST_SCALE_SPREAD)))
    positive = (
        replace(each, intensity=m_step.keep_positive(each.intensity, model, own.geometry)) for each in particles
    )
    return moves.hold_absent_effects(replace(model, particles=tuple(positive)), own.geometry)


def go_on(run: Run, store: Store, settings: Settings, at_once: bool, earlier: Earlier) -> Mixture:
    """Fit the earlier run's volumes to a store of some of its patterns. `find_obstacle` must have found none."""
    halves = tuple(Half(_model(earlier, store, own, settings)) for own in divide(store, settings))
    history = History(
        is_independent=ONE_START not in earlier.summaries[0]["warnings"],
        from_start_model="start" in store.header.optional_nodes,
        shifts_voxels=store.shifts_voxels,
    )
    return outline.finish(run, store, settings, at_once, (halves, history), store.table.file)


def turn_onto(found: Mixture, store: Store, earlier: Earlier) -> Mixture:
    """A result that began afresh, in the frame of the earlier class that has the most of its patterns."""
    first = found.classes[0]
    if first.symmetry != groups.NONE:
        return found
    fixed = earlier.intensity(earlier.rank_classes(first.store.numbers())[0])
    matrix = likeness.aligned(first.intensity, fixed, store.geometry)[0]
    return replace(found, classes=tuple(each.turned(matrix) for each in found.classes))
