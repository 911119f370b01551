"""One thick shell by itself: EMC with a rising bandlimit, as in the paper's Algorithm 2, on several spheres at once."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from semc_dask.constants.schedule import POOL_BATCHES, START_ANNEALING_PHOTONS
from semc_dask.constants.shells import (
    EARLY_ROUNDS,
    ENOUGH_TOP_SHARE,
    HANDOVER_BANDLIMIT,
    LAST_ANNEALED_BANDLIMIT,
    LATE_ROUNDS,
    RUNGS,
    START_CONTRAST,
)
from semc_dask.data.photons import Photons
from semc_dask.emc.e_step.grid_search import Pool
from semc_dask.emc.schedule.annealing import Stage, converge, ladder, widened
from semc_dask.model.contrast import contrast, top_share
from semc_dask.model.shell_model import ShellModel
from semc_dask.model.thick_shell import ThickShell
from semc_dask.sphere import harmonics


@dataclass(frozen=True)
class Aim:
    """How far the shells of one reconstruction go, and on how many patterns."""

    most_bandlimit: int
    batch_patterns: int
    n_patterns: int
    n_passed_in_all: int
    """In both halves, whose shells are to be joined."""
    is_result: bool
    """Whether each shell goes on off the grid, since no joint passes will follow."""


@dataclass(frozen=True, eq=False)
class ShellFit:
    """A thick shell between two steps, in a frame of its own."""

    model: ShellModel
    """On its thin shells."""
    rungs: tuple[int, ...]
    """The bandlimits still to come."""
    n_steps: int = 0
    log_likelihood: float = 0.0
    """In nats per pattern, less that of a featureless shell. On the grid it is annealed."""

    @classmethod
    def start(cls, shell: ThickShell, aim: Aim, fluence_shape: float) -> "ShellFit":
        """Featureless. Its first rung adds the random start."""
        top = min(aim.most_bandlimit, int(shell.shell_bandlimits[-1]))
        rungs = ladder(tuple(RUNGS), top if aim.is_result else min(top, HANDOVER_BANDLIMIT))
        flat = harmonics.flat(len(shell.span), 1)
        return cls(ShellModel(flat, shell.shell_bandlimits, fluence_shape, START_ANNEALING_PHOTONS), tuple(rungs))

    @property
    def done(self) -> bool:
        """Whether it has gone as far as it should."""
        return not self.rungs


def first_guess(model: ShellModel, rng: np.random.Generator) -> ShellModel:
    """The model with random features that are the same on all its spheres, and equally strong in each degree."""
    noise = harmonics.random_coefficients(1, model.bandlimit, rng)
    noise *= (START_CONTRAST * harmonics.ROOT_4PI / np.sqrt(harmonics.angular_power(noise)))[:, :, None]
    noise[:, 0] = 0
    return replace(model, coefficients=model.coefficients + noise)


def climb(fit: ShellFit, shell: ThickShell, aim: Aim, photons: Photons, rng: np.random.Generator) -> ShellFit:
    """One rung on the grid. It is the last if its highest degrees turn out to hold little."""
    ordinary, bandlimit = np.flatnonzero(~photons.table.screened_out), fit.rungs[0]
    rows = np.sort(rng.permutation(ordinary)[: POOL_BATCHES * aim.batch_patterns])
    on_batch = partial(Pool(shell.shells, photons.take(rows), bandlimit, fit.model.fluence_shape).on_batch, rng)
    width = next(width for rung, width in RUNGS.items() if rung >= bandlimit)
    rounds = EARLY_ROUNDS if bandlimit <= LAST_ANNEALED_BANDLIMIT else LATE_ROUNDS
    stage = Stage(bandlimit, width, aim.batch_patterns, rounds)
    model = widened(fit.model, bandlimit, rng)
    model, sums = converge(model if fit.n_steps else first_guess(model, rng), stage, on_batch)
    power = harmonics.means(sums.exposure) @ harmonics.angular_power(contrast(model.coefficients))
    is_enough = bandlimit >= LAST_ANNEALED_BANDLIMIT and top_share(power) < ENOUGH_TOP_SHARE
    rungs = () if is_enough else fit.rungs[1:]
    return ShellFit(model, rungs, fit.n_steps + 1, sums.log_likelihood / sums.n_patterns)
