"""The atoms' records of a PDB or mmCIF file, put right before gemmi reads them.

gemmi believes the column of elements, and where that is empty it goes by the column in which a name starts. Neither
holds for the files of simulation and modelling programs.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from semc_dask.formats.structures.atom_names import (
    UNKNOWN,
    VIRTUAL,
    guess_elements,
    is_element,
    is_mistaken,
    is_plain_polymer,
    is_water,
    letters_of,
)
from semc_dask.runtime.progress import counted

if TYPE_CHECKING:
    import gemmi

_ATOM_RECORDS = ("ATOM", "HETA")
_MMCIF_COLUMNS = ("id", "type_symbol", "label_alt_id", "label_asym_id", "occupancy", "B_iso_or_equiv")
"""Without one of these, some or all releases of gemmi find no atoms."""
_EXAMPLES = 6


@dataclass
class Remarks:
    """What the user should hear of a structure."""

    warnings: list[str] = field(default_factory=list)
    """The particle may not be the one that was meant."""
    notes: list[str] = field(default_factory=list)


class _Residue(NamedTuple):
    """One kind of residue. A file has few, however many atoms it has."""

    name: str
    atoms: tuple[str, ...]
    """Their names, with the spaces of their columns."""
    symbols: tuple[str, ...]
    """What the column of elements holds, in capitals."""


def list_some(texts: Iterable[str]) -> str:
    """The first few different ones, for a message."""
    distinct = list(dict.fromkeys(texts))
    return ", ".join(distinct[:_EXAMPLES]) + (", ..." if len(distinct) > _EXAMPLES else "")


def _mistakes(residue: _Residue) -> list[bool]:
    """For each atom, whether its element was filled in wrongly from its name."""
    alone = len(set(residue.atoms)) == 1
    return [is_mistaken(residue.name, *atom, alone) for atom in zip(residue.atoms, residue.symbols, strict=True)]


def _is_telling(residue: _Residue) -> bool:
    """Whether something is stated of atoms that are plainly of several elements."""
    return any(residue.symbols) and len({letters_of(name)[:1] for name in residue.atoms} & set("CHNOSP")) > 1


def _has_segment_name(residue: _Residue) -> bool:
    """Whether the column of elements has one value for atoms of several elements."""
    return len(set(residue.symbols)) == 1 and _is_telling(residue)


def _is_column_sound(residues: Iterable[_Residue]) -> bool:
    """Whether the column of elements holds for most kinds of residue that can tell, as an ion's cannot."""
    faults = [_has_segment_name(each) or any(_mistakes(each)) for each in filter(_is_telling, residues)]
    return 2 * sum(faults) <= len(faults)


def _trusted_symbols(residue: _Residue, column_is_sound: bool) -> list[str | None]:
    """What the column of elements says of each atom, where that can be true."""
    if not column_is_sound or _has_segment_name(residue):
        return [None] * len(residue.atoms)
    atoms = zip(residue.symbols, _mistakes(residue), strict=True)
    return [symbol if is_element(symbol) and not mistaken else None for symbol, mistaken in atoms]


def _describe_guesses(guesses: Counter[tuple[str, str]], n_atoms: int, remarks: Remarks) -> None:
    """`guesses` counts the atoms of each guessed symbol and place, such as CA in ALA."""
    totals: Counter[str] = Counter()
    for (symbol, _), count in guesses.items():
        totals[symbol] += count
    places = {symbol: list_some(place for each, place in guesses if each == symbol) for symbol in totals}
    if n_virtual := totals.pop(VIRTUAL, 0):
        remarks.notes.append(f"Left out {counted(n_virtual, 'virtual site')}, with no electrons ({places[VIRTUAL]})")
    if n_unknown := totals.pop(UNKNOWN, 0):
        remarks.warnings.append(
            f"Left out {counted(n_unknown, 'atom')} of unknown elements ({places[UNKNOWN]}). "
            "Give the elements in the file"
        )
    if totals:
        taken_for = ", ".join(
            f"{count:,} {symbol.capitalize()}" + ("" if symbol in set("CHNOSP") else f" ({places[symbol]})")
            for symbol, count in totals.most_common()
        )
        remarks.warnings.append(
            f"The file gives no usable element for {totals.total():,} of its {n_atoms:,} atoms, so these were guessed "
            f"from the names: {taken_for}"
        )


def _choose_elements(
    residues: Sequence[_Residue], position: Callable[[int], Sequence[float]], remarks: Remarks
) -> list[str]:
    """The symbol of each atom of these residues. `position` gives the place in Å of the atom of an index."""
    counts, first_atom, n_atoms = Counter(residues), dict[_Residue, int](), 0
    for residue in residues:
        first_atom.setdefault(residue, n_atoms)
        n_atoms += len(residue.atoms)
    column_is_sound = _is_column_sound(counts)
    aligned = 2 * sum(count * sum(name[0] == " " for name in each.atoms) for each, count in counts.items()) > n_atoms

    chosen: dict[_Residue, list[str]] = {}
    guesses: Counter[tuple[str, str]] = Counter()
    contradictions = []
    for residue, count in counts.items():
        trusted = _trusted_symbols(residue, column_is_sound)
        guessed = [UNKNOWN] * len(trusted)
        if None in trusted:
            if is_plain_polymer(residue.name) and "BB" in map(str.strip, residue.atoms):
                raise ValueError("its residues are the beads of a coarse-grained model, and not atoms")
            indices = range(first_atom[residue], first_atom[residue] + len(trusted))
            guessed = guess_elements(residue.name, residue.atoms, aligned, partial(_positions, position, indices))
        for name, stated, guess in zip(residue.atoms, trusted, guessed, strict=True):
            if stated is None:
                guesses[guess, f"{name.strip()} in {residue.name}"] += count
            elif is_plain_polymer(residue.name) and stated not in name.upper() and stated not in ("H", "D"):
                contradictions.append(f"{name.strip()} in {residue.name} as {stated.capitalize()}")
        chosen[residue] = [stated or guess or UNKNOWN for stated, guess in zip(trusted, guessed, strict=True)]

    _describe_guesses(guesses, n_atoms, remarks)
    if contradictions:
        remarks.warnings.append(
            f"The column of elements is used, though it contradicts the names: it gives {list_some(contradictions)}"
        )
    if 2 * (n_water := sum(count * len(each.atoms) for each, count in counts.items() if is_water(each.name))) > n_atoms:
        remarks.warnings.append(
            f"Water makes up {n_water / n_atoms:.0%} of the atoms, and counts as part of the particle. "
            "If it is the box of a simulation, save the structure without it"
        )
    return [symbol for residue in residues for symbol in chosen[residue]]


def _positions(position: Callable[[int], Sequence[float]], indices: range) -> np.ndarray:
    return np.array([position(index) for index in indices])


def _pdb_lines(text: str) -> list[str]:
    """The lines that gemmi needs, with ENDMDL as the one mark between models.

    Trajectories and joined files part their models with END, where gemmi would stop, or give them all one number.
    """
    lines, ended = [], False
    for line in text.split("\n"):
        record = line[:4].upper()
        if record in _ATOM_RECORDS:
            lines.append(line)
        elif record in ("MODE", "ENDM") or record.rstrip() == "END":
            lines.append("ENDMDL")
            ended |= record.rstrip() == "END"
        elif record != "ANIS" and not ended:
            lines.append(line)
    return lines


def _pdb_position(line: str) -> tuple[float, float, float]:
    try:
        return float(line[30:38]), float(line[38:46]), float(line[46:54])
    except ValueError:
        raise ValueError(f"columns 31 to 54 do not hold three coordinates in {line[:80].rstrip()!r}") from None


def mend_pdb(text: str, remarks: Remarks) -> str:
    """The same atoms in the same order, each with an element and an occupancy. Raises ValueError if that cannot be."""
    lines = _pdb_lines(text)
    rows = [row for row, line in enumerate(lines) if line[:4].upper() in _ATOM_RECORDS]
    atoms, residues = [lines[row].ljust(78) for row in rows], []
    # CHARMM's names of residues have four letters.
    for key, group in groupby(atoms, lambda line: line[17:27]):
        names, symbols = zip(*((line[12:16], line[76:78].strip().upper()) for line in group), strict=True)
        residues.append(_Residue(key[:4].strip().upper(), names, symbols))
    chosen = _choose_elements(residues, lambda index: _pdb_position(atoms[index]), remarks)
    for row, line, symbol in zip(rows, atoms, chosen, strict=True):
        if line[76:78].strip() != symbol:
            # The line is not as the format has it, and gemmi would make numbers of anything in these columns.
            _pdb_position(line)
        # The columns after the element's hold a charge, which is not used, or in old files the number of the line.
        lines[row] = f"{line[:54]}{'  1.00' if line[54:60].isspace() else line[54:60]}{line[60:76]}{symbol:>2}"
    return "\n".join(lines)


def mend_mmcif(block: "gemmi.cif.Block", remarks: Remarks) -> None:
    """Give each atom its element, and add the columns without which gemmi would find no atoms."""
    from gemmi.cif import as_number, as_string

    def column(*names: str) -> list[str]:
        """The first of these that the file has, or else blanks."""
        found = next(filter(None, (block.find_values(f"_atom_site.{name}") for name in names)), None)
        return list(map(as_string, found)) if found else [""] * n_atoms

    table = block.find_mmcif_category("_atom_site.")
    if not (n_atoms := len(table)):
        return
    keys = zip(
        column("auth_comp_id", "label_comp_id"),
        column("auth_asym_id", "label_asym_id"),
        column("auth_seq_id", "label_seq_id"),
        strict=True,
    )
    # Names have no columns to start in here.
    names = [name.strip() or "?" for name in column("auth_atom_id", "label_atom_id")]
    symbols, residues, first = [symbol.upper() for symbol in column("type_symbol")], [], 0
    for (residue, _, _), group in groupby(keys):
        rows = slice(first, first := first + len(list(group)))
        residues.append(_Residue(residue.upper(), tuple(names[rows]), tuple(symbols[rows])))
    table.ensure_loop()
    for name in _MMCIF_COLUMNS:
        if not block.find_values(tag := f"_atom_site.{name}"):
            block.find_mmcif_category("_atom_site.").loop.add_columns([tag], "1" if name == "occupancy" else ".")
    axes = [block.find_values(f"_atom_site.Cartn_{axis}") for axis in "xyz"]
    if all(axes):
        chosen = _choose_elements(residues, lambda index: [as_number(axis[index]) for axis in axes], remarks)
        stated = block.find_values("_atom_site.type_symbol")
        for index, symbol in enumerate(chosen):
            if symbol != symbols[index]:
                stated[index] = symbol
