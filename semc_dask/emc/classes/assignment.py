"""How likely each pattern is under each class's model, on one scale, and what follows from that."""

import numpy as np

from semc_dask.data.pattern_table import BLANK, USED, PatternTable
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings
from semc_dask.emc.e_step import nominal, shot_fit
from semc_dask.emc.e_step.local_search import RingModel
from semc_dask.emc.e_step.shot_fit import ShotModel
from semc_dask.model.effects import DIRECTIONS, learnt_geometry
from semc_dask.model.geometry import Geometry

_SHARE_STEPS = 30


def featureless(shells: Rings, photons: Photons, background_scale: np.ndarray) -> np.ndarray:
    """The log-likelihood (pattern,) of a round particle with the shells' radial profile, without the factorials."""
    found = np.zeros(len(photons))
    for setup, rows, part in photons.by_setup():
        rings, scale = shells.setup(setup), background_scale[rows]
        background = rings.of_background.weight
        flat, expected_background = (
            nominal.present_sums(rings, part, each).sum(1) for each in (rings.weight, background)
        )
        signal = np.maximum(part.totals(rings.ring_of >= 0) - scale * expected_background, 1)
        row = np.repeat(np.arange(len(part)), np.diff(part.starts))
        expected = (signal / (flat + 1e-30))[row] * rings.weight[part.pixels] + scale[row] * background[part.pixels]
        terms = part.counts * (rings.ring_of[part.pixels] >= 0) * np.log(expected + 1e-9)
        found[rows] = np.bincount(row, terms, len(part)) - signal - scale * expected_background
    return found


def fitted(
    model: ShotModel, own: Geometry, common: Geometry, photons: Photons, rng: np.random.Generator
) -> PatternTable:
    """Fit patterns to one class, whose geometry is its `own`.

    An E-step gives the gain over the class's own radial profile. Here it is over that of the `common` geometry.
    """
    if model.effects.present - {DIRECTIONS}:
        fits = shot_fit.e_step(model, own, photons, None, rng).merged.fits
        own, scales = learnt_geometry(own, model.on_rings, model.effects), fits.background_scale
    else:
        on_rings = RingModel.of(model.on_rings, own, model.search, model.outlier_cutoff)
        fits = shot_fit.with_missing_values(on_rings, own, photons, rng).fits
        scales = photons.table.background_scale
    shift = featureless(own.shells, photons, scales) - featureless(
        common.shells, photons, photons.table.background_scale
    )
    return fits.having(log_likelihood=np.nan_to_num(np.where(fits.flag == BLANK, 0, fits.log_likelihood) + shift))


def _shares(log_likelihoods: np.ndarray) -> np.ndarray:
    """The likeliest shares (class,), given (pattern, class)."""
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(1, keepdims=True), dtype=float)
    shares = np.ones(likelihoods.shape[1])
    for _ in range(_SHARE_STEPS):
        shares = shares * (1 / (likelihoods @ shares) @ likelihoods) + 1e-3
        shares /= shares.sum()
    return shares


def posteriors(fits: list[PatternTable]) -> tuple[np.ndarray, np.ndarray]:
    """From `fitted` for each class: the probabilities (pattern, class), and whether each fits its likeliest class."""
    logs, flags = np.stack([each.log_likelihood for each in fits], 1), np.stack([each.flag for each in fits], 1)
    logs = logs + np.log(_shares(logs[(flags == USED).any(1)])).astype(np.float32)
    chances = np.exp(logs - logs.max(1, keepdims=True))
    return chances / chances.sum(1, keepdims=True), flags[np.arange(len(logs)), logs.argmax(1)] == USED


def worth(fits: list[PatternTable]) -> tuple[np.ndarray, np.ndarray]:
    """For two classes or more: each one's share (class,), and the nats a member that are lost without it (class,)."""
    logs = np.stack([each.log_likelihood for each in fits], 1)[posteriors(fits)[1]].astype(float)
    shares = _shares(logs)
    logs += np.log(shares)
    whole, losses = np.logaddexp.reduce(logs, 1), []
    for number, share in enumerate(shares):
        lost = whole - np.logaddexp.reduce(np.delete(logs, number, 1), 1) + np.log(1 - share)
        # One bright stray must not vouch for a class.
        losses.append(np.minimum(lost, 20).sum() / max(share * len(logs), 1))
    return shares * len(logs) / len(fits[0]), np.array(losses)
