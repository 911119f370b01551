"""The point groups Cn, Dn, T, O and I, and the harmonics that they leave unchanged.

The n-fold axis of Cn and Dn is z, and Dn has a two-fold axis along x. T and I have two-fold axes along
x, y and z, and O has four-fold ones. I has a five-fold axis along (0, 1, the golden ratio).
"""

import re
from functools import cache, reduce

import numpy as np

from semc_dask.sphere import harmonics
from semc_dask.sphere.rotations import from_euler, from_vector
from semc_dask.sphere.wigner import big_d

NONE = "C1"
MOST_FOLD = 60
_X, _Z, _DIAGONAL, _VERTEX = (1, 0, 0), (0, 0, 1), (1, 1, 1), (0, 1, (1 + 5**0.5) / 2)
_POLYHEDRAL: dict[str, list[tuple[int, tuple[float, float, float]]]] = {
    "T": [(2, _Z), (2, _X), (3, _DIAGONAL)],
    "O": [(4, _Z), (2, _X), (3, _DIAGONAL)],
    "I": [(2, _Z), (2, _X), (3, _DIAGONAL), (5, _VERTEX)],
}


def named(text: str) -> str | None:
    """The usual spelling of a group's name; None if it names none."""
    name = text.strip().upper()
    if name in _POLYHEDRAL:
        return name
    found = re.fullmatch(r"([CD])([0-9]{1,3})", name)
    return f"{found[1]}{int(found[2])}" if found and 1 <= int(found[2]) <= MOST_FOLD else None


def axes(name: str) -> list[tuple[int, np.ndarray]]:
    """Folds, each with the rotation (3, 3) from z to its axis. Each element is one product of turns about them."""
    found = _POLYHEDRAL.get(name) or [(int(name[1:]), _Z), (2, _X)][: 1 + (name[0] == "D")]
    return [
        (fold, from_euler(np.array([np.arctan2(y, x), np.arctan2(np.hypot(x, y), z), 0]))) for fold, (x, y, z) in found
    ]


@cache
def elements(name: str) -> np.ndarray:
    """The group's matrices (element, 3, 3), the identity first."""
    cycles = [
        np.array([from_vector(frame[:, 2] * 2 * np.pi * step / fold) for step in range(fold)])
        for fold, frame in axes(name)
    ]
    return reduce(lambda a, b: (a[:, None] @ b).reshape(-1, 3, 3), cycles)


@cache
def invariants(name: str, degree: int) -> np.ndarray:
    """An orthonormal basis (2 degree + 1, invariant) of the unchanged harmonics, as `harmonics.to_real` orders them."""
    orders, positive = np.arange(-degree, degree + 1), np.arange(1, degree + 1)
    to_complex = np.zeros((len(orders), len(orders)), complex)
    to_complex[degree, 0] = 1
    for columns, unit in ((positive, 1), (degree + positive, 1j)):
        to_complex[degree + positive, columns] = unit / np.sqrt(2)
        to_complex[degree - positive, columns] = (-1.0) ** positive * np.conj(unit) / np.sqrt(2)
    projector = to_complex
    for fold, frame in axes(name):
        euler_rad = np.array([np.arctan2(frame[1, 2], frame[0, 2]), np.arccos(frame[2, 2]), 0])
        kept = big_d(degree, euler_rad)[:, orders % fold == 0]
        projector = kept @ (kept.conj().T @ projector)
    values, vectors = np.linalg.eigh((to_complex.conj().T @ projector).real)
    return vectors[:, values > 0.5]


def n_invariants(name: str, bandlimit: int) -> np.ndarray:
    """How many independent harmonics each degree (degree,) keeps."""
    degrees = harmonics.degrees(bandlimit)
    return 2 * degrees + 1 if name == NONE else np.array([invariants(name, d).shape[1] for d in degrees])


def to_invariants(coefficients: np.ndarray, name: str) -> list[np.ndarray]:
    """For each degree, the symmetric part (shell, invariant) of coefficients (shell, degree, order)."""
    parts = harmonics.to_real(coefficients)
    return parts if name == NONE else [part @ invariants(name, 2 * row) for row, part in enumerate(parts)]


def from_invariants(parts: list[np.ndarray], name: str) -> np.ndarray:
    """The inverse of `to_invariants`."""
    return harmonics.from_real(
        parts if name == NONE else [part @ invariants(name, 2 * row).T for row, part in enumerate(parts)]
    )


def symmetrised(coefficients: np.ndarray, name: str) -> np.ndarray:
    """The mean of functions (shell, degree, order) over the group."""
    return coefficients if name == NONE else from_invariants(to_invariants(coefficients, name), name)


def distinct(directions: np.ndarray, name: str) -> np.ndarray:
    """Which unit vectors (direction, 3) lie in one asymmetric unit of the group with inversion, (direction,)."""
    nearness = abs(directions @ (elements(name) @ [0.31, 0.17, 0.93]).T)
    return nearness.argmax(1) == 0
