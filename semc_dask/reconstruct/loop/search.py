"""The search for the model: which moves are tried, in what order, and the record of each.

The halves take turns. Whichever has the likelier model leads, and the other starts from noise with what the leader has
learnt of the patterns. A volume is confirmed when both halves have found it.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from semc_dask.analysis import halves
from semc_dask.constants.classes import MOST_CLASSES
from semc_dask.constants.loop import (
    HOPELESS_SHARE,
    LEAST_CLASS_GAIN,
    LEAST_EFFECT_GAIN,
    MOST_STARTS,
    SURE_SIGMAS,
    TRIAL_ITERATIONS,
)
from semc_dask.constants.schedule import LEAST_PATTERNS
from semc_dask.model import effects
from semc_dask.model.components import Model, Particle
from semc_dask.reconstruct.loop import moves
from semc_dask.reconstruct.loop.sample import Candidate, Sample
from semc_dask.reconstruct.settings import Settings
from semc_dask.runtime.progress import Step, log

_FAILURES = (np.linalg.LinAlgError, FloatingPointError)
"""What the arithmetic of a move that diverges can raise."""


@dataclass(frozen=True)
class Move:
    """One move that was tried, as summary.json lists it."""

    move: str
    half: str
    gain_nats: float | None
    """For each held-out pattern, over the model that led until then. None if the move failed, or was the first."""
    error_nats: float | None
    seconds: float
    outcome: str
    """accepted, confirmed, refused or failed."""


class Search:
    """After `run`, `leader` and `follower` are the two halves' models, with the same particles in the same order."""

    def __init__(self, sample: Sample, settings: Settings, progress: Step) -> None:
        self._sample, self._settings, self._progress = sample, settings, progress
        self.moves, self._confirmed, self._n_starts = list[Move](), set[int](), 0
        self.follower: Candidate | None = None
        self._whole = set[int]()
        """The classes that have been found not to split."""
        started = self._announce("start from noise")
        self.leader = sample.refine(0, moves.start_first(sample, moves.survey(sample, settings)))
        self._note("start from noise", self.leader, None, started, "accepted")

    @property
    def is_confirmed(self) -> bool:
        """Whether both halves have found each particle."""
        return len(self._confirmed) == len(self.leader.model.particles)

    def _announce(self, name: str) -> float:
        self._progress.advance(len(self.moves), name)
        return time.perf_counter()

    def _note(self, name: str, rival: Candidate | None, holder: Candidate | None, started: float, outcome: str) -> None:
        gain, error = rival.gain_over(holder) if rival and holder else (None, None)
        half = "AB"[(rival or self.leader).half]
        self.moves.append(Move(name, half, gain, error, round(time.perf_counter() - started, 2), outcome))
        by = "" if gain is None else f", at {gain:+.2f} ± {error:.2f} nats a pattern"
        log.info("Half %s, %s: %s%s (%.1f s)", half, name, outcome, by, self.moves[-1].seconds)

    def _try(
        self, name: str, propose: Callable[[], Candidate | None], decide: Callable[[Candidate], str], label: str = ""
    ) -> str:
        """Make a move and return its outcome. One that fails changes nothing."""
        started, holder = self._announce(name + label), self.leader
        try:
            rival = propose()
            outcome = decide(rival) if rival and np.isfinite(rival.held_out.log_evidence).all() else "failed"
        except _FAILURES as error:
            log.debug("The move failed: %r", error)
            rival, outcome = None, "failed"
        self._note(name, None if outcome == "failed" else rival, holder, started, outcome)
        return outcome

    def _agree(self, first: Particle, second: Particle, gain_nats: float) -> bool:
        geometry, count = self._sample.geometry, int(self._sample.size * min(first.share, second.share) * 1.5) + 1
        turned = second.intensity.turned(halves.rotation_onto(second.intensity, first.intensity, geometry))
        return halves.scores(first.intensity, turned, geometry, count, gain_nats).agree

    def _start_again(self) -> Candidate:
        sample, half = self._sample, 1 - self.leader.half
        kept = {number: self.follower.model.particles[number] for number in self._confirmed if self.follower}
        models = moves.start_again(sample, self.leader, kept)
        if len(models) > 1:
            tried = [sample.refine(half, model, 1) for model in models]
            models = [max(tried, key=lambda each: each.held_out.log_evidence.sum()).model]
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

    def _compare(self, rival: Candidate) -> str:
        pairs = zip(rival.model.particles, self.leader.model.particles, strict=True)
        gain = rival.held_out.usual_log_likelihood
        agreed = {number for number, pair in enumerate(pairs) if self._agree(*pair, gain)}
        differing, outcome = set(range(len(rival.model.particles))) - agreed, "refused"
        if rival.gain_over(self.leader)[0] > 0:
            self.leader, self.follower, rival, outcome = rival, None, self.leader, "accepted"
        if len(differing) > 1:
            rival = self._trade(rival, differing)
        if not self.follower or len(agreed) > len(self._confirmed) or rival.gain_over(self.follower)[0] > 0:
            self.follower, self._confirmed = rival, agreed
        return "confirmed" if self.is_confirmed else outcome

    def _confirm(self, most_starts: int) -> None:
        while not self.is_confirmed and self._n_starts < most_starts:
            self._n_starts += 1
            self._try("start from noise", self._start_again, self._compare, f", try {self._n_starts} of {MOST_STARTS}")

    def _lead_with(self, rival: Candidate) -> str:
        """The other half has to find the new set of particles for itself."""
        self.leader, self.follower, self._confirmed, self._n_starts = rival, None, set(), 0
        return "accepted"

    def _split(self, number: int) -> bool:
        sample, leader, is_asked = self._sample, self.leader, self._settings.n_classes is not None

        def suspects(rival: Candidate) -> set[int]:
            new = {number, len(leader.model.particles)} if not is_asked else set()
            return {each for each in new if moves.may_be_double_hits(leader, rival, each)}

        def gains(rival: Candidate, sigmas: float) -> bool:
            # Double hits do not fit a volume of their own either.
            excesses = [particle.excess_variance for particle in rival.model.particles]
            is_junk = any(excesses[new] > min(excesses) for new in suspects(rival))
            return is_asked or (rival.beats(leader, LEAST_CLASS_GAIN, sigmas) and not is_junk)

        def propose() -> Candidate | None:
            # The rival has no more patterns than the leader had, or it would win by those.
            if not (model := moves.split(sample, leader, number)):
                return None
            rival = sample.refine(leader.half, model, TRIAL_ITERATIONS, leader.model)
            return sample.refine(rival.half, rival.model, like=leader.model) if gains(rival, 0) else rival

        def decide(rival: Candidate) -> str:
            if not gains(rival, SURE_SIGMAS):
                return "refused"
            # A split may also mend a wrong optimum, and leave one of its particles with next to no patterns.
            model, shares = rival.model, [particle.share for particle in rival.model.particles]
            if not is_asked and min(shares) * sample.tasks.store.n_patterns < 2 * LEAST_PATTERNS:
                model = moves.drop_particle(model, int(np.argmin(shares)))
                self._whole.add(number)
            return self._lead_with(sample.refine(rival.half, model, TRIAL_ITERATIONS))

        if number in self._whole:
            return False
        before = self.follower, self._confirmed, self._n_starts
        if self._try(f"split class {number}", propose, decide) == "accepted":
            doubted = suspects(self.leader)
            self._confirm(1)
            if doubted <= self._confirmed:
                self._confirm(MOST_STARTS // 2)
                return True
            # A rigid dimer would have been found again.
            self._note("drop a class of double hits", leader, self.leader, time.perf_counter(), "accepted")
            self.leader, (self.follower, self._confirmed, self._n_starts) = leader, before
        self._whole.add(number)
        return False

    def _simplify(self, model: Model, share: float) -> Candidate:
        """A simpler model, which is fitted anew unless it holds its own as it is, or is far from that."""
        rival = self._sample.judge(self.leader.half, model)
        if self.leader.beats(rival, share) and not self.leader.beats(rival, HOPELESS_SHARE):
            return self._sample.refine(rival.half, model, TRIAL_ITERATIONS)
        return rival

    def _drop_particle(self, number: int) -> bool:
        def decide(rival: Candidate) -> str:
            if self.leader.beats(rival, LEAST_CLASS_GAIN):
                return "refused"
            return self._lead_with(self._sample.refine(rival.half, rival.model))

        model = moves.drop_particle(self.leader.model, number)
        return self._try(f"drop class {number}", lambda: self._simplify(model, LEAST_CLASS_GAIN), decide) == "accepted"

    def _drop_effect(self, effect: str, given: Model) -> None:
        # An effect that only one half needs has only been mending that half's model.
        is_shared = not (self.follower and self.is_confirmed) or moves.drop_effect(self.follower.model, effect, given)

        def decide(rival: Candidate) -> str:
            if is_shared and self.leader.beats(rival, LEAST_EFFECT_GAIN):
                return "refused"
            self.leader = rival
            return "accepted"

        if model := moves.drop_effect(self.leader.model, effect, given):
            self._try(f"drop the {effect}", lambda: self._simplify(model, LEAST_EFFECT_GAIN), decide)

    def _free_background(self) -> None:
        def propose() -> Candidate:
            model = self.leader.model
            return self._sample.refine(
                self.leader.half, replace(model, fixed=model.fixed - {effects.BACKGROUND}), 2 * TRIAL_ITERATIONS
            )

        def decide(rival: Candidate) -> str:
            if not rival.beats(self.leader, LEAST_CLASS_GAIN):
                return "refused"
            self.leader = rival
            return "accepted"

        self._try("free the background", propose, decide)

    def _by_share(self) -> list[int]:
        return np.argsort([-particle.share for particle in self.leader.model.particles], kind="stable").tolist()

    def run(self) -> None:
        """Make moves until none is accepted."""
        most = self._settings.n_classes or MOST_CLASSES
        self._confirm(1)
        while len(self.leader.model.particles) < most and any(map(self._split, self._by_share())):
            continue
        self._confirm(MOST_STARTS)
        # A class may only have made up for another's wrong optimum, which has been mended since.
        while not self._settings.n_classes and len(order := self._by_share()) > 1:
            if not any(map(self._drop_particle, order[:0:-1])):
                break
            self._confirm(MOST_STARTS)
        given = moves.featureless(self._sample, self._settings)
        for effect in effects.SIZE, effects.CENTRE, effects.BACKGROUND:
            self._drop_effect(effect, given)
        if effects.BACKGROUND in given.fixed - self._settings.without:
            self._free_background()
        if self.follower:
            self.follower = replace(self.follower, model=moves.hold_as(self.follower.model, self.leader.model))
