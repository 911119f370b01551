"""One update: the new patterns and a bounded share of the old are oriented, and each half's intensities are fitted."""

from dataclasses import replace

import numpy as np

from semc_dask.constants.following import REVISITED_PATTERNS, REVISITS, STRANGE_SHARE
from semc_dask.constants.loop import LEAST_SHARE
from semc_dask.constants.schedule import LEAST_PATTERNS
from semc_dask.data.pattern_table import OUTLIER, PatternTable
from semc_dask.emc.loop import iteration, m_step
from semc_dask.emc.loop.first_model import given_beam
from semc_dask.emc.loop.sums import Sums
from semc_dask.model import effects
from semc_dask.model.components import Model
from semc_dask.model.contrast import needs_more_degrees
from semc_dask.model.intensity import Intensity
from semc_dask.reconstruct.following.own_beams import add_own_beams
from semc_dask.reconstruct.following.revision import Revision
from semc_dask.reconstruct.halves import PARTS, side_by_side
from semc_dask.reconstruct.live_state import Half, State
from semc_dask.reconstruct.loop.all_patterns import bound_bandlimit
from semc_dask.sphere import harmonics
from semc_dask.store.reading import Store

_Fitted = list[tuple[np.ndarray, Sums]]
"""Pattern numbers, each with their sums."""


def adapt(model: Model, store: Store) -> Model:
    """For a store that may have gained setups or been surveyed again. It is the same model if neither has happened."""
    count, radii = len(store.geometry.detector), m_step.sphere_radii(store.geometry)
    if count > len(model.beams[0].background):
        beams = [
            replace(beam, background=np.pad(beam.background, (0, count - len(beam.background)))) for beam in model.beams
        ]
        model = replace(model, beams=tuple(beams))
    if new := set(range(len(store.header.setup_patterns))) - {beam.setup for beam in model.beams}:
        model = replace(model, beams=(*model.beams, *(given_beam(store.geometry, setup, 0) for setup in sorted(new))))
    if not np.array_equal(radii, model.particles[0].intensity.radius_voxels):
        moved = (each.mapped(lambda own: Intensity(radii, own.at(radii))) for each in model.particles)
        positive = (
            replace(each, intensity=m_step.keep_positive(each.intensity, model, store.geometry)) for each in moved
        )
        model = replace(model, particles=tuple(positive))
    return model


def _add(sums: tuple[np.ndarray, ...], more: Sums) -> tuple[np.ndarray, ...]:
    """Merged photons and their exposure for each particle, at the bandlimit that they have if there are any yet."""
    parts = [np.stack([own.photons, own.exposure]) for own in more.particles]
    if not sums:
        return tuple(parts)
    return tuple(own + harmonics.resized(part, own.shape[-1]) for own, part in zip(sums, parts, strict=True))


def _merge_half(
    revision: Revision, half: Half, store: Store, new: np.ndarray, old: np.ndarray, ends_sweep: bool
) -> tuple[Half, _Fitted]:
    # Effects are learnt by fresh starts and for new files, so an update spares their sums.
    geometry, model = store.geometry, half.model
    held = replace(model, fixed=frozenset(effects.EFFECTS))
    fitted = [(numbers, revision.fit(held, numbers, 2)) for numbers in (new, old) if len(numbers)]
    merged, swept = half.merged, half.swept
    for numbers, sums in fitted:
        merged, swept = _add(merged, sums) if numbers is new else merged, _add(swept, sums)
    merged, swept = (swept, ()) if ends_sweep else (merged, swept)
    if not (merged and fitted):
        return half, []
    bandlimit = model.particles[0].intensity.bandlimit
    for number, (particle, (photons, exposure)) in enumerate(zip(model.particles, merged, strict=True)):
        if exposure.any() and not particle.is_held:
            guess = Intensity(
                particle.intensity.radius_voxels, harmonics.resized(particle.intensity.coefficients, photons.shape[-1])
            )
            intensity = m_step.fit_intensity(geometry, guess, photons, exposure, particle.symmetry)
            model = model.with_particle(
                number, replace(particle, intensity=m_step.keep_positive(intensity, model, geometry))
            )
    if ends_sweep:
        wanted, most = bound_bandlimit(store, revision.settings)
        on_rings = (each.intensity.at(geometry.rings.radius_voxels) for each in model.particles)
        bandlimit = min(max(wanted, bandlimit + 8 * any(map(needs_more_degrees, on_rings))), max(most, bandlimit))
    nats = fitted[0][1].fits.usual_log_likelihood
    revision.run.board.iterated(PARTS[store.half], "Update", bandlimit, len(new) + len(old), nats)
    return Half(iteration.resize(model, bandlimit), half.trace, merged, swept), fitted


def _with_priors(half: Half, fits: PatternTable, probabilities: np.ndarray) -> Half:
    """With the shares and the priors of the fluence that all of a half's patterns give."""
    model = half.model
    counts = np.bincount(fits.component % len(model.shares), minlength=len(model.shares)) / len(fits)
    shares = np.maximum(np.append(probabilities.mean(0), counts[len(model.particles) :]), LEAST_SHARE) * (
        model.shares > 0
    )
    particles = []
    for number, particle in enumerate(model.particles):
        logs = np.log(fits.fluence[fits.component == number] + 1e-9)
        if particle.fluence_spread and len(logs) >= LEAST_PATTERNS:
            particle = replace(
                particle, log_fluence=float(logs.mean()), fluence_spread=max(float(logs.std()), particle.fluence_spread)
            )
        particles.append(replace(particle, share=float(shares[number])))
    return replace(
        half, model=replace(model, particles=tuple(particles), outlier_shares=tuple(shares[len(particles) :].tolist()))
    )


def update(revision: Revision, state: State, in_full: bool = False) -> State | None:
    """The state for a revision of the store, or None if a half is left with too few patterns of a particle.

    New files may get beams of their own. All patterns are oriented if that is wanted `in_full`. They are all oriented
    too if some have gone, since sums cannot be taken apart again.
    """
    store, in_use, n_known = revision.store, revision.in_use, len(state.in_use)
    n_more, models = len(in_use) - n_known, [adapt(half.model, store) for half in state.halves]
    changed = np.flatnonzero(in_use != np.pad(state.in_use, (0, n_more)))
    new, arrivals = changed[in_use[changed]], changed[changed >= n_known]
    is_stale = len(arrivals) < len(changed) or models[0].particles is not state.halves[0].model.particles
    budget = int(np.clip(REVISITS * len(new), *REVISITED_PATTERNS))
    state = replace(
        state,
        halves=tuple(replace(half, model=model) for half, model in zip(state.halves, models, strict=True)),
        in_use=in_use,
        n_changed=state.n_changed + len(changed),
    )
    state = add_own_beams(revision, state, arrivals)
    if in_full or is_stale:
        halves = tuple(replace(half, merged=(), swept=()) for half in state.halves)
        state, budget, new = replace(state, halves=halves, sweep=(0, len(in_use))), len(in_use), new[:0]
    first, stop = state.sweep
    left = first + np.flatnonzero(in_use[first:stop])

    def merge(own: Store) -> tuple[Half, _Fitted]:
        fresh, old = (revision.of_half(part, own.half or 0) for part in (new, left[:budget]))
        return _merge_half(revision, state.halves[own.half or 0], own, fresh, old, ends_sweep=len(left) <= budget)

    found = side_by_side(merge, store.halves(), revision.at_once)
    fits, chances = state.fits + PatternTable(n_more), np.pad(state.probabilities, ((0, n_more), (0, 0)))
    for numbers, sums in (each for _, fitted in found for each in fitted):
        fits, chances[numbers] = fits.updated(numbers, sums.fits), sums.probabilities[:, : chances.shape[1]]
    members = [half.numbers() for half in store.halves()]
    needed = [number for number, each in enumerate(models[0].particles) if not each.is_held]
    if any(np.sum(fits.component[own] == number) < LEAST_PATTERNS // 4 for own in members for number in needed):
        return None
    halves = tuple(
        _with_priors(half, fits.take(own), chances[own]) for (half, _), own in zip(found, members, strict=True)
    )
    state = replace(state, halves=halves, fits=fits, probabilities=chances)

    misfits = fits.flag[in_use] == OUTLIER
    if len(misfits) > len(arrivals) >= LEAST_PATTERNS:
        before, now = (part.mean() for part in np.split(misfits, [-len(arrivals)]))
        state = replace(state, is_suspect=state.is_suspect or bool(now > before + STRANGE_SHARE))
    return replace(state, sweep=(0, len(in_use)) if len(left) <= budget else (int(left[budget]), stop))
