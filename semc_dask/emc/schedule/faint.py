"""Iterations on the grid for patterns that are too faint to be placed.

Their posteriors are broad, so each iteration mostly hands the model back, and a warp takes hundreds to straighten.
Momentum cuts that to a few dozen. See docs/method/steps.md.
"""

from dataclasses import replace

import numpy as np

from semc_dask.constants.schedule import (
    COARSE_SHARE,
    FAINT_MOMENTUM,
    FAINT_NOISE_SHARE,
    FAINT_STEPS,
    JOINT_WIDTHS,
    LAST_FAINT_STEPS,
    OVERSHOOT,
    POOL_BATCHES,
)
from semc_dask.emc.m_step import on_shells
from semc_dask.emc.schedule.annealing import EStep, widened
from semc_dask.model.contrast import contrast
from semc_dask.model.shell_model import ShellModel
from semc_dask.sphere import groups, harmonics
from semc_dask.sphere.rotations import rotated


def other_branch(coefficients: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The rival of shells (shell, degree, order), which count by `weights` (shell,): an optimum nearly as likely.

    EM first finds an ellipsoid, whose three half turns leave it as it is. What breaks that symmetry then grows in
    three parts, each with either sign. A half turn changes two of the signs, and only this changes all three.
    """
    mesh = harmonics.quadrature(3)
    second = harmonics.resized(coefficients, 3) * np.array([0, 1], np.float32)[:, None]
    masses, directions = mesh.synthesise(second) * mesh.areas, mesh.directions()
    moments = np.einsum("s,src,irc,jrc->sij", np.sqrt(weights), masses, directions, directions)
    axes = np.linalg.eigh(np.linalg.svd(moments.reshape(-1, 9), full_matrices=False)[2][0].reshape(3, 3))[1]
    axes *= np.linalg.det(axes)
    upright = rotated(coefficients, axes.T)
    return rotated(2 * groups.symmetrised(upright, "D2") - upright, axes).astype(np.complex64)


def iterate_with_momentum(
    model: ShellModel, n_steps: int, batch_patterns: int, n_patterns: int, e_step: EStep
) -> tuple[ShellModel, float]:
    """After so many iterations on batches from `n_patterns`, and the nats per pattern that the last began from."""
    ahead, momentum, best, best_nats = model, FAINT_MOMENTUM, model, -np.inf
    for _ in range(n_steps):
        sums = e_step(ahead, batch_patterns)
        nats = sums.log_likelihood / sums.n_patterns
        if not nats >= best_nats - OVERSHOOT * abs(best_nats):
            ahead, model, momentum, nats = best, best, momentum / 2, best_nats
            continue
        if nats > best_nats:
            best, best_nats = ahead, nats
        n_batches = float(np.clip(n_patterns / sums.n_patterns, 1, POOL_BATCHES))
        fit = on_shells.m_step(ahead, sums, FAINT_NOISE_SHARE / n_batches)
        ahead = replace(model, coefficients=fit + np.float32(momentum) * (fit - model.coefficients))
        model = replace(model, coefficients=fit)
    return model, nats


def from_coarse(
    model: ShellModel,
    weights: np.ndarray,
    batch_patterns: int,
    n_patterns: int,
    e_step: EStep,
    rng: np.random.Generator,
) -> ShellModel:
    """Straighten a model at the lowest bandlimit that holds most of it, where iterations cost least, and climb back.

    Its shells count by `weights` (shell,). `e_step` draws from a pool of `n_patterns`.
    """

    def iterated(model: ShellModel, n_steps: int) -> ShellModel:
        return iterate_with_momentum(model, n_steps, batch_patterns, n_patterns, e_step)[0]

    power, top = weights @ harmonics.angular_power(contrast(model.coefficients)), model.bandlimit
    held = [rung for rung in JOINT_WIDTHS if power[: (rung + 1) // 2].sum() >= COARSE_SHARE * power.sum()]
    model = iterated(widened(model, lowest := min([*held, top]), rng), FAINT_STEPS)
    if model.symmetry == groups.NONE:
        branches = model, replace(model, coefficients=other_branch(model.coefficients, weights))
        # They differ by a few thousandths of a nat a pattern, so both are judged on the whole pool.
        tried = [
            iterate_with_momentum(iterated(each, FAINT_STEPS // 2), 2, n_patterns, n_patterns, e_step)
            for each in branches
        ]
        model = max(tried, key=lambda pair: pair[1])[0]
    for rung in JOINT_WIDTHS:
        if lowest < rung < top:
            model = iterated(widened(model, rung, rng), FAINT_STEPS // 2)
    return widened(model, top, rng)


def on_large_batches(model: ShellModel, batch_patterns: int, n_patterns: int, e_step: EStep) -> ShellModel:
    """The last iterations. Their batches grow for as long as they cost less than a pass over all `n_patterns`."""
    count = 2 * batch_patterns
    while True:
        model = iterate_with_momentum(model, LAST_FAINT_STEPS, count, n_patterns, e_step)[0]
        count *= 4
        if count * LAST_FAINT_STEPS > n_patterns:
            return model
