"""The sample on which models are tried: some patterns of each half to fit to, and some of both that are held out."""

from dataclasses import dataclass

import numpy as np

from semc_dask.constants.loop import (
    MOST_ITERATIONS,
    POOL_SAMPLES,
    SAMPLE_BANDLIMIT,
    SAMPLE_PATTERNS,
    SAMPLE_PHOTONS,
    SURE_SIGMAS,
)
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.loop import iteration
from semc_dask.emc.loop.stage import Stage
from semc_dask.emc.loop.sums import Sums
from semc_dask.model.components import Model
from semc_dask.reconstruct.loop.tasks import Tasks

_HELD_OUT_STREAM = 0


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model that was fitted to one half, and what the held-out patterns make of it."""

    half: int
    model: Model
    held_out: PatternTable

    def gain_over(self, other: "Candidate") -> tuple[float, float]:
        """In nats for each held-out pattern, and the standard error of that."""
        differences = self.held_out.log_evidence - other.held_out.log_evidence
        return float(differences.mean()), float(differences.std() / np.sqrt(len(differences)))

    def beats(self, other: "Candidate", share: float, sigmas: float = SURE_SIGMAS) -> bool:
        """The one test: whether it surely gains, and by this share of what the other's features gain at all."""
        gain, error = self.gain_over(other)
        return gain > max(sigmas * error, share * other.held_out.usual_log_likelihood)


class Sample:
    """Its size follows the photons of a pattern and not the number of patterns, so neither does the search's cost."""

    def __init__(self, tasks: Tasks, most_bandlimit: int, rng: np.random.Generator) -> None:
        self.tasks, self.rng, self.geometry = tasks, rng, tasks.store.geometry
        self.size = int(np.clip(SAMPLE_PHOTONS / self.geometry.mean_photons, *SAMPLE_PATTERNS))
        self.bandlimit = min(SAMPLE_BANDLIMIT, most_bandlimit, int(self.geometry.shell_bandlimits[-1]))
        n_held = min(self.size // 4, tasks.store.n_patterns // 12)
        pools = [rng.permutation(half.batch(POOL_SAMPLES * self.size + n_held, rng)) for half in tasks.store.halves()]
        self._held_out = np.sort(np.concatenate([pool[:n_held] for pool in pools]))
        self._pools = [pool[n_held:] for pool in pools]

    def numbers(self, half: int, n_samples: float = POOL_SAMPLES) -> np.ndarray:
        """The rising numbers of so many samples of one half's patterns. A larger set holds every smaller one."""
        return np.sort(self._pools[half][: int(n_samples * self.size)])

    def fits(self, model: Model, numbers: np.ndarray) -> PatternTable:
        """What a model makes of some patterns."""
        return self.tasks.e_step(model, Stage("Test", self.bandlimit, n_samples=0), numbers, self.draw_stream()).fits

    def draw_stream(self) -> int:
        """A new random stream for an E-step."""
        return int(self.rng.integers(_HELD_OUT_STREAM + 1, 2**31))

    def judge(self, half: int, model: Model) -> Candidate:
        """Fit the held-out patterns, which draw the same lots for every model."""
        stage = Stage("Test", self.bandlimit, n_draws=3, n_samples=0)
        return Candidate(half, model, self.tasks.e_step(model, stage, self._held_out, _HELD_OUT_STREAM).fits)

    def refine(
        self, half: int, model: Model, most_iterations: int = MOST_ITERATIONS, like: Model | None = None
    ) -> Candidate:
        """Iterate on a sample of one half, and judge the result.

        Further particles get more patterns, unless the model is to have only as many as one that it is `like` had.
        """
        numbers = self.numbers(half, (1 + len((like or model).particles)) / 2)

        def e_step(tried: Model, stage: Stage) -> Sums:
            return self.tasks.e_step(tried, stage, numbers, self.draw_stream(), half)

        stage = Stage("Refine", self.bandlimit, most_iterations=most_iterations)
        return self.judge(half, iteration.iterate(model, self.geometry, stage, e_step).model)
