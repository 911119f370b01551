"""The atoms of a PDB or mmCIF file, through gemmi."""

import gzip
import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats import assemblies
from semc_dask.formats.assemblies import Assembly, Generator
from semc_dask.formats.text import read_text

if TYPE_CHECKING:
    import gemmi

FIRST_ASSEMBLY = ""
_MOST_BYTES = 1 << 31
_MOST_ATOMS = 10**8
_GIVE = "Give a PDB or mmCIF file, which may be gzipped"


@dataclass(frozen=True, eq=False)
class Atoms:
    """Those of one particle."""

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


@dataclass(frozen=True, eq=False)
class _Deposition:
    """What a file holds."""

    path: Path
    models: list[np.ndarray]
    """Each (atom, 5): x, y and z in Å, the occupancy and the atomic number."""
    chains: np.ndarray
    """(atom,), of the first model, by the names that the assemblies use."""
    assemblies: Mapping[str, Assembly | ValueError]
    ncs: Assembly

    def _members(self, generator: Generator) -> np.ndarray:
        return np.ones(len(self.chains), bool) if generator.chains is None else np.isin(self.chains, generator.chains)

    def n_atoms(self, assembly: Assembly) -> int:
        return sum(generator.n_copies * int(self._members(generator).sum()) for generator in assembly)

    def built(self, assembly: Assembly) -> np.ndarray:
        """The table (atom, 5) of all copies."""
        if (n_atoms := self.n_atoms(assembly)) > _MOST_ATOMS:
            cause = f"describes a particle of {n_atoms:,} atoms, and the limit is {_MOST_ATOMS:,}"
            raise InputError(self.path, cause, "Choose a smaller assembly")
        table, first = np.empty((n_atoms, 5)), 0
        for generator in assembly:
            atoms = self.models[0][self._members(generator)]
            for operator in generator.operators() if len(atoms) else ():
                copy, first = table[first : first + len(atoms)], first + len(atoms)
                copy[:, :3], copy[:, 3:] = atoms[:, :3] @ operator[:3, :3].T + operator[:3, 3], atoms[:, 3:]
        if not np.isfinite(table).all():
            raise InputError(self.path, "has operators that are not numbers", "Correct them")
        return table

    def named(self, name: str) -> Assembly:
        if not self.assemblies:
            remedy = "Leave out --assembly to use the atoms as they are"
            raise InputError(self.path, f"describes no biological assembly{f' {name!r}' if name else ''}", remedy)
        if name not in (*self.assemblies, FIRST_ASSEMBLY):
            raise InputError(self.path, f"has no assembly {name!r}", f"Choose from {', '.join(self.assemblies)}")
        name = name or next(iter(self.assemblies))
        assembly, remedy = self.assemblies[name], "Correct the file, or leave out --assembly"
        if isinstance(assembly, ValueError):
            raise InputError(self.path, f"its assembly {name} cannot be built: {assembly}", remedy)
        if not self.n_atoms(assembly):
            raise InputError(self.path, f"holds none of the chains of its assembly {name}", remedy)
        return assembly


def _table(path: Path, model: "gemmi.Model") -> np.ndarray:
    atoms = (site.atom for site in model.all())
    table = np.array([(*atom.pos.tolist(), atom.occ, atom.element.atomic_number) for atom in atoms]).reshape(-1, 5)
    if not np.isfinite(table).all():
        raise InputError(path, "has coordinates or occupancies that are not numbers", "Correct those atoms")
    return table


def _parsed(path: Path) -> _Deposition:
    import gemmi

    text = _text(path)
    described: Mapping[str, Assembly | ValueError]
    try:
        if mmcif := re.search(r"^\s*data_", text, re.MULTILINE | re.IGNORECASE):
            block = gemmi.cif.read_string(text)[0]
            described, structure = assemblies.mmcif_assemblies(block), gemmi.make_structure_from_block(block)
        else:
            structure = gemmi.read_pdb_string(text)
            described = assemblies.pdb_assemblies(structure)
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(path, f"is not a valid structure ({' '.join(str(error).split())})", _GIVE) from error
    if not len(structure) or not structure[0].count_atom_sites():
        raise InputError(path, "holds no atoms", _GIVE)
    chains = np.array([site.residue.subchain if mmcif else site.chain.name for site in structure[0].all()])
    models = [_table(path, model) for model in structure if model.count_atom_sites()]
    return _Deposition(path, models, chains, described, assemblies.ncs_assembly(structure))


def _left_unbuilt(file: _Deposition) -> list[str]:
    """How the deposited atoms differ from the first assembly."""
    name, assembly = next(iter(file.assemblies.items()))
    if isinstance(assembly, ValueError):
        return [f"Using the deposited atoms, which may not be the whole particle. In assembly {name}, {assembly}"]
    n_copies, n_atoms = sum(generator.n_copies for generator in assembly), file.n_atoms(assembly)
    if any(generator.n_copies > 1 for generator in assembly) or n_atoms > len(file.chains):
        return [f"Using the deposited atoms; --assembly would apply {n_copies:,} operators and give {n_atoms:,} atoms"]
    if 0 < n_atoms < len(file.chains):
        return [f"Using all deposited atoms, which may be several particles; --assembly would keep {n_atoms:,} of them"]
    return []


def _particle(file: _Deposition, name: str | None) -> tuple[np.ndarray, list[str]]:
    """The table (atom, 5), and notes on how it was made."""
    notes, n_models, asked = [], len(file.models), name == FIRST_ASSEMBLY and not file.assemblies
    if n_models > 1:
        positions = [model[:, :3] for model in file.models]
        apart = not name and assemblies.lie_apart(positions)
        if apart and (asked or assemblies.are_rigid_copies(positions)):
            return np.concatenate(file.models), [f"Using all {n_models} models, as the parts of one assembly"]
        doubt = ". They lie apart, so the particle may be incomplete; --assembly would join them"
        notes.append(f"Using the first of {n_models} models{doubt * (apart and not file.assemblies)}")
    n_missing = sum(generator.n_copies - 1 for generator in file.ncs)
    if n_missing and not name and not file.assemblies:
        return file.built(file.ncs), [*notes, f"Added {n_missing} copies of the atoms, by the file's MTRIX operators"]
    # An assembly's operators act on the deposited atoms, and so already include those of MTRIX that belong to it.
    assembly = None if name is None else file.named(name)
    if assembly is None and file.assemblies:
        notes += _left_unbuilt(file)
    if n_missing and (assembly is None or file.n_atoms(assembly) < file.n_atoms(file.ncs)):
        notes.append(f"The file's {n_missing} MTRIX operators are not applied, since it describes an assembly")
    return file.models[0] if assembly is None else file.built(assembly), notes


def read_structure(path: Path, assembly: str | None = None) -> Atoms:
    """The deposited atoms, water included, or those of the biological assembly of this name.

    Models that are copies side by side are joined. In a file with no assembly, the MTRIX operators are applied.
    """
    import gemmi

    table, notes = _particle(_parsed(path), assembly)
    numbers = table[:, 4].astype(int)
    known = np.isin(numbers, [n for n in np.unique(numbers).tolist() if n and gemmi.Element(n).it92])
    if not known.all():
        notes.append(f"Left out {np.sum(~known):,} atoms of unknown elements")
    table = table[known & (table[:, 3] > 0)]
    if not len(table):
        raise InputError(path, "has no atom with a known element and an occupancy above 0", "Fill in those columns")
    present, elements = np.unique(table[:, 4].astype(int), return_inverse=True)
    fits = (gemmi.Element(number).it92 for number in present.tolist())
    form_factors = np.array([[[*fit.a, fit.c], [*fit.b, 0]] for fit in fits])
    return Atoms(table[:, :3], table[:, 3], elements, form_factors, tuple(notes))
