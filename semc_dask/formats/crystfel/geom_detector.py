"""The detector that a CrystFEL geometry describes by itself, before any frame has been recorded."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from semc_dask.data.detector import IGNORED, Detector
from semc_dask.errors import InputError
from semc_dask.formats.arrays.frames import Frames
from semc_dask.formats.crystfel.geom_file import read_geom
from semc_dask.formats.crystfel.geom_masks import fixed_faults
from semc_dask.formats.crystfel.geom_panels import geom_placement
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.geometry import agipd
from semc_dask.formats.geometry.metadata import Metadata
from semc_dask.formats.geometry.placement import Placement, build_detector
from semc_dask.formats.options import InputOptions
from semc_dask.runtime.progress import log


def read_geom_detector(
    path: Path, distance_mm: float | None, wavelength_angstrom: float | None, has_other_mask: bool
) -> tuple[Detector, Placement]:
    """The pixels that a run would use, and where they are. A distance or wavelength overrules the file's."""
    provenance = Provenance()
    geom, no_frames = read_geom(path, provenance), Frames(path, 0, (), lambda *_: np.zeros(0))
    placement = geom_placement(geom, geom.shape, Metadata(no_frames, provenance), distance_mm, wavelength_angstrom)
    if not placement.wavelength_angstrom:
        raise InputError(path, "gives no photon energy as a number", "Give --photon-energy-ev")
    placement = replace(placement, distance_mm=distance_mm or placement.distance_mm)
    bad = fixed_faults(geom, geom.shape, has_other_mask, provenance)
    if (double := agipd.double_pixels(placement, placement.pixel_size_mm)) is not None:
        bad |= double
    detector = build_detector(placement, InputOptions(), bad * np.uint8(IGNORED), provenance)
    for warning in (*provenance.warnings, *provenance.doubts):
        log.warning("Warning: %s", warning)
    return detector, placement
