"""Finding the classes on a sample. Patterns that no model has seen decide whether a split stays."""

import numpy as np

from semc_dask.constants.classes import (
    LEAST_MEMBERS,
    LEAST_SHARE,
    MOST_CLASSES,
    MOST_REASSIGNMENTS,
    NEEDED_NATS,
    SETTLED_MEMBERS,
)
from semc_dask.data.pattern_table import USED
from semc_dask.emc.classes import assignment
from semc_dask.reconstruct.class_splits import (
    class_from_outliers,
    hints_at_kinds,
    hints_at_states,
    split_by_invariants,
    split_by_residual_pca,
    split_by_two_model_em,
)
from semc_dask.reconstruct.class_trials import Candidate, ClassSearch, is_suspect, needs_effects, without_effects
from semc_dask.reconstruct.halves import CheckedSolution, initial_reconstruction, reconstruct
from semc_dask.runtime.progress import log


def _pruned(trials: ClassSearch, classes: list[Candidate]) -> list[Candidate]:
    """Without the classes that the held-out patterns do not need, and no more than are wanted."""
    held_out = np.flatnonzero(trials.is_held_out)
    while len(classes) > 1:
        shares, losses = assignment.worth([trials.on_sample(each.class_model).take(held_out) for each in classes])
        worth = np.minimum(shares / (LEAST_SHARE / 2), losses / NEEDED_NATS)
        if worth.min() > 1 and len(classes) <= (trials.settings.n_classes or MOST_CLASSES):
            break
        classes = [each for number, each in enumerate(classes) if number != worth.argmin()]
    return classes


def _reassigned(trials: ClassSearch, classes: list[Candidate]) -> list[Candidate]:
    """Give each pattern of the sample to its likeliest class, and fit again the classes that this changes."""
    for _ in range(MOST_REASSIGNMENTS if len(classes) > 1 else 0):
        tables, after = [trials.on_sample(each.class_model) for each in classes], []
        labels = assignment.posteriors(tables)[0].argmax(1)
        for number, (each, fits) in enumerate(zip(classes, tables, strict=True)):
            rows = np.flatnonzero((labels == number) & ~trials.is_held_out)
            before = each.store.numbers()[each.estimate.merged.fits.flag == USED]
            now = trials.sample[rows[fits.flag[rows] == USED]]
            has_moved = len(np.setxor1d(before, now)) > 2 * SETTLED_MEMBERS * len(now) and len(now) >= LEAST_MEMBERS
            after.append(trials.grown(each, trials.sample[rows], fits.take(rows)) if has_moved else each)
        if after == classes:
            break
        classes = after
    return classes


def _divided(trials: ClassSearch, classes: list[Candidate]) -> list[Candidate]:
    """Split classes until none asks for it, or until there are as many as the user wants."""
    wanted, pending = trials.settings.n_classes, list(classes)
    while pending and len(classes) < (wanted or MOST_CLASSES):
        parent = pending.pop(0)
        others = [each for each in classes if each is not parent]
        parts = split_by_residual_pca(trials, parent) or split_by_two_model_em(trials, parent)
        if parent.fits_poorly and not parts:
            parts = split_by_invariants(trials, parent.store, None)
        parts = parts or class_from_outliers(trials, parent, bool(others))
        if parts and len(needed := _pruned(trials, others + parts)) > len(classes):
            classes = _reassigned(trials, needed)
            pending = [each for each in classes if each in pending or each not in (*others, parent)]
    while wanted and len(classes) < wanted:
        parent = max(classes, key=lambda each: each.store.n_patterns)
        if not (parts := split_by_residual_pca(trials, parent, is_forced=True)):
            break
        classes = _reassigned(trials, [each for each in classes if each is not parent] + parts)
    if len(classes) > 1:
        log.info("The sample holds %d classes", len(classes))
    return classes


def _of_kinds(trials: ClassSearch) -> list[Candidate]:
    """The classes if the sample holds different particles, and otherwise none."""
    classes = _reassigned(trials, _pruned(trials, split_by_invariants(trials, trials.store)))
    return _divided(trials, classes) if len(classes) > 1 else []


def search(trials: ClassSearch, at_once: bool) -> tuple[list[Candidate], CheckedSolution | None]:
    """The classes. If there is only one, also the reconstruction of all patterns.

    Effects would be bent to absorb other particles or states, and slowly, so those are looked for first.
    """
    run, store, settings = trials.run, trials.store, trials.settings
    may_be_mixed = settings.n_classes != 1
    is_plainly_mixed = may_be_mixed and hints_at_kinds(trials)
    if is_plainly_mixed and (classes := _of_kinds(trials)):
        return classes, None
    initial = initial_reconstruction(run, store, settings, at_once)
    may_hold_kinds = (
        may_be_mixed and not is_plainly_mixed and (settings.n_classes or is_suspect(initial, store.geometry))
    )
    if may_hold_kinds and (classes := _of_kinds(trials)):
        return classes, None
    # Strong effects would hide two states, or feign them.
    has_weak_effects = initial.fit.effects.present and not needs_effects(initial)
    first = Candidate(
        "first", store.halves()[0] if len(initial.solutions) > 1 else store, initial.solutions[0].estimate
    )
    if may_be_mixed and has_weak_effects and hints_at_states(trials, first):
        plain = reconstruct(trials.within("plain"), store, settings, at_once, without_effects(initial))
        if len(classes := _divided(trials, [Candidate.of("plain", store, plain)])) > 1:
            return classes, None
    found = reconstruct(run, store, settings, at_once, initial)
    classes = _divided(trials, [Candidate.of("whole", store, found)])
    return classes, found if len(classes) == 1 else None
