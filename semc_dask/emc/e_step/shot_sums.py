"""From the kernel's fit of each shot to sums that add up over chunks."""

import numpy as np

from semc_dask.constants.effects import BACKGROUND_PATTERNS, RING_ERROR
from semc_dask.emc.e_step.shot_arrays import (
    CENTRE_X,
    CENTRE_Y,
    EVEN,
    EXCESS,
    FEATURES,
    FLUENCE,
    IMAGE,
    MERGED_FLUENCE,
    N_TERMS,
    N_UNKNOWNS,
    RESIDUAL,
    ROUND,
    SCALE,
    SIGNAL,
    SIZE,
    ShotFits,
)
from semc_dask.emc.sums import Residuals
from semc_dask.model import priors
from semc_dask.sphere import harmonics

_WIDEST_SPREAD_RAD = np.pi / 2


def _symmetric(lower: np.ndarray) -> np.ndarray:
    return np.tril(lower) + np.tril(lower, -1).swapaxes(-1, -2)


def _solved(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The Fisher matrices were summed in float32, so they may be a little short of positive."""
    diagonal = np.einsum("...ii->...i", matrices)
    return np.linalg.solve(matrices + (1e-5 * diagonal + 1e-20)[..., None] * np.eye(diagonal.shape[-1]), right)


def turn_spread(newton: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """The root mean square turn (pattern,) that each peak allows."""
    fisher = _symmetric(newton[:, :N_UNKNOWNS])
    others = _solved(fisher[:, 3:, 3:] + np.diag(precisions[3:]), fisher[:, 3:, :3])
    stiffness = np.linalg.eigvalsh(fisher[:, :3, :3] - fisher[:, :3, 3:] @ others)
    variances = 1 / np.maximum(stiffness, 3 / _WIDEST_SPREAD_RAD**2)
    return np.sqrt(variances.sum(1))


def on_spheres(on_chart: np.ndarray, on_rings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The photons and the exposure (ring, degree, order), from residuals and exposure (ring, row, column, 2).

    The model's own photons are added at the rings' radii, so that a ring's width does not blur it.
    """
    bandlimit = on_rings.shape[-1]
    chart, mesh = harmonics.chart(bandlimit, on_chart.shape[1] - 1), harmonics.quadrature(bandlimit)
    residual, exposure = (chart.project(np.ascontiguousarray(on_chart[..., part])) for part in range(2))
    return residual + mesh.analyse(mesh.synthesise(exposure) * mesh.synthesise(on_rings)), exposure


def _estimates(newton: np.ndarray, means: np.ndarray, precisions: np.ndarray, unknown: int) -> tuple[np.ndarray, ...]:
    """What each pattern alone says of one unknown, with the rest integrated out: its value and precision (pattern,)."""
    fisher, gradient, at = _symmetric(newton[:, :N_UNKNOWNS]), newton[:, N_UNKNOWNS], newton[:, N_UNKNOWNS + 1]
    rest = np.delete(np.arange(N_UNKNOWNS), unknown)
    pull = precisions * (means - at)
    pull[:, FLUENCE] = -precisions[FLUENCE] * np.expm1((at - means)[:, FLUENCE])
    cross = fisher[:, rest, unknown]
    follow = _solved(fisher[:, rest][:, :, rest] + np.diag(precisions[rest]), cross[..., None])[..., 0]
    precision = np.maximum(fisher[:, unknown, unknown] - (follow * cross).sum(1), 1e-12)
    slope = gradient[:, unknown] - (follow * (gradient + pull)[:, rest]).sum(1)
    return at[:, unknown] + slope / precision, precision


def _ring_products(products: np.ndarray, fluences: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """`Residuals.products`, from the kernel's, which were taken at these fluences and relative scales (pattern,)."""
    change = np.zeros((len(products), 1, N_TERMS, N_TERMS), np.float32)
    for term, amount in ((SIGNAL, fluences), (ROUND, fluences), (EVEN, scales), (IMAGE, scales)):
        change[:, 0, term, term] = 1 / np.maximum(amount, 1e-6)
    change[:, 0, RESIDUAL, [SIGNAL, IMAGE, RESIDUAL]] = 1
    widening = 1 + RING_ERROR**2 * products[:, :, ROUND, ROUND, None, None]
    return (change @ products @ change.swapaxes(2, 3))[..., :RESIDUAL] / widening


def residuals(
    fits: ShotFits,
    kept: np.ndarray,
    sharp: np.ndarray,
    means: np.ndarray,
    precisions: np.ndarray,
    on_pixels: np.ndarray,
    fringe_voxels: float,
) -> Residuals:
    """The sums of the patterns that were `kept`. Only those with one `sharp` peak (pattern,) teach the priors."""
    sums = []
    for unknown, unit in ((SIZE, 1.0), (CENTRE_X, fringe_voxels), (CENTRE_Y, fringe_voxels)):
        values, certainty = _estimates(fits.newton[sharp], means[sharp], precisions, unknown)
        sums.append(priors.sums((values - means[sharp, unknown]) / unit, certainty * unit**2))

    products, unknowns = _symmetric(fits.products[kept]), fits.unknowns[kept]
    excess, features = fits.totals[kept, EXCESS], fits.totals[kept, FEATURES]
    scatter = np.array([excess.sum(), len(excess) * excess.var() if len(excess) else 0, features.sum()])
    amounts = np.stack(
        [fits.totals[kept, MERGED_FLUENCE], unknowns[:, SCALE] / np.maximum(means[kept, SCALE], 1e-6)], axis=1
    )
    first = slice(BACKGROUND_PATTERNS)
    return Residuals(
        np.array(sums), _ring_products(products[first], *amounts[first].T), amounts[first], on_pixels, scatter
    )
