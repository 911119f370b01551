"""The particle's size, from the reach of its autocorrelation."""

import numpy as np
from scipy import fft

from semc_dask.constants.phasing import AUTOCORRELATION_QUANTILE
from semc_dask.phasing.sampling import Measured, radii, shell_means, shell_sums

_SHELLS = 40
_ENOUGH_FRINGES = 4


def _fringe_steps(values: np.ndarray, inner: float, outer: float) -> float:
    """One over the diameter, in steps of a centred cube that is NaN where unmeasured, from between two radii."""
    size, means = len(values), shell_means(values)
    shells = np.array([r for r in range(max(int(inner), 1), min(int(outer) + 1, len(means))) if means[r] > 0])
    if len(shells) < 3:
        return size / 2
    # A smooth envelope and window leave the fringes of a round particle, and add none of their own.
    envelope = np.polynomial.Polynomial.fit(np.log(shells), np.log(means[shells]), 2)
    reach = np.clip(radii(size), shells[0], shells[-1])
    window = np.square(np.sin(np.pi * (reach - shells[0]) / (shells[-1] - shells[0])))
    speckle = (np.nan_to_num(values / np.exp(envelope(np.log(reach))) - 1) * window).astype(np.float32)
    power = fft.fftshift(np.square(fft.fftn(fft.ifftshift(speckle)).real))
    # Noise is spread over the whole cell, and has its corners to itself. The median of its square is 0.455.
    floor = np.median(power[radii(size) > size / 2]) / 0.455
    energies, noise = shell_sums(power), floor * shell_sums(np.ones_like(power))
    running = np.cumsum(np.where(energies > 2 * noise, energies - noise, 0))
    return float(size / np.interp(AUTOCORRELATION_QUANTILE * running[-1], running, np.arange(len(running)) + 0.5))


def fringe_voxels(measured: Measured, outer_voxels: float) -> float:
    """One over the diameter. A small cube tells it, whose steps grow until it holds a few fringes."""
    inner, step = measured.range_voxels[0], 1
    while True:
        outer = min(outer_voxels, inner + _SHELLS * step)
        values = measured.sample(step, 2 * max(int(outer / step) + 1, 8) + 1)
        fringe = step * _fringe_steps(values, inner / step, outer / step)
        if outer == outer_voxels or _ENOUGH_FRINGES * fringe <= outer - inner:
            return min(fringe, outer_voxels)
        step *= 2
