"""The turn between two thick shells, found on the spheres that they share, and what to do if it is in doubt."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from semc_dask.constants.shells import (
    DECIDING_NATS,
    LAST_ANNEALED_BANDLIMIT,
    LEAST_OVERLAP_CORRELATION,
    MOST_RIVALS,
    RIVAL_MARGIN,
    RIVAL_RATIO,
    SAME_SHELL,
)
from semc_dask.data.photons import Photons
from semc_dask.emc.e_step import grid_search
from semc_dask.model.contrast import features
from semc_dask.model.geometry import Geometry
from semc_dask.model.shell_model import ShellModel
from semc_dask.model.thick_shell import thick_shell
from semc_dask.sphere import harmonics
from semc_dask.sphere.correlation import best_rotations
from semc_dask.sphere.rotations import rotated

_MOST_BANDLIMIT = 31
_N_PEAKS = 8


@dataclass(frozen=True, eq=False)
class Link:
    """How a shell lies on the one inside it."""

    matrix: np.ndarray
    """(3, 3): turns the outer into the frame of the inner."""
    correlation: float
    """On the spheres that they share, above degree 2, with each sphere weighted by its photons."""
    radius_voxels: np.ndarray
    """(sphere,): those spheres."""
    correlations: np.ndarray
    """(sphere,): the same on each of them."""
    is_ambiguous: bool = False
    """Whether neither the overlap nor the patterns can choose between turns that give different volumes."""

    @property
    def holds(self) -> bool:
        """Whether the two shells are parts of one volume, in a known way."""
        return self.correlation >= LEAST_OVERLAP_CORRELATION and not self.is_ambiguous


@dataclass(frozen=True, eq=False)
class Chain:
    """The thick shells of one reconstruction, from the inside out, and how they hang together."""

    range_voxels: np.ndarray
    """(shell, 2): the least and the greatest |q| of the pixels that orient."""
    nats: np.ndarray
    """(shell,): the information about a pattern's orientation."""
    retries: np.ndarray
    """(shell,)."""
    links: tuple[Link, ...]

    @property
    def worth(self) -> tuple[int, float]:
        """Of two chains with equally many shells, the better has the higher."""
        return sum(link.holds for link in self.links), sum(link.correlation for link in self.links)

    def _is_vouched_for(self, shell: int) -> bool:
        return any(link.holds for link in self.links[max(shell - 1, 0) : shell + 1])

    @property
    def anchor(self) -> int:
        """The shell that sets the frame: the one that knows most, of those that a neighbour agrees with."""
        return max(range(len(self.nats)), key=lambda shell: (self._is_vouched_for(shell), self.nats[shell]))

    @property
    def suspect(self) -> int | None:
        """The shell to try again, if a link does not hold. The two sides of that link take turns."""
        sides = {inner + side for inner, link in enumerate(self.links) if not link.holds for side in (0, 1)}

        def standing(shell: int) -> tuple:
            near = self.links[max(shell - 1, 0) : shell + 1]
            return self.retries[shell], self._is_vouched_for(shell), -len(near), self.nats[shell]

        return min(sorted(sides), key=standing, default=None)

    @property
    def sound(self) -> list[int]:
        """The shells that are joined to the anchor by links that hold."""
        anchor = self.anchor
        between = (self.links[min(shell, anchor) : max(shell, anchor)] for shell in range(len(self.nats)))
        return [shell for shell, links in enumerate(between) if all(link.holds for link in links)]

    def matrices(self) -> list[np.ndarray]:
        """What turns each shell into the anchor's frame."""
        onto_first = [np.eye(3)]
        for link in self.links:
            onto_first.append(onto_first[-1] @ link.matrix)
        return [onto_first[self.anchor].T @ matrix for matrix in onto_first]

    @property
    def correlations(self) -> np.ndarray:
        """(shell,): each one's with its neighbour towards the anchor, and 1 for that."""
        return np.insert(np.array([link.correlation for link in self.links], float), self.anchor, 1.0)


@dataclass(frozen=True, eq=False)
class AlignedShells:
    """All shells in one frame. In the paper's scheme, and in the first release, the shells are the thin ones."""

    coefficients: np.ndarray
    """(thin shell, degree, order)."""
    bandlimits: np.ndarray
    """(shell,): how far each climbed by itself."""
    correlations: np.ndarray
    """(shell,): with its neighbour; 1 for the shell that set the frame."""
    chain: Chain | None = None
    """Of thick shells."""
    annealing_photons: float | None = None
    """The annealing that suits them together, if they have settled; see `ShellModel`."""

    @property
    def standing(self) -> tuple[bool, float]:
        """Whether all links hold, and the lowest correlation of neighbours."""
        return all(link.holds for link in (self.chain.links if self.chain else ())), float(self.correlations.min())


def _correlations(first: np.ndarray, second: np.ndarray) -> tuple[float, np.ndarray]:
    """Of features (sphere, degree, order), in all and on each sphere.

    Degree 2 is left out, unless there is no other: it is strong, and alike in any two bodies that are long or flat.
    """
    least, weights = 2 if first.shape[1] > 2 else 1, harmonics.order_weights(first.shape[-1])
    a, b = first[:, least:], second[:, least:]
    cross, own_a, own_b = (((x * y.conj()).real @ weights).sum(1).astype(float) for x, y in ((a, b), (a, a), (b, b)))
    return float(cross.sum() / np.sqrt(own_a.sum() * own_b.sum() + 1e-60)), cross / np.sqrt(own_a * own_b + 1e-60)


def _joined(inner: ShellModel, outer: ShellModel, n_shared: int, matrix: np.ndarray, geometry: Geometry) -> ShellModel:
    """Both shells as one model on their `geometry`, coarsely, with the outer one turned."""
    bandlimit = min(max(inner.bandlimit, outer.bandlimit), LAST_ANNEALED_BANDLIMIT)
    beyond = rotated(harmonics.resized(outer.coefficients[n_shared:], bandlimit), matrix)
    coefficients = np.concatenate([harmonics.resized(inner.coefficients, bandlimit), beyond])
    budget = max(inner.annealing_photons, outer.annealing_photons)
    return replace(
        inner, coefficients=coefficients, shell_bandlimits=geometry.shell_bandlimits, annealing_photons=budget
    )


def link(
    geometry: Geometry, spans: tuple[range, range], inner: ShellModel, outer: ShellModel, sample: Callable[[], Photons]
) -> Link:
    """Turn a shell onto the one inside it, by their correlation over SO(3) on the spheres that both hold.

    The overlap may be more symmetric than the shells, so that several turns fit it. Then a `sample` of patterns
    decides: both shells saw the same ones, and only the right turn lets one orientation explain a pattern in both.
    """
    shared = range(spans[1].start, spans[0].stop)
    bandlimit = min(inner.bandlimit, outer.bandlimit, _MOST_BANDLIMIT)
    weight = np.sqrt(geometry.shells.weights, dtype=np.float32)[:, None, None]
    # A shell that has diverged counts as featureless, so its links do not hold.
    fixed, moving = (
        np.nan_to_num(features(model.coefficients, bandlimit), posinf=0, neginf=0) * weight[span]
        for model, span in zip((inner, outer), spans, strict=True)
    )
    target, source = fixed[-len(shared) :], moving[: len(shared)]

    def at(matrix: np.ndarray) -> Link:
        overall, by_sphere = _correlations(target, rotated(source, matrix))
        return Link(matrix, overall, geometry.shells.radius_voxels[shared], by_sphere)

    def same(first: np.ndarray, second: np.ndarray) -> bool:
        """Whether a symmetry of either shell makes one volume of the two turns. What they share says nothing."""
        own = ((moving[len(shared) :], first.T @ second), (fixed[: -len(shared)], second @ first.T))
        return any(not len(side) or _correlations(side, rotated(side, turn))[0] > SAME_SHELL for side, turn in own)

    peaks = best_rotations(source, target, _N_PEAKS)
    turns, best = [peaks[0][0]], at(peaks[0][0])
    for matrix, correlation in peaks[1:] if best.holds else ():
        is_close = 1 - correlation <= RIVAL_RATIO * (1 - peaks[0][1]) + RIVAL_MARGIN
        if is_close and len(turns) <= MOST_RIVALS and not any(same(turn, matrix) for turn in turns):
            turns.append(matrix)
    if len(turns) == 1:
        return best
    both, photons = thick_shell(geometry, range(spans[0].start, spans[1].stop)), sample()
    models = (_joined(inner, outer, len(shared), turn, both) for turn in turns)
    nats = np.array([grid_search.e_step(model, both.shells, photons).log_likelihood for model in models]) / len(photons)
    return replace(at(turns[nats.argmax()]), is_ambiguous=bool(np.sort(nats)[-2] > nats.max() - DECIDING_NATS))
