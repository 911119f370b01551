"""From a finished reconstruction to all that its output files hold."""

from dataclasses import asdict, replace
from importlib.metadata import PackageNotFoundError, version
from platform import python_version
from typing import Any

import numpy as np

from semc_dask.analysis import beam_centre, effects, verdict
from semc_dask.analysis.geometry_check import WRONG_CENTRE
from semc_dask.constants.schedule import LEAST_PATTERNS
from semc_dask.data.detector import IGNORED
from semc_dask.data.pattern_table import LEFT_OUT, OUTLIER, USED, PatternTable
from semc_dask.emc import symmetry
from semc_dask.emc.coverage import coverage
from semc_dask.emc.schedule.refinement import MOST_BANDLIMIT
from semc_dask.errors import InputError
from semc_dask.formats.volumes.result_file import Outcome
from semc_dask.model.contrast import needs_more_degrees
from semc_dask.model.cube import assemble
from semc_dask.model.effects import CENTRE, learnt_geometry
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.model.reference import start_voxels
from semc_dask.reconstruct import annotations
from semc_dask.reconstruct.annotations import Scatterers
from semc_dask.reconstruct.executor import Executor
from semc_dask.reconstruct.halves import PARTS
from semc_dask.reconstruct.mixture import UNSTABLE, Class, Mixture
from semc_dask.reconstruct.motion_series import describe_motions
from semc_dask.reconstruct.plain_scores import gather_scores, start_merges
from semc_dask.reconstruct.settings import Settings
from semc_dask.runtime.progress import step, steps_of_class
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.sphere import groups
from semc_dask.store.ledger import identify_patterns
from semc_dask.store.reading import Store
from semc_dask.version import VERSION

_LIBRARIES = ("dask", "distributed", "healpy", "numba", "numpy", "spherical", "zarr")
_OF_A_CLASS = ("verdict", "headline", "resolution_angstrom", "resolution_voxels", "limited_by", "warnings")
_EXAMPLE_QUANTILES = (0.98, 0.75, 0.4)


def _version(library: str) -> str | None:
    """None for one that is not installed, as `spherical` is not on Arm Linux."""
    try:
        return version(library)
    except PackageNotFoundError:
        return None


@one_blas_thread
def _assemble(field: Intensity, size: int) -> np.ndarray:
    return assemble(field, size)


def _examples(store: Store, fits: PatternTable, background: np.ndarray | None) -> dict[str, np.ndarray]:
    """A few patterns in use, from the well explained to the ordinary, and the brightest misfit of their blocks."""
    # A store that grows would have to read the blocks again for every update.
    near = store.numbers(store.pool(1, 1) if store.header.growth else store.pool(1))
    used, misfits = (near[fits.flag[near] == flag] for flag in (USED, OUTLIER))
    ranked = used[np.argsort(fits.log_likelihood[used])]
    chosen = [ranked[int(quantile * len(ranked))] for quantile in _EXAMPLE_QUANTILES if len(ranked)]
    numbers = np.unique([*chosen, *misfits[np.argsort(-fits.fluence[misfits])[:1]]] or near[:1])
    photons, detector = store.patterns(numbers), store.pixels.detector
    seen, setups = detector.mask < IGNORED, photons.table.setup[:, None]
    counts = np.array([photons.view(row, row + 1).powder(len(detector)) for row in range(len(numbers))])
    correction = np.broadcast_to(detector.correction * (detector.setups == setups), counts.shape)
    scaled = fits.background_scale[numbers, None] * (np.zeros(len(detector)) if background is None else background)
    return {
        "pattern": numbers,
        "q_voxels": detector.q_voxels[seen].astype(np.float32),
        "counts": counts[:, seen].astype(np.float32),
        "correction": correction[:, seen].astype(np.float32),
        "background": scaled[:, seen].astype(np.float32),
    }


def _photons(learnt: Geometry, fits: PatternTable) -> dict[str, float]:
    """What the model gives the mean pattern in use, in all the pixels that are not ignored."""
    shares, background = learnt.pixel_shares * (learnt.detector.mask < IGNORED), learnt.shells.background
    scales = fits.background_scale[fits.flag == USED]
    scale = float(scales.mean()) if len(scales) else 1.0
    return {
        "particle": round(float(learnt.shells.weight @ shares), 2),
        "background": 0.0 if background is None else round(scale * float(background @ shares), 2),
    }


def _symmetry_frame(intensity: Intensity, geometry: Geometry, summary: dict[str, Any]) -> list[list[float]] | None:
    """The rotation (3, 3) that turns the volume onto the axes of its apparent symmetry, if it has one."""
    if (name := summary["symmetry"]["apparent"]) in (None, groups.NONE):
        return None
    radii = geometry.shells.radius_voxels
    shells = intensity.at(radii[radii <= max(summary["resolution_voxels"] or np.inf, radii[0])])
    # A body of revolution has every fold about its axis, and a high one about no other.
    return symmetry.find_axes(shells, "C13" if name == symmetry.CYLINDRICAL else name).matrix.round(6).tolist()


def _ceiling_warnings(intensity: Intensity, geometry: Geometry, limited_by: str | None) -> list[str]:
    """The volume is sound as far as it goes, so this casts no doubt on it."""
    if intensity.bandlimit < MOST_BANDLIMIT:
        return []
    if limited_by != "bandlimit" and not needs_more_degrees(intensity.at(geometry.rings.radius_voxels)):
        return []
    return [
        f"The patterns hold finer detail than semc can represent: its bandlimit ends at {MOST_BANDLIMIT}. The "
        "outermost speckles are blurred by that, and more patterns would not sharpen them."
    ]


def _summary(
    each: Class, mixture: Mixture, settings: Settings, fits: PatternTable, geometry: Geometry
) -> dict[str, Any]:
    store, history, doubts = each.store, mixture.history, [*each.store.header.input_doubts, *each.doubts]
    if CENTRE in each.effects.present:
        # The volume allows for it, and the test of fit has the last word.
        doubts = [doubt for doubt in doubts if not doubt.startswith(WRONG_CENTRE)]
    if each.reference:
        doubts.append(
            f"These patterns were chosen for their likeness to {each.reference}, so a volume that resembles that "
            "reference is no independent evidence for it."
        )
    header, voxel = store.header, store.pixels.detector.voxel_per_angstrom(store.header.wavelength_angstrom)
    why_unchecked = "The halves were turned off, so the volume is unchecked."
    if settings.halves:
        why_unchecked = f"There are too few patterns to split: {store.n_passed} that passed the screen, where "
        why_unchecked += f"{LEAST_PATTERNS} are needed. They were used whole, and the volume is unchecked."
    summary = verdict.summarise(
        verdict.Evidence(
            geometry=geometry,
            fit=each.fit,
            halves=each.halves,
            turned_off=settings.without,
            is_settled=each.is_settled,
            has_preferred_views=each.effects.directions is not None,
            intensity=each.intensity,
            fits=fits,
            scores=each.scores,
            why_unchecked=why_unchecked,
            most_bandlimit=settings.max_bandlimit,
            symmetry=settings.symmetry or groups.NONE,
            self_rotation_cc=each.self_rotation_cc,
            from_start_model=history.from_start_model,
            start_voxels=start_voxels(store.geometry) if settings.start else None,
            is_sum_of_halves=each.is_sum_of_halves,
            is_refined=settings.refine,
            chain=history.shells.chain if history.shells else None,
            doubts=tuple(doubts),
            voxel_per_angstrom=voxel,
        )
    )
    summary["warnings"] += [*_ceiling_warnings(each.intensity, geometry, summary["limited_by"]), *header.warnings]
    versions = {"semc-dask": VERSION, "python": python_version(), **{name: _version(name) for name in _LIBRARIES}}
    return summary | {"voxel_factor": header.voxel_factor, "retries": history.n_retries, "versions": versions}


def _of_one_class(executor: Executor, each: Class, mixture: Mixture, settings: Settings, is_last: bool) -> Outcome:
    """Assemble the volumes, and judge them meanwhile."""
    store, geometry, shells = each.store, each.store.geometry, mixture.history.shells
    if not np.isfinite(each.intensity.coefficients).all():
        raise InputError(store.path, *UNSTABLE)
    with step("Assemble") as progress:
        size, radii = geometry.detector.cube_size, each.intensity.radius_voxels
        n_used, centre = max(int(np.sum(each.fits.flag == USED)), 1), each.effects.centre_voxels
        fields = [coverage(geometry, each.exposure, n_used, radii, each.symmetry, centre), each.intensity, *each.halves]
        futures = executor.map(_assemble, [(field, size) for field in fields], "assemble")
        merging = start_merges(executor, each) if each.scores and is_last else []
        # The results give the particle's size, which a droplet does not have.
        sizes = np.where(each.fits.is_droplet, 1, each.fits.size)
        fits = store.table.updated(store.numbers(), each.fits.having(size=sizes))
        on_rings = each.intensity.at(geometry.rings.radius_voxels)
        learnt = learnt_geometry(geometry, on_rings, each.effects)
        pixel, correction = beam_centre.in_pixels(store, each.effects)
        summary = _summary(each, mixture, settings, fits, learnt)
        summary["effects"] = effects.summary(each.effects, on_rings, geometry, pixel)
        summary["beam_centre"] = correction
        summary["photons_per_pattern"] = _photons(learnt, each.fits)
        summary["symmetry"]["frame"] = _symmetry_frame(each.intensity, geometry, summary)
        examples = _examples(store, fits, learnt.shells.background)
        weights, volume, *half_volumes = (np.require(cube, requirements="W") for cube in executor.gather(futures))
        summary |= gather_scores(each, merging)
        is_measured = weights > 0
        for cube in (volume, *half_volumes):
            cube *= is_measured
        progress.advance(1, f"{size} x {size} x {size} voxels")

    arrays = {f"examples/{name}": values for name, values in examples.items()}
    arrays |= effects.arrays(each.effects, fits, geometry.detector, pixel)
    arrays["shells/radius_voxels"] = geometry.shells.radius_voxels
    if shells:
        arrays |= {"shells/bandlimit": shells.bandlimits, "shells/alignment": shells.correlations}
    if shells and shells.chain:
        arrays["shells/radius_voxels"] = shells.chain.range_voxels.mean(1)
    for part, trace in ({PARTS[None]: np.zeros((0, 4))} | mixture.traces).items():
        arrays[f"convergence/{part.replace(' ', '_').lower()}"] = trace
    if each.halves:
        arrays["patterns/half"] = fits.half
    return Outcome(each.intensity, volume, weights, each.halves, tuple(half_volumes), fits, summary, arrays)


def _entry(outcome: Outcome, each: Class, n_used: int) -> dict[str, Any]:
    """A class's entry in the summary's list."""
    count, (resembles, correlation) = outcome.summary["patterns"]["used"], each.resembles or (None, None)
    entry = {"share": count / max(n_used, 1), "patterns": count, "resembles": resembles, "correlation": correlation}
    return entry | {"reference": each.reference} | {key: outcome.summary[key] for key in _OF_A_CLASS}


def _joined(store: Store, mixture: Mixture, outcomes: list[Outcome]) -> tuple[PatternTable, dict[str, np.ndarray]]:
    """The fits and the datasets `patterns/...`, in which each pattern's row is that of its own class."""
    in_use = store.table.flag != LEFT_OUT
    # The patterns of a class that was not confirmed stay outliers.
    fits = outcomes[0].fits.having(flag=np.where(in_use, OUTLIER, LEFT_OUT), half=store.table.half)
    arrays = {name: values.copy() for name, values in outcomes[0].arrays.items() if name.startswith("patterns/")}
    labels = np.full(len(fits), -1, np.int16)
    for number, (each, outcome) in enumerate(zip(mixture.classes, outcomes, strict=True)):
        rows = each.store.numbers()
        fits, labels[rows] = fits.updated(rows, outcome.fits.take(rows)), number
        for name in arrays.keys() & outcome.arrays.keys():
            arrays[name][rows] = outcome.arrays[name][rows]
    chances = np.zeros((len(fits), len(outcomes)), np.float32)
    chances[in_use] = 1 if mixture.probabilities is None else mixture.probabilities
    chances[fits.flag != USED], labels[fits.flag != USED] = 0, -1
    return fits, arrays | {"patterns/class": labels, "patterns/class_probability": chances}


def _warnings(mixture: Mixture, settings: Settings) -> list[str]:
    """Of the classes that are not in the result. They cast no doubt on those that are."""
    found, n_classes = [], len(mixture.classes)
    if mixture.n_unconfirmed:
        found.append(
            f"{mixture.n_unconfirmed:,} patterns looked like another kind of particle, but their halves did not agree "
            "on a volume. They count as outliers."
        )
    if (settings.n_classes or 0) > n_classes:
        found.append(f"Only {n_classes} of the {settings.n_classes} classes that were asked for drew enough patterns.")
    for name in mixture.unseen:
        found.append(f"Fewer than {LEAST_PATTERNS} patterns resemble the reference {name}, so it has no class.")
    return found


def conclude(
    executor: Executor,
    store: Store,
    settings: Settings,
    mixture: Mixture,
    scatterers: Scatterers | None = None,
    is_last: bool = True,
) -> Outcome:
    """The outcome of class 0, with the patterns of all classes, and the other classes' outcomes.

    Only the last outcome of a run has the unfiltered merges, which take a pass over all patterns.
    """
    outcomes = []
    for number, each in enumerate(mixture.classes):
        with steps_of_class(number, len(mixture.classes)):
            outcomes.append(_of_one_class(executor, each, mixture, settings, is_last))
    outcomes = annotations.put_on_scale(outcomes, mixture.classes, scatterers or {})
    fits, arrays = _joined(store, mixture, outcomes)
    motions = describe_motions(executor, mixture.classes, outcomes, settings.n_modes or 0)
    arrays["patterns/coordinate"] = motions.coordinates
    counts = np.bincount(fits.flag, minlength=4).tolist()
    entries = [_entry(outcome, each, counts[USED]) for outcome, each in zip(outcomes, mixture.classes, strict=True)]
    summary: dict[str, Any] = (
        outcomes[0].summary
        | {"classes": entries, "motions": motions.entries}
        | {"moves": [asdict(move) for move in mixture.history.moves], "files": mixture.files}
        | {"recording": annotations.describe_recording(store)}
        | {"quadrants": annotations.describe_quadrants(store, mixture.history.shifts_voxels)}
    )
    if mixture.probabilities is not None:
        summary["patterns"] = summary["patterns"] | dict(
            zip(("used", "left_out", "blank", "misfit"), counts, strict=True)
        )
        summary["patterns"]["droplet"] = int(fits.is_droplet.sum())
    summary["warnings"] = summary["warnings"] + _warnings(mixture, settings) + motions.warnings
    first = outcomes[0]
    return replace(
        first,
        fits=fits,
        summary=summary,
        arrays=first.arrays | arrays | identify_patterns(store),
        others=tuple(outcomes[1:]),
        motions=motions.series,
    )
