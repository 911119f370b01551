"""The inner loop: every pattern against every orientation of a grid.

All its arithmetic is four float32 matrix products, done by one routine on blocks that stay in cache:
over shells and then over orders for the log-likelihood, and the same two backwards for the
back-projection. Vectors run across directions. Arrays of the grid's shape are described in grid.py.

A ring of the model is the sum of A cos(n phi) + B sin(n phi), and a pattern's harmonics are C and S.
At the angle gamma, order n adds cos(n gamma) (AC + BS) + sin(n gamma) (BC - AS) to the log-likelihood.
The eight images of an angle differ only in the signs of these terms, so they share one set of products.
"""

from typing import Any, NamedTuple

import numpy as np

from semc_dask.emc.simd import (
    LANES,
    WIDEST,
    exp,
    helper,
    highest,
    kernel,
    load,
    maximum,
    splat,
    spread,
    store,
    total,
)

BLOCK = 8
"""Patterns that share one pass over the model."""


class Likelihood(NamedTuple):
    """A model, expanded on a grid. All is float32 but `first_shell`."""

    log_rings: np.ndarray
    """(tile, order, shell, 2, lane): A and B of the model's logarithm."""
    first_shell: np.ndarray
    """(order,): the shells below this one have nothing of that order."""
    cost: np.ndarray
    """The grid's shape: what each orientation subtracts, per unit of a pattern's weight."""
    vacant: np.ndarray
    """(direction,): huge in the lanes that pad the last tile, else 0."""
    waves: np.ndarray
    """(order, 2, angle): cos(n gamma) and sin(n gamma)."""


class Scratch(NamedTuple):
    """Working memory for one block of patterns, in units of one vector."""

    products: np.ndarray
    """(pattern, C or S, order, A or B)."""
    terms: np.ndarray
    """(angle, cosine or sine, parity of the order, A or B)."""
    scores: np.ndarray
    """(pattern, strip, angle, image), where a strip is one vector of directions."""
    tops: np.ndarray
    """(pattern, strip), scalars: the highest score."""
    harmonics: np.ndarray
    """(pattern + 1, 2, shell, order), scalars: those of the patterns that reach one strip."""


@helper
def _multiply(
    out: Any, out_at: Any, left: Any, left_at: Any, right: Any, right_at: Any, rows: int, depth: int, add: bool
) -> None:
    """out[row] = sum over i of left[row, i] * right[i], for scalars `left` and pairs of vectors.

    `left_at` is (start, row stride, depth stride); the other two are (start, stride, gap within a pair).
    Rows go four at a time, so that eight sums stay in registers.
    """
    step, gap, across = out_at[1], out_at[2], left_at[1]
    for row in range(0, rows, 4):
        o, at, r = out_at[0] + row * step, left_at[0] + row * across, right_at[0]
        a0 = b0 = a1 = b1 = a2 = b2 = a3 = b3 = splat(0.0)
        if add:
            a0, b0 = load(out, o), load(out, o + gap)
            a1, b1 = load(out, o + step), load(out, o + step + gap)
            a2, b2 = load(out, o + 2 * step), load(out, o + 2 * step + gap)
            a3, b3 = load(out, o + 3 * step), load(out, o + 3 * step + gap)
        for _ in range(depth):
            a, b = load(right, r), load(right, r + right_at[2])
            x0, x1 = spread(left, at), spread(left, at + across)
            x2, x3 = spread(left, at + 2 * across), spread(left, at + 3 * across)
            a0, b0, a1, b1 = a0 + x0 * a, b0 + x0 * b, a1 + x1 * a, b1 + x1 * b
            a2, b2, a3, b3 = a2 + x2 * a, b2 + x2 * b, a3 + x3 * a, b3 + x3 * b
            at += left_at[2]
            r += right_at[1]
        _store_pair(out, o, gap, a0, b0)
        _store_pair(out, o + step, gap, a1, b1)
        _store_pair(out, o + 2 * step, gap, a2, b2)
        _store_pair(out, o + 3 * step, gap, a3, b3)


@helper
def _store_pair(out: Any, at: int, gap: int, first: Any, second: Any) -> None:
    store(out, at, first)
    store(out, at + gap, second)


@helper
def _load_eight(array: Any, at: int) -> Any:
    return (
        *(load(array, at), load(array, at + LANES), load(array, at + 2 * LANES), load(array, at + 3 * LANES)),
        *(load(array, at + 4 * LANES), load(array, at + 5 * LANES)),
        *(load(array, at + 6 * LANES), load(array, at + 7 * LANES)),
    )


@helper
def _butterfly(v: Any) -> Any:
    return (v[0] + v[1], v[2] + v[3], v[4] + v[5], v[6] + v[7], v[0] - v[1], v[2] - v[3], v[4] - v[5], v[6] - v[7])


@helper
def _hadamard(values: Any) -> Any:
    return _butterfly(_butterfly(_butterfly(values)))


@helper
def _negate_as(v: Any) -> Any:
    """Give the two terms in AS their minus sign."""
    return (v[0], v[1], v[2], v[3], 0.0 - v[4], v[5], 0.0 - v[6], v[7])


@helper
def _pair_of(pattern: int, sine: int, odd: int, n_orders: int) -> Any:
    """Where in the products the pairs (AC, BS) of a cosine or (AS, BC) of a sine lie."""
    half = 2 * n_orders * LANES
    return (2 * pattern + sine) * half + 2 * odd * LANES, 4 * LANES, (1 - 2 * sine) * half + LANES


@helper
def _in_tiles(strip: int, per_tile: int) -> int:
    """Where a strip starts in an array with `per_tile` rows of lanes in each tile."""
    return strip * LANES // WIDEST * per_tile * WIDEST + strip * LANES % WIDEST


@helper
def _score(model: Likelihood, work: Scratch, harmonics: Any, weights: Any, betas: Any, first: int) -> None:
    """Fill `scores` and `tops` with beta times the log-likelihood, for the block that starts at `first`."""
    bandlimit, model_shells = model.log_rings.shape[1:3]
    n_shells, stride = harmonics.shape[2:]
    n_orders, _, n_angles = model.waves.shape
    n_strips = work.tops.shape[1]
    for strip in range(n_strips):
        rings_at = _in_tiles(strip, bandlimit * model_shells * 2)
        for order in range(bandlimit):
            shell = model.first_shell[order]
            _multiply(
                work.products, (2 * order * LANES, 2 * n_orders * LANES, LANES),
                harmonics, ((2 * first * n_shells + shell) * stride + order, n_shells * stride, stride),
                model.log_rings, (rings_at + (order * model_shells + shell) * 2 * WIDEST, 2 * WIDEST, WIDEST),
                2 * BLOCK, n_shells - shell, False,
            )  # fmt: skip
        vacant = load(model.vacant, strip * LANES)
        for pattern in range(BLOCK):
            for kind in range(4):
                sine, odd = kind >> 1, kind & 1
                _multiply(
                    work.terms, (2 * kind * LANES, 8 * LANES, LANES),
                    model.waves, ((2 * odd + sine) * n_angles, 1, 4 * n_angles),
                    work.products, _pair_of(pattern, sine, odd, n_orders),
                    n_angles, (bandlimit + 1) // 2 - odd, False,
                )  # fmt: skip
            weight, beta = spread(weights, first + pattern), spread(betas, first + pattern)
            top = splat(-np.inf)
            cost_at, score_at = _in_tiles(strip, 8 * n_angles), (pattern * n_strips + strip) * 8 * n_angles * LANES
            for point in range(0, 8 * n_angles, 8):
                images = _hadamard(_negate_as(_load_eight(work.terms, point * LANES)))
                best = splat(-np.inf)
                for image in range(8):
                    cost = load(model.cost, cost_at + (point + image) * WIDEST)
                    score = (images[image] - weight * cost) * beta - vacant
                    store(work.scores, score_at + (point + image) * LANES, score)
                    best = maximum(score, best)
                top = maximum(best, top)
            work.tops[pattern, strip] = highest(top)


@helper
def _exponentiate(work: Scratch, pattern: int, cutoff: float) -> tuple[float, float]:
    """Turn one pattern's scores into exp(score - top), and return the top and their sum.

    A strip that stays `cutoff` below the top is left alone, and its entry in `tops` becomes 0. The
    entries of the others become their sums.
    """
    n_strips = work.tops.shape[1]
    size = work.terms.size
    top = work.tops[pattern, 0]
    for strip in range(n_strips):
        top = max(top, work.tops[pattern, strip])
    mass = 0.0
    for strip in range(n_strips):
        part = splat(0.0)
        if work.tops[pattern, strip] >= top - cutoff:
            start = (pattern * n_strips + strip) * size
            for at in range(start, start + size, LANES):
                value = exp(load(work.scores, at) - top)
                store(work.scores, at, value)
                part += value
        work.tops[pattern, strip] = total(part)
        mass += work.tops[pattern, strip]
    return top, mass


@helper
def _project_strip(
    model: Likelihood,
    work: Scratch,
    harmonics: Any,
    weights: Any,
    masses: Any,
    first: int,
    strip: int,
    photons: Any,
    occupancy: Any,
) -> int:
    """Add one strip of a block's posteriors to `photons` and `occupancy`; return how many reach it."""
    bandlimit, model_shells = model.log_rings.shape[1:3]
    n_shells, stride = harmonics.shape[2:]
    n_orders, _, n_angles = model.waves.shape
    n_strips, per_pattern = work.tops.shape[1], 2 * n_shells * stride
    active = 0
    for pattern in range(min(BLOCK, len(masses) - first)):
        if work.tops[pattern, strip] == 0:
            continue
        scale = np.float32(1 / masses[first + pattern])
        weight = splat(weights[first + pattern] * scale)
        count_at, score_at = _in_tiles(strip, 8 * n_angles), (pattern * n_strips + strip) * 8 * n_angles * LANES
        for point in range(0, 8 * n_angles, 8):
            images = _load_eight(work.scores, score_at + point * LANES)
            terms = _negate_as(_hadamard(images))
            for image in range(8):
                at = count_at + (point + image) * WIDEST
                store(occupancy, at, load(occupancy, at) + images[image] * weight)
                store(work.terms, (point + image) * LANES, terms[image])
        for kind in range(4):
            sine, odd = kind >> 1, kind & 1
            _multiply(
                work.products, _pair_of(active, sine, odd, n_orders),
                model.waves, ((2 * odd + sine) * n_angles, 4 * n_angles, 1),
                work.terms, (2 * kind * LANES, 8 * LANES, LANES),
                n_angles, n_angles, False,
            )  # fmt: skip
        for at in range(0, per_pattern, LANES):
            store(
                work.harmonics, active * per_pattern + at, load(harmonics, (first + pattern) * per_pattern + at) * scale
            )
        active += 1
    rings_at = _in_tiles(strip, bandlimit * model_shells * 2)
    for order in range(bandlimit if active else 0):
        shell = model.first_shell[order] // 4 * 4
        _multiply(
            photons, (rings_at + (order * model_shells + shell) * 2 * WIDEST, 2 * WIDEST, WIDEST),
            work.harmonics, (shell * stride + order, stride, n_shells * stride),
            work.products, (2 * order * LANES, 2 * n_orders * LANES, LANES),
            n_shells - shell, 2 * active, True,
        )  # fmt: skip
    return active


@kernel
def back_project(
    model: Likelihood,
    work: Scratch,
    harmonics: Any,
    weights: Any,
    betas: Any,
    cutoff: float,
    photons: Any,
    occupancy: Any,
    tops: Any,
    masses: Any,
) -> int:
    """Spread patterns over their posteriors, and return how many (pattern, strip) pairs that took.

    `harmonics` (pattern, 2, shell, order), `weights` and `betas` are padded to whole blocks. `photons`,
    shaped like `model.log_rings`, gains their harmonics in each ring's own frame, and `occupancy` gains
    weight times posterior. `tops` and `masses` (pattern,) get the top score and 1 / max P.
    """
    visits = 0
    for first in range(0, len(masses), BLOCK):
        _score(model, work, harmonics, weights, betas, first)
        for pattern in range(min(BLOCK, len(masses) - first)):
            tops[first + pattern], masses[first + pattern] = _exponentiate(work, pattern, cutoff)
        for strip in range(work.tops.shape[1]):
            visits += _project_strip(model, work, harmonics, weights, masses, first, strip, photons, occupancy)
    return visits


@kernel
def draw(
    model: Likelihood,
    work: Scratch,
    harmonics: Any,
    weights: Any,
    betas: Any,
    cutoff: float,
    offsets: Any,
    points: Any,
    chances: Any,
    masses: Any,
) -> None:
    """Draw grid points (pattern, draw) from each posterior, evenly along its cumulative sum.

    A point and its twin, half a turn about the beam away, count as one, and the likelier is returned.
    `offsets` (pattern,) are uniform in [0, 1). `chances` gets the probability of each pair.
    """
    n_draws, n_strips, size = points.shape[1], work.tops.shape[1], work.terms.size
    scores = work.scores.reshape(-1)
    for first in range(0, len(masses), BLOCK):
        _score(model, work, harmonics, weights, betas, first)
        for member in range(min(BLOCK, len(masses) - first)):
            pattern = first + member
            _, mass = _exponentiate(work, member, cutoff)
            masses[pattern] = mass
            # The margin keeps rounding from carrying the last draw past the end.
            step = mass * (1 - 1e-4) / n_draws
            ahead, drawn = offsets[pattern] * step, 0
            for strip in range(n_strips):
                if ahead >= work.tops[member, strip]:
                    ahead -= work.tops[member, strip]
                    continue
                start = (member * n_strips + strip) * size
                for row in range(size // LANES):
                    at = start + row * LANES
                    if row & 2:
                        continue
                    row_mass = total(load(scores, at) + load(scores, at + 2 * LANES))
                    if ahead >= row_mass:
                        ahead -= row_mass
                        continue
                    for lane in range(LANES):
                        own, twin = scores[at + lane], scores[at + 2 * LANES + lane]
                        ahead -= own + twin
                        while ahead < 0 and drawn < n_draws:
                            likelier = row + 2 if twin > own else row
                            points[pattern, drawn] = _in_tiles(strip, size // LANES) + likelier * WIDEST + lane
                            chances[pattern, drawn] = (own + twin) / mass
                            ahead += step
                            drawn += 1
