"""Orientations off the grid, and photons merged at their exact q.

Each grid point drawn from a pattern's posterior is the centre of a small Gaussian window. Together the
windows of a grid cover SO(3) evenly, so the posterior is the sum of its windowed parts. Gauss-Newton
steps fit a Gaussian to each drawn part, and its integral over the chance of drawing it is its weight.
A sharp posterior thus becomes its peak, and a broad one stays broad.
"""

from typing import Any, NamedTuple

import numpy as np

from semc_dask.constants.e_step import (
    HOPELESS_NATS,
    MOST_NEWTON_STEPS,
    SAME_PEAK_NATS,
    SAME_PEAK_WINDOWS,
    SETTLED_NATS,
)
from semc_dask.emc.e_step.lit_pixels import (
    N_VALUES,
    LikelihoodTables,
    LitPixels,
    collect,
    deposit,
    evaluate,
    mix,
    orientation_cost,
)
from semc_dask.runtime.simd import LANES, aligned_room, helper, kernel


class Candidates(NamedTuple):
    """What the kernel is told of each pattern."""

    centres: np.ndarray
    """(pattern, candidate, 3, 3): grid points, each also standing for its half-turn partner."""
    log_chances: np.ndarray
    """(pattern, candidate): how likely each was to be drawn; infinite for a repeat."""
    backgrounds: np.ndarray
    """(pattern,): its background scale over its fluence."""
    prior_photons: np.ndarray
    """(pattern,): what the fluence's prior adds to its photons, which is a m in model/fluence.py."""
    weights: np.ndarray
    """(pattern,): how much it counts in the merge."""
    profiles: np.ndarray
    """(pattern, shell + 1), float32: from `outliers.own_profiles`, and a spare."""
    margins_nats: np.ndarray
    """(pattern,): from `outliers.margins`."""
    offsets: np.ndarray
    """(pattern,): uniform random numbers."""
    noise: np.ndarray
    """(pattern, sample, 3): normal ones."""


class PosteriorFits(NamedTuple):
    """What the kernel writes for each pattern."""

    best: np.ndarray
    """(pattern, 3, 3): the likeliest orientation."""
    samples: np.ndarray
    """(pattern, sample, 3, 3): the orientations at which it was merged."""
    costs: np.ndarray
    """(pattern, 1 + sample): the cost at the likeliest orientation and at each sample."""
    log_evidence: np.ndarray
    """(pattern,): the log of the sum of the parts' weights."""
    roots: np.ndarray
    """(pattern, 3, 3): in its lower half, the Cholesky factor of the windowed precision at the likeliest."""
    mixtures: np.ndarray
    """(pattern, share): the log-likelihood there with each of `outliers.SHARES`, as `mix` writes it."""
    misfit: np.ndarray
    """(pattern,), bool: whether it was therefore kept out of the merge."""


@helper
def is_misfit(mixtures: Any, outlier_cutoff: int, margin_nats: float) -> bool:
    """Whether some mixture (share,) that is not tolerated is likelier, by the margin, than all that are."""
    usual, misfit = -np.inf, False
    for index in range(len(mixtures)):
        if index < outlier_cutoff:
            usual = max(usual, mixtures[index])
        elif mixtures[index] > usual + margin_nats:
            misfit = True
    return misfit


@helper
def turn_by(turn: Any, centre: Any, out: Any) -> None:
    """out = the rotation `centre` followed by a small turn, by Cayley's formula."""
    x, y, z = turn[0] / 2, turn[1] / 2, turn[2] / 2
    scale = 2 / (1 + x * x + y * y + z * z)
    for column in range(3):
        a, b, c = centre[0, column], centre[1, column], centre[2, column]
        p, q, r = y * c - z * b, z * a - x * c, x * b - y * a
        out[0, column] = a + scale * (p + y * r - z * q)
        out[1, column] = b + scale * (q + z * p - x * r)
        out[2, column] = c + scale * (r + x * q - y * p)


@helper
def turn_to(peak: Any, centre: Any, reach_rad: float) -> tuple[bool, float, float, float]:
    """Whether the rotation `peak` lies within reach of `centre`, and if so the turn with which `turn_by` gets there."""
    trace = x = y = z = 0.0
    for k in range(3):
        trace += peak[0, k] * centre[0, k] + peak[1, k] * centre[1, k] + peak[2, k] * centre[2, k]
        x += peak[2, k] * centre[1, k] - peak[1, k] * centre[2, k]
        y += peak[0, k] * centre[2, k] - peak[2, k] * centre[0, k]
        z += peak[1, k] * centre[0, k] - peak[0, k] * centre[1, k]
    if 3 - trace > reach_rad**2:
        return False, 0.0, 0.0, 0.0
    return True, 2 * x / (1 + trace), 2 * y / (1 + trace), 2 * z / (1 + trace)


@helper
def _factor(fisher: Any, stiffness: float, root: Any) -> None:
    """The Cholesky factor of fisher + stiffness, which rounding must not take below the stiffness."""
    for i in range(3):
        for j in range(i + 1):
            rest = fisher[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            root[i, j] = np.sqrt(max(rest, 0.0) + stiffness) if i == j else rest / root[j, j]


@helper
def _whiten(root: Any, x: float, y: float, z: float) -> tuple[float, float, float]:
    """Solve root w = (x, y, z)."""
    a = x / root[0, 0]
    b = (y - root[1, 0] * a) / root[1, 1]
    return a, b, (z - root[2, 0] * a - root[2, 1] * b) / root[2, 2]


@helper
def _unwhiten(root: Any, a: float, b: float, c: float) -> tuple[float, float, float]:
    """Solve root^T x = (a, b, c)."""
    z = c / root[2, 2]
    y = (b - root[2, 1] * z) / root[1, 1]
    return (a - root[1, 0] * y - root[2, 0] * z) / root[0, 0], y, z


@helper
def _log_narrowing(root: Any, window_rad: float) -> float:
    """The log of the window's volume over that of the peak in it."""
    return np.log(window_rad**3 * root[0, 0] * root[1, 1] * root[2, 2])


@helper
def _climb(
    tables: LikelihoodTables,
    lit: LitPixels,
    end: int,
    prior_photons: float,
    centre: Any,
    window_rad: float,
    to_beat: float,
    turn: Any,
    root: Any,
    work: Any,
) -> float:
    """Fit the posterior in one window, from `turn` on, and leave its peak there and its precision in `root`.

    Returns the peak's height. It gives up early on a window that cannot come near the log-integral `to_beat`.
    """
    r, fisher, gradient, trial = work[0], work[1], work[2, 0], work[2, 1]
    stiffness = 1 / window_rad**2
    height, gain, spread = -np.inf, 0.0, 0.0
    for axis in range(3):
        trial[axis] = turn[axis]
    for _ in range(MOST_NEWTON_STEPS):
        turn_by(trial, centre, r)
        value = evaluate(tables, lit, end, prior_photons, r, gradient, fisher)
        value -= stiffness * (trial[0] ** 2 + trial[1] ** 2 + trial[2] ** 2) / 2
        if value < height:
            for axis in range(3):
                trial[axis] = (trial[axis] + turn[axis]) / 2
            gain /= 2
        else:
            height = value
            _factor(fisher, stiffness, root)
            for axis in range(3):
                gradient[axis] -= stiffness * trial[axis]
            a, b, c = _whiten(root, gradient[0], gradient[1], gradient[2])
            gain = (a * a + b * b + c * c) / 2
            spread = _log_narrowing(root, window_rad)
            step = _unwhiten(root, a, b, c)
            for axis in range(3):
                turn[axis] = trial[axis]
                trial[axis] += step[axis]
        if gain < SETTLED_NATS or height + 2 * gain - spread < to_beat - HOPELESS_NATS:
            break
    for axis in range(3):
        turn[axis] = trial[axis]
    return height + min(gain, SETTLED_NATS)


@helper
def _from_known_peak(
    peak: Any, known_turn: Any, known_root: Any, centre: Any, window_rad: float, turn: Any, root: Any
) -> float:
    """Fit a window without looking at the photons, from the Gaussian that another found at the rotation `peak`.

    Leaves `turn` and `root` as `_climb` does, and returns the peak's height, less the log-likelihood at `peak`.
    That is NaN, and nothing is written, if the Gaussian does not reach so far.
    """
    is_near, x, y, z = turn_to(peak, centre, min(SAME_PEAK_WINDOWS * window_rad, 1.0))
    if not is_near:
        return np.nan
    stiffness = 1 / window_rad**2
    a, b, c = _whiten(
        known_root, stiffness * (known_turn[0] - x), stiffness * (known_turn[1] - y), stiffness * (known_turn[2] - z)
    )
    gain = (a * a + b * b + c * c) / 2
    if gain > SAME_PEAK_NATS:
        return np.nan
    step = _unwhiten(known_root, a, b, c)
    turn[0], turn[1], turn[2] = x + step[0], y + step[1], z + step[2]
    for i in range(3):
        for j in range(i + 1):
            root[i, j] = known_root[i, j]
    return gain - stiffness * (x * x + y * y + z * z) / 2


@kernel
def polish_and_merge(
    tables: LikelihoodTables,
    starts: Any,
    pixels: Any,
    counts: Any,
    given: Candidates,
    window_rad: float,
    shares: Any,
    outlier_cutoff: int,
    merged: Any,
    found: PosteriorFits,
) -> None:
    """Polish each pattern's candidates, and add its photons to `merged` at samples of its posterior.

    `merged` is shaped like the maps. The two arguments before it judge misfits; see outliers.py.
    """
    centres, log_chances, offsets, noise = given.centres, given.log_chances, given.offsets, given.noise
    n_parts, n_samples = 2 * centres.shape[1], noise.shape[1]
    room = np.max(starts[1:] - starts[:-1]) + 2 * LANES
    lit = LitPixels(aligned_room(room * N_VALUES), np.empty((2, room), np.int32))
    bases, roots, turns = np.empty((n_parts, 3, 3)), np.empty((n_parts, 3, 3)), np.empty((n_parts, 3))
    weights, work, sample = np.empty(n_parts), np.empty((3, 3, 3)), np.empty(3)
    peaks, climbed = np.empty((n_parts, 3, 3)), np.empty(n_parts)
    for pattern in range(len(starts) - 1):
        entries = slice(starts[pattern], starts[pattern + 1])
        good_end, end = collect(
            tables, pixels[entries], counts[entries], given.backgrounds[pattern], given.profiles[pattern], lit
        )
        heaviest = likeliest = -np.inf
        for part in range(n_parts):
            log_chance, half_turn_partner = log_chances[pattern, part // 2], part % 2
            weights[part] = climbed[part] = -np.inf
            if log_chance == np.inf:
                continue
            for i in range(3):
                turns[part, i] = turns[part - 1, i] if half_turn_partner and tables.is_flat else 0.0
                for j in range(3):
                    bases[part, i, j] = centres[pattern, part // 2, i, j] * (-1 if half_turn_partner and j < 2 else 1)
            height = np.nan
            for other in range(part):
                if np.isnan(height) and climbed[other] > -np.inf:
                    height = climbed[other] + _from_known_peak(
                        peaks[other], turns[other], roots[other], bases[part], window_rad, turns[part], roots[part]
                    )
            is_new = np.isnan(height)
            if is_new:
                height = _climb(
                    tables, lit, good_end, given.prior_photons[pattern], bases[part], window_rad,
                    heaviest + log_chance, turns[part], roots[part], work,
                )  # fmt: skip
            turn_by(turns[part], bases[part], peaks[part])
            weights[part] = height - _log_narrowing(roots[part], window_rad) - log_chance
            heaviest = max(heaviest, weights[part])
            peak = height + (turns[part, 0] ** 2 + turns[part, 1] ** 2 + turns[part, 2] ** 2) / (2 * window_rad**2)
            if is_new:
                climbed[part] = peak
            if peak > likeliest:
                likeliest = peak
                for i in range(3):
                    for j in range(3):
                        found.best[pattern, i, j] = peaks[part, i, j]
                        found.roots[pattern, i, j] = roots[part, i, j] if j <= i else 0.0
        mass = 0.0
        for part in range(n_parts):
            weights[part] = np.exp(weights[part] - heaviest)
            mass += weights[part]
        cost, mixtures = orientation_cost(tables.cost, found.best[pattern])[0], found.mixtures[pattern]
        featureless = mix(tables, lit, good_end, found.best[pattern], cost, shares, mixtures)
        found.costs[pattern, 0], found.log_evidence[pattern] = cost, heaviest + np.log(mass) - featureless
        found.misfit[pattern] = is_misfit(mixtures, outlier_cutoff, given.margins_nats[pattern])

        part, ahead = -1, offsets[pattern] * mass / n_samples
        for index in range(n_samples):
            while ahead >= 0 and part < n_parts - 1:
                part += 1
                ahead -= weights[part]
            ahead += mass * (1 - 1e-9) / n_samples
            jitter = _unwhiten(
                roots[part], noise[pattern, index, 0], noise[pattern, index, 1], noise[pattern, index, 2]
            )
            for axis in range(3):
                sample[axis] = turns[part, axis] + jitter[axis]
            r = found.samples[pattern, index]
            turn_by(sample, bases[part], r)
            found.costs[pattern, 1 + index] = orientation_cost(tables.cost, r)[0]
            if given.weights[pattern] > 0 and not found.misfit[pattern]:
                deposit(lit, end, r, given.weights[pattern] / n_samples, merged)
