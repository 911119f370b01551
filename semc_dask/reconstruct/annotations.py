"""What a result says beyond its volumes: how the patterns were recorded, and their scale in absolute units."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from semc_dask.analysis.absolute import find_scale
from semc_dask.analysis.effects import pixel_voxels
from semc_dask.data.detector import IGNORED
from semc_dask.data.pattern_table import USED
from semc_dask.data.recording import Scatterer
from semc_dask.formats.options import EV_ANGSTROM
from semc_dask.formats.volumes.result_file import Outcome
from semc_dask.model.absolute import measure_solid_angle_sr
from semc_dask.reconstruct.mixture import Class
from semc_dask.store.reading import Shifts, Store

GEOM, DETECTOR = "corrected.geom", "corrected_detector.h5"
Scatterers = Mapping[str | None, Scatterer]
"""By the path of their references. One that is under None is for class 0."""


def describe_recording(store: Store) -> dict[str, Any]:
    """The entry `recording` of summary.json."""
    recording, wavelength = store.recording, store.header.wavelength_angstrom
    return {
        "photon_energy_ev": wavelength and EV_ANGSTROM / wavelength,
        "distance_mm": recording.distance_mm,
        "pixel_size_mm": recording.pixel_size_mm,
        "selection": recording.selection,
    }


def describe_quadrants(store: Store, shifts_voxels: Shifts) -> dict[str, Any] | None:
    """The entry `quadrants` of summary.json, or None if they are where the files have them."""
    if not shifts_voxels:
        return None
    shifts = np.array(shifts_voxels) * store.header.voxel_factor / pixel_voxels(store.given_detector)
    name = GEOM if store.recording.geom else DETECTOR
    return {
        "shifts_pixels": shifts.round(4).tolist(),
        "file": name,
        "advice": f"The detector's quadrants are up to {np.hypot(*shifts.T).max():.1f} pixels from where the geometry "
        f"has them, which this volume allows for. For other runs, give {name} from this folder with --detector.",
    }


def read_shifts(store: Store, summary: dict[str, Any]) -> Shifts:
    """The inverse of `describe_quadrants`, for a whole summary."""
    if not (quadrants := summary.get("quadrants")):
        return ()
    pixel = pixel_voxels(store.given_detector) / store.header.voxel_factor
    return tuple(map(tuple, (pixel * np.array(quadrants["shifts_pixels"])).tolist()))


def _measure_solid_angle_sr(store: Store) -> float:
    """Of a pixel whose correction is 1 in the store, where those of several detectors have been scaled to match."""
    given, own = store.given_detector, store.pixels.detector
    first, second = (each.correction @ ((each.mask < IGNORED) & (each.setups == 0)) for each in (given, own))
    return measure_solid_angle_sr(given) * float(first / second)


def put_on_scale(outcomes: list[Outcome], classes: tuple[Class, ...], scatterers: Scatterers) -> list[Outcome]:
    """Each class with the entry `absolute`, and if any has a scale, with its patterns' fluences in photons/µm²."""
    store, scales = classes[0].store, list[dict[str, Any] | None]()
    voxel = store.pixels.detector.voxel_per_angstrom(store.header.wavelength_angstrom)
    for number, each in enumerate(classes):
        known = scatterers.get(each.reference) if each.reference else None
        known = known or (None if number else scatterers.get(None) or store.recording.scatterer)
        if not (known and voxel):
            scales.append(None)
            continue
        measured = each.intensity, each.store.geometry, int(np.sum(each.fits.flag == USED))
        scales.append(find_scale(*measured, known, voxel, _measure_solid_angle_sr(store)))
    found = []
    for outcome, scale in zip(outcomes, scales, strict=True):
        fluences = np.where(outcome.fits.flag == USED, outcome.fits.fluence, np.float32(np.nan))
        arrays = {"patterns/fluence_per_um2": fluences * ((scale and scale["mean_fluence_per_um2"]) or np.nan)}
        summary = outcome.summary | {"absolute": scale}
        found.append(replace(outcome, summary=summary, arrays=outcome.arrays | (arrays if any(scales) else {})))
    return found
