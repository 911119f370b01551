"""Patterns that do not belong: blanks, double hits and other particles.

At its best orientation, a pattern is fitted as a mixture of the model and of its own radial profile,
which is flat round each ring. A single hit needs none of the second. A double hit needs about half, and
another particle more, since their photons fall where the model is dark. How much is usual is learnt
from the data, so that an imperfect model or background does not condemn every pattern.

Faint strangers may pass that test, by gathering in one view and teaching the model their own speckles.
So patterns count for less where they crowd.
"""

import numpy as np

USED, LEFT_OUT, BLANK, MISFIT = 0, 1, 2, 3
"""A pattern's flag. LEFT_OUT is the user's choice."""
SHARES = np.array([0, 0.1, 0.2, 0.3, 0.4, 0.55, 0.75, 1], np.float32)
"""The shares of its own profile that are tried."""
NO_FLAGS = 99
"""In place of the number of shares to tolerate: every pattern is to be used."""
_MARGIN_NATS, _ODD_MARGIN_NATS, _STRICT_NATS = 1.0, 0.0, 2.0
"""A misfit is likelier by this much with a share that is not tolerated than with any that is."""
_FEW_PHOTONS = 60
"""A pattern of so few fits badly by mere chance too often, and needs twice the margin."""
_MOST = 0.7
_BLANK_SHARE, _SURE_SIGNAL_SHARE = 0.03, 0.25
_CROWD, _CROWD_SIGMAS = 1.5, 3.0
"""A view is crowded with so many times the usual number of patterns, and so much Poisson noise on top."""


def blank(signal: np.ndarray, background: np.ndarray, typical_signal: float) -> np.ndarray:
    """Which patterns (pattern,) hold next to nothing above the `background` photons expected of each."""
    return signal <= np.minimum(
        _BLANK_SHARE * typical_signal + 3 * np.sqrt(background), _SURE_SIGNAL_SHARE * typical_signal
    )


def margins(odd: np.ndarray, signal: np.ndarray, n_tolerated: int) -> np.ndarray:
    """The margin of each pattern (pattern,). One that was odd from the start gets less benefit of the doubt."""
    usual = _MARGIN_NATS * (1 + _FEW_PHOTONS / np.maximum(signal, 1))
    # Where no share at all is tolerated, chance carries a pattern over the line more easily.
    return np.where(odd, _ODD_MARGIN_NATS, usual) + _STRICT_NATS * (n_tolerated == 1)


def own_profiles(signal: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Each pattern's signal (pattern, shell) over that of a `flat` particle (shell,) with as many photons.

    A photon is judged by all the others, so that the profile cannot fit its noise.
    """
    others = np.maximum(signal.sum(1, keepdims=True) - 1, 0) * flat / max(flat.sum(), 1e-30)
    return ((np.maximum(signal - 1, 0) + 1) / (others + 1)).astype(np.float32)


def tolerated(votes: np.ndarray) -> int:
    """How many of SHARES to tolerate, given the photons (share,) of the patterns that liked each best.

    That is up to one past the usual share, unless the model is so good that nearly all need none.
    """
    usual = int(np.searchsorted(np.cumsum(votes), _MOST * votes.sum()))
    return usual + 2 if usual else 1


def crowd_weights(views: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """How much each pattern counts (pattern,), from the number of its beam direction (pattern,).

    `neighbours` (direction, direction) says which directions make one view. The usual crowd is that of the
    median pattern, so a particle that mostly lies one way keeps its weight.
    """
    if not len(views):
        return np.ones(0)
    sizes = neighbours.sum(1)
    crowds = (neighbours @ np.bincount(views, minlength=len(sizes)) * sizes.mean() / sizes)[views]
    usual = np.median(crowds)
    # The square leaves a great crowd less say than an ordinary view, since it is mostly strangers.
    return np.minimum((_CROWD * usual + _CROWD_SIGMAS * np.sqrt(usual)) / crowds, 1) ** 2
