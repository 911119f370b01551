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
from semc_dask.model.components import BLANK, CENTRE, DOUBLE, DROPLET, FLUENCE, N_UNKNOWNS, OUTLIER, SCALE, SIZE, TURN
from semc_dask.sphere import rotations

KINDS = ("single", "cluster", "droplet", "other")
SINGLE, CLUSTER, BALL, OTHER = range(4)
_N_ITERATIONS, _TAIL_SHARE = 40, 0.1
_SPREADS = np.array([SIZE_SPREAD, FLUENCE_SPREAD])
_CLEAR_NATS, _LOG_BALL_RANGE = 10.0, 0.35


@dataclass(frozen=True, eq=False)
class Fits:
    """Of some hits."""

    log_evidence: np.ndarray
    """(hit, kind), under the wide priors."""
    information: np.ndarray
    """(hit, 2, 2): what the photons alone say of the logarithms of the particle's size and fluence."""
    as_particle: PatternTable
    """The best fit of the sorter's particle."""
    as_ball: PatternTable
    """That of a uniform ball. Its size is its diameter in units of one over a fringe, and its fluence I at q = 0."""

    @classmethod
    def joined(cls, parts: list["Fits"], order: np.ndarray) -> "Fits":
        """The rows of each part, one part after another, and then taken in some order (hit,)."""
        tables = (PatternTable.joined([getattr(each, name) for each in parts]) for name in ("as_particle", "as_ball"))
        arrays = (np.concatenate([getattr(each, name) for each in parts]) for name in ("log_evidence", "information"))
        return cls(next(arrays)[order], next(arrays)[order], next(tables).take(order), next(tables).take(order))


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
    # The weighing gave up early on balls that could not win. A hollow particle's best ball is as wide as its wall is
    # thick, so a hit that is clearly more like the particle keeps to the balls that match its fringes.
    is_particle = joint[:, [0, DOUBLE]].max(1) > joint[:, DROPLET] + _CLEAR_NATS
    ball = fitter.droplet(particle, np.full(len(joint), -np.inf), np.where(is_particle, _LOG_BALL_RANGE, np.inf))
    evidence = joint[:, [0, DOUBLE, DROPLET, OUTLIER]] - np.log(fitter.model.shares[0])
    evidence[:, BALL] = ball.log_evidence
    # The fringes of a cluster reach beyond those that are fitted. Then only its size and its brightness tell it.
    evidence[:, CLUSTER] = np.logaddexp(evidence[:, CLUSTER], evidence[:, OTHER] - 1)
    evidence[:, OTHER] = np.logaddexp(evidence[:, OTHER], joint[:, BLANK])
    if not fitter.model.particles[0].has_features:
        evidence[:, OTHER] = log_sum(evidence[:, [SINGLE, CLUSTER, OTHER]]) - np.log(3)
        evidence[:, [SINGLE, CLUSTER]] = -np.inf
    covariances = np.linalg.inv(particle.best[2][:, :N_UNKNOWNS] + np.diag(particle.priors.precisions))
    information = np.linalg.inv(covariances[:, [[SIZE], [FLUENCE]], [SIZE, FLUENCE]]) - np.diag(_SPREADS**-2)
    tables = _tabulate(*particle.best[:2], 1.0), _tabulate(*ball.best[:2], float(ball.spheres.means[0]))
    return Fits(evidence, information, *tables)


def fit_hits(sorter: Sorter, photons: Photons, seed: int) -> Fits:
    """Weigh every kind for each hit."""
    parts = sorter.weigh(photons, np.random.default_rng(seed))
    return Fits.joined([_fit_setup(*part[1:]) for part in parts], np.argsort(np.concatenate([p[0] for p in parts])))


def _apply_prior(
    information: np.ndarray, pulls: np.ndarray, mean: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log evidence (...), the posterior's mean (..., 2) and its variances, under a Gaussian prior (2,).

    The log-likelihood is `pulls` (..., 2) times x, less half of x `information` (..., 2, 2) x.
    """
    covariances, pulls = np.linalg.inv(information + np.diag(1 / variances)), pulls + mean / variances
    means = (covariances @ pulls[..., None])[..., 0]
    nats = (means * pulls).sum(-1) + np.linalg.slogdet(covariances)[1] - (mean**2 / variances + np.log(variances)).sum()
    return nats / 2, means, np.einsum("...ii->...i", covariances)


def weigh_kinds(fits: Fits) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The probabilities (hit, kind) of one run's hits, and the size and the fluence (hit,) of their particles."""
    fitted = np.log(np.column_stack([fits.as_particle.size, fits.as_particle.fluence + 1e-9]))
    information = fits.information[:, None]
    # The second axis is a single and a cluster, which is twice as bright.
    pulls = (information @ (fitted[:, None] - np.log([[1, 1], [1, 2]]))[..., None])[..., 0]
    pulls += (fitted / _SPREADS**2)[:, None]
    mean, variances, joint, is_own = np.zeros(2), _SPREADS**2, fits.log_evidence, np.ones((len(fitted), 2))
    wide_nats, wide_values, spreads = _apply_prior(information, pulls, mean, variances)
    values = wide_values
    for _ in range(_N_ITERATIONS):
        chances = np.exp(joint - log_sum(joint)[:, None])
        weights = chances[:, SINGLE] * is_own[:, SINGLE]
        mean = weights @ values[:, SINGLE] / (weights.sum() + PRIOR_HITS / 5)
        squares = weights @ ((values[:, SINGLE] - mean) ** 2 + spreads[:, 0]) + PRIOR_HITS * _SPREADS**2
        nats, values, spreads = _apply_prior(information, pulls, mean, squares / (weights.sum() + PRIOR_HITS))
        # Some of the wide prior stays, for the tails.
        gains = np.logaddexp(own := np.log(1 - _TAIL_SHARE) + nats - wide_nats, np.log(_TAIL_SHARE))
        joint, is_own = fits.log_evidence + np.log(chances.sum(0) + PRIOR_HITS / len(KINDS)), np.exp(own - gains)
        joint[:, [SINGLE, CLUSTER]] += gains
    values = wide_values + is_own[..., None] * (values - wide_values)
    sizes, fluences = np.exp(values[np.arange(len(values)), (joint.argmax(1) == CLUSTER).astype(int)]).T
    return np.exp(joint - log_sum(joint)[:, None]), sizes, fluences
