"""Two models that compete for the patterns, from noise on.

One volume can absorb a second kind of particle by giving it views and sizes of its own, and then fits well. Two models
that grow side by side leave it no such room.
"""

from dataclasses import replace

import numpy as np

from semc_dask.constants.classes import COMPETING_BATCH, COMPETING_STEPS, LEAST_COMPETING_SHARE
from semc_dask.constants.schedule import JOINT_WIDTHS, START_ANNEALING_PHOTONS
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import Photons
from semc_dask.emc.e_step.grid_search import Pool
from semc_dask.emc.m_step import on_shells
from semc_dask.emc.schedule.annealing import steered, widened
from semc_dask.emc.schedule.fresh_start import background_and_shots, nominal_copies, with_background
from semc_dask.emc.schedule.shell import first_guess
from semc_dask.model.effects import Effects
from semc_dask.model.geometry import Geometry
from semc_dask.model.shell_model import ShellModel
from semc_dask.sphere import harmonics


def _without_effects(
    geometry: Geometry, effects: Effects, photons: Photons, fits: PatternTable
) -> tuple[Geometry, Photons]:
    background, shots = background_and_shots(geometry, effects, photons, fits)
    shots = shots.having(size=fits.size)
    copies = nominal_copies(with_background(geometry, background, replace(photons, rows=shots)), photons, shots)
    return with_background(geometry, background, copies), copies


def preferences(
    geometry: Geometry,
    effects: Effects,
    photons: Photons,
    fits: PatternTable,
    fluence_shape: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """The annealed nats (pattern,) by which each pattern prefers the second model to the first.

    The `effects` are taken out first, as the `fits` to one volume found them, or the models would part by those.
    """
    geometry, photons = _without_effects(geometry, effects, photons, fits)
    pool, count = Pool(geometry.shells, photons, max(COMPETING_STEPS), fluence_shape), len(photons)
    flat = ShellModel(
        harmonics.flat(len(geometry.shells), 1), geometry.shell_bandlimits, fluence_shape, START_ANNEALING_PHOTONS
    )
    models, share = [first_guess(widened(flat, min(COMPETING_STEPS), rng), rng) for _ in range(2)], 0.5

    def nats(chosen: np.ndarray) -> np.ndarray:
        return pool.log_likelihoods(models[1], chosen) - pool.log_likelihoods(models[0], chosen)

    for bandlimit, n_steps in COMPETING_STEPS.items():
        models = [widened(model, bandlimit, rng) for model in models]
        for _ in range(n_steps):
            batch = rng.permutation(count) < COMPETING_BATCH
            is_second = nats(batch) + np.log(share / (1 - share)) > rng.logistic(size=count)
            if np.ptp(is_second[batch].astype(int)) == 0:
                return np.zeros(count)
            share = np.clip(is_second[batch].mean(), LEAST_COMPETING_SHARE, 1 - LEAST_COMPETING_SHARE)
            sums = [pool.on_rows(model, batch & (is_second == side)) for side, model in enumerate(models)]
            # The two likelihoods can only be compared if they are annealed alike.
            both = steered(models[0], (sums[0] + sums[1]).width, JOINT_WIDTHS[bandlimit], geometry.mean_photons)
            models = [replace(both, coefficients=on_shells.m_step(*pair)) for pair in zip(models, sums, strict=True)]
    return nats(np.ones(count, bool))
