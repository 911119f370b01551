"""A thick shell that is itself the result. After the grid it goes through the loop, on its own pixels alone."""

from dataclasses import dataclass, replace

from semc_dask.constants.loop import MOST_FULL_PASSES, MOST_ITERATIONS, SAMPLE_BANDLIMIT
from semc_dask.emc.loop import first_model, iteration, m_step, start
from semc_dask.emc.loop.iteration import Iterating
from semc_dask.emc.loop.stage import Stage
from semc_dask.emc.loop.sums import Sums
from semc_dask.emc.schedule.shell import Aim, ShellFit
from semc_dask.model import effects
from semc_dask.model.components import Model
from semc_dask.model.geometry import Geometry
from semc_dask.model.thick_shell import ThickShell
from semc_dask.sphere import harmonics


@dataclass(frozen=True, eq=False, kw_only=True)
class ShellPasses(ShellFit):
    """A thick shell between two passes of the loop."""

    state: Iterating
    is_on_all: bool
    """Whether the passes have gone on from the patterns in memory to all."""
    most_passes: int = MOST_ITERATIONS
    """On the patterns that it has now."""

    @property
    def done(self) -> bool:
        """Whether it has settled on all patterns, or has had all its passes."""
        return self.is_on_all and (self.state.is_settled or self.state.count >= self.most_passes)


def choose_stage(shell: ThickShell, aim: Aim) -> Stage:
    """How a shell's passes spend their time."""
    bandlimit, most = shell.bound_bandlimit(aim.n_passed_in_all, aim.most_bandlimit)
    return Stage("Merge", bandlimit, most_iterations=MOST_ITERATIONS, most_bandlimit=most)


def make_plain_model(geometry: Geometry, fluence_shape: float) -> Model:
    """A featureless particle among outliers, with no effect to learn."""
    beams = tuple(first_model.given_beam(geometry, setup, 0) for setup in range(len(geometry.setup_shares)))
    return first_model.allow_outliers(
        first_model.featureless(geometry, beams, fluence_shape, frozenset(effects.EFFECTS))
    )


def leave_grid(fit: ShellFit, shell: ThickShell, aim: Aim, is_on_all: bool) -> ShellPasses:
    """Before the first pass of a shell that has climbed its last rung."""
    model = make_plain_model(shell, fit.model.fluence_shape)
    particle = start.as_particle(fit.model, model.particles[0], shell)
    particle = replace(
        particle,
        intensity=m_step.keep_positive(particle.intensity, model, shell),
        search_bandlimit=min(particle.search_bandlimit, SAMPLE_BANDLIMIT),
    )
    state = Iterating.begin(model.with_particle(0, particle), choose_stage(shell, aim))
    return ShellPasses(fit.model, (), fit.n_steps, fit.log_likelihood, state=state, is_on_all=is_on_all)


def advance(fit: ShellPasses, shell: ThickShell, aim: Aim, sums: Sums) -> ShellPasses:
    """Update the shell from the sums of a pass."""
    stage = choose_stage(shell, aim)
    state = iteration.advance(fit.state, shell, stage, lambda *_: sums)
    on_shells = shell.on_shells(state.model.particles[0].intensity.at(shell.rings.radius_voxels))
    model = replace(fit.model, coefficients=harmonics.resized(on_shells, fit.model.bandlimit))
    fit = replace(fit, model=model, n_steps=fit.n_steps + 1, log_likelihood=sums.fits.usual_log_likelihood, state=state)
    if fit.is_on_all or not state.is_done(stage):
        return fit
    return replace(fit, state=state.for_other_patterns(), is_on_all=True, most_passes=MOST_FULL_PASSES)
