"""From a store to the arrays of a result."""

from uuid import uuid4

import numpy as np
from distributed import Client

from semc_dask.emc import refinement
from semc_dask.emc.annealing import START_BUDGET
from semc_dask.emc.assemble import assemble
from semc_dask.emc.coverage import coverage
from semc_dask.emc.detector import GOOD
from semc_dask.emc.intensity import Intensity
from semc_dask.emc.iteration import Model
from semc_dask.emc.merge import SharpModel
from semc_dask.errors import InputError
from semc_dask.formats.result_file import Outcome
from semc_dask.pipeline.board import Board
from semc_dask.pipeline.joint import Passes
from semc_dask.pipeline.progress import step
from semc_dask.pipeline.settings import Settings
from semc_dask.pipeline.shells import reconstruct_shells
from semc_dask.pipeline.threads import one_blas_thread
from semc_dask.store.reading import Store


def reconstruct(client: Client, store: Store, settings: Settings, board: Board) -> Outcome:
    """Shells, alignment, joint refinement if asked for, and assembly."""
    geometry, n_patterns = store.geometry, store.header.n_patterns
    most_bandlimit, refine, seed = settings.max_bandlimit, settings.refine, settings.seed
    shells = reconstruct_shells(client, store, settings, board, "all")
    model = Model(shells.coefficients, geometry.shell_bandlimits, store.steadiness, START_BUDGET)
    passes = Passes(client, store, seed)
    if refine:
        with step("Refine") as progress:
            top = min(most_bandlimit, int(geometry.shell_bandlimits[-1]))
            model = refinement.refine(model, top, geometry.mean_photons, passes.on_grid(progress), passes.rng)
        with step("Sharpen") as progress:
            intensity, merged = refinement.sharpen(
                model, geometry, n_patterns, most_bandlimit, passes.off_grid(progress)
            )
    else:
        # The shells are the result. This pass only finds each pattern's place in them.
        with step("Orient") as progress:
            intensity = geometry.from_shells(model.coefficients, GOOD)
            sharp = SharpModel.of(intensity.at(geometry.rings.radius_voxels), geometry, refinement.searcher(model))
            merged = passes.off_grid(progress)(sharp, n_patterns)

    if not (np.isfinite(intensity.coefficients).all() and 0.05 < merged.fluence / n_patterns < 20):
        cause = "gives no stable volume, as when a few pixels or patterns outweigh all the rest"
        raise InputError(store.path, cause, "Mask hot pixels, and check that the data are photon counts")
    with step("Assemble") as progress:
        size = geometry.detector.cube_size
        fields = [intensity, coverage(geometry, merged, intensity.radius_voxels)]
        volume, weights = client.gather(client.map(_assemble, fields, size=size, key=f"assemble-{uuid4().hex}"))
        volume = np.where(weights > 0, volume, 0)
        progress.advance(1, f"{size} x {size} x {size} voxels")
    per_shell = {
        "radius_voxels": geometry.shells.radius_voxels,
        "bandlimit": shells.bandlimits,
        "alignment": shells.correlations,
    }
    return Outcome(intensity, volume, weights, merged.fits, per_shell)


@one_blas_thread
def _assemble(field: Intensity, size: int) -> np.ndarray:
    return assemble(field, size)
