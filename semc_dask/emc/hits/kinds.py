"""Each hit's kind, size and fluence.

Hits are fitted once, under wide priors. A run's own shares, and its own spreads of size and fluence, are then learnt
from those fits by EM, which needs no further look at the photons.
"""

from dataclasses import dataclass

import numpy as np

from semc_dask.constants.hits import FLUENCE_SPREAD, PRIOR_HITS, SIZE_SPREAD
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import Photons
from semc_dask.emc.hits.sorter import Sorter
from semc_dask.emc.loop.evidence import Fitter, log_sum, turn
from semc_dask.emc.loop.weighing import Weighed
from semc_dask.model.components import BLANK, CENTRE, DOUBLE, DROPLET, FLUENCE, OUTLIER, SCALE, SIZE, TURN
from semc_dask.sphere import rotations

KINDS = ("single", "cluster", "droplet", "other")
SINGLE, CLUSTER, BALL, OTHER = range(4)
_N_ITERATIONS = 20


@dataclass(frozen=True, eq=False)
class Fits:
    """Of some hits."""

    log_evidence: np.ndarray
    """(hit, kind), under the wide priors."""
    as_particle: PatternTable
    """The best fit of the sorter's particle."""
    as_ball: PatternTable
    """That of a uniform ball. Its size is its diameter in units of one over a fringe, and its fluence I at q = 0."""

    @classmethod
    def joined(cls, parts: list["Fits"], order: np.ndarray) -> "Fits":
        """The rows of each part, one part after another, and then taken in some order (hit,)."""
        tables = (PatternTable.joined([getattr(each, name) for each in parts]) for name in ("as_particle", "as_ball"))
        return cls(np.concatenate([each.log_evidence for each in parts])[order], *(each.take(order) for each in tables))


def _tabulate(centres: np.ndarray, unknowns: np.ndarray, brightness: float) -> PatternTable:
    return PatternTable(
        len(centres),
        quaternion=rotations.to_quaternions(turn(centres, unknowns[:, TURN])),
        size=np.exp(unknowns[:, SIZE]),
        fluence=np.exp(unknowns[:, FLUENCE]) * brightness,
        centre_voxels=unknowns[:, CENTRE],
        background_scale=np.exp(unknowns[:, SCALE]),
    )


def _fit_setup(fitter: Fitter, weighed: Weighed) -> Fits:
    joint, particle = weighed.log_joint, weighed.posteriors[0]
    # The weighing gave up early on balls that could not win.
    ball = fitter.droplet(particle, np.full(len(joint), -np.inf))
    evidence = joint[:, [0, DOUBLE, DROPLET, OUTLIER]] - np.log(fitter.model.shares[0])
    evidence[:, BALL] = ball.log_evidence
    # The fringes of a cluster reach beyond those that are fitted. Then only its size and its brightness tell it.
    evidence[:, CLUSTER] = np.logaddexp(evidence[:, CLUSTER], evidence[:, OTHER] - 1)
    evidence[:, OTHER] = np.logaddexp(evidence[:, OTHER], joint[:, BLANK])
    if not fitter.model.particles[0].has_features:
        evidence[:, OTHER] = log_sum(evidence[:, [SINGLE, CLUSTER, OTHER]]) - np.log(3)
        evidence[:, [SINGLE, CLUSTER]] = -np.inf
    return Fits(evidence, _tabulate(*particle.best[:2], 1.0), _tabulate(*ball.best[:2], float(ball.spheres.means[0])))


def fit_hits(sorter: Sorter, photons: Photons, seed: int) -> Fits:
    """Weigh every kind for each hit."""
    parts = sorter.weigh(photons, np.random.default_rng(seed))
    return Fits.joined([_fit_setup(*part[1:]) for part in parts], np.argsort(np.concatenate([p[0] for p in parts])))


def _log_density(values: np.ndarray, mean: float, variance: float) -> np.ndarray:
    return -((values - mean) ** 2) / (2 * variance) - np.log(variance) / 2


def _narrow(values: np.ndarray, weights: np.ndarray, spread: float) -> np.ndarray:
    """What fitted values (hit, kind) gain in nats if the singles' own prior replaces one of this spread about 0.

    The hits are singles by their weights (hit,). A tenth of the wide prior stays, for the tails.
    """
    mean = weights @ values[:, SINGLE] / (weights.sum() + PRIOR_HITS / 5)
    variance = (weights @ (values[:, SINGLE] - mean) ** 2 + PRIOR_HITS * spread**2) / (weights.sum() + PRIOR_HITS)
    gains = _log_density(values, mean, variance) - _log_density(values, 0, spread**2)
    return np.logaddexp(np.log(0.9) + gains, np.log(0.1))


def weigh_kinds(fits: Fits) -> np.ndarray:
    """The probabilities (hit, kind) of one run's hits."""
    # Two particles are twice as bright as one.
    fluences = np.log(fits.as_particle.fluence + 1e-9)[:, None] - np.log([1, 2])
    joint, sizes = fits.log_evidence, np.log(fits.as_particle.size)[:, None]
    for _ in range(_N_ITERATIONS):
        chances = np.exp(joint - log_sum(joint)[:, None])
        joint, singles = fits.log_evidence + np.log(chances.sum(0) + PRIOR_HITS / len(KINDS)), chances[:, SINGLE]
        joint[:, [SINGLE, CLUSTER]] += _narrow(fluences, singles, FLUENCE_SPREAD) + _narrow(sizes, singles, SIZE_SPREAD)
    return np.exp(joint - log_sum(joint)[:, None])
