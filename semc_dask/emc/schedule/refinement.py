"""EMC on all shells at once, with one orientation on the grid for each pattern."""

from dataclasses import dataclass, replace

import numpy as np

from semc_dask.constants.schedule import (
    FAINT_BANDLIMIT,
    JOINT_WIDTHS,
    LEAST_SEARCH_BANDLIMIT,
    UNPLACED_NATS,
)
from semc_dask.emc import symmetry
from semc_dask.emc.schedule.annealing import EStep, Stage, converge, ladder, softening, widened
from semc_dask.model.contrast import contrast, top_share
from semc_dask.model.shell_model import ShellModel
from semc_dask.sphere import groups, harmonics
from semc_dask.sphere.rotations import rotated

MOST_BANDLIMIT = 127
_START_BANDLIMIT = 11


@dataclass(frozen=True, eq=False)
class Refining:
    """A climb, between two rungs."""

    model: ShellModel
    rungs: tuple[int, ...]
    """The bandlimits still to come."""
    symmetry: str
    """What the model is to have in the end."""
    self_rotation_cc: float | None = None
    """How well the model had it before it was imposed; see `symmetry.Axes`."""

    @classmethod
    def start(cls, model: ShellModel, top: int, group: str, least: int | None = None) -> "Refining":
        """From the bandlimit `least`, or else the model's own, up to at most `top`."""
        rungs = ladder(tuple(JOINT_WIDTHS), top)
        return cls(model, tuple(rung for rung in rungs if rung >= min(least or model.bandlimit, rungs[-1])), group)

    @property
    def next_bandlimit(self) -> int:
        """That of the next rung."""
        return self.rungs[0] if self.rungs else self.model.bandlimit

    @property
    def done(self) -> bool:
        """Whether the model holds nearly all that orients a pattern."""
        return not self.rungs and self.model.symmetry == self.symmetry


def imposed(model: ShellModel, group: str) -> tuple[ShellModel, float]:
    """The model turned into a group's frame and averaged over it, and how well it agreed with the group."""
    axes = symmetry.find_axes(model.coefficients, group)
    coefficients = groups.symmetrised(rotated(model.coefficients, axes.matrix), group)
    return replace(model, coefficients=coefficients, symmetry=group), axes.self_rotation_cc


def climb(state: Refining, n_patterns: int, on_batch: EStep, rng: np.random.Generator) -> Refining:
    """One rung, on batches of `n_patterns`. After the last, the symmetry is imposed and that rung climbed again."""
    if not state.rungs:
        model, self_rotation_cc = imposed(state.model, state.symmetry)
        state = Refining(model, (model.bandlimit,), state.symmetry, self_rotation_cc)
    bandlimit = state.rungs[0]
    width = next(width for rung, width in JOINT_WIDTHS.items() if rung >= bandlimit)
    # The optimum is chosen on the cheap early rungs, and the passes off the grid finish what the late ones leave.
    stage = Stage(bandlimit, width * softening(n_patterns), n_patterns, 15 if bandlimit <= 15 else 2)
    model, sums = converge(widened(state.model, bandlimit, rng), stage, on_batch)
    power = harmonics.means(sums.exposure) @ harmonics.angular_power(contrast(model.coefficients))
    # Annealing lowers the gain of bright patterns too, but leaves their posteriors no wider than it is told to.
    is_faint = sums.log_likelihood < UNPLACED_NATS * sums.n_patterns and sums.width > 2 * stage.width
    enough = bandlimit >= (FAINT_BANDLIMIT if is_faint else LEAST_SEARCH_BANDLIMIT) and top_share(power) < 0.05
    return replace(state, model=model, rungs=() if enough else state.rungs[1:])


def from_volume(cube: np.ndarray, radius_voxels: np.ndarray) -> np.ndarray:
    """Shells (shell, degree, order) to start from: only the coarse features of a centred cube (qx, qy, qz)."""
    from scipy.ndimage import map_coordinates

    mesh = harmonics.quadrature(3 * _START_BANDLIMIT)
    points = len(cube) // 2 + mesh.directions()[:, None] * radius_voxels[:, None, None]
    values = np.maximum(map_coordinates(cube, points, order=1), 0)
    # A shell that the cube does not reach starts flat.
    values = values / (values.max() or 1) + 1e-20
    coefficients = harmonics.resized(mesh.analyse(values / values.mean((1, 2), keepdims=True)), _START_BANDLIMIT)
    return (coefficients / harmonics.means(coefficients)[:, None, None]).astype(np.complex64)
