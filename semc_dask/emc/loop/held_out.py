"""The one test of a move: the paired gain of two models on patterns that neither has seen."""

from dataclasses import dataclass

import numpy as np

from semc_dask.constants.effects import PREFERRED_EVENNESS
from semc_dask.constants.loop import SURE_SIGMAS, TRIMMED_SHARE
from semc_dask.constants.schedule import UNPLACED_NATS
from semc_dask.data.pattern_table import PatternTable
from semc_dask.model.components import Model, Particle


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model that was fitted to one half, and what the held-out patterns make of it."""

    half: int
    model: Model
    held_out: PatternTable
    fits: PatternTable | None = None
    """Of the patterns that it was fitted to, in its last iteration."""
    trace: tuple[tuple[float, ...], ...] = ()
    """Its iterations, as in `Iterating`."""

    @property
    def are_placed(self) -> bool:
        """Whether it can place its patterns. If not, their residuals say nothing by themselves."""
        return self.held_out.usual_log_likelihood > UNPLACED_NATS

    def gain_over(self, other: "Candidate", trimmed_share: float = 0.0) -> tuple[float, float]:
        """In nats for each held-out pattern, and the standard error of that.

        The `trimmed_share` of the patterns that gain most is left out, and so is that of those that gain least.
        """
        differences = self.held_out.log_evidence - other.held_out.log_evidence
        # A crowd of like views counts as in a merge. Otherwise a class that held only that one view would gain.
        # But a second particle crowds on one view of the first, so a crowd has to be one in both models.
        weights = np.maximum(self.held_out.weight, other.held_out.weight).astype(float)
        least, most = np.quantile(differences, [trimmed_share, 1 - trimmed_share], method="nearest")
        kept = weights * ((differences >= least) & (differences <= most))
        gain = kept @ differences / kept.sum()
        # The bounds are uncertain too, which the patterns beyond them allow for (Tukey and McLaughlin, 1963).
        return float(gain), float(np.linalg.norm(weights * (differences.clip(least, most) - gain)) / kept.sum())

    def usual_gain_over(self, other: "Candidate") -> tuple[float, float]:
        """The same for a change that bears on all patterns of a particle, without as many extremes as are junk.

        Either model may fit a few double hits far better than the other does, by chance or because it has learnt them.
        """
        junk = np.mean((self.held_out.component < 0) | (other.held_out.component < 0))
        shares = [particle.share for particle in self.model.particles]
        return self.gain_over(other, min(float(junk), TRIMMED_SHARE * min(shares) / sum(shares)))

    def beats(self, other: "Candidate", share: float, sigmas: float = SURE_SIGMAS) -> bool:
        """Whether it surely gains, and by this share of what the other's features gain at all."""
        is_like = len(self.model.particles) == len(other.model.particles)
        gain, error = self.usual_gain_over(other) if is_like else self.gain_over(other)
        return gain > max(sigmas * error, share * other.held_out.usual_log_likelihood)

    def is_preferred_to(self, other: "Candidate") -> bool:
        """Whether it is the better of two models with the same particles.

        A distorted intensity crowds its views, and a learnt prior makes up for what that loses. So a crowded model has
        to beat an even one surely, and not just on a few outliers that it has learnt in the views that it leaves empty.
        """
        pairs = list(zip(self.model.particles, other.model.particles, strict=True))
        is_evener, is_more_crowded = (any(is_far_evener(*pair[::step]) for pair in pairs) for step in (1, -1))
        gain, error = self.usual_gain_over(other)
        return gain > SURE_SIGMAS * error * (is_more_crowded - is_evener)


def is_far_evener(first: Particle, second: Particle) -> bool:
    """Whether the views of the second would count as preferred ones beside those of the first."""
    return second.evenness < PREFERRED_EVENNESS * first.evenness
