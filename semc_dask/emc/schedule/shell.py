"""One q-shell by itself: EMC with a rising bandlimit, the paper's Algorithm 2."""

from dataclasses import dataclass, replace

import numpy as np

from semc_dask.constants.schedule import START_BUDGET
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings
from semc_dask.emc.e_step import grid_search
from semc_dask.emc.schedule.annealing import EStep, Stage, batch_size, converge, ladder, widened
from semc_dask.model.contrast import contrast
from semc_dask.model.shell_model import ShellModel
from semc_dask.sphere import harmonics

START_BANDLIMIT = 7
"""Where shells stop when joint refinement follows."""
_RUNGS = (3, 5, 7, 11, 15, 23, 31, 47)
_BRIEF_RUNGS = (3, START_BANDLIMIT)
_CLIMBING_WIDTH, _FINAL_WIDTH = 28.0, 3.0


@dataclass(frozen=True, eq=False)
class ShellFit:
    """One shell, reconstructed by itself."""

    model: ShellModel
    signal: float = 0.0
    """Photons per pattern times the energy above degree 2: how well this shell can fix a frame."""
    at_top: bool = False
    """Whether its last rung added nothing but noise."""
    log_likelihood: float = 0.0
    """Annealed, in nats per pattern, less that of a featureless shell."""

    @property
    def coefficients(self) -> np.ndarray:
        """(1, degree, order), relative to the radial profile."""
        return self.model.coefficients


def stages(top: int, mean_photons: float, thorough: bool) -> list[Stage]:
    """A shell's ladder up to `top`: `thorough` if it is the result, and brief if it is only a start."""
    count = batch_size(mean_photons)
    if thorough:
        return [Stage(rung, _CLIMBING_WIDTH, 2 * count, 6 if rung <= 11 else 2) for rung in ladder(_RUNGS, top)]
    return [Stage(rung, _CLIMBING_WIDTH, count // 2, 1) for rung in ladder(_BRIEF_RUNGS, top)]


def featureless(bandlimit: int, fluence_shape: float) -> ShellFit:
    """Where a shell starts."""
    return ShellFit(ShellModel(harmonics.flat(1, 1), np.array([bandlimit]), fluence_shape, START_BUDGET))


def _batches(ring: Rings, photons: Photons, rng: np.random.Generator) -> EStep:
    return lambda model, count: grid_search.e_step(model, ring, photons.take(rng.permutation(len(photons))[:count]))


def climb(fit: ShellFit, stage: Stage, ring: Rings, photons: Photons, rng: np.random.Generator) -> ShellFit:
    """One rung, unless the last one showed that the data allow no more."""
    if fit.at_top:
        return fit
    model, sums = converge(widened(fit.model, stage.bandlimit, rng), stage, _batches(ring, photons, rng))
    energies, degrees = harmonics.energies(contrast(model.coefficients))[0], harmonics.degrees(stage.bandlimit)[1:]
    new, noise = degrees >= fit.model.bandlimit, 4 * np.pi * (2 * degrees + 1) / max(sums.n_photons, 1)
    # Symmetry can empty every degree below 6, so a shell goes on at least that far.
    at_top = stage.bandlimit >= START_BANDLIMIT and energies[new].sum() < noise[new].sum()
    signal = float(energies[1:].sum() * sums.n_photons / sums.n_patterns)
    return ShellFit(model, signal, bool(at_top), sums.log_likelihood / sums.n_patterns)


def settle(fit: ShellFit, n_patterns: int, ring: Rings, photons: Photons, rng: np.random.Generator) -> ShellFit:
    """Take out the blur of the annealing, at the bandlimit that the shell has reached."""
    stage = Stage(fit.model.bandlimit, _FINAL_WIDTH, n_patterns, 3)
    model, sums = converge(fit.model, stage, _batches(ring, photons, rng))
    return replace(fit, model=model, log_likelihood=sums.log_likelihood / sums.n_patterns)
