"""Weighing the components of the model against each other, for patterns of one beam."""

from typing import NamedTuple

import numpy as np

from semc_dask.data.pattern_table import BLANK as BLANK_FLAG
from semc_dask.data.pattern_table import OUTLIER as OUTLIER_FLAG
from semc_dask.data.pattern_table import USED, PatternTable
from semc_dask.emc.loop import scatter
from semc_dask.emc.loop.evidence import Fitter, Posterior, Prepared, log_sum, turn
from semc_dask.model.components import (
    BLANK,
    CENTRE,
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
    scatter_nats: np.ndarray
    """(particle, pattern, column): from `Fitter.compare`."""


def weigh(fitter: Fitter, prepared: tuple[Prepared, ...], n_draws: int, offsets: np.ndarray) -> Weighed:
    """Fit the likeliest kinds first, so that the rest are soon given up. `offsets` (pattern,) are uniform lots."""
    shares = fitter.model.shares
    log_shares, found, nats = np.log(np.maximum(shares, 1e-300)), dict[int, Posterior](), []
    joint, to_beat = np.full((len(offsets), len(shares)), -np.inf), np.full(len(offsets), -np.inf)
    for number, each in enumerate(prepared):
        found[number] = fitter.particle(each, n_draws, offsets, to_beat - log_shares[number])
        nats.append(fitter.compare(found[number]))
        evidence = found[number].log_evidence + log_shares[number]
        joint[:, number] = evidence + nats[-1][:, np.searchsorted(scatter.EXCESSES, each.particle.excess_variance)]
        to_beat = np.maximum(to_beat, evidence)
        for component, column in (DOUBLE, scatter.AS_DOUBLE), (OUTLIER, scatter.AS_OUTLIER):
            if shares[component]:
                own = evidence + nats[-1][:, column] + log_shares[component] - np.log(shares[: len(prepared)].sum())
                joint[:, component] = np.logaddexp(joint[:, component], own)
    if shares[DROPLET]:
        found[DROPLET] = fitter.droplet(found[0], joint.max(1) - log_shares[DROPLET])
        joint[:, DROPLET] = found[DROPLET].log_evidence + log_shares[DROPLET]
    if shares[BLANK]:
        found[BLANK] = fitter.blank(prepared[0], found[0], joint.max(1) - log_shares[BLANK])
        joint[:, BLANK] = found[BLANK].log_evidence + log_shares[BLANK]
    return Weighed(found, joint, np.array(nats))


def _spread_rad(slopes: np.ndarray) -> np.ndarray:
    """The root mean square turn (pattern,) that each peak allows."""
    precision = slopes[:, TURN, TURN] * (1 + 1e-5 * np.eye(3)) + 3 / _WIDEST_SPREAD_RAD**2 * np.eye(3)
    return np.sqrt(np.trace(np.linalg.inv(precision), axis1=1, axis2=2))


def tabulate(found: dict[int, Posterior], joint: np.ndarray, scatter_nats: np.ndarray) -> PatternTable:
    """Each pattern's likeliest component, and its likeliest pose. An outlier has that of its likeliest particle."""
    count, n_particles = len(joint), len(scatter_nats)
    likeliest, nearest = joint.argmax(1), joint[:, :n_particles].argmax(1)
    component = np.where(likeliest < n_particles, likeliest, likeliest - joint.shape[1])
    matrices, unknowns, spread, llg = np.zeros((count, 3, 3)), np.zeros((count, N_UNKNOWNS)), *np.zeros((2, count))
    for number in range(n_particles):
        own, (centres, peaks, slopes) = nearest == number, found[number].best
        matrices[own], unknowns[own], spread[own] = (
            turn(centres[own], peaks[own, TURN]),
            peaks[own],
            _spread_rad(slopes[own]),
        )
        llg[own] = (found[number].pose_nats - scatter_nats[number, :, scatter.AS_ROUND])[own]
    if BLANK in found:
        unknowns[component == BLANK, SCALE] = found[BLANK].best[1][component == BLANK, SCALE]
    return PatternTable(
        count,
        component=component,
        log_evidence=log_sum(joint),
        flag=np.select([component >= 0, component == BLANK], [USED, BLANK_FLAG], OUTLIER_FLAG),
        is_droplet=component == DROPLET,
        quaternion=rotations.to_quaternions(matrices),
        fluence=np.exp(unknowns[:, FLUENCE]) * (component != BLANK),
        size=np.exp(unknowns[:, SIZE]),
        centre_voxels=unknowns[:, CENTRE],
        background_scale=np.exp(unknowns[:, SCALE]),
        log_likelihood=llg,
        spread_rad=spread,
    )
