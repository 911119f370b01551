"""Patterns that do not belong: blanks, double hits and other particles.

At its best orientation, a pattern is fitted as a mixture of the model and of its own radial profile,
which is flat round each ring. A single hit needs none of the second. A double hit needs about half, and
another particle more, since their photons fall where the model is dark. How much is usual is learnt
from the data, so that an imperfect model or background does not condemn every pattern.

Faint outliers may pass that test, by gathering in one view and teaching the model their own speckles.
So patterns count for less where they crowd.
"""

import numpy as np

from semc_dask.constants.outliers import (
    BLANK_SHARE,
    CROWD_RATIO,
    CROWD_SIGMAS,
    DROPLET_DIAMETERS,
    FEW_PHOTONS,
    MARGIN_NATS,
    SCREENED_MARGIN_NATS,
    STRICT_NATS,
    SURE_SIGNAL_SHARE,
    USUAL_QUANTILE,
)

SHARES = np.array([0, 0.1, 0.2, 0.3, 0.4, 0.55, 0.75, 1], np.float32)
"""The shares of its own profile that are tried."""
NO_FLAGS = 99
"""In place of the number of shares to tolerate: every pattern is to be used."""


def blank(signal: np.ndarray, background: np.ndarray, typical_signal: np.ndarray | float) -> np.ndarray:
    """Which patterns (pattern,) hold next to nothing above the `background` photons expected of each."""
    return signal <= np.minimum(
        BLANK_SHARE * typical_signal + 3 * np.sqrt(background), SURE_SIGNAL_SHARE * typical_signal
    )


def margins(screened_out: np.ndarray, signal: np.ndarray, outlier_cutoff: int) -> np.ndarray:
    """The margin of each pattern (pattern,). One that was screened out gets less benefit of the doubt."""
    usual = MARGIN_NATS * (1 + FEW_PHOTONS / np.maximum(signal, 1))
    # Where no share at all is tolerated, chance carries a pattern over the line more easily.
    return np.where(screened_out, SCREENED_MARGIN_NATS, usual) + STRICT_NATS * (outlier_cutoff == 1)


def own_profiles(signal: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Each pattern's signal (pattern, shell) over that of a `flat` particle (shell,) with as many photons.

    A photon is judged by all the others, so that the profile cannot fit its noise.
    """
    others = np.maximum(signal.sum(1, keepdims=True) - 1, 0) * flat / max(flat.sum(), 1e-30)
    return ((np.maximum(signal - 1, 0) + 1) / (others + 1)).astype(np.float32)


def droplets(radius_fringes: np.ndarray) -> np.ndarray:
    """The intensity (size, radius), float32, of uniform balls. Steps of 2 % in size fill their zeros a little."""
    least, most = DROPLET_DIAMETERS
    diameters = np.exp(np.arange(np.log(least), np.log(most), 0.02))
    phase = np.pi * np.outer(diameters, np.maximum(radius_fringes, 0.01))
    return ((np.sin(phase) - phase * np.cos(phase)) ** 2 / phase**6 + 0.02 / (1 + phase**4)).astype(np.float32)


def tolerated(misfit_histogram: np.ndarray) -> int:
    """How many of SHARES to tolerate, given the photons (share,) of the patterns that liked each best.

    That is up to one past the usual share, unless the model is so good that nearly all need none.
    """
    usual = int(np.searchsorted(np.cumsum(misfit_histogram), USUAL_QUANTILE * misfit_histogram.sum()))
    return usual + 2 if usual else 1


def crowd_weights(views: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """How much each pattern counts (pattern,), from the number of its beam direction (pattern,).

    `neighbours` (direction, direction) says which directions make one view. The usual crowd is that of the
    median pattern, so a particle that mostly lies one way keeps its weight.
    """
    if not len(views):
        return np.ones(0)
    if views.max() >= len(neighbours):
        # The search only picks the padding of its grid if no orientation has a finite likelihood.
        raise FloatingPointError("the model is no longer finite")
    sizes = neighbours.sum(1)
    crowds = (neighbours @ np.bincount(views, minlength=len(sizes)) * sizes.mean() / sizes)[views]
    usual = np.median(crowds)
    # The square leaves a great crowd less say than an ordinary view, since it is mostly outliers.
    return np.minimum((CROWD_RATIO * usual + CROWD_SIGMAS * np.sqrt(usual)) / crowds, 1) ** 2
