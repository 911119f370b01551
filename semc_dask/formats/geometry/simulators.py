"""The geometry in the files of Condor, skopi and SingFEL."""

import math

import h5py
import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.arrays.frames import Frames, check_order, squeezed
from semc_dask.formats.dragonfly.detector_file import sphere_radius
from semc_dask.formats.geometry.metadata import Metadata
from semc_dask.formats.geometry.placement import Placement

SKOPI_Q = "pixel_position_reciprocal"
SKOPI_FRAMES = ("photons", "intensities")
SINGFEL_FRAMES = "data/%/data"
SINGFEL_MASK = "params/geom/mask"


def is_condor(file: h5py.File) -> bool:
    """Condor writes CXI's paths for the frames, and its own for the geometry."""
    return "detector/pixel_size" in file


def is_singfel(file: h5py.File) -> bool:
    """SingFEL writes a group for each frame."""
    return "params/geom" in file and "data" in file


def condor_placement(stated: Metadata) -> Placement:
    """A rectangle whose fast axis is x. Its `data_2` is a binned copy, with a centre of its own."""
    frames, file, provenance = stated.frames, stated.frames.file, stated.provenance
    width = stated.scalar(file, ("detector/nx",)) or 0
    # Condor pads a frame to whole bins.
    binning = max(math.ceil(width / frames.shape[-1]), 1)
    if width % binning or (stated.scalar(file, ("detector/ny",)) or 0) % binning:
        provenance.doubts.append(
            "The last row or column of Condor's binned frames is partly empty; leave it out with --mask"
        )
    if (flat := stated.array(file, "detector/flat_ewald_sphere", False)) is not None and flat.any():
        provenance.doubts.append("detector/flat_ewald_sphere is not used: the pixels are put on the curved sphere")
    names = (f"detector/{axis}{'_xxx' if binning > 1 else ''}" for axis in ("cy", "cx"))
    slow, fast = (stated.typical(stated.array(file, name, False), name, (-1e6, 1e6), splits=False) for name in names)
    return Placement(
        frames.path,
        frames.shape,
        stated.scalar(file, ("detector/distance",), 1e3),
        stated.scalar(file, ("detector/pixel_size",), 1e3 * binning),
        stated.wavelength_angstrom(file, wavelengths=("source/wavelength",)),
        steps=((0, 1, 0), (1, 0, 0)),
        center_pixels=None if slow is None or fast is None else (slow, fast),
    )


def singfel_placement(stated: Metadata) -> Placement:
    """A rectangle about the beam, whose slow axis is x."""
    frames, file = stated.frames, stated.frames.file
    width, height = (stated.scalar(file, (f"params/geom/pixel{name}",), 1e3) for name in ("Width", "Height"))
    return Placement(
        frames.path,
        frames.shape,
        stated.scalar(file, ("params/geom/detectorDist",), 1e3),
        width,
        stated.wavelength_angstrom(file, ("params/beam/photonEnergy",)),
        polarization="x",
        steps=((1, 0, 0), (0, height / width if height and width else 1, 0)),
        center_pixels=((frames.shape[0] - 1) / 2, (frames.shape[-1] - 1) / 2),
    )


def check_singfel_counts(frames: Frames) -> None:
    """Refuse a simulation that was too weak to give one photon."""
    if not any(frames.values(index, index + 1).any() for index in range(frames.n_patterns)):
        raise InputError(
            frames.path,
            "holds no photons: all its counts are 0",
            "Simulate a stronger pulse, or scale and round its expected values with "
            "--dataset data/%/diffr and an --adu-per-photon below 1",
        )


def skopi_placement(stated: Metadata, wavelength_angstrom: float | None) -> Placement:
    """Each pixel's q is given, in 1/m without 2 pi. The curve of their sphere gives the wavelength."""
    frames = stated.frames
    q = stated.array(frames.file, SKOPI_Q, in_si=False)
    if q is None or q.shape[-1:] != (3,) or q.size != 3 * math.prod(frames.shape) or not (abs(q) < 1e30).all():
        cause = f"has a {SKOPI_Q} that is not one finite vector for each pixel of {frames.shape}"
        raise InputError(frames.path, cause, "Correct it, or give the geometry with --detector")
    check_order(frames.path, SKOPI_Q, q.shape[:-1], "the frames have", frames.shape)
    shape, q = squeezed(q.shape[:-1]), q.reshape(-1, 3)
    if not (radius := sphere_radius(q) or (wavelength_angstrom and 1e10 / wavelength_angstrom)):
        raise InputError(
            frames.path, f"has a {SKOPI_Q} that does not show the wavelength", "Give --wavelength-angstrom"
        )
    with np.errstate(invalid="ignore", divide="ignore"):
        tangents = q[:, :2].T / np.sqrt(radius**2 - q[:, 0] ** 2 - q[:, 1] ** 2)
        pitch = float(np.median(np.hypot(*np.diff(tangents[:, :65536]))))
    if not 0 < pitch < 1:
        raise InputError(frames.path, f"has a {SKOPI_Q} that fits no detector", "Check that it is in 1/m, without 2 pi")
    return Placement(
        frames.path,
        shape,
        wavelength_angstrom=1e10 / radius,
        polarization="x",
        points=np.vstack([tangents / pitch, np.zeros(len(q))]),
        distance_pixels=1 / pitch,
    )
