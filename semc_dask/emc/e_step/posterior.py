"""The inner loop: every pattern against every orientation of a grid.

All its arithmetic is four float32 matrix products, done by one routine on blocks that stay in cache:
over shells and then over orders for the log-likelihood, and the same two backwards for the
back-projection. Vectors run across directions. Arrays of the grid's shape are described in grid.py.

A ring of the model is the sum of A cos(n phi) + B sin(n phi), and a pattern's harmonics are C and S.
At the angle gamma, order n adds cos(n gamma) (AC + BS) + sin(n gamma) (BC - AS) to the log-likelihood.
The eight images of an angle differ only in the signs of these terms, so they share one set of products.
Rings are folded, so n and gamma here are half the order and twice the angle.
"""

from typing import Any, NamedTuple

import numpy as np

from semc_dask.runtime.simd import (
    LANES,
    WIDEST,
    aligned_zeros,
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
"""Patterns that share one pass over the model. More would push their posteriors out of the cache."""
GROUP = 4
"""Patterns whose products fit in the fastest cache together."""


class Likelihood(NamedTuple):
    """A model, expanded on a grid. All values are float32."""

    log_rings: np.ndarray
    """(tile, order, shell, 2, lane): A and B of the model's logarithm."""
    n_shells: int
    """Before they were padded to a multiple of four."""
    first_shell: np.ndarray
    """(order,): the shells below this one have nothing of that order."""
    cost: np.ndarray
    """The grid's shape: what each orientation subtracts, per unit of a pattern's weight."""
    vacant: np.ndarray
    """(direction,): huge in the lanes that pad the last tile, else 0."""
    waves: np.ndarray
    """(order, 2, angle): cos(n gamma) and sin(n gamma)."""
    waves_by_angle: np.ndarray
    """The same as (angle, cosine or sine, parity of the order, order // 2)."""


class Patterns(NamedTuple):
    """Patterns, padded to whole groups. All is float32."""

    harmonics: np.ndarray
    """(group, order, shell, pattern in the group x C or S), with shells padded like the model's."""
    weights: np.ndarray
    """(pattern,): what multiplies the cost."""
    betas: np.ndarray
    """(pattern,): the annealing factor."""


class Scratch(NamedTuple):
    """Working memory for one block of patterns. A strip is one vector of directions."""

    products: np.ndarray
    """(pattern in a group, C or S, order, A or B, lane)."""
    terms: np.ndarray
    """(angle, cosine or sine, parity of the order, A or B, lane)."""
    chances: np.ndarray
    """(strip, pattern, angle, image, lane): exp(score - the top score in that strip)."""
    scales: np.ndarray
    """(strip, pattern): at first that top score, then what turns the chances into the posterior."""
    masses: np.ndarray
    """(strip, pattern): the sum of the chances, and later of the posterior. 0 for a strip left out."""


def packed(harmonics: np.ndarray) -> np.ndarray:
    """Harmonics (pattern, order, shell), complex64, in whole groups and in the order that the kernels read them."""
    result = np.zeros((-(-len(harmonics) // GROUP), *harmonics.shape[1:], GROUP), np.complex64)
    for member in range(GROUP):
        own = harmonics[member::GROUP]
        result[: len(own), ..., member] = own
    return result.view(np.float32)


def scratch(model: Likelihood) -> Scratch:
    """Working memory for the kernels."""
    n_strips, (n_orders, _, n_angles) = len(model.vacant) // LANES, model.waves.shape
    return Scratch(
        # The spare order keeps rows from falling on the same sets of the cache.
        aligned_zeros((GROUP, 2, n_orders + 1, 2, LANES)),
        aligned_zeros((n_angles, 8, LANES)),
        aligned_zeros((n_strips, BLOCK, n_angles, 8, LANES)),
        aligned_zeros((n_strips, BLOCK)),
        aligned_zeros((n_strips, BLOCK)),
    )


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
def _pair_of(products: Any, member: int, sine: int, odd: int) -> Any:
    """Where in the products the pairs (AC, BS) of a cosine or (AS, BC) of a sine lie."""
    half = 2 * products.shape[2] * LANES
    return (2 * member + sine) * half + 2 * odd * LANES, 4 * LANES, (1 - 2 * sine) * half + LANES


@helper
def _in_tiles(strip: int, per_tile: int) -> int:
    """Where a strip starts in an array with `per_tile` rows of lanes in each tile."""
    return strip * LANES // WIDEST * per_tile * WIDEST + strip * LANES % WIDEST


@helper
def _ring_at(rings: Any, strip: int, order: int, shell: int) -> Any:
    """Where the pairs (A, B) of one order lie in an array like `log_rings`, from one shell on."""
    n_orders, n_shells = rings.shape[1:3]
    return _in_tiles(strip, 2 * n_orders * n_shells) + 2 * (order * n_shells + shell) * WIDEST, 2 * WIDEST, WIDEST


@helper
def _harmonic_at(harmonics: Any, first: int, order: int, shell: int) -> int:
    return ((first // GROUP * harmonics.shape[1] + order) * harmonics.shape[2] + shell) * 2 * GROUP


@helper
def _sum_over_shells(model: Likelihood, work: Scratch, harmonics: Any, first: int, strip: int) -> None:
    """The products of one group of patterns."""
    for order in range(model.log_rings.shape[1]):
        shell = model.first_shell[order]
        _multiply(
            work.products, (2 * order * LANES, 2 * work.products.shape[2] * LANES, LANES),
            harmonics, (_harmonic_at(harmonics, first, order, shell), 1, 2 * GROUP),
            model.log_rings, _ring_at(model.log_rings, strip, order, shell),
            2 * GROUP, model.n_shells - shell, False,
        )  # fmt: skip


@helper
def _score(model: Likelihood, work: Scratch, member: int, strip: int, weight: Any, beta: Any) -> float:
    """Leave beta times one pattern's log-likelihood in `terms`, by angle and image, and return its top."""
    n_orders, n_angles = model.log_rings.shape[1], model.waves.shape[2]
    for kind in range(4):
        sine, odd = kind >> 1, kind & 1
        _multiply(
            work.terms, (2 * kind * LANES, 8 * LANES, LANES),
            model.waves, ((2 * odd + sine) * n_angles, 1, 4 * n_angles),
            work.products, _pair_of(work.products, member, sine, odd),
            n_angles, (n_orders + 1 - odd) // 2, False,
        )  # fmt: skip
    top, vacant, cost_at = splat(-np.inf), load(model.vacant, strip * LANES), _in_tiles(strip, 8 * n_angles)
    for point in range(0, 8 * n_angles, 8):
        images = _hadamard(_negate_as(_load_eight(work.terms, point * LANES)))
        best = splat(-np.inf)
        for image in range(8):
            score = (images[image] - weight * load(model.cost, cost_at + (point + image) * WIDEST)) * beta - vacant
            store(work.terms, (point + image) * LANES, score)
            best = maximum(score, best)
        top = maximum(best, top)
    return highest(top)


@helper
def _posteriors(
    model: Likelihood, work: Scratch, patterns: Patterns, first: int, cutoff: float, tops: Any, widths: Any
) -> None:
    """Fill `chances`, `scales` and `masses` for a block, leaving out strips that stay `cutoff` below the top."""
    n_strips, size, count = len(work.scales), work.terms.size, min(BLOCK, len(tops) - first)
    for strip in range(n_strips):
        for member in range(count):
            pattern = first + member
            if member % GROUP == 0:
                _sum_over_shells(model, work, patterns.harmonics, pattern, strip)
            weight, beta = spread(patterns.weights, pattern), spread(patterns.betas, pattern)
            top = _score(model, work, member % GROUP, strip, weight, beta)
            tops[pattern] = max(tops[pattern], top) if strip else top
            mass = splat(0.0)
            if top >= tops[pattern] - cutoff:
                for at in range(0, size, LANES):
                    chance = exp(load(work.terms, at) - top)
                    store(work.chances, (strip * BLOCK + member) * size + at, chance)
                    mass += chance
            work.scales[strip, member], work.masses[strip, member] = top, total(mass)
    for member in range(count):
        width = 0.0
        for strip in range(n_strips):
            below = tops[first + member] - work.scales[strip, member]
            work.scales[strip, member] = np.exp(-below) if below <= cutoff else 0.0
            width += work.scales[strip, member] * work.masses[strip, member]
        widths[first + member] = width
        for strip in range(n_strips):
            work.scales[strip, member] /= width
            work.masses[strip, member] *= work.scales[strip, member]


@helper
def _sum_over_angles(model: Likelihood, work: Scratch, member: int, strip: int, weight: Any, occupancy: Any) -> None:
    """Take one pattern's posterior in a strip to its `products`, and add it to `occupancy`."""
    n_angles, scale = model.waves.shape[2], splat(work.scales[strip, member])
    count_at, chance_at = _in_tiles(strip, 8 * n_angles), (strip * BLOCK + member) * work.terms.size
    for point in range(0, 8 * n_angles, 8):
        images = _load_eight(work.chances, chance_at + point * LANES)
        terms = _negate_as(_hadamard(images))
        for image in range(8):
            at = count_at + (point + image) * WIDEST
            store(occupancy, at, load(occupancy, at) + images[image] * (weight * scale))
            store(work.terms, (point + image) * LANES, terms[image] * scale)
    for kind in range(4):
        sine, odd = kind >> 1, kind & 1
        _multiply(
            work.products, _pair_of(work.products, member % GROUP, sine, odd),
            model.waves_by_angle, (kind * n_angles, 1, 4 * n_angles),
            work.terms, (2 * kind * LANES, 8 * LANES, LANES),
            n_angles, n_angles, False,
        )  # fmt: skip


@helper
def _sum_over_patterns(model: Likelihood, work: Scratch, harmonics: Any, first: int, strip: int, photons: Any) -> None:
    """Add one group of patterns to one strip of `photons`."""
    for order in range(model.log_rings.shape[1]):
        shell = model.first_shell[order] // 4 * 4
        _multiply(
            photons, _ring_at(photons, strip, order, shell),
            harmonics, (_harmonic_at(harmonics, first, order, shell), 2 * GROUP, 1),
            work.products, (2 * order * LANES, 2 * work.products.shape[2] * LANES, LANES),
            model.n_shells - shell, 2 * GROUP, True,
        )  # fmt: skip


@kernel
def back_project(
    model: Likelihood,
    work: Scratch,
    patterns: Patterns,
    cutoff: float,
    photons: Any,
    occupancy: Any,
    tops: Any,
    widths: Any,
) -> int:
    """Spread patterns over their posteriors, and return how many (pattern, strip) pairs that took.

    `photons`, shaped like `model.log_rings`, gains their harmonics in each ring's own frame, and
    `occupancy` gains weight times posterior. `tops` and `widths` (pattern,), which are not padded, get
    the top score and 1 / max P.
    """
    visits, size = 0, work.products.size // GROUP
    for first in range(0, len(tops), BLOCK):
        _posteriors(model, work, patterns, first, cutoff, tops, widths)
        count = min(BLOCK, len(tops) - first)
        for strip in range(len(work.scales)):
            for group in range(0, count, GROUP):
                before = visits
                for member in range(group, group + GROUP):
                    if member < count and work.scales[strip, member] > 0:
                        _sum_over_angles(
                            model, work, member, strip, spread(patterns.weights, first + member), occupancy
                        )
                        visits += 1
                    else:
                        for at in range(member % GROUP * size, (member % GROUP + 1) * size, LANES):
                            store(work.products, at, splat(0.0))
                if visits > before:
                    _sum_over_patterns(model, work, patterns.harmonics, first + group, strip, photons)
    return visits


@helper
def _draw_one(work: Scratch, member: int, offset: float, points: Any, chances: Any) -> None:
    # The margin keeps rounding from carrying the last draw past the end.
    size, step = work.terms.size, (1 - 1e-4) / len(points)
    ahead, drawn = offset * step, 0
    for strip in range(len(work.scales)):
        if ahead >= work.masses[strip, member]:
            ahead -= work.masses[strip, member]
            continue
        scale = work.scales[strip, member]
        for row in range(size // LANES):
            at = (strip * BLOCK + member) * size + row * LANES
            mass = scale * total(load(work.chances, at))
            if ahead >= mass:
                ahead -= mass
                continue
            for lane in range(LANES):
                chance = scale * work.chances.flat[at + lane]
                ahead -= chance
                while ahead < 0 and drawn < len(points):
                    points[drawn], chances[drawn] = _in_tiles(strip, size // LANES) + row * WIDEST + lane, chance
                    ahead, drawn = ahead + step, drawn + 1


@kernel
def draw(
    model: Likelihood,
    work: Scratch,
    patterns: Patterns,
    cutoff: float,
    offsets: Any,
    points: Any,
    chances: Any,
    widths: Any,
) -> None:
    """Draw grid points (pattern, draw) from each posterior, evenly along its cumulative sum.

    `offsets` (pattern,) are uniform in [0, 1). `chances` gets the probability of each.
    """
    tops = np.empty(len(widths))
    for first in range(0, len(widths), BLOCK):
        _posteriors(model, work, patterns, first, cutoff, tops, widths)
        for pattern in range(first, min(first + BLOCK, len(widths))):
            _draw_one(work, pattern - first, offsets[pattern], points[pattern], chances[pattern])


@helper
def _take_top(work: Scratch, member: int) -> tuple[int, float]:
    """Take the likeliest grid point out of a pattern's posterior. Return it, and the probability of the rest."""
    size, top = work.terms.size, 0
    for strip in range(len(work.scales)):
        if work.scales[strip, member] > work.scales[top, member]:
            top = strip
    first, place = (top * BLOCK + member) * size, 0
    for at in range(size):
        if work.chances.flat[first + at] > work.chances.flat[first + place]:
            place = at
    work.chances.flat[first + place], mass, rest = 0, splat(0.0), 0.0
    for at in range(0, size, LANES):
        mass += load(work.chances, first + at)
    work.masses[top, member] = total(mass) * work.scales[top, member]
    for strip in range(len(work.scales)):
        rest += work.masses[strip, member]
    for strip in range(len(work.scales)):
        work.scales[strip, member] /= rest
        work.masses[strip, member] /= rest
    return _in_tiles(top, size // LANES) + place // LANES * WIDEST + place % LANES, rest


@kernel
def draw_beside_top(
    model: Likelihood,
    work: Scratch,
    patterns: Patterns,
    cutoff: float,
    offsets: Any,
    points: Any,
    chances: Any,
    widths: Any,
) -> None:
    """As `draw`, but the first point is the likeliest, and the others are drawn from the rest of the posterior.

    Their `chances` are their probabilities within that rest, or 0 if it holds next to nothing.
    """
    tops = np.empty(len(widths))
    for first in range(0, len(widths), BLOCK):
        _posteriors(model, work, patterns, first, cutoff, tops, widths)
        for pattern in range(first, min(first + BLOCK, len(widths))):
            points[pattern, 0], rest = _take_top(work, pattern - first)
            chances[pattern, 0] = 1
            if points.shape[1] > 1 and rest > np.exp(-cutoff):
                _draw_one(work, pattern - first, offsets[pattern], points[pattern, 1:], chances[pattern, 1:])
