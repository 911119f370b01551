"""The M-step that follows the grid search. Each shell is updated by itself."""

import numpy as np

from semc_dask.constants.m_step import LEAST_EXPOSURE, LEAST_GAIN
from semc_dask.emc.sums import GridSums
from semc_dask.model.shell_model import ShellModel
from semc_dask.sphere import groups, harmonics


def quotient(residual: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The correction to a model: residual over exposure on the sphere, all (shell, degree, order)."""
    bandlimit = residual.shape[-1]
    mesh = harmonics.quadrature(bandlimit)
    smoothing = np.exp(-2 * (harmonics.degrees(bandlimit) / bandlimit) ** 2)[:, None]
    least = np.maximum(LEAST_EXPOSURE * harmonics.means(exposure), 1e-20).astype(np.float32)
    divisor = np.maximum(mesh.synthesise(exposure * smoothing), least[:, None, None])
    # Where smoothing has flattened a peak of exposure, the correction would overshoot and grow.
    return mesh.analyse(mesh.synthesise(residual) / np.maximum(divisor, LEAST_EXPOSURE * mesh.synthesise(exposure)))


def m_step(model: ShellModel, sums: GridSums, noise_share: float = 1.0) -> np.ndarray:
    """The next coefficients (shell, degree, order), each degree shrunk for this share of its Poisson noise."""
    residual, exposure = (groups.symmetrised(part, model.symmetry) for part in (sums.residual, sums.exposure))
    coefficients = groups.symmetrised(model.coefficients + quotient(residual, exposure), model.symmetry)
    degrees = harmonics.degrees(model.bandlimit)
    power = harmonics.angular_power(coefficients) / np.maximum(groups.n_invariants(model.symmetry, model.bandlimit), 1)
    precision = np.maximum(harmonics.means(exposure), 1e-20)
    noise = (harmonics.means(coefficients) + sums.background / precision) / precision * noise_share
    gain = np.clip(1 - noise[:, None] / np.maximum(power, 1e-12), LEAST_GAIN, 1)
    gain[:, 0] = 1
    gain[degrees >= model.shell_bandlimits[:, None]] = 0
    # Moving the mean fluence into the model saves the many iterations it would take to drift there.
    gain *= sums.mean_fluence
    return (coefficients * gain[:, :, None]).astype(np.complex64)
