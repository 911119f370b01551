"""Finding a point group's axes in a model that was made without them, and guessing the group."""

from dataclasses import dataclass

import numpy as np

from semc_dask.constants.verdict import APPARENT_SYMMETRY, LEAST_CONTRAST
from semc_dask.model.contrast import features
from semc_dask.sphere import groups, harmonics
from semc_dask.sphere.correlation import overlap_table, polished
from semc_dask.sphere.directions import spiral
from semc_dask.sphere.rotations import from_euler, rotated, to_euler

CYLINDRICAL = "cylindrical"
AS_ROUND = "C13"
"""Stands in for it where a group is needed. Little that orients a pattern varies so fast about an axis."""
_BANDLIMIT = 27
_TABLE_STEPS = 120
_N_AXES, _N_SPINS = 2500, 120
_FEW_COMPONENTS = 12
_WEAK_DEGREE = 0.03
_ROUND = 0.05
"""A body with less of its features than this varying about an axis is one of revolution."""


@dataclass(frozen=True, eq=False)
class Axes:
    """Where a group lies in a model."""

    matrix: np.ndarray
    """(3, 3): turns the model into the group's own frame."""
    self_rotation_cc: float
    """The lowest correlation of the model with a copy that the group has turned."""


def _mixtures(coefficients: np.ndarray) -> np.ndarray:
    """A few mixtures (mixture, degree, order) of the shells' features, of unit energy in all."""
    shells = features(coefficients, min(coefficients.shape[-1], _BANDLIMIT)).astype(complex)
    shells /= np.sqrt(np.maximum(harmonics.angular_power(shells).sum(1), LEAST_CONTRAST))[:, None, None]
    # The lowest degrees are strong, and nearly symmetric in any particle.
    power = harmonics.angular_power(shells).sum(0) + 1e-30
    shells /= np.sqrt(power + _WEAK_DEGREE * power.sum())[:, None]
    real = np.hstack(harmonics.to_real(shells))
    mixtures = np.tensordot(np.linalg.eigh(real @ real.T)[1][:, -_FEW_COMPONENTS:].T, shells, 1)
    return mixtures / np.sqrt(harmonics.angular_power(mixtures).sum() + 1e-30)


class _Search:
    """A model's correlation with itself at every rotation."""

    def __init__(self, coefficients: np.ndarray) -> None:
        self.mixtures = _mixtures(coefficients)
        self._table = overlap_table(self.mixtures, self.mixtures, _TABLE_STEPS)
        self._frames = from_euler(np.stack([*spiral(_N_AXES), np.zeros(_N_AXES)], 1))
        self._axes: dict[int, np.ndarray] = {}

    def _scores(self, frames: np.ndarray, elements: np.ndarray) -> np.ndarray:
        """The mean correlation (frame,) over some elements, with the group laid in each frame."""
        turns = frames[:, None] @ elements @ frames[:, None].swapaxes(-1, -2)
        alpha, beta, gamma = np.moveaxis(to_euler(turns) * (_TABLE_STEPS / (2 * np.pi)), -1, 0)
        rows = np.minimum(beta.astype(int), _TABLE_STEPS // 2 - 1)
        return self._table[rows, np.rint(alpha).astype(int), np.rint(gamma).astype(int)].mean(1)

    def axes(self, fold: int) -> np.ndarray:
        """Frames (frame, 3, 3) whose z is one of the few best axes of this fold."""
        if fold not in self._axes:
            half_turns = groups.elements(f"C{fold}")[1 : fold // 2 + 1]
            left, found = self._frames[np.argsort(-self._scores(self._frames, half_turns[:6]))], []
            for _ in range(4):
                found.append(left[0])
                left = left[abs(left[:, :, 2] @ left[0, :, 2]) < 0.97]
            self._axes[fold] = np.array(found)
        return self._axes[fold]

    def rough(self, name: str) -> tuple[np.ndarray, float]:
        """The best matrix for `Axes` to a few degrees, and its mean correlation."""
        fold, main = max(groups.axes(name), key=lambda axis: axis[0])
        spins = from_euler(
            np.linspace(0, 2 * np.pi / fold, 1 if name[0] == "C" else _N_SPINS // fold)[:, None] * [1, 0, 0]
        )
        frames = (self.axes(fold)[:, None] @ spins @ main.T).reshape(-1, 3, 3)
        scores = self._scores(frames, groups.elements(name)[1:])
        return frames[scores.argmax()].T, float(scores.max())

    def exact(self, name: str) -> Axes:
        """Turn the model onto its own symmetric part until that stands still."""
        matrix = self.rough(name)[0]
        for _ in range(4):
            matrix = polished(self.mixtures, groups.symmetrised(rotated(self.mixtures, matrix), name), matrix)[0]
        turned, weights = rotated(self.mixtures, matrix), harmonics.order_weights(self.mixtures.shape[-1])
        if name[0] in "CD" and (varying := 1 - (abs(turned[..., 0]) ** 2).sum()) > _ROUND:
            # What is round about the axis would vouch for any fold.
            turned = turned * (np.arange(len(weights)) > 0) / np.sqrt(varying)
        others = groups.elements(name)[1:]
        # A large group is judged by a sample, which the odd stride spreads over its kinds of element.
        mates = (rotated(turned, element) for element in others[:: len(others) // 20 * 2 + 1])
        return Axes(matrix, min(float(((mate * turned.conj()).real @ weights).sum()) for mate in mates))


def find_axes(coefficients: np.ndarray, name: str) -> Axes:
    """Find a group, other than C1, in shells (shell, degree, order)."""
    return _Search(coefficients).exact(name)


def _fold_about_z(mixtures: np.ndarray, least: float) -> int | None:
    """The highest fold that holds nearly all that varies about z; None if next to nothing does."""
    by_order = (abs(mixtures) ** 2).sum((0, 1)) * harmonics.order_weights(mixtures.shape[-1])
    varying = by_order[1:].sum()
    if varying < _ROUND:
        return None
    shares = [(by_order[fold::fold].sum() / varying - 1 / fold) / (1 - 1 / fold) for fold in range(2, len(by_order))]
    return max((fold for fold, share in enumerate(shares, 2) if share > least), default=1)


def apparent(coefficients: np.ndarray, least: float = APPARENT_SYMMETRY) -> str:
    """The highest group whose `Axes.self_rotation_cc` in shells (shell, degree, order) is above `least`, or
    CYLINDRICAL.
    """
    search = _Search(coefficients)

    def held(name: str) -> Axes | None:
        found = search.exact(name) if search.rough(name)[1] > 0.85 * least else None
        return found if found and found.self_rotation_cc > least else None

    for name in "IOT":
        if held(name):
            return name
    best = 1
    for prime in (13, 11, 7, 5, 3, 2):
        if found := held(f"C{prime}"):
            fold = _fold_about_z(rotated(search.mixtures, found.matrix), least)
            if fold is None:
                return CYLINDRICAL
            best = max(best, fold)
            if best > 2:
                break
    return f"D{best}" if best > 1 and held(f"D{best}") else f"C{best}"


def guess_groups(coefficients: np.ndarray, least: float) -> list[str]:
    """The groups of which shells (shell, degree, order) may be a damaged copy, the most promising first.

    Damage can spoil the correlation with any one turned copy, so it is the mean over a group that must exceed `least`.
    """
    search = _Search(coefficients)
    shares = {name: search.rough(name)[1] for name in (*"IOT", AS_ROUND)}
    for name in (f"{kind}{fold}" for kind in "CD" for fold in range(2, 9)):
        # What is round about the axis would vouch for any fold.
        shares[name] = (search.rough(name)[1] - shares[AS_ROUND]) / max(1 - shares[AS_ROUND], _ROUND)
    found = [name for name, share in shares.items() if share > least]
    return sorted(found, key=lambda name: -shares[name] * np.log(len(groups.elements(name))))
