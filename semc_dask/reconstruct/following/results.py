"""From the state of the halves to a result: at once after an update, or with a run's last passes over all patterns."""

from dataclasses import replace
from functools import partial

import numpy as np

from semc_dask.emc.loop.iteration import Merge
from semc_dask.model.intensity import Intensity
from semc_dask.reconstruct.following.revision import Revision
from semc_dask.reconstruct.live_state import Half, State
from semc_dask.reconstruct.loop import findings, joining, outline
from semc_dask.reconstruct.mixture import Mixture

_BLURRED = (
    "So far the halves do not agree, so the volume is that of one. The run starts afresh as more patterns arrive."
)


def _as_merge(half: Half, state: State, numbers: np.ndarray) -> Merge:
    """At a mean fluence of 1. An update leaves the unit as it is, so that its sums can be added."""
    model, fits, merged = half.model, state.fits.take(numbers), []
    fluences = fits.fluence.copy()
    for number, (particle, sums) in enumerate(zip(model.particles, half.merged, strict=True)):
        is_own = fits.component == number
        unit = np.float32(fluences[is_own].mean() if is_own.any() else 1)
        model = model.with_particle(number, particle.mapped(partial(Intensity.scaled, factors=float(unit))))
        fluences[is_own] /= unit
        merged.append(np.stack([sums[0], sums[1] / unit]))
    return Merge(model, tuple(merged), fits.having(fluence=fluences), state.probabilities[numbers], True, half.trace)


def join(revision: Revision, state: State) -> Mixture:
    """The halves of each class, compared and added up."""
    run, store = revision.run, revision.store
    pair = [_as_merge(half, state, own.numbers()) for half, own in zip(state.halves, store.halves(), strict=True)]
    mixture = joining.join(run, store, revision.settings, pair, state.history, is_last=False, by_size=False)
    classes = tuple(
        each if each.is_sum_of_halves else replace(each, doubts=(*each.doubts, _BLURRED)) for each in mixture.classes
    )
    return replace(
        mixture, classes=classes, files=findings.describe_files(store, [half.model for half in pair], revision.files)
    )


def finish(revision: Revision, state: State) -> Mixture:
    """The result of the same last passes as any run makes."""
    run, found = revision.run, (state.halves, state.history)
    return outline.finish(
        run, revision.store, revision.settings, revision.at_once, found, revision.files, is_followed=True
    )
