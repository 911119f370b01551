"""The contest between the two halves' models, and the record of each move.

Whichever half has the likelier model leads. Where the other differs, it starts from noise with what the leader has
learnt of the patterns. A volume is confirmed when both halves have found it.
"""

import time
from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from semc_dask.analysis import halves
from semc_dask.constants.loop import (
    LEAST_CLASS_GAIN,
    LEAST_EFFECT_GAIN,
    MOST_STARTS,
    PLACED_NATS,
    TRIAL_ITERATIONS,
)
from semc_dask.emc.loop.held_out import Candidate, is_far_evener
from semc_dask.model.components import Particle
from semc_dask.reconstruct.loop import moves
from semc_dask.reconstruct.loop.sample import Sample
from semc_dask.reconstruct.mixture import Move
from semc_dask.runtime.progress import Step, counted, log

FAILURES = (np.linalg.LinAlgError, FloatingPointError)
"""What the arithmetic of a move that diverges can raise."""


def log_move(move: Move, has_halves: bool) -> None:
    """Tell the user of one move."""
    by = "" if move.gain_nats is None else f", at {move.gain_nats:+.2f} ± {move.error_nats:.2f} nats a pattern"
    who = f"Half {move.half}" if has_halves else "All"
    log.info("%s, %s: %s%s (%.1f s)", who, move.move, move.outcome, by, move.seconds)


class Contest:
    """`leader` and `follower` are the two halves' models, with the same particles in the same order."""

    def __init__(self, sample: Sample, first: Candidate, progress: Step) -> None:
        self._sample, self._progress, self.leader = sample, progress, first
        self.follower: Candidate | None = None
        self.moves, self._confirmed = list[Move](), set[int]()
        self._n_starts = self.n_retries = self._n_spent = 0

    @property
    def is_confirmed(self) -> bool:
        """Whether each half has found each particle."""
        return len(self._sample.halves) == 1 or len(self._confirmed) == len(self.leader.model.particles)

    def note(
        self, name: str, half: int, rival: Candidate | None, holder: Candidate | None, seconds: float, outcome: str
    ) -> None:
        """Record a move, which made the `rival` on one half while the `holder` led."""
        gain, error = rival.gain_over(holder) if rival and holder and len(rival.held_out) else (None, None)
        self.moves.append(Move(name, "AB"[half], gain, error, round(seconds, 2), outcome))
        log_move(self.moves[-1], len(self._sample.halves) > 1)

    def _try(
        self, name: str, propose: Callable[[], Candidate | None], decide: Callable[[Candidate], str], label: str = ""
    ) -> str:
        """Make a move and return its outcome. One that fails changes nothing."""
        started, holder = time.perf_counter(), self.leader
        self._progress.advance(len(self.moves), name + label)
        self._sample.place = f"Search, {counted(len(self.moves), 'move')}"
        try:
            rival = propose()
            outcome = decide(rival) if rival and np.isfinite(rival.held_out.log_evidence).all() else "failed"
        except FAILURES as error:
            log.debug("The move failed: %r", error)
            rival, outcome = None, "failed"
        rival = None if outcome == "failed" else rival
        self.note(name, (rival or holder).half, rival, holder, time.perf_counter() - started, outcome)
        return outcome

    def _agree(self, first: Particle, second: Particle, gain_nats: float) -> bool:
        if is_far_evener(first, second) or is_far_evener(second, first):
            return False
        geometry, count = self._sample.geometry, int(self._sample.size * min(first.share, second.share) * 1.5) + 1
        count = min(count, self._sample.store.n_patterns // 2)
        turned = second.intensity.turned(halves.rotation_onto(second.intensity, first.intensity, geometry))
        scores = halves.scores(first.intensity, turned, geometry, count, gain_nats)
        # Two volumes that are mostly noise cannot agree, and another start would not change that.
        return not (scores.disagree or scores.power_differs)

    def _start_again(self, is_doubt: bool) -> Candidate | None:
        sample, half = self._sample, (self.leader.half + 1) % len(self._sample.halves)
        confirmed = set() if is_doubt else self._confirmed
        kept = {number: self.follower.model.particles[number] for number in confirmed if self.follower}
        models = moves.start_again(sample, half, self.leader.model, kept, is_doubt)
        if len(models) > 1:
            tried = [sample.refine(half, model, 1) for model in models]
            models = [reduce(lambda best, each: each if each.is_preferred_to(best) else best, tried).model]
        return sample.refine(half, models[0])

    def _trade(self, rival: Candidate, numbers: set[int]) -> Candidate:
        """Give the leader each of these particles of the rival's that serves it better, in return for its own.

        The rival has to find that particle anew, so the two halves' volumes still come from two starts.
        """
        for number in sorted(numbers):
            own, its = self.leader.model.particles[number], rival.model.particles[number]
            traded = self._sample.judge(self.leader.half, self.leader.model.with_particle(number, its))
            if traded.beats(self.leader, LEAST_EFFECT_GAIN):
                self.leader = self._sample.refine(traded.half, traded.model, TRIAL_ITERATIONS)
                rival = self._sample.judge(rival.half, rival.model.with_particle(number, own))
        return rival

    def compare(self, rival: Candidate) -> str:
        """Let a model of the half that does not lead take the lead, or follow. Return the outcome."""
        is_better = bool(len(rival.held_out)) and rival.is_preferred_to(self.leader)
        if len(self._sample.halves) == 1:
            self.leader = rival if is_better else self.leader
            return "accepted" if is_better else "refused"
        pairs = zip(rival.model.particles, self.leader.model.particles, strict=True)
        gain = rival.held_out.usual_log_likelihood
        agreed = {number for number, pair in enumerate(pairs) if self._agree(*pair, gain)}
        differing = set(range(len(rival.model.particles))) - agreed
        if is_better:
            self.leader, self.follower, rival = rival, None, self.leader
        if len(differing) > 1:
            rival = self._trade(rival, differing)
        if (
            not self.follower
            or len(agreed) > len(self._confirmed)
            or (len(rival.held_out) and rival.is_preferred_to(self.follower))
        ):
            self.follower, self._confirmed = rival, agreed
        return "confirmed" if not differing else "accepted" if is_better else "refused"

    def _impose(self, number: int, group: str) -> bool:
        """Hold one particle to a symmetry, unless it is better without. The other half then tries the same."""
        sample, follower, name = self._sample, self.follower, f"hold class {number} to {group}"

        def decide(rival: Candidate) -> str:
            # A true symmetry gains, since it averages out noise. Bright patterns would surely lose by a false one, but
            # faint ones may not, so with those it has to prove itself.
            is_bright = self.leader.held_out.usual_log_likelihood > PLACED_NATS
            is_kept = not self.leader.beats(rival, LEAST_EFFECT_GAIN, 1) if is_bright else rival.beats(self.leader, 0)
            return self._lead_with(rival) if is_kept else "refused"

        if self._try(name, partial(moves.impose_symmetry, sample, self.leader, number, group), decide) != "accepted":
            return False
        if follower:
            self._try(name, partial(moves.impose_symmetry, sample, follower, number, group), self.compare)
        return True

    def restore_symmetries(self) -> None:
        """Mend the particles whose patterns have left some of their equal views.

        Nothing keeps the volume right in those, and it learns outliers there or warps.
        """
        for number in range(0 if self._sample.settings.symmetry else len(self.leader.model.particles)):
            guesses = moves.guess_symmetries(self.leader.model.particles[number], self._sample.geometry)
            any(self._impose(number, group) for group in guesses)

    def _start(self, is_doubt: bool = False) -> None:
        self._n_starts += 1
        self.n_retries += bool(self.follower) and not is_doubt
        label, holder = f", try {self._n_starts} of {self._n_spent + MOST_STARTS}", self.leader
        self._try("start from noise", partial(self._start_again, is_doubt), self.compare, label)
        if self.leader is not holder and self.leader.beats(holder, LEAST_CLASS_GAIN):
            # The earlier tries were spent on a wrong optimum, and a surely better one needs some of its own.
            self._n_spent = max(self._n_starts - MOST_STARTS // 2, 0)
            self.restore_symmetries()

    def _confirm(self, most_starts: int) -> None:
        while not self.is_confirmed and self._n_starts < self._n_spent + most_starts:
            self._start()

    def _lead_with(self, rival: Candidate) -> str:
        """The other half has to find the new set of particles for itself."""
        self.leader, self.follower, self._confirmed = rival, None, set()
        self._n_starts = self._n_spent = 0
        return "accepted"
