"""Small made-up structure files."""

import gemmi
import numpy as np
from scipy.spatial.transform import Rotation

_ASSEMBLY = """\
REMARK 350 BIOMOLECULE: 1
REMARK 350 APPLY THE FOLLOWING TO CHAINS: A
REMARK 350   BIOMT1   1  1.000000  0.000000  0.000000        0.00000
REMARK 350   BIOMT2   1  0.000000  1.000000  0.000000        0.00000
REMARK 350   BIOMT3   1  0.000000  0.000000  1.000000        0.00000
REMARK 350   BIOMT1   2 -1.000000  0.000000  0.000000        0.00000
REMARK 350   BIOMT2   2  0.000000 -1.000000  0.000000        0.00000
REMARK 350   BIOMT3   2  0.000000  0.000000  1.000000        5.00000
"""
POSITIONS = (np.random.default_rng(3).uniform(-1, 1, (40, 3)) * [18, 12, 7] + [20, 5, -30]).round(3)
ELEMENTS = np.resize(["C", "N", "O", "S", "Zn"], len(POSITIONS))
OCCUPANCIES = np.resize([1, 1, 0.5], len(POSITIONS))


def pdb_text(positions=POSITIONS, elements=ELEMENTS, occupancies=OCCUPANCIES):
    """With an assembly of two copies."""
    return _ASSEMBLY + "".join(
        f"ATOM  {n:5} {name:>2}   ALA A{n:4}    {x:8.3f}{y:8.3f}{z:8.3f}{share:6.2f} 20.00{name:>12}\n"
        for n, ((x, y, z), name, share) in enumerate(
            zip(positions, np.char.upper(elements), occupancies, strict=True), 1
        )
    )


def direct_intensity(q_per_angstrom):
    """|F|^2 at points (point, 3), atom by atom."""
    squares = (q_per_angstrom**2).sum(1) / 4
    factors = {name: np.array([gemmi.Element(name).it92.calculate_sf(s) for s in squares]) for name in set(ELEMENTS)}
    terms = (
        share * factors[name] * np.exp(2j * np.pi * q_per_angstrom @ position)
        for position, name, share in zip(POSITIONS, ELEMENTS, OCCUPANCIES, strict=True)
    )
    return abs(sum(terms)) ** 2


def hinge(folder, angle_degrees=30, n_atoms=60):
    """Writes open.pdb and closed.pdb, and returns their paths. A lobe swings about z, in a particle 50 Å long."""
    positions = np.random.default_rng(4).uniform(-1, 1, (n_atoms, 3)) * [24, 11, 8]
    swung = Rotation.from_euler("z", angle_degrees, degrees=True).apply(positions)
    shapes = {"open.pdb": positions, "closed.pdb": np.where(positions[:, :1] > 5, swung, positions)}
    for name, shape in shapes.items():
        (folder / name).write_text(pdb_text(shape, ["C"] * n_atoms, np.ones(n_atoms)).removeprefix(_ASSEMBLY))
    return tuple(folder / name for name in shapes)
