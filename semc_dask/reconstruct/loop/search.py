"""The search for the form of the model: which moves are tried, when, and in what order."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from semc_dask.constants.classes import MOST_CLASSES
from semc_dask.constants.loop import (
    HOPELESS_SHARE,
    LEAST_CLASS_GAIN,
    LEAST_EFFECT_GAIN,
    MOST_STARTS,
    PROFILE_SCATTER,
    SURE_SIGMAS,
    TRACE_SHARE,
    TRIAL_ITERATIONS,
    TWO_STATES_NATS,
    UNEXPLAINED_SHARE,
)
from semc_dask.constants.schedule import LEAST_PATTERNS
from semc_dask.emc.loop.held_out import Candidate
from semc_dask.emc.loop.m_step import do_fluences_vary
from semc_dask.model import effects
from semc_dask.model.components import DOUBLE, DROPLET, OUTLIER, Model
from semc_dask.model.shell_model import ShellModel
from semc_dask.reconstruct.loop import moves
from semc_dask.reconstruct.loop.contest import FAILURES
from semc_dask.reconstruct.loop.mates import are_at_wrong_mates
from semc_dask.reconstruct.loop.modes import ModeSearch
from semc_dask.reconstruct.loop.sample import Sample
from semc_dask.runtime.progress import Step, log


def _needs_class(richer: Candidate, simpler: Candidate, number: int, sigmas: float = SURE_SIGMAS) -> bool:
    """Whether a model gains by one of its classes. One that takes only outliers cannot be mending another particle."""
    taken_from = simpler.held_out.component[richer.held_out.component == number]
    return richer.beats(simpler, LEAST_CLASS_GAIN * (np.mean(taken_from >= 0) if len(taken_from) else 1), sigmas)


class Search(ModeSearch):
    """A contest in which classes and effects come and go."""

    def __init__(self, sample: Sample, given: Model, first: Candidate, progress: Step) -> None:
        """`given` is what the import knew."""
        super().__init__(sample, first, progress)
        self._settings, self._given = sample.settings, given
        self.lacking, self.leaves_misfit = frozenset[str](), False
        self._whole = set[int]()
        """The classes that have been found not to split."""
        self._adopted = set[tuple[str, int]]()
        """The kinds of outliers that have been looked into, each with the number of classes at the time."""

    def _are_double_hits(self, rival: Candidate, number: int) -> bool:
        """Those have enough in common to pass for a particle. Unlike a rigid dimer, they do not fit it."""
        single = int(np.argmax([particle.share for particle in rival.model.particles]))
        if number == single or not self._sample.are_double_hits(rival, [number], single):
            return False
        return not (misfit := self._examine(rival, number)) or misfit.fit.excess > 4 * UNEXPLAINED_SHARE

    def _split(
        self, name: str, number: int, propose: Callable[[int], Candidate | None], is_asked: bool = False
    ) -> bool:
        """`propose` makes the richer model from so many patterns. If that `is_asked` for, it needs no gain."""
        sample, leader = self._sample, self.leader
        count = len(leader.fits or ()) or sample.size

        def gains(rival: Candidate, sigmas: float) -> bool:
            new = number, *range(len(leader.model.particles), len(rival.model.particles))
            is_better = is_asked or _needs_class(rival, leader, new[-1], sigmas)
            return is_better and (is_asked or not any(self._are_double_hits(rival, each) for each in new))

        def settle() -> Candidate | None:
            rival = propose(count)
            if rival and not _needs_class(rival, leader, len(rival.model.particles) - 1) and gains(rival, 0):
                return sample.refine(rival.half, rival.model, TRIAL_ITERATIONS, count)
            return rival

        def decide(rival: Candidate) -> str:
            if not gains(rival, SURE_SIGMAS):
                return "refused"
            parent = number if number < len(leader.model.particles) else self._by_share()[0]
            if not self._settings.n_classes and self._is_motion(rival, parent):
                self._whole.add(parent)
                return "refused"
            # A split may also mend a wrong optimum, and leave one of its particles with next to no patterns.
            model, shares = rival.model, [particle.share for particle in rival.model.particles]
            if not is_asked and min(shares) * sample.store.n_patterns < 2 * LEAST_PATTERNS:
                model = moves.drop_particle(model, int(np.argmin(shares)))
                self._whole.add(number)
            return self._lead_with(sample.refine(rival.half, model, TRIAL_ITERATIONS))

        return self._try(name, settle, decide) == "accepted"

    def _adopt_outliers(self) -> bool:
        """Start a class from many patterns that fit no particle, unless they are the junk that they pass for."""
        sample, leader, number = self._sample, self.leader, len(self.leader.model.particles)
        kinds: dict[str, tuple[list[int], Callable[[], bool]]] = {
            "outliers": ([DOUBLE, OUTLIER], lambda: not sample.are_double_hits(leader, [DOUBLE, OUTLIER], largest)),
            "droplets": ([DROPLET], lambda: moves.are_of_one_size(leader)),
        }
        largest = self._by_share()[0]
        for name, (components, is_strange) in kinds.items():
            if (name, number) not in self._adopted and leader.model.shares[components].sum() > UNEXPLAINED_SHARE:
                self._adopted.add((name, number))
                propose = partial(moves.add_particle, sample, leader, components)
                if is_strange() and self._split(f"start a class from the {name}", number, propose):
                    return True
        return False

    def _may_split(self, number: int) -> bool:
        """Whether the patterns of one class show a cause to look for a second particle among them."""
        if not (misfit := self._examine(self.leader, number)):
            return False
        is_asked = bool(self._settings.n_classes)
        return is_asked or moves.may_hold_another(self.leader, number, misfit.fit)

    def _split_kinds(self, number: int) -> bool:
        room = self._most_classes - len(self.leader.model.particles)
        if (
            room < 1
            or not self._may_split(number)
            or len(parts := moves.find_kinds(self._sample, self.leader, number)) < 2
        ):
            return False
        propose = partial(moves.split, self._sample, self.leader, number, parts[: room + 1])
        return self._split(f"split class {number} by its features", number, propose)

    def _split_class(self, number: int) -> bool:
        """Try each way of splitting one class for which its patterns show a cause."""
        if number in self._whole or not (misfit := self._examine(self.leader, number)):
            return False
        sample, leader, is_asked = self._sample, self.leader, bool(self._settings.n_classes)
        has_two_states = misfit.two_states_nats > TWO_STATES_NATS and leader.are_placed
        if (has_two_states or self._may_split(number)) and not is_asked and are_at_wrong_mates(sample, leader, number):
            self._whole.add(number)
            return False
        if has_two_states:
            by_residuals = partial(moves.split_by_residuals, sample, leader, number, misfit.groups)
            if self._split(f"split class {number} by its residuals", number, by_residuals):
                return True
            if number in self._whole:
                return False
        if len(leader.model.particles) > 1 and self._split_kinds(number):
            return True
        if self._may_split(number):
            by_strangeness = partial(moves.split_by_strangeness, sample, leader, number)
            if self._split(f"split class {number} by its odd patterns", number, by_strangeness):
                return True
        self._whole.add(number)
        return False

    def _deal_out(self) -> bool:
        """Split the largest class although it gains nothing, if the user has asked for more classes than were found."""
        number, fits = self._by_share()[0], self.leader.fits
        if not (self._settings.n_classes and fits):
            return False
        # The smaller of two unequal copies would be the noisier, and so lose its patterns.
        groups = np.where(fits.component == number, np.arange(len(fits)) % 2, -1)
        propose = partial(moves.split_by_residuals, self._sample, self.leader, number, groups)
        return self._split(f"split class {number} as asked", number, propose, is_asked=True)

    def _simplify(self, model: Model, loses: Callable[[Candidate], bool]) -> Candidate:
        """A simpler model, which is fitted anew if it `loses` as it is, but not by far."""
        rival = self._sample.judge(self.leader.half, model)
        if not self.leader.beats(rival, HOPELESS_SHARE) and loses(rival):
            return self._sample.refine(rival.half, model, TRIAL_ITERATIONS)
        return rival

    def _drop_particle(self, number: int) -> bool:
        def decide(rival: Candidate) -> str:
            # A class may have gathered the double hits only after it was split off.
            if _needs_class(self.leader, rival, number) and not self._are_double_hits(self.leader, number):
                return "refused"
            return self._lead_with(self._sample.refine(rival.half, rival.model))

        model = moves.drop_particle(self.leader.model, number)
        propose = partial(self._simplify, model, partial(self.leader.beats, share=LEAST_CLASS_GAIN))
        return self._try(f"drop class {number}", propose, decide) == "accepted"

    def _drop_effect(self, effect: str) -> None:
        sample, leader = self._sample, self.leader
        stray = np.mean([beam.background.sum() for beam in leader.model.beams])
        is_trace = effect == effects.BACKGROUND and stray < TRACE_SHARE * sample.geometry.shells.weights.sum()

        @cache
        def gains_near_beam() -> bool:
            model = moves.drop_inner_background(sample, leader.model, self._given)
            return leader.beats(sample.judge(leader.half, model), LEAST_EFFECT_GAIN)

        def is_needed(rival: Candidate) -> bool:
            # Far from the beam, a trace of background also fills in for speckles that are too fine for the sample.
            return leader.beats(rival, LEAST_EFFECT_GAIN) and (
                not is_trace or leader.beats(rival, UNEXPLAINED_SHARE) or gains_near_beam()
            )

        def decide(rival: Candidate) -> str:
            if is_needed(rival):
                return "refused"
            self.leader = replace(rival, fits=leader.fits, trace=leader.trace)
            return "accepted"

        if model := moves.drop_effect(leader.model, effect, self._given):
            self._try(f"drop the {effect}", partial(self._simplify, model, is_needed), decide)

    def _free(self, effect: str) -> None:
        """Let an effect be learnt. If the user has turned it off, only note whether that would have helped."""

        def propose() -> Candidate:
            model = moves.free_effect(self.leader.model, effect)
            return self._sample.refine(self.leader.half, model, 2 * TRIAL_ITERATIONS)

        def decide(rival: Candidate) -> str:
            held = moves.drop_effect(rival.model, effect, self.leader.model)
            # Further iterations gain a little whether or not the effect has done anything.
            if not (held and rival.beats(self.leader, LEAST_CLASS_GAIN)):
                return "refused"
            if effect in self._settings.without:
                self.lacking |= (
                    {effect} if rival.beats(self._sample.judge(rival.half, held), LEAST_CLASS_GAIN) else set()
                )
                return "refused"
            self.leader = replace(rival, trace=(*self.leader.trace, *rival.trace))
            return "accepted"

        self._try(f"free the {effect}", propose, decide)

    def find_lacking(self) -> None:
        """Note which of the effects that are turned off the patterns call for."""
        for effect in effects.SIZE, effects.CENTRE, effects.BACKGROUND:
            if effect in self._settings.without:
                self._free(effect)

    @property
    def _most_classes(self) -> int:
        # Classes would only stand in for an effect that is turned off.
        return self._settings.n_classes or (1 if self.lacking else MOST_CLASSES)

    def _by_share(self) -> list[int]:
        return np.argsort([-particle.share for particle in self.leader.model.particles], kind="stable").tolist()

    def doubt_background(self, firsts: Sequence[ShellModel | None]) -> None:
        """Start again without the survey's background, from the `firsts` of a half, if that may have been feigned."""
        sample, half = self._sample, (self.leader.half + 1) % len(self._sample.halves)
        # Under one fluence the loop cannot move a round background back into the volume, so only a start can test it.
        is_constant = not do_fluences_vary(self.leader.held_out)

        def decide(rival: Candidate) -> str:
            is_needless = is_constant and not self.leader.beats(rival, LEAST_EFFECT_GAIN)
            if not (is_needless or rival.is_preferred_to(self.leader)):
                return "refused"
            return self._lead_with(sample.refine(rival.half, rival.model))

        # A fluence that varies far more than the views do soon drives a false background out by itself.
        is_steady = self.leader.model.particles[0].fluence_spread < 3 * PROFILE_SCATTER
        if is_constant or (is_steady and moves.is_crowded(self.leader, sample.geometry)):
            propose = partial(
                moves.start_without_background, sample, half, self.leader.model, self._given, firsts[half]
            )
            self._try("start without the background", propose, decide)

    def _prune(self) -> None:
        """Drop the classes that are not needed, and have the other half confirm the rest.

        No start could confirm a needless class, and a class may only have made up for a wrong optimum that a start
        then mends. So the two take turns.
        """
        tested = None
        while self.leader is not tested:
            tested, order = self.leader, [] if self._settings.n_classes else self._by_share()
            is_dropped = any(map(self._drop_particle, order[:0:-1]))
            self._confirm(1 if is_dropped else MOST_STARTS)

    def _find_classes(self) -> None:
        # Plainly different particles are parted first, since no start could find one volume for them all.
        if self._split_kinds(0) or not self.is_confirmed:
            self._start()
        elif self._settings.start or moves.is_crowded(self.leader, self._sample.geometry):
            # Halves with one start can share a wrong optimum, and so can those that have spread one crowd.
            self._start(is_doubt=True)
        while len(self.leader.model.particles) < self._most_classes:
            if not (self._adopt_outliers() or any(map(self._split_class, self._by_share())) or self._deal_out()):
                break
            self.restore_symmetries()
            self._confirm(1)

    def run(self) -> None:
        """Make moves until none is accepted."""
        self.find_lacking()
        try:
            self._find_classes()
        except FAILURES as error:
            log.debug("The search for classes failed: %r", error)
            self.note("look for classes", self.leader.half, None, None, 0.0, "failed")
        self._prune()
        # A mode too would only stand in for an effect that is turned off.
        for number in self._by_share() if self._settings.n_modes or not self.lacking else ():
            self.add_modes(number)
        rigid = [number for number in self._by_share() if not self.leader.model.particles[number].motion]
        misfits = filter(None, (self._examine(self.leader, number) for number in rigid))
        self.leaves_misfit = any(each.fit.excess > SURE_SIGMAS * each.fit.error for each in misfits)
        for effect in effects.SIZE, effects.CENTRE, effects.BACKGROUND:
            self._drop_effect(effect)
        if effects.BACKGROUND in self._given.fixed - self._settings.without:
            self._free(effects.BACKGROUND)
