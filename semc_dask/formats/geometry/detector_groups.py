"""The groups of a CXI or NeXus file that describe its detectors."""

import h5py

from semc_dask.formats.arrays.frames import Frames
from semc_dask.formats.files.hdf5 import attribute


def entry_of(frames: Frames) -> str:
    """The entry that holds the frames."""
    first = frames.name.strip("/").split("/")[0].replace("%", "1")
    return first if first.startswith("entry") else "entry_1"


def detector_groups(frames: Frames) -> dict[str, h5py.Group]:
    """Those of the frames' entry, by path. The one that holds or links the frames comes first."""
    assert frames.file is not None
    places = (f"{entry_of(frames)}{below}" for below in ("/instrument_1", "", "/instrument"))
    groups = {
        f"{place}/{name}": group
        for place in places
        if isinstance(parent := frames.file.get(place), h5py.Group)
        for name in parent
        if isinstance(group := parent.get(name), h5py.Group)
        and (str(name).startswith("detector") or attribute(group, "NX_class") == "NXdetector")
    }
    own = [at for at, group in groups.items() if group.get("data") == frames.array or f"{at}/" in frames.name]
    return {place: groups[place] for place in (*own, *groups)}


def detector_group(frames: Frames) -> h5py.Group | None:
    """The detector that recorded the frames."""
    return next(iter(detector_groups(frames).values()), None)
