"""The first model of each half: what needs no orientation, then the independent shells, and then their refinement."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semc_dask.analysis import halves
from semc_dask.constants.effects import LEAST_BLUR_FRINGES
from semc_dask.constants.loop import (
    PLAIN_BACKGROUND_NATS,
    TRIAL_ITERATIONS,
    UNEXPLAINED_SHARE,
)
from semc_dask.constants.verdict import APPARENT_SYMMETRY
from semc_dask.emc.loop import first_model, m_step
from semc_dask.emc.loop.held_out import Candidate
from semc_dask.emc.loop.stage import Stage
from semc_dask.emc.schedule import refinement
from semc_dask.emc.shells.align import AlignedShells
from semc_dask.model import effects, reference
from semc_dask.model.components import Beam, Model
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.model.shell_model import ShellModel
from semc_dask.reconstruct.halves import PARTS
from semc_dask.reconstruct.loop import tasks
from semc_dask.reconstruct.loop.sample import Sample
from semc_dask.reconstruct.loop.tasks import Start
from semc_dask.reconstruct.released import Saved
from semc_dask.reconstruct.shells import Shells
from semc_dask.runtime.progress import step
from semc_dask.sphere import groups
from semc_dask.store import layout
from semc_dask.store.reading import Store

_MOST_BEAMS, _LEAST_BEAM_PATTERNS = 12, 200
"""A sample has to hold enough patterns of each beam to tell its centre and its background."""
_SURVEY_PATTERNS = (300, 4000)
"""For each beam, so many place it within a hundredth of a fringe. More than the second figure add nothing."""


def _beams(store: Store, files: np.ndarray) -> tuple[Beam, ...]:
    """One for each file and setup, from the file (pattern,) of each pattern. Small files share one."""
    numbers = store.numbers()
    least, firsts = max(len(numbers) / _MOST_BEAMS, _LEAST_BEAM_PATTERNS), [0]
    for first in (np.flatnonzero(np.diff(files[numbers])) + 1).tolist():
        if min(first - firsts[-1], len(numbers) - first) >= least:
            firsts.append(first)
    return tuple(
        first_model.given_beam(store.geometry, setup, int(own[0]))
        for own in np.split(numbers, firsts[1:])
        for setup in np.unique(store.table.setup[own]).tolist()
    )


def featureless(store: Store, without: frozenset[str], files: np.ndarray) -> Model:
    """What the import knew: the radial profile, and any background that was given. `files` is (pattern,)."""
    return first_model.featureless(store.geometry, _beams(store, files), store.fluence_shape, without)


def survey(sample: Sample, model: Model) -> Model:
    """What needs no orientation: each beam's centre and background, from the loop's steps on a featureless particle."""
    geometry, stage, store = sample.geometry, Stage("Survey", 3, n_samples=1), sample.store
    model = model.with_particle(0, replace(model.particles[0], symmetry=sample.settings.symmetry or groups.NONE))
    if not len(sample.held_out):
        # With nothing to test an effect or an outlier on, the model has none.
        return replace(model, fixed=frozenset(effects.EFFECTS))
    count = max(min(sample.size, _SURVEY_PATTERNS[1]), _SURVEY_PATTERNS[0] * len(model.beams))

    def compute(rng: np.random.Generator) -> Model:
        numbers = replace(store, screened=True).batch(count, rng)

        def iterate(found: Model, least: int) -> tuple[Model, float]:
            """Until the centres have rested in so many iterations. Also return the nats that a pattern gains."""
            evidence, n_still = list[float](), 0
            # The background's scale stays held, or it would stand in for the features that the particle lacks.
            while n_still < least and len(evidence) < least + TRIAL_ITERATIONS:
                sums = tasks.fit_patterns(sample.run, store, found, stage, numbers, rng)
                last, found = found, m_step.m_step(found, geometry, sums)
                n_still += bool(m_step.are_centres_still(last, found, geometry).all())
                evidence.append(float(sums.fits.log_evidence.mean()))
            return found, max(evidence) - evidence[0]

        centred = replace(iterate(replace(model, fixed=model.fixed | {effects.BACKGROUND}), 1)[0], fixed=model.fixed)
        if effects.BACKGROUND in model.fixed:
            return centred
        found, nats = iterate(centred, TRIAL_ITERATIONS)
        return found if nats > PLAIN_BACKGROUND_NATS else centred

    return replace(first_model.allow_outliers(sample.remember(0, compute)), centre_spread_voxels=0.0)


def has_found_background(model: Model, geometry: Geometry) -> bool:
    """Whether the survey has put enough of the photons down to a background to change a start."""
    photons = np.mean([geometry.shells.sums(beam.background).sum() for beam in model.beams])
    return effects.BACKGROUND not in model.fixed and bool(photons > UNEXPLAINED_SHARE * geometry.mean_photons)


def is_off_centre(model: Model, fringe_voxels: float) -> bool:
    """Whether any beam lies far enough from where the geometry has it to blur the volume."""
    return any(np.hypot(*beam.centre_voxels) > LEAST_BLUR_FRINGES * fringe_voxels for beam in model.beams)


class Beginning(NamedTuple):
    """One half's first model, and what it was made from."""

    found: Candidate
    first: ShellModel
    shells: AlignedShells | None
    """None after a start model."""


def as_first_model(known: Intensity, store: Store, symmetry: str | None) -> ShellModel:
    """A known particle, blurred. If it has the symmetry, its axes are known and that can act at once."""
    coefficients, bandlimits = reference.blur_start(known, store.geometry), store.geometry.shell_bandlimits
    first = ShellModel(coefficients, bandlimits, store.fluence_shape, annealing_photons=0.0)
    if not symmetry:
        return first
    symmetric, self_rotation_cc = refinement.imposed(first, symmetry)
    return symmetric if self_rotation_cc > APPARENT_SYMMETRY else first


def turn_onto(model: Model, given: ShellModel, geometry: Geometry) -> Model:
    """With its first particle in the frame of the user's model, which annealing or another start has lost."""
    if (particle := model.particles[0]).symmetry != groups.NONE:
        return model
    matrix = halves.rotation_onto(particle.intensity, geometry.from_shells(given.coefficients), geometry)
    return model.with_particle(0, particle.turned(matrix))


def begin_half(sample: Sample, half: int, model: Model, saved: Saved | None, known: ShellModel | None) -> Beginning:
    """From the half's independent shells, or else from a `known` particle, a start model or what a release `saved`."""
    store, (first, shells) = sample.halves[half], saved or (known, None)
    if first is None:
        coefficients, photons = layout.read_start(store.path, store.header), 0.0
        if coefficients is None:
            shells = Shells(sample.run, store, sample.settings).align()
            coefficients, photons = shells.coefficients, shells.annealing_photons or 0.0
        first = ShellModel(coefficients, sample.geometry.shell_bandlimits, store.fluence_shape, photons)
    with step("Refine", part=PARTS[store.half]) as progress:
        sample.place, start = "Refine", Start(model.particles[0], sample.screen(sample.numbers(half)), first=first)
        ((particle, trace),) = sample.climb(half, model, [start])
        model = model.with_particle(0, particle)
        found = sample.refine(half, model if shells or saved else turn_onto(model, first, sample.geometry))
        found = replace(found, trace=(*trace, *found.trace))
        progress.advance(1, f"{len(found.trace)} iterations, up to bandlimit {sample.bandlimit}")
    return Beginning(found, first, shells)
