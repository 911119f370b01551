"""Iterating at one bandlimit until the model stands still, with the annealing steering itself.

Sharp posteriors early on freeze a warped model. So the likelihood is softened until a posterior covers
a chosen number of grid points. See docs/method/steps.md.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from semc_dask.constants.schedule import FEW_PATTERNS, KICK, MOST_SOFTENING, NOISE_ONLY, ROUND, STILL
from semc_dask.emc.m_step import on_shells
from semc_dask.emc.sums import GridSums
from semc_dask.model.contrast import contrast
from semc_dask.model.shell_model import ShellModel
from semc_dask.sphere import groups, harmonics

EStep = Callable[[ShellModel, int], GridSums]
"""Takes a model and a number of patterns to the sums of that many random patterns."""


@dataclass(frozen=True)
class Stage:
    """One rung of the ladder of bandlimits."""

    bandlimit: int
    width: float
    """The number of grid points that a posterior should cover."""
    n_patterns: int
    most_rounds: int


def ladder(rungs: tuple[int, ...], top: int) -> list[int]:
    """The rungs below `top`, and then `top` itself if they reach that far."""
    return [rung for rung in rungs[:-1] if rung < top] + [min(top, rungs[-1])]


def batch_size(mean_photons: float) -> int:
    """The patterns that one early iteration needs."""
    return int(np.clip(4e5 / mean_photons, 1000, 40_000))


def softening(n_patterns: int) -> float:
    """What the posteriors' widths are multiplied by. Among few patterns, each is held in place by its own photons."""
    return float(np.clip(FEW_PATTERNS / n_patterns, 1, MOST_SOFTENING))


def steered(model: ShellModel, width: float, target: float, mean_photons: float) -> ShellModel:
    """The model with a photon budget that brings the posteriors' `width` nearer to `target`."""
    # The model sharpens along with the posteriors, so a full correction would overshoot.
    factor = 4.0 if width > 20 * target else float(np.clip((width / target) ** 0.35, 0.7, 2))
    # A budget above the brightest patterns does nothing, and would take long to come down from.
    brightest = mean_photons * (1 + 3 / np.sqrt(model.fluence_shape)) + 3 * np.sqrt(mean_photons) + 1
    return replace(model, annealing_photons=float(min(model.annealing_photons * factor, brightest)))


def widened(model: ShellModel, bandlimit: int, rng: np.random.Generator) -> ShellModel:
    """The model at a new bandlimit. New degrees start from faint noise, since 0 can be a fixed point."""
    coefficients = harmonics.resized(model.coefficients, bandlimit)
    degrees = harmonics.degrees(bandlimit)
    new = (degrees >= model.bandlimit) & (degrees < model.shell_bandlimits[:, None])
    noise = harmonics.random_coefficients(len(coefficients), bandlimit, rng) * new[:, :, None]
    noise = groups.symmetrised(noise, model.symmetry)
    return replace(model, coefficients=coefficients + noise * np.float32(KICK * harmonics.ROOT_4PI / bandlimit))


def converge(model: ShellModel, stage: Stage, e_step: EStep) -> tuple[ShellModel, GridSums]:
    """Iterate until a round moves the model no farther than the noise of its batches does."""
    least_budget, lowered_to = 0.0, 0.0
    for _ in range(stage.most_rounds):
        path, budget = [contrast(model.coefficients)], model.annealing_photons
        for _ in range(ROUND):
            sums = e_step(model, stage.n_patterns)
            model = replace(model, coefficients=on_shells.m_step(model, sums))
            # Some models melt before their posteriors are wide enough. Stay clear of that from then on.
            if lowered_to and sums.width > 2 * stage.width:
                least_budget, lowered_to = max(least_budget, 1.5 * lowered_to), 0.0
            model = steered(model, sums.width, stage.width, sums.n_photons / sums.n_patterns)
            model = replace(model, annealing_photons=max(model.annealing_photons, least_budget))
            if sums.width < stage.width:
                lowered_to = model.annealing_photons
            path.append(contrast(model.coefficients))
        # Weighting by photons gives every shell the same noise.
        photons = harmonics.means(sums.exposure)
        size, drift = (harmonics.angular_power(part).sum(1) @ photons for part in (path[-1], path[-1] - path[0]))
        step = harmonics.angular_power(np.diff(path, axis=0)).sum(2).mean(0) @ photons
        if drift <= max(NOISE_ONLY * step, STILL * size) and abs(np.log(model.annealing_photons / budget)) < 0.2:
            break
    return model, sums
