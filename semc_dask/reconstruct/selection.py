"""Stores of some of the patterns."""

from dataclasses import replace

import numpy as np

from semc_dask.emc.loop.proposals import mean_pattern
from semc_dask.model.intensity import Intensity
from semc_dask.store import subset
from semc_dask.store.reading import Store
from semc_dask.store.subset import Subset

_SURVEY_PATTERNS = 1000


def select_patterns(store: Store, numbers: np.ndarray) -> Store:
    """A store of the patterns with these numbers, with the survey that an import of them would make."""
    members, screened_out = np.zeros((2, store.header.n_patterns), bool)
    is_doubted = store.table.screened_out[numbers]
    members[numbers], screened_out[numbers] = True, is_doubted & ~is_doubted.all()
    usual = np.flatnonzero(members & ~screened_out)
    blocks = store.pool(_SURVEY_PATTERNS * store.n_patterns // len(usual))
    near = usual[np.isin(usual // store.header.block_patterns, blocks)]
    sample = store.patterns((near if len(near) else usual)[: 2 * _SURVEY_PATTERNS])
    return replace(store, subset=Subset.of(members, screened_out, *subset.surveyed(store.geometry, sample)))


def select_class(store: Store, numbers: np.ndarray, intensity: Intensity) -> Store:
    """A store of one class's patterns, with the radial profile of its intensity."""
    members, geometry = np.zeros(store.header.n_patterns, bool), store.geometry
    members[numbers] = True
    expected = mean_pattern(intensity, geometry.detector, geometry.detector.radius_voxels)
    moments = np.array((store.subset or store.header).count_moments)
    return replace(
        store, subset=Subset.of(members, store.table.screened_out, expected, geometry.fringe_voxels, moments)
    )
