"""Weighing the components of the model against each other, for patterns of one beam."""

from typing import NamedTuple

import numpy as np

from semc_dask.constants.motion import MOST_MODES
from semc_dask.data.pattern_table import BLANK as BLANK_FLAG
from semc_dask.data.pattern_table import OUTLIER as OUTLIER_FLAG
from semc_dask.data.pattern_table import USED, PatternTable
from semc_dask.emc.loop import scatter
from semc_dask.emc.loop.evidence import Fitter, Posterior, Prepared, log_sum, turn
from semc_dask.model.components import (
    BLANK,
    CENTRE,
    COORDINATES,
    DOUBLE,
    DROPLET,
    FLUENCE,
    N_UNKNOWNS,
    OUTLIER,
    SCALE,
    SIZE,
    TURN,
)
from semc_dask.sphere import rotations

_WIDEST_SPREAD_RAD = np.pi / 2


class Weighed(NamedTuple):
    """Some patterns under every component."""

    posteriors: dict[int, Posterior]
    log_joint: np.ndarray
    """(pattern, component): the log of the evidence times the share."""
    scatter_nats: dict[int, np.ndarray]
    """For each particle that was fitted, (pattern, column): from `Fitter.compare`."""


def _add_particle(weighed: Weighed, fitter: Fitter, number: int, found: Posterior) -> np.ndarray:
    """Enter a particle, and the outliers that are half that particle. Return its Poisson evidence times its share."""
    shares, joint, nats = fitter.model.shares, weighed.log_joint, fitter.compare(found)
    weighed.posteriors[number], weighed.scatter_nats[number] = found, nats
    evidence, particles = found.log_evidence + np.log(max(shares[number], 1e-300)), fitter.model.particles
    joint[:, number] = evidence + nats[:, np.searchsorted(scatter.EXCESSES, particles[number].excess_variance)]
    for component, column in (DOUBLE, scatter.AS_DOUBLE), (OUTLIER, scatter.AS_OUTLIER):
        if shares[component]:
            own = evidence + nats[:, column] + np.log(shares[component] / shares[: len(particles)].sum())
            joint[:, component] = np.logaddexp(joint[:, component], own)
    return evidence


def weigh(fitter: Fitter, prepared: tuple[Prepared, ...], n_draws: int, offsets: np.ndarray) -> Weighed:
    """Fit the likeliest kinds first, so that the rest are soon given up. `offsets` (pattern,) are uniform lots."""
    shares, to_beat = fitter.model.shares, np.full(len(offsets), -np.inf)
    log_shares = np.log(np.maximum(shares, 1e-300))
    found, joint, _ = weighed = Weighed({}, np.full((len(offsets), len(shares)), -np.inf), {})
    for number, each in enumerate(prepared):
        posterior = fitter.particle(each, n_draws, offsets, to_beat - log_shares[number])
        to_beat = np.maximum(to_beat, _add_particle(weighed, fitter, number, posterior))
    if shares[DROPLET]:
        found[DROPLET] = fitter.droplet(found[0], joint.max(1) - log_shares[DROPLET])
        joint[:, DROPLET] = found[DROPLET].log_evidence + log_shares[DROPLET]
    if shares[BLANK]:
        found[BLANK] = fitter.blank(prepared[0], found[0], joint.max(1) - log_shares[BLANK])
        joint[:, BLANK] = found[BLANK].log_evidence + log_shares[BLANK]
    return weighed


def weigh_again(fitter: Fitter, prepared: tuple[Prepared, ...], last: PatternTable) -> Weighed:
    """For patterns that were all placed in one particle. Each stays near its last pose, or becomes an outlier."""
    number = int(last.component[0])
    weighed = Weighed({}, np.full((len(last), len(fitter.model.shares)), -np.inf), {})
    _add_particle(weighed, fitter, number, fitter.refit(prepared[number], last))
    return weighed


def _spread_rad(slopes: np.ndarray) -> np.ndarray:
    """The root mean square turn (pattern,) that each peak allows."""
    precision = slopes[:, TURN, TURN] * (1 + 1e-5 * np.eye(3)) + 3 / _WIDEST_SPREAD_RAD**2 * np.eye(3)
    return np.sqrt(np.trace(np.linalg.inv(precision), axis1=1, axis2=2))


def tabulate(weighed: Weighed) -> PatternTable:
    """Each pattern's likeliest component, and its likeliest pose.

    An outlier has the pose of its likeliest particle. A droplet's size is its diameter over the surveyed one.
    """
    found, joint, scatter_nats = weighed
    count, n_particles, log_evidence = len(joint), joint.shape[1] + OUTLIER, log_sum(joint)
    likeliest, nearest = joint.argmax(1), joint[:, :n_particles].argmax(1)
    component = np.where(likeliest < n_particles, likeliest, likeliest - joint.shape[1])
    matrices, unknowns = np.zeros((count, 3, 3)), np.zeros((count, N_UNKNOWNS + MOST_MODES))
    spread, llg = np.zeros((2, count))
    for number, nats in scatter_nats.items():
        own, (centres, peaks, slopes) = nearest == number, found[number].best
        matrices[own], unknowns[own, : peaks.shape[1]], spread[own] = (
            turn(centres[own], peaks[own, TURN]),
            peaks[own],
            _spread_rad(slopes[own]),
        )
        llg[own] = (found[number].pose_nats - nats[:, scatter.AS_ROUND])[own]
    for junk, own_unknown in (BLANK, SCALE), (DROPLET, SIZE):
        if junk in found:
            unknowns[component == junk, own_unknown] = found[junk].best[1][component == junk, own_unknown]
    return PatternTable(
        count,
        component=component,
        probability=np.exp(joint.max(1) - log_evidence),
        log_evidence=log_evidence,
        flag=np.select([component >= 0, component == BLANK], [USED, BLANK_FLAG], OUTLIER_FLAG),
        is_droplet=component == DROPLET,
        quaternion=rotations.to_quaternions(matrices),
        fluence=np.exp(unknowns[:, FLUENCE]) * (component != BLANK),
        size=np.exp(unknowns[:, SIZE]),
        centre_voxels=unknowns[:, CENTRE],
        coordinate=unknowns[:, COORDINATES] if any(len(each.spheres.terms) for each in found.values()) else None,
        background_scale=np.exp(unknowns[:, SCALE]),
        log_likelihood=llg,
        spread_rad=spread,
    )
