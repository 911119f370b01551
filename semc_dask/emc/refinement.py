"""EMC on all shells at once, with one orientation for each pattern: on the grid, and then off it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from semc_dask.emc import fluence, radial
from semc_dask.emc.annealing import (
    START_BUDGET,
    Accumulate,
    Stage,
    batch_size,
    contrast,
    converge,
    ladder,
    steered,
    widened,
)
from semc_dask.emc.geometry import Geometry
from semc_dask.emc.intensity import Intensity
from semc_dask.emc.iteration import Model
from semc_dask.emc.merge import Merged, SharpModel
from semc_dask.sphere import harmonics

MOST_BANDLIMIT = 127
_JOINT_WIDTHS = {7: 28.0, 11: 28.0, 15: 20.0, 23: 15.0, 31: 15.0, 47: 15.0, 63: 15.0}
_LEAST_SEARCH_BANDLIMIT = 23
_SHARP_WIDTH = 15.0
_MOST_FULL_PASSES = 6
_SETTLED = 0.003
_MOMENTUM = 0.7
_FAINT = 4 * np.pi * 0.2**2
"""Changes to a ring with less contrast than this energy are judged as if it had that much."""


def _top_share(energies: np.ndarray) -> float:
    """The share of energies (degree,) that lies in their highest quarter."""
    return float(energies[-max(1, len(energies) // 4) :].sum() / (energies.sum() + 1e-30))


def refine(model: Model, top: int, mean_photons: float, on_batch: Accumulate, rng: np.random.Generator) -> Model:
    """EMC on all shells at once, up to the bandlimit that holds nearly all that orients a pattern."""
    for bandlimit in ladder(tuple(_JOINT_WIDTHS), top):
        width = next(width for rung, width in _JOINT_WIDTHS.items() if rung >= bandlimit)
        stage = Stage(bandlimit, width, batch_size(mean_photons), 15 if bandlimit <= 15 else 8)
        model, sums = converge(widened(model, bandlimit, rng), stage, on_batch)
        energies = harmonics.means(sums.exposure) @ harmonics.energies(contrast(model.coefficients))
        if bandlimit >= _LEAST_SEARCH_BANDLIMIT and _top_share(energies) < 0.05:
            break
    return model


def searcher(model: Model) -> Model:
    """A model that was never refined, made fit to search all orientations with."""
    bandlimit = min(model.bandlimit, _LEAST_SEARCH_BANDLIMIT)
    return replace(
        model, coefficients=harmonics.resized(model.coefficients, bandlimit), budget_photons=5 * START_BUDGET
    )


def _change(before: np.ndarray, after: np.ndarray) -> float:
    """About one less the correlation of two models (ring, degree, order), averaged over the rings."""
    a, b = contrast(before), contrast(after)
    size = np.maximum(harmonics.energies(b).sum(1), _FAINT)
    return float(np.mean(harmonics.energies(a - b).sum(1) / size) / 2)


def _needs_more_degrees(on_rings: np.ndarray) -> bool:
    """Whether the filter, which removes what is only noise, has left much in the two highest degrees."""
    energies = harmonics.energies(contrast(on_rings))
    return bool(np.quantile(energies[:, -2:].sum(1) / np.maximum(energies.sum(1), _FAINT), 0.9) > 0.004)


def sharpen(
    coarse: Model,
    geometry: Geometry,
    n_patterns: int,
    most_bandlimit: int,
    on_batch: Callable[[SharpModel, int], Merged],
) -> tuple[Intensity, Merged]:
    """Off-grid passes over ever more patterns, and then over all until the model has settled."""
    bandlimit = min(geometry.bandlimit(n_patterns), most_bandlimit)
    count, growth, changes = 3 * batch_size(geometry.mean_photons), 2, []
    oriented = geometry.good_rings.sums(geometry.good_rings.weight) > 0
    on_rings = last_fit = geometry.from_shells(coarse.coefficients).at(geometry.rings.radius_voxels)
    while True:
        count = n_patterns if 2 * count > n_patterns else count
        model = SharpModel.of(harmonics.resized(on_rings, bandlimit), geometry, coarse)
        merged = on_batch(model, count)
        intensity = radial.fit(geometry, model.on_rings, merged)
        on_rings = fit = intensity.at(geometry.rings.radius_voxels)
        coarse = steered(coarse, merged.width, _SHARP_WIDTH, geometry.mean_photons)
        if coarse.steadiness != fluence.FIXED:
            coarse = replace(coarse, steadiness=fluence.fitted_steadiness(merged.fluence_moments))
        growing = bandlimit < most_bandlimit and _needs_more_degrees(fit)

        if count == n_patterns:
            changes.append(_change(model.on_rings[oriented], fit[oriented]))
            # Patterns too faint to be placed move the model slowly, so small steps do not mean arrival.
            slowness = max(merged.width / _SHARP_WIDTH, 1)
            at_noise = len(changes) > 2 and changes[-1] > 0.9 * changes[-2]
            settled = (changes[-1] * slowness < _SETTLED or at_noise) and not growing
            if settled or len(changes) == _MOST_FULL_PASSES:
                return intensity, merged
            if slowness > 2 and len(changes) > 1:
                on_rings = fit + _MOMENTUM * (fit - harmonics.resized(last_fit, bandlimit))
        bandlimit = min(bandlimit + 8 * growing, most_bandlimit)
        count, growth, last_fit = count * growth, 5, fit
