"""The atoms of a PDB or mmCIF file, through gemmi."""

import gzip
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.text import read_text

if TYPE_CHECKING:
    import gemmi

FIRST_ASSEMBLY = ""
_MOST_BYTES = 1 << 31
_GIVE = "Give a PDB or mmCIF file, which may be gzipped"


@dataclass(frozen=True, eq=False)
class Atoms:
    """The first model of a structure."""

    positions_angstrom: np.ndarray
    """(atom, 3)."""
    occupancies: np.ndarray
    """(atom,): alternative positions share one atom's electrons."""
    elements: np.ndarray
    """(atom,): rows of `form_factors`."""
    form_factors: np.ndarray
    """(element, 2, 5): a and b in f(q) = sum of a exp(-b q^2 / 4) electrons, with q in 1/Å and without 2 pi."""
    notes: tuple[str, ...] = ()
    """What the user may not expect."""


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            zipped = file.read(2) == b"\x1f\x8b"
        if zipped:
            with gzip.open(path, "rt", encoding="utf-8-sig", errors="replace") as stream:
                text = stream.read()
        else:
            text = read_text(path, "a PDB or mmCIF file", _MOST_BYTES)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(path, f"cannot be read ({getattr(error, 'strerror', None) or error})", _GIVE) from error
    # Both formats are ASCII. One byte for anything else keeps the columns in place.
    return text.encode("ascii", "replace").decode()


def _parsed(path: Path) -> "gemmi.Structure":
    import gemmi

    text = _text(path)
    try:
        if re.search(r"^\s*data_", text, re.MULTILINE | re.IGNORECASE):
            structure = gemmi.make_structure_from_block(gemmi.cif.read_string(text)[0])
        else:
            structure = gemmi.read_pdb_string(text)
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(path, f"is not a valid structure ({' '.join(str(error).split())})", _GIVE) from error
    if not len(structure) or not structure[0].count_atom_sites():
        raise InputError(path, "holds no atoms", _GIVE)
    return structure


def _assembled(path: Path, structure: "gemmi.Structure", name: str) -> "gemmi.Model":
    import gemmi

    names = [assembly.name for assembly in structure.assemblies]
    if not names:
        raise InputError(path, "describes no biological assembly", "Leave out --assembly to use the atoms as they are")
    if name not in (*names, FIRST_ASSEMBLY):
        raise InputError(path, f"has no assembly {name!r}", f"Choose from {', '.join(names)}")
    assembly = structure.assemblies[names.index(name) if name else 0]
    return gemmi.make_assembly(assembly, structure[0], gemmi.HowToNameCopiedChain.Dup)


def read_structure(path: Path, assembly: str | None = None) -> Atoms:
    """The deposited atoms, water included, or those of the biological assembly of this name."""
    import gemmi

    structure = _parsed(path)
    model = structure[0] if assembly is None else _assembled(path, structure, assembly)
    atoms = (site.atom for site in model.all())
    table = np.array([(*atom.pos.tolist(), atom.occ, atom.element.atomic_number) for atom in atoms]).reshape(-1, 5)
    if not np.isfinite(table).all():
        raise InputError(path, "has coordinates or occupancies that are not numbers", "Correct those atoms")
    numbers, notes = table[:, 4].astype(int), []
    known = np.isin(numbers, [n for n in np.unique(numbers).tolist() if n and gemmi.Element(n).it92])
    if not known.all():
        notes.append(f"Left out {np.sum(~known):,} atoms of unknown elements")
    if len(structure) > 1:
        notes.append(f"Using the first of {len(structure)} models")
    if assembly is None and structure.assemblies:
        copies = sum(len(generator.operators) for generator in structure.assemblies[0].generators)
        notes += [f"Using the deposited atoms; --assembly would apply {copies} operators"] * (copies > 1)
    table = table[known & (table[:, 3] > 0)]
    if not len(table):
        raise InputError(path, "has no atom with a known element and an occupancy above 0", "Fill in those columns")
    present, elements = np.unique(table[:, 4].astype(int), return_inverse=True)
    fits = (gemmi.Element(number).it92 for number in present.tolist())
    form_factors = np.array([[[*fit.a, fit.c], [*fit.b, 0]] for fit in fits])
    return Atoms(table[:, :3], table[:, 3], elements, form_factors, tuple(notes))
