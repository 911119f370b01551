"""What the loop has learnt of the shots, in the terms of summary.json."""

from typing import Any

import numpy as np

from semc_dask.analysis.effects import pixel_voxels
from semc_dask.constants.effects import LEAST_BLUR_FRINGES, PREFERRED_EVENNESS
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc import symmetry
from semc_dask.model import beam_directions, effects
from semc_dask.model.components import Model
from semc_dask.model.effects import Effects
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.sphere import groups
from semc_dask.store.reading import Store


def find_preferred_views(intensity: Intensity, fits: PatternTable, geometry: Geometry, group: str) -> np.ndarray | None:
    """The density of the beam's directions (degree, order), or None if it is about even.

    The patterns of a symmetric particle may crowd on any of its equal views, so those count as one.
    """
    beams = beam_directions.of(fits.quaternion[fits.component >= 0])
    if not len(beams):
        return None
    density, evenness = beam_directions.density(beams, group)
    if evenness < PREFERRED_EVENNESS and group == groups.NONE:
        shells = intensity.at(geometry.shells.radius_voxels)
        if (apparent := symmetry.apparent(shells)) != groups.NONE:
            apparent = symmetry.AS_ROUND if apparent == symmetry.CYLINDRICAL else apparent
            evenness = beam_directions.density(beams @ symmetry.find_axes(shells, apparent).matrix.T, apparent)[1]
    return density if evenness < PREFERRED_EVENNESS else None


def _beams_of(store: Store, model: Model) -> np.ndarray:
    return model.beams_of(numbers := store.numbers(), store.table.setup[numbers])


def average_effects(model: Model, number: int, store: Store) -> Effects:
    """Those of one particle but for its views, with each beam counting by its patterns in the store."""
    geometry, setups = store.geometry, store.geometry.detector.setups
    counts = np.bincount(_beams_of(store, model), minlength=len(model.beams))
    x, y = (counts @ np.array([beam.centre_voxels for beam in model.beams]) / counts.sum()).tolist()
    recorded = np.bincount([beam.setup for beam in model.beams], counts, setups.max() + 1)[setups]
    background = counts @ np.array([beam.background for beam in model.beams]) / np.maximum(recorded, 1)
    return Effects(
        model.particles[number].size_spread,
        (x, y) if np.hypot(x, y) > LEAST_BLUR_FRINGES * geometry.fringe_voxels else (0.0, 0.0),
        model.centre_spread_voxels,
        None if effects.BACKGROUND in model.fixed else background,
        model.scale_spread,
    )


def describe_files(store: Store, models: list[Model], files: np.ndarray) -> list[dict[str, Any]]:
    """The entry `files`: the centre and the background of each file, or of each run of small files, in both halves.

    `files` (pattern,) are the numbers of the patterns' files.
    """
    pixel = pixel_voxels(store.given_detector) / store.header.voxel_factor
    files, beam_of, found = files[store.numbers()], _beams_of(store, models[0]), []
    for number, beams in enumerate(zip(*(model.beams for model in models), strict=True)):
        if not len(own := files[beam_of == number]):
            continue
        found.append(
            {
                "first_file": int(own.min()),
                "last_file": int(own.max()),
                "patterns": len(own),
                "centre_offset_pixels": (np.mean([beam.centre_voxels for beam in beams], axis=0) / pixel).tolist(),
                "background_photons": float(np.mean([beam.background.sum() for beam in beams])),
            }
        )
    return found
