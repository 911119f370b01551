"""The geometry in a NeXus file, such as the master file of a Dectris detector."""

import h5py

from semc_dask.formats.files.hdf5 import member
from semc_dask.formats.geometry.detector_groups import detector_group, entry_of
from semc_dask.formats.geometry.metadata import Metadata, unit_of
from semc_dask.formats.geometry.placement import Placement

FRAMES = ("entry/data/data", "entry/instrument/detector/data")
MASTER_FRAMES = "entry/data/data_%"


def _center(stated: Metadata, group: h5py.Group | None, axis: str, size_mm: float | None) -> float | None:
    """NeXus counts from the outer corner of the first pixel, in pixels unless it names a length."""
    if (found := stated.dataset(group, name := f"beam_center_{axis}")) is None:
        return None
    in_pixels = unit_of(found) in ("", "pixel", "px")
    if (values := stated.array(group, name, not in_pixels)) is None or not (in_pixels or size_mm):
        return None
    center = stated.typical(values if in_pixels else 1e3 * values / (size_mm or 1), name, (-1e6, 1e6), splits=False)
    return center - 0.5 if center else None


def placement(stated: Metadata) -> Placement:
    """One rectangle across the beam, whose fast axis is the file's x."""
    frames, wavelength = stated.frames, None
    group = detector_group(frames)
    for place in ("instrument/beam", "sample/beam", "instrument/monochromator"):
        if not wavelength and isinstance(beam := member(frames.file, f"{entry_of(frames)}/{place}"), h5py.Group):
            names = ("incident_energy", "energy"), ("incident_wavelength", "wavelength")
            wavelength = stated.wavelength_angstrom(beam, *names)
    width, height = (stated.scalar(group, (f"{axis}_pixel_size",), 1e3) for axis in "xy")
    slow, fast = _center(stated, group, "y", height or width), _center(stated, group, "x", width)
    if wavelength or slow:
        stated.provenance.readings.add("NeXus")
    if group is not None and "depends_on" in group:
        stated.provenance.warnings.append(
            "The detector's depends_on is not followed, so it is taken to be flat and square to the beam"
        )
    return Placement(
        frames.path,
        frames.shape,
        stated.scalar(group, ("distance", "detector_distance"), 1e3),
        width,
        wavelength,
        steps=((height / width if height and width else 1, 0, 0), (0, 1, 0)),
        center_pixels=None if slow is None or fast is None else (slow, fast),
    )
