"""The move that gives a particle a mode of motion, and its place in the contest between the halves."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from semc_dask.analysis import likeness
from semc_dask.analysis.modes import correlate_coordinates, measure_dependence
from semc_dask.constants.classes import SIMILAR
from semc_dask.constants.loop import LEAST_CLASS_GAIN, SURE_SIGMAS, TRIAL_ITERATIONS
from semc_dask.constants.motion import CLEAR_AXIS, MOST_MODES, SAME_MODE
from semc_dask.constants.verdict import SUPPORTED_SYMMETRY
from semc_dask.emc.loop.held_out import Candidate
from semc_dask.model.motion import add_mode
from semc_dask.reconstruct.loop.contest import FAILURES, Contest
from semc_dask.reconstruct.loop.sample import Misfit, Sample
from semc_dask.runtime.progress import Step, log


def _propose(sample: Sample, candidate: Candidate, number: int, misfit: Misfit, bar: Candidate) -> Candidate | None:
    """A particle with one more mode, along which its patterns begin where their residuals have put them.

    A mode grows more slowly than a class, so one that gains but has not passed the `bar` gets more time.
    """
    particle, fits = candidate.model.particles[number], candidate.fits
    if fits is None or not misfit.places.any():
        return None
    coordinates = fits.coordinate.copy()
    coordinates[:, particle.n_modes] = misfit.places
    motion = add_mode(
        particle.motion, particle.intensity, coordinates[fits.component == number, : particle.n_modes + 1]
    )
    model = candidate.model.with_particle(number, replace(particle, motion=motion))
    trial = sample.refine(candidate.half, model, TRIAL_ITERATIONS, len(fits), fits.having(coordinate=coordinates))
    if trial.beats(bar, LEAST_CLASS_GAIN) or trial.gain_over(candidate)[0] < 0:
        return trial
    return sample.refine(trial.half, trial.model, TRIAL_ITERATIONS, len(fits))


class ModeSearch(Contest):
    """A contest in which particles may come to move.

    The search for classes keeps them rigid, since a start from noise knows no motion. There a mode is only the rival of
    a split. The modes join the model once the classes stand.
    """

    def __init__(self, sample: Sample, first: Candidate, progress: Step) -> None:
        super().__init__(sample, first, progress)
        self._misfits = dict[tuple[Candidate, int], Misfit | None]()
        self._trials = dict[tuple[Candidate, int], Candidate | None]()
        self._settled = dict[Candidate, Candidate]()
        self._divisible = set[int]()
        """The classes that would have been split but for a mode."""

    def _examine(self, candidate: Candidate, number: int) -> Misfit | None:
        if (candidate, number) not in self._misfits:
            try:
                self._misfits[candidate, number] = self._sample.examine(candidate, number)
            except FAILURES as error:
                log.debug("The residuals cannot be examined: %r", error)
                return None
        return self._misfits[candidate, number]

    def _may_move(self, number: int) -> bool:
        """Whether a further mode of one of the leader's classes is asked for, or else allowed and worth a trial."""
        asked, n_modes = self._sample.settings.n_modes, self.leader.model.particles[number].n_modes
        if n_modes >= (MOST_MODES if asked is None else asked) or not (misfit := self._examine(self.leader, number)):
            return False
        support = self.leader.model.particles[number].self_rotation_cc
        if not asked and support is not None and support < SUPPORTED_SYMMETRY:
            # A mode would make up for a false symmetry, and so hide it.
            return False
        is_clear = misfit.axis_over_noise > CLEAR_AXIS and misfit.fit.excess > SURE_SIGMAS * misfit.fit.error
        return bool(asked) or is_clear or (number in self._divisible and not n_modes)

    def _try_mode(
        self, candidate: Candidate, number: int, bar: Candidate, decide: Callable[[Candidate], str]
    ) -> Candidate | None:
        """One half's model with a further mode of one class, unless that is refused. It is tried only once."""

        def propose() -> Candidate | None:
            own = candidate if candidate.fits else self._sample.refine(candidate.half, candidate.model, 1)
            misfit = self._examine(own, number)
            self._trials[candidate, number] = misfit and _propose(self._sample, own, number, misfit, bar)
            return self._trials[candidate, number]

        if (candidate, number) not in self._trials:
            outcome = self._try(f"add a mode to class {number}", propose, decide)
            if outcome in ("refused", "failed"):
                self._trials[candidate, number] = None
        return self._trials[candidate, number]

    def _find_mode(self, number: int, bar: Candidate) -> tuple[Candidate, Candidate | None] | None:
        """Both halves with a further mode of one class, if each finds the same and the leader's passes the `bar`.

        The second is None if there is no other half. A mode that is asked for needs neither a gain nor that agreement.
        """
        leader, is_asked = self.leader, bool(self._sample.settings.n_modes)
        n_modes = leader.model.particles[number].n_modes + 1

        def accept(rival: Candidate) -> str:
            # A polynomial follows a large motion only so far, and what it leaves would pass for a further mode.
            fits = rival.fits or rival.held_out
            is_new = measure_dependence(fits.coordinate[fits.component == number, :n_modes]) < SAME_MODE
            return "accepted" if is_asked or (is_new and rival.beats(leader, LEAST_CLASS_GAIN)) else "refused"

        if not (self._may_move(number) and (moving := self._try_mode(leader, number, bar, accept))):
            return None
        if bar is not leader and moving.gain_over(bar)[0] < 0:
            return None
        if not self.follower:
            return (moving, None) if is_asked or len(self._sample.halves) == 1 else None

        def confirm(other: Candidate) -> str:
            both = (moving.held_out.component == number) & (other.held_out.component == number)
            agreement = correlate_coordinates(*(each.held_out.coordinate[both, :n_modes] for each in (moving, other)))
            return "confirmed" if agreement > SAME_MODE else "accepted" if is_asked else "refused"

        other = self._try_mode(self.follower, number, self.follower, confirm)
        return (moving, other) if other else None

    def _is_motion(self, split: Candidate, number: int) -> bool:
        """Whether a mode explains better what a model has gained by splitting its last class off another."""
        old, new = (split.model.particles[each].intensity for each in (number, -1))
        if self._sample.settings.n_modes == 0 or likeness.aligned(new, old, self._sample.geometry)[1] < SIMILAR:
            return False
        self._divisible.add(number)
        if pair := self._find_mode(number, split):
            # Two different particles are slow to part, and until they have, a mode gains more than their classes.
            parted = self._sample.refine(split.half, split.model, count=self._count_settling(pair[0]))
            if self._settle(pair[0]).gain_over(parted)[0] > 0:
                return True
        self._divisible.remove(number)
        return False

    def _count_settling(self, moving: Candidate) -> int:
        """The patterns on which a mode settles. Several volumes are made from them, as for further classes."""
        return self._sample.size * (3 + len(moving.model.particles)) // 2

    def _settle(self, moving: Candidate) -> Candidate:
        if moving not in self._settled:
            self._settled[moving] = self._sample.refine(moving.half, moving.model, count=self._count_settling(moving))
        return self._settled[moving]

    def _join(self, number: int, pair: tuple[Candidate, Candidate | None]) -> bool:
        """Let both halves go on with a mode that they have found, once it has settled on more patterns."""
        moving, other = pair

        def decide(rival: Candidate) -> str:
            self.leader, self.follower = rival, other and self._settle(other)
            return "accepted"

        return self._try(f"refine the mode of class {number}", partial(self._settle, moving), decide) == "accepted"

    def add_modes(self, number: int) -> None:
        """Give one class modes for as long as they are found."""
        while (pair := self._find_mode(number, self.leader)) and self._join(number, pair):
            pass
