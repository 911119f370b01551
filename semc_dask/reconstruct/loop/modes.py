"""The move that gives a particle a mode of motion, and its place in the contest between the halves."""

from dataclasses import replace
from functools import partial

from semc_dask.analysis import likeness
from semc_dask.analysis.modes import correlate_coordinates, measure_dependence
from semc_dask.constants.classes import SIMILAR
from semc_dask.constants.loop import LEAST_CLASS_GAIN, TRIAL_ITERATIONS
from semc_dask.constants.motion import CLEAR_AXIS, MOST_MODES, SAME_MODE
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

    def _examine(self, candidate: Candidate, number: int) -> Misfit | None:
        if (candidate, number) not in self._misfits:
            try:
                self._misfits[candidate, number] = self._sample.examine(candidate, number)
            except FAILURES as error:
                log.debug("The residuals cannot be examined: %r", error)
                return None
        return self._misfits[candidate, number]

    def _may_move(self, number: int, is_split: bool) -> bool:
        """Whether a further mode of one of the leader's classes is asked for, or else allowed and worth a trial.

        It is if the class `is_split` with a gain, or if its residuals have a clear axis.
        """
        asked, particle = self._sample.settings.n_modes, self.leader.model.particles[number]
        if particle.n_modes >= (MOST_MODES if asked is None else asked):
            return False
        misfit = self._examine(self.leader, number)
        return bool(misfit and (asked or is_split or misfit.axis_over_noise > CLEAR_AXIS))

    def _with_mode(self, candidate: Candidate, number: int, bar: Candidate) -> Candidate | None:
        if (candidate, number) not in self._trials:
            misfit = self._examine(candidate, number)
            self._trials[candidate, number] = misfit and _propose(self._sample, candidate, number, misfit, bar)
        return self._trials[candidate, number]

    def _find_mode(self, number: int, split: Candidate | None = None) -> Candidate | None:
        """The leader with a further mode of one class, if the held-out patterns gain by that or if it is asked for."""
        leader, is_asked = self.leader, bool(self._sample.settings.n_modes)

        def decide(rival: Candidate) -> str:
            # A polynomial follows a large motion only so far, and what it leaves would pass for a further mode.
            fits, n_modes = rival.fits or rival.held_out, rival.model.particles[number].n_modes
            is_new = measure_dependence(fits.coordinate[fits.component == number, :n_modes]) < SAME_MODE
            return "accepted" if is_asked or (is_new and rival.beats(leader, LEAST_CLASS_GAIN)) else "refused"

        if (leader, number) not in self._trials and self._may_move(number, bool(split)):
            outcome = self._try(
                f"add a mode to class {number}", partial(self._with_mode, leader, number, split or leader), decide
            )
            if outcome != "accepted":
                self._trials[leader, number] = None
        return self._trials.get((leader, number))

    def _is_motion(self, split: Candidate, number: int) -> bool:
        """Whether a mode explains better what a model has gained by splitting its last class off another."""
        old, new = (split.model.particles[each].intensity for each in (number, -1))
        if self._sample.settings.n_modes == 0 or likeness.aligned(new, old, self._sample.geometry)[1] < SIMILAR:
            return False
        moving = self._find_mode(number, split)
        return bool(moving and moving.gain_over(split)[0] > 0)

    def _confirm_mode(self, number: int, moving: Candidate) -> bool:
        """Let the other half look for the mode among its own patterns. If it finds the same, both keep it."""
        sample, follower, is_asked = self._sample, self.follower, bool(self._sample.settings.n_modes)

        def settle(trial: Candidate) -> Candidate:
            # Several volumes are now made from the same patterns, as for a further class.
            return sample.refine(trial.half, trial.model, count=sample.size * (3 + len(trial.model.particles)) // 2)

        def decide(other: Candidate) -> str:
            both = (moving.held_out.component == number) & (other.held_out.component == number)
            n_modes = moving.model.particles[number].n_modes
            agreement = correlate_coordinates(*(each.held_out.coordinate[both, :n_modes] for each in (moving, other)))
            if not (is_asked or agreement > SAME_MODE):
                return "refused"
            self.leader, self.follower = settle(moving), settle(other)
            return "confirmed"

        if follower:
            propose = partial(self._with_mode, follower, number, follower)
            return self._try(f"add a mode to class {number}", propose, decide) == "confirmed"
        if is_alone := is_asked or len(sample.halves) == 1:
            self.leader = settle(moving)
        return is_alone

    def add_modes(self, number: int) -> None:
        """Give one class modes for as long as they are found."""
        while (moving := self._find_mode(number)) and self._confirm_mode(number, moving):
            pass
