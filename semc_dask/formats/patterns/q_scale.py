"""Bringing several setups onto one scale of q."""

import math
from dataclasses import replace

import numpy as np

from semc_dask.data.detector import Detector
from semc_dask.formats.dragonfly.detector_file import has_default_voxel
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.patterns.instrument import Instrument

_MOST_NAMED = 6


def _is_file(instrument: Instrument) -> bool:
    return isinstance(instrument.setup.geometry, Detector)


def _factors(instruments: list[Instrument], provenance: Provenance) -> list[float]:
    """What each detector's q must be multiplied by. A voxel is 1 / (wavelength * Ewald radius)."""
    radii = [each.detector.ewald_radius_voxels for each in instruments]
    stated = [each.setup.placement.wavelength_angstrom for each in instruments]
    if any(stated) and not all(stated):
        provenance.doubts.append("Some of the geometries give no wavelength, and are taken to have that of the others")
    wavelengths = [each or next(filter(None, stated), 1) for each in stated]
    factors = [
        radii[0] * wavelengths[0] / (radius * wavelength) if radius and radii[0] else 1.0
        for radius, wavelength in zip(radii, wavelengths, strict=True)
    ]
    files = [each.setup.setting[0] for each in instruments if _is_file(each)]
    if len(files) < len(instruments) or len(set(wavelengths)) > 1 or all(abs(each - 1) < 0.005 for each in factors):
        return [1.0 if len(files) == len(instruments) and abs(each - 1) < 0.005 else each for each in factors]
    # Detector files hold no wavelength. Radii that were chosen by hand are how Dragonfly's users make voxels equal.
    if all(path and has_default_voxel(path) for path in files):
        provenance.warnings.append(
            "The detector files each have one of their pixels as the voxel. They are taken to share one wavelength, "
            "and are brought onto the first one's scale of q"
        )
        return factors
    provenance.warnings.append(
        "The detector files differ in ewald_rad. They are taken to give q in the same voxels, which is right only if "
        "ewald_rad times the wavelength is the same for all"
    )
    return [1.0] * len(factors)


def _described(instrument: Instrument, count: int) -> str:
    placement = instrument.setup.placement
    values = ((placement.distance_mm, "mm"), (placement.wavelength_angstrom, "Å"))
    return f"{count:,} at " + " and ".join(f"{value:.4g} {unit}" for value, unit in values if value)


def joined(instruments: list[Instrument], setup_of: np.ndarray, provenance: Provenance) -> Detector:
    """The pixels of one setup after those of another, all in the voxels of the first."""
    if len(instruments) == 1:
        # A copy is rid of what the checks have cached, which is large.
        return replace(instruments[0].detector)
    factors, parts = _factors(instruments, provenance), [each.detector for each in instruments]
    if not all(math.isclose(factor, 1) for factor in factors):
        provenance.readings.add("setups")
    if len({each.setup.setting for each in instruments}) < len(instruments):
        texts = [*map(_described, instruments[:_MOST_NAMED], np.bincount(setup_of))]
        provenance.warnings.append(
            f"The detector's position or the wavelength varies between frames, so they are put on one scale of q as "
            f"{len(parts)} setups: {'; '.join(texts)}{'; and more' * (len(parts) > _MOST_NAMED)}"
        )
    return replace(
        parts[0],
        q_voxels=np.concatenate([factor * part.q_voxels for factor, part in zip(factors, parts, strict=True)]),
        correction=np.concatenate([part.correction for part in parts]),
        mask=np.concatenate([part.mask for part in parts]),
        setup_of=np.repeat(np.arange(len(parts), dtype=np.int32), [*map(len, parts)]),
    )
