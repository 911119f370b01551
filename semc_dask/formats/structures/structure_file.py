"""The atoms of a PDB or mmCIF file, through gemmi."""

import gzip
import re
import zlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.files.text import read_text
from semc_dask.formats.structures import assemblies
from semc_dask.formats.structures.assemblies import Assembly, Generator
from semc_dask.formats.structures.atom_records import Remarks, mend_mmcif, mend_pdb
from semc_dask.formats.structures.occupancies import describe_empty_chains, mend_occupancies
from semc_dask.runtime.progress import log

if TYPE_CHECKING:
    import gemmi

FIRST_ASSEMBLY = ""
_NCS = "ncs"
"""The name by which `--assembly` asks for the copies of the MTRIX operators."""
_LARGER = 1.1
"""The copies of one particle in a crystal differ by less than this factor, in their water and loose ends."""
_FEW = 0.01
"""A crystal structure often has this share of its atoms at an occupancy of 0, in side chains that were not seen."""
_MOST_BYTES = 1 << 31
_MOST_ATOMS = 10**8
_GIVE = "Give a PDB or mmCIF file, which may be gzipped"
_SITES_IN_A_COPY = 1 << 26

SiteNumbers = dict[tuple[object, ...], int]
"""A number for each chain, residue and atom's name that has been met."""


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
    """What the user may not expect. `read_structure` has logged it already."""
    is_water: np.ndarray | bool = False
    """(atom,)."""
    sites: np.ndarray = field(default_factory=lambda: np.empty(0))
    """(atom,), if asked for: a number that the same atom has in another file, and at its alternative positions."""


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
    """Each (atom, column): x, y and z in Å, the occupancy, the atomic number, 1 for water, and perhaps the site."""
    chains: np.ndarray
    """(atom,), of the first model, by the names that the assemblies use."""
    assemblies: Mapping[str, Assembly | ValueError]
    ncs: Assembly

    def _members(self, generator: Generator) -> np.ndarray:
        return np.ones(len(self.chains), bool) if generator.chains is None else np.isin(self.chains, generator.chains)

    def n_atoms(self, assembly: Assembly) -> int:
        return sum(generator.n_copies * int(self._members(generator).sum()) for generator in assembly)

    def built(self, assembly: Assembly) -> np.ndarray:
        """The table (atom, column) of all copies."""
        if (n_atoms := self.n_atoms(assembly)) > _MOST_ATOMS:
            cause = f"describes a particle of {n_atoms:,} atoms, and the limit is {_MOST_ATOMS:,}"
            raise InputError(self.path, cause, "Choose a smaller assembly")
        table, first, n_earlier = np.empty((n_atoms, self.models[0].shape[1])), 0, 0
        for generator in assembly:
            atoms = self.models[0][self._members(generator)]
            for number, operator in enumerate(generator.operators() if len(atoms) else ()):
                copy, first = table[first : first + len(atoms)], first + len(atoms)
                copy[:, :3], copy[:, 3:] = atoms[:, :3] @ operator[:3, :3].T + operator[:3, 3], atoms[:, 3:]
                copy[:, 6:] += (n_earlier + number) * _SITES_IN_A_COPY
            n_earlier += generator.n_copies
        if not np.isfinite(table).all():
            raise InputError(self.path, "has operators that are not numbers", "Correct them")
        return table

    def named(self, name: str) -> Assembly:
        if name.lower() == _NCS and name not in self.assemblies and self.ncs:
            return self.ncs
        if name not in (*self.assemblies, FIRST_ASSEMBLY):
            names = [*self.assemblies, *[_NCS] * bool(self.ncs)]
            raise InputError(self.path, f"has no assembly {name!r}", f"Choose from {', '.join(names)}")
        name = name or next(iter(self.assemblies))
        assembly, remedy = self.assemblies[name], "Correct the file, or leave out --assembly"
        if isinstance(assembly, ValueError):
            raise InputError(self.path, f"its assembly {name} cannot be built: {assembly}", remedy)
        if not self.n_atoms(assembly):
            raise InputError(self.path, f"holds none of the chains of its assembly {name}", remedy)
        return assembly


def _table(path: Path, model: "gemmi.Model") -> np.ndarray:
    sites = ((site.atom, site.residue.is_water()) for site in model.all())
    rows = [(*atom.pos.tolist(), atom.occ, atom.element.atomic_number, is_water) for atom, is_water in sites]
    table = np.array(rows).reshape(-1, 6)
    if not np.isfinite(table).all():
        raise InputError(path, "has coordinates or occupancies that are not numbers", "Correct those atoms")
    return table


def _sites(model: "gemmi.Model", model_number: int, numbers: SiteNumbers) -> list[int]:
    """Names that recur, as in a file whose chains have no letters, are told apart by their order."""
    seen: Counter[tuple[object, ...]] = Counter()
    sites = []
    for site in model.all():
        name = model_number, site.chain.name, str(site.residue.seqid), site.residue.name, site.atom.name
        seen[name, site.atom.altloc] += 1
        sites.append(numbers.setdefault((*name, seen[name, site.atom.altloc]), len(numbers)))
    return sites


def _parse(path: Path, remarks: Remarks, numbers: SiteNumbers | None) -> _Deposition:
    import gemmi

    text = _text(path)
    described: Mapping[str, Assembly | ValueError]
    try:
        if mmcif := re.search(r"^\s*data_", text, re.MULTILINE | re.IGNORECASE):
            block = gemmi.cif.read_string(text)[0]
            mend_mmcif(block, remarks)
            described, structure = assemblies.mmcif_assemblies(block), gemmi.make_structure_from_block(block)
        else:
            structure = gemmi.read_pdb_string(mend_pdb(text, remarks))
            described = assemblies.pdb_assemblies(structure)
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(path, f"is not a valid structure ({' '.join(str(error).split())})", _GIVE) from error
    if not len(structure) or not structure[0].count_atom_sites():
        raise InputError(path, "holds no atoms", _GIVE)
    residues = [(each.subchain if mmcif else chain.name, len(each)) for chain in structure[0] for each in chain]
    chains = np.repeat([name for name, _ in residues], [n_atoms for _, n_atoms in residues])
    models = [model for model in structure if model.count_atom_sites()]
    tables = [_table(path, model) for model in models]
    mend_occupancies(models, [table[:, 3] for table in tables], remarks)
    if numbers is not None:
        tables = [np.column_stack([tables[n], _sites(model, n, numbers)]) for n, model in enumerate(models)]
    return _Deposition(path, tables, chains, described, assemblies.ncs_assembly(structure))


def _times(n_atoms: int, n_used: int) -> str:
    """Such as "60 times as many"."""
    ratio = n_atoms / n_used
    return f"{ratio:,.0f} times as many" if ratio >= 100 else f"{ratio:.3g} times as many"


def _describe_first_assembly(file: _Deposition, remarks: Remarks) -> None:
    """Say how the deposited atoms, which are used, differ from it."""
    name, assembly = next(iter(file.assemblies.items()))
    if isinstance(assembly, ValueError):
        remarks.warnings.append(
            f"Using the deposited atoms, which may not be the whole particle. In assembly {name}, {assembly}"
        )
        return
    n_copies, n_atoms, n_used = sum(part.n_copies for part in assembly), file.n_atoms(assembly), len(file.chains)
    would = f"--assembly would apply {n_copies:,} operators and give {n_atoms:,} atoms"
    if n_atoms > n_used:
        remarks.warnings.append(
            f"The file's assembly is larger than the {n_used:,} deposited atoms that are used: {would}, "
            f"{_times(n_atoms, n_used)}. Add --assembly for the whole particle"
        )
    elif any(part.n_copies > 1 for part in assembly):
        remarks.notes.append(f"Using the {n_used:,} deposited atoms; {would}")
    elif 0 < n_atoms < n_used:
        remarks.notes.append(
            f"Using all deposited atoms, which may be several particles; --assembly would keep {n_atoms:,} of them"
        )


def _describe_larger_particles(file: _Deposition, n_used: int, n_known: int, remarks: Remarks) -> None:
    """Name the largest assembly, and the MTRIX operators, if they give more atoms than the user has heard of."""
    sizes = {name: file.n_atoms(each) for name, each in file.assemblies.items() if not isinstance(each, ValueError)}
    if sizes and sizes[name := max(sizes, key=sizes.__getitem__)] > _LARGER * n_known:
        remarks.warnings.append(
            f"The file also describes a larger assembly than the {n_used:,} atoms that are used: --assembly {name} "
            f"would give {sizes[name]:,} atoms, {_times(sizes[name], n_used)}"
        )
    if (n_atoms := file.n_atoms(file.ncs)) > n_used:
        (remarks.notes if n_atoms <= n_known else remarks.warnings).append(
            f"The file's {file.ncs[0].n_copies - 1} MTRIX operators are not applied, since it describes an assembly: "
            f"--assembly {_NCS} would give {n_atoms:,} atoms, {_times(n_atoms, n_used)}"
        )


def _joins_models(file: _Deposition, name: str | None, remarks: Remarks) -> bool:
    """Whether the models are the parts of one particle. Otherwise the first stands for them."""
    if (n_models := len(file.models)) == 1:
        return False
    positions = [model[:, :3] for model in file.models]
    apart = not name and assemblies.lie_apart(positions)
    if apart and ((name == FIRST_ASSEMBLY and not file.assemblies) or assemblies.are_rigid_copies(positions)):
        remarks.notes.append(f"Using all {n_models} models, as the parts of one assembly")
        return True
    if apart and not file.assemblies:
        remarks.warnings.append(
            f"Using the first of {n_models} models. They lie apart, so the particle may be incomplete; --assembly "
            f"would join them and give {_times(sum(map(len, positions)), len(positions[0]))} atoms"
        )
    else:
        remarks.notes.append(f"Using the first of {n_models} models")
    return False


def _particle(file: _Deposition, name: str | None, remarks: Remarks) -> np.ndarray:
    """The table (atom, column) of the assembly of this name, or else of what the file holds."""
    if name and not file.assemblies:
        # One flag serves all references, so the name may be meant for another file.
        name = FIRST_ASSEMBLY
    if _joins_models(file, name, remarks):
        return np.concatenate(file.models)
    if not file.assemblies:
        if file.ncs:
            remarks.notes.append(f"Added {file.ncs[0].n_copies - 1} copies of the atoms, by the file's MTRIX operators")
            return file.built(file.ncs)
        if name == FIRST_ASSEMBLY:
            remarks.notes.append("The file describes no biological assembly, so its atoms are used as they are")
        return file.models[0]
    # An assembly's operators act on the deposited atoms, and so already include those of MTRIX that belong to it.
    table = file.models[0] if name is None else file.built(file.named(name))
    n_known = len(table)
    if name is None:
        _describe_first_assembly(file, remarks)
        if not isinstance(first := next(iter(file.assemblies.values())), ValueError):
            n_known = max(n_known, file.n_atoms(first))
    _describe_larger_particles(file, len(table), n_known, remarks)
    return table


def read_structure(path: Path, assembly: str | None = None, numbers: SiteNumbers | None = None) -> Atoms:
    """The deposited atoms, water included, or those of the biological assembly of this name.

    `FIRST_ASSEMBLY` asks for the first. A file that describes none is taken as it is, with its MTRIX operators applied.
    Models that are copies side by side are joined. Whatever was guessed or left out is logged, and so is an assembly
    that is larger than the particle returned. Files that are read with the same `numbers` get matching `Atoms.sites`.
    """
    import gemmi

    remarks = Remarks()
    file = _parse(path, remarks, numbers)
    table = _particle(file, assembly, remarks)
    table = table[table[:, 4] > 0]
    if n_empty := int(np.sum(table[:, 3] <= 0)):
        chains = describe_empty_chains(file.chains, file.models[0][:, 3])
        (remarks.notes if n_empty < _FEW * len(table) else remarks.warnings).append(
            f"Left out {n_empty:,} of {len(table):,} atoms, whose occupancy is not above 0{chains}. "
            "If they belong to the particle, set it to 1"
        )
    table = table[table[:, 3] > 0]
    if not len(table):
        raise InputError(path, "has no atom with a known element and an occupancy above 0", "Fill in those columns")
    for text in remarks.warnings:
        log.warning("Warning: %s: %s", path, text)
    for text in remarks.notes:
        log.info("%s: %s", path, text)
    present, elements = np.unique(table[:, 4].astype(int), return_inverse=True)
    fits = (gemmi.Element(number).it92 for number in present.tolist())
    form_factors = np.array([[[*fit.a, fit.c], [*fit.b, 0]] for fit in fits])
    notes = (*remarks.warnings, *remarks.notes)
    return Atoms(table[:, :3], table[:, 3], elements, form_factors, notes, table[:, 5] > 0, table[:, 6:].ravel())
