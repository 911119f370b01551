"""Dragonfly's scale_file: a factor on the intensity for each pattern, through all the photon files in their order."""

from pathlib import Path

import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.arrays.values import read_array

_LEAST_SHARE = 1e-6
"""Of the mean. Less is a stand-in for 0, or the mean is that of a stand-in for infinity."""


def read_scales(path: Path, in_use: np.ndarray) -> np.ndarray:
    """The factors (pattern,), with a mean of 1 over the patterns `in_use` (pattern,), bool. The others get 1."""
    with np.errstate(invalid="ignore"):
        values = read_array(path, None, ("scale",), "<f8", in_use.shape, "pattern")[0].astype(float)

    def refuse(is_faulty: np.ndarray, fault: str) -> None:
        if len(faulty := np.flatnonzero(is_faulty & in_use)):
            cause = f"has a factor that is {fault} for {len(faulty):,} of the patterns in use, first {faulty[0]}"
            raise InputError(path, cause, "Correct the factors, or leave those patterns out with a blacklist")

    refuse(~(np.isfinite(values) & (values > 0)), "zero, negative or not finite")
    used, scales = values[in_use] / values[in_use].max(), np.ones(len(in_use))
    scales[in_use] = used / used.mean()
    refuse(scales < _LEAST_SHARE, "under a millionth of the mean")
    return scales
