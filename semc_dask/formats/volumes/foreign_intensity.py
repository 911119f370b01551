"""Another program's intensity for phasing, with the voxels that it did not measure. See docs/how-to/density.md."""

from dataclasses import dataclass, replace

import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.volumes.kinds import LEAST_FRIEDEL_CORRELATION
from semc_dask.formats.volumes.measured import find_measured
from semc_dask.formats.volumes.opening import open_volume
from semc_dask.formats.volumes.volume import INTENSITY, MASK, Request, within_memory
from semc_dask.formats.volumes.volume_file import centre_cube, check_intensity, intensities_of

_LEAST_EDGE = 12


@dataclass(frozen=True, eq=False)
class ForeignIntensity:
    """A cube of any size."""

    values: np.ndarray
    """(qx, qy, qz), with a peak of 1; NaN where unmeasured."""
    centre: tuple[float, ...]
    """The index of q = 0 on each axis: whole, or half way between two."""
    voxel_per_angstrom: float | None
    stored_shape: tuple[int, ...]
    """(x, y, z), before it was made a cube."""


def read_foreign_intensity(
    request: Request, mask: Request | None = None, polarity: str | None = None
) -> ForeignIntensity:
    """Read an intensity with its masks. `polarity` is that of `mask`, or else of the file's own."""
    volume = open_volume(request, INTENSITY)
    path, shape = volume.path, volume.values.shape
    if mask and mask.path == request.path:
        volume = replace(volume, mask=None)
    if polarity and not (mask or volume.mask):
        raise InputError("--mask-polarity", f"has no mask to describe, since {path.name} holds none", "Give --mask")
    with within_memory(path):
        measured = find_measured(volume, open_volume(mask, MASK, shape) if mask else None, polarity)
        check_intensity(volume, _LEAST_EDGE, measured.voxels)
        values = intensities_of(volume)
        if not (peak := values[measured.voxels].max(initial=0)) > 0:
            raise InputError(path, "holds no positive intensity in a measured voxel", "Check it and its mask")
        centred = centre_cube(volume, values / peak, measured)
        values = centred.values
        middle = (slice(len(values) // 4, -(len(values) // 4)),) * 3
        if centred.correlation < LEAST_FRIEDEL_CORRELATION or np.nansum(values[middle]) < np.nansum(values) / 8:
            cause = "is not brightest near one point and symmetric about it, as an intensity is"
            raise InputError(path, cause, "Give a 3D diffraction intensity")
        return ForeignIntensity(values.astype(np.float32), centred.centre, volume.voxel_per_angstrom, shape)
