"""A run's classes: look for more than one, give each pattern to one of them, and reconstruct each by halves."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from semc_dask.analysis import likeness
from semc_dask.constants.classes import LEAST_MEMBERS, MOST_CLASSES, SAME_PARTICLE, SIMILAR
from semc_dask.constants.effects import TRIAL_TOLERATED
from semc_dask.constants.schedule import LEAST_PATTERNS
from semc_dask.data.pattern_table import USED
from semc_dask.emc.classes import assignment
from semc_dask.emc.e_step.shot_fit import ShotModel
from semc_dask.emc.schedule.local_refinement import Estimate
from semc_dask.model.intensity import Intensity
from semc_dask.reconstruct.class_search import search
from semc_dask.reconstruct.class_trials import Candidate, ClassModel, ClassSearch, needs_effects
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.halves import CheckedSolution, Origin, continued, reconstruct
from semc_dask.reconstruct.settings import Settings
from semc_dask.runtime.progress import log
from semc_dask.sphere import groups, harmonics
from semc_dask.sphere.rotations import rotated
from semc_dask.store.reading import Store
from semc_dask.store.subset import Subset

References = Sequence[tuple[str, Intensity]]
"""The name and the intensity of each known particle."""


@dataclass(frozen=True, eq=False)
class Class:
    """The patterns of one class, and their reconstruction."""

    store: Store
    found: CheckedSolution
    resembles: tuple[int, float] | None = None
    """The larger class in whose frame it lies, and their correlation."""
    reference: str | None = None
    """The file whose volume chose its patterns."""
    doubts: tuple[str, ...] = ()
    """Any that the verdict cannot find for itself."""


@dataclass(frozen=True, eq=False)
class Mixture:
    """All that a run has found."""

    classes: tuple[Class, ...]
    """The largest first."""
    probabilities: np.ndarray | None = None
    """(pattern in use, class), if the patterns were sorted."""
    n_unconfirmed: int = 0
    """The patterns of classes that their halves did not confirm. They are in no class."""
    unseen: tuple[str, ...] = ()
    """The references that drew too few patterns to make a class."""
    findings: dict[str, Any] = field(default_factory=dict)
    """Further entries of summary.json."""


def _turned(found: CheckedSolution, matrix: np.ndarray) -> CheckedSolution:
    estimate, directions = found.whole.estimate, found.whole.estimate.effects.directions
    estimate = replace(
        estimate,
        intensity=estimate.intensity.turned(matrix),
        merged=estimate.merged.turned(matrix),
        effects=replace(estimate.effects, directions=None if directions is None else rotated(directions, matrix)),
    )
    halves = tuple(half.turned(matrix) for half in found.halves)
    return replace(found, whole=replace(found.whole, estimate=estimate), halves=halves)


def in_shared_frames(classes: list[Class], settings: Settings) -> tuple[Class, ...]:
    """Turn each class onto the larger one that it resembles most. A symmetry has set all frames already."""
    for number, each in enumerate(classes[1:], 1):
        own, geometry = each.found.whole.estimate.intensity, each.store.geometry
        larger = [other.found.whole.estimate.intensity for other in classes[:number]]
        matches = [
            (np.eye(3), likeness.correlation(own, other, geometry))
            if settings.symmetry
            else likeness.aligned(own, other, geometry)
            for other in larger
        ]
        best = int(np.argmax([correlation for _, correlation in matches]))
        if matches[best][1] > SIMILAR:
            classes[number] = replace(
                each, found=_turned(each.found, matches[best][0]), resembles=(best, matches[best][1])
            )
    return tuple(classes)


def _class_model_of(name: str, intensity: Intensity, store: Store, like: Estimate) -> ClassModel:
    """For a reference. It takes the effects and the annealing of a class that was found, and allows any brightness."""
    detector, everyone = store.geometry.detector, store.table.half >= 0
    profile = np.interp(detector.radius_voxels, intensity.radius_voxels, harmonics.means(intensity.coefficients))
    survey = detector.correction * profile, store.geometry.fringe_voxels, np.array(store.header.count_moments)
    own = replace(store, subset=Subset.of(everyone, ~everyone, *survey))
    coarse = replace(like.search, fluence_shape=1.0, symmetry=groups.NONE)
    on_rings, effects = intensity.at(own.geometry.rings.radius_voxels), replace(like.effects, directions=None)
    return ClassModel(name, own, ShotModel(on_rings, coarse, effects, TRIAL_TOLERATED))


class _Rival(NamedTuple):
    """What competes for the patterns: a reference, or a class that was found."""

    class_model: ClassModel
    reference: str | None = None
    origin: Origin | None = None
    """As in `Candidate`."""


def _rivals(store: Store, candidates: list[Candidate], references: References) -> list[_Rival]:
    """The references, and each class that was found and is not one of those."""
    known = [
        _Rival(_class_model_of(f"reference{number}", intensity, store, candidates[0].estimate), name)
        for number, (name, intensity) in enumerate(references)
    ]
    found = [
        _Rival(each.class_model, origin=each.origin)
        for each in candidates
        if not any(
            likeness.aligned(intensity, each.estimate.intensity, each.store.geometry)[1] > SAME_PARTICLE
            for _, intensity in references
        )
    ]
    return [*known, *found][:MOST_CLASSES]


def _is_real(each: Class, settings: Settings) -> bool:
    """A class that the user asked for stays, with whatever verdict it earns."""
    return bool(settings.n_classes or each.reference or not each.found.scores or each.found.scores.agree)


def _reconstructed(trials: ClassSearch, rivals: list[_Rival], settings: Settings, at_once: bool) -> Mixture:
    """Sort all patterns, and reconstruct each class. No half starts from a sorting model, which has seen the other."""
    numbers, tables = trials.store.numbers(), [trials.on_all(each.class_model) for each in rivals]
    chances, fits_well = assignment.posteriors(tables)
    sizes = np.bincount(chances.argmax(1)[fits_well], minlength=len(tables))
    kept = np.flatnonzero(sizes >= min(LEAST_PATTERNS, sizes.max()))
    chances, fits_well = assignment.posteriors([tables[number] for number in kept])
    labels, classes = chances.argmax(1), []
    for label, number in enumerate(kept):
        own, name = trials.members(numbers[labels == label], ~fits_well[labels == label]), f"class{label}"
        log.info("Reconstructing a class of %s patterns", f"{own.n_patterns:,}")
        origin = rivals[number].origin
        initial = continued(trials.within(f"{name}-start"), own, settings, at_once, origin) if origin else None
        # An origin that was made from only some of the views may be in a wrong optimum.
        found = reconstruct(
            trials.within(name), own, settings, at_once, None if initial and needs_effects(initial) else initial
        )
        classes.append(Class(own, found, reference=rivals[number].reference))

    used = [np.count_nonzero(each.found.whole.estimate.merged.fits.flag == USED) for each in classes]
    order = np.argsort(np.negative(used), kind="stable").tolist()
    # The largest is what the run is about, and its verdict says how far to trust it.
    real = [label for label in order if label == order[0] or _is_real(classes[label], settings)]
    return Mixture(
        in_shared_frames([classes[label] for label in real], settings),
        chances[:, real],
        sum(classes[label].store.n_patterns for label in order if label not in real),
        tuple(each.reference for number, each in enumerate(rivals) if each.reference and number not in kept),
    )


def reconstruct_classes(
    run: Run, store: Store, settings: Settings, at_once: bool, references: References = ()
) -> Mixture:
    """Reconstruct each kind and state of particle that the patterns hold. Most runs have one."""
    if not references and (settings.n_classes == 1 or not settings.refine or store.n_passed < 3 * LEAST_MEMBERS):
        return Mixture((Class(store, reconstruct(run, store, settings, at_once)),))
    trials = ClassSearch(run, store, settings, at_once)
    candidates, found = search(trials, at_once)
    if found and not references:
        return Mixture((Class(store, found),))
    return _reconstructed(trials, _rivals(store, candidates, references), settings, at_once)
