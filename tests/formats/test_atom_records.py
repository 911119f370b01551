"""A structure has the electrons that its atoms have, whichever program wrote it."""

import logging
from collections import Counter

import gemmi
import numpy as np
import pytest

from semc_dask.cli.main import main
from semc_dask.errors import InputError
from semc_dask.formats.structures.structure_file import FIRST_ASSEMBLY
from tests.formats import test_structures
from tests.formats.test_structures import ATOMS, as_mmcif, assert_made_of, atom_lines, biomt, models, moved, mtrix

read = test_structures.read
GLUTAMINE = "N H CA HA CB HB2 HB3 CG HG2 HG3 CD OE1 NE2 HE21 HE22 C O"
GLUTAMINE_ELEMENTS = Counter(C=5, H=8, N=2, O=2)


def line(name, residue, number=1, position=None, symbol="", occupancy="1.00", chain="A", altloc=" ", tail=""):
    """`name` fills the columns from 13, and `symbol` ends in column 78."""
    x, y, z = (5.0 * number, 0, 0) if position is None else position
    start = f"ATOM      1 {name:<4}{altloc}{residue:<4}{chain}{number:4}    {x:8.3f}{y:8.3f}{z:8.3f}"
    return f"{start}{occupancy:>6} 20.00{symbol:>12}{tail}".rstrip() + "\n"


def from_the_left(name):
    return name


def by_the_format(name):
    return name if len(name) == 4 else f" {name}"


def digits_first(name):
    return name[-1] + name[:-1] if name[0] == "H" and name[-1].isdigit() else f" {name}"


def residue_lines(names, residue, number=1, place=from_the_left, symbol=lambda name: "", **columns):
    """With the atoms too far apart for any bond."""
    return "".join(
        line(place(name), residue, number, (5.0 * number, 4.0 * row, 0), symbol(name), **columns)
        for row, name in enumerate(names.split())
    )


def census(atoms):
    """The count of each element, known by its electrons."""
    numbers = atoms.form_factors[:, 0].sum(1).round().astype(int)[atoms.elements]
    return Counter(gemmi.Element(number).name for number in numbers.tolist())


def said(atoms):
    return " ".join(atoms.notes)


@pytest.mark.parametrize("place", [from_the_left, by_the_format, digits_first, lambda name: name.rjust(4), str.lower])
def test_names_give_the_elements_in_whatever_column_they_start(read, place):
    atoms = read(residue_lines(GLUTAMINE, "GLN", place=place))
    assert census(atoms) == GLUTAMINE_ELEMENTS
    assert "17 of its 17 atoms, so these were guessed from the names: 8 H, 5 C, 2 N, 2 O" in said(atoms)


@pytest.mark.parametrize("place", [from_the_left, by_the_format])
@pytest.mark.parametrize(
    ("residue", "names", "elements"),
    [
        ("HSD", "N HN CA ND1 HD1 CE1 HE1 NE2 CD2 OT1", "N H C N H C H N C O"),
        ("CYX", "CA SG HG", "C S H"),
        ("NLYS", "CA CE NZ HZ1 MNZ1 MNZ2", "C C N H"),
        ("MSE", "CA CG SE CE", "C C Se C"),
        ("SEP", "N CA OG P O1P", "N C O P O"),
        ("DA5", "HO5' O5' P OP1 H5'1 C1*", "H O P O H C"),
        ("ATP", "PA PB PG O1A N9", "P P P O N"),
        ("HEM", "FE NA NB NC ND CHA CMA CAA O1A HMA1", "Fe N N N N C C C O H"),
        ("CLA", "MG NA CMA CHA", "Mg N C C"),
        ("SF4", "FE1 FE2 S1 S2", "Fe Fe S S"),
        ("B12", "CO N21 C1", "Co N C"),
        ("NAD", "AP AO5* AC5* NC4 NO7 NN1 NP", "P O C C O N P"),
        ("LIG", "C1 CL1 BR2 F1 I1 Na1", "C Cl Br F I Na"),
        ("ALA", "N D CA DA CB DB1", "N H C H C H"),
        ("ALA", "N DN CA DCA CB DCB O DO LPOA", "N C C O"),
        ("TIP3", "OH2 H1 H2", "O H H"),
        ("SOL", "OW HW1 HW2 MW", "O H H"),
        ("WAT", "O H1 H2 EPW", "O H H"),
        ("HOH", "O H1 H2 M1 M2", "O H H"),
        ("TIP5", "OH2 H1 H2 LP1 LP2", "O H H"),
        ("SWM4", "OH2 DOH2 OM H1 H2", "O H H"),
        ("ALA", "CA", "C"),
        ("CAS", "CA", "C"),
        *((name, "CA", "Ca") for name in ("CA", "CAL", "CA2", "ION")),
        *((name, name, ion) for name, ion in [("SOD", "Na"), ("CLA", "Cl"), ("POT", "K"), ("CAL", "Ca")]),
        *((ion.upper(), ion.upper(), ion) for ion in ("Na", "Cl", "K", "Mg", "Zn", "Cd", "Hg", "Mn", "Ru")),
        ("ZN2", "ZN", "Zn"),
        ("Na+", "Na+", "Na"),
        ("IOD", "I", "I"),
    ],
)
def test_the_residue_tells_an_ion_from_an_atom_of_the_same_name(read, place, residue, names, elements):
    atoms = read(residue_lines(names, residue, place=place))
    assert census(atoms) == Counter(elements.split())
    n_virtual = len(names.split()) - len(elements.split())
    assert (f"Left out {n_virtual} virtual site" in said(atoms)) == bool(n_virtual)


@pytest.mark.parametrize(
    ("name", "bond_angstrom", "element"),
    [("CL", 1.75, "Cl"), ("CL", 1.52, "C"), ("HG", 2.1, "Hg"), ("HG", 1.09, "H"), ("CO", 1.5, "C"), ("FE", 1.35, "F")],
)
def test_in_a_ligand_the_length_of_a_bond_decides(read, name, bond_angstrom, element):
    text = line("C1", "LIG", position=(0, 0, 0)) + line(name, "LIG", position=(0, bond_angstrom, 0))
    assert census(read(text)) == Counter(["C", element])


def test_hydrogens_that_are_listed_apart_from_their_residue_are_no_mercury(read):
    assert census(read(line("1HG", "NLE") + line("2HG", "NLE", position=(5, 1.75, 0)))) == {"H": 2}


def test_a_ligand_that_keeps_to_the_format_is_read_by_its_columns(read):
    assert census(read(line(" CD1", "LIG") + line("CD2", "LIG", position=(9, 9, 9)))) == Counter(["C", "Cd"])


@pytest.mark.parametrize(
    "columns",
    [
        *({"symbol": lambda name, text=text: text} for text in ("PROA", "A", "B", "C", "PR", "P1", "X", "12")),
        {"symbol": lambda name: "1ABC 1", "tail": "23"},
        {"symbol": lambda name: name[:2]},
        {"symbol": lambda name: name[0]},
    ],
)
def test_a_column_that_holds_no_elements_is_passed_over(read, columns):
    text = residue_lines(GLUTAMINE, "GLN", **columns)
    text += "".join(residue_lines(ion, ion, number, **columns) for number, ion in enumerate(["SOD", "CL", "CA"], 2))
    atoms = read(text)
    assert census(atoms) == GLUTAMINE_ELEMENTS + Counter(["Na", "Cl", "Ca"])
    assert "1 Na (SOD in SOD)" in said(atoms)


def test_a_column_that_is_wrong_in_the_protein_is_not_believed_of_a_ligand(read):
    parts = [(GLUTAMINE, "GLN"), ("N CA C O", "GLY"), ("PA PB O1A", "ADP")]
    text = "".join(residue_lines(*part, n, symbol=lambda name: name[:2]) for n, part in enumerate(parts))
    assert census(read(text)) == GLUTAMINE_ELEMENTS + Counter("NCCOPPO")


def test_stated_elements_are_believed(read):
    sound = residue_lines(GLUTAMINE, "GLN", symbol=lambda name: name[0]) + line("X1", "LIG", 2, symbol="Au")
    assert census(read(sound)) == GLUTAMINE_ELEMENTS + Counter(["Au"]) and not read(sound).notes
    beads = read(line(" CA", "ALA", symbol="AU"))
    assert census(beads) == {"Au": 1} and "contradicts the names: it gives CA in ALA as Au" in said(beads)


def test_what_is_no_known_atom_is_left_out_and_named(read):
    atoms = read(line(" CA", "ALA") + line(" UNK", "UNX", 2, symbol="X") + line(" N", "DUM", 3))
    assert census(atoms) == {"C": 1}
    assert "1 atom of unknown elements (UNK in UNX)" in said(atoms) and "(N in DUM)" in said(atoms)


def test_a_box_of_water_is_pointed_out(read):
    def solvated(n_waters):
        waters = (residue_lines("OW HW1 HW2", "SOL", 2 + number) for number in range(n_waters))
        return read(residue_lines(GLUTAMINE, "GLN") + "".join(waters))

    assert "Water makes up 64% of the atoms" in said(solvated(10)) and "Water" not in said(solvated(2))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (residue_lines("BB SC1", "LEU"), "coarse-grained"),
        ("ATOM      1  N    MET     1     -11.921   26.307   10.410 -0.3000 1.8500\n", "three coordinates"),
        (line(" CA", "ALA")[:40], "three coordinates"),
        (line(" UNK", "UNX"), "no atom with a known element"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize("symbol", [None, "?", "first two letters"])
def test_mmcif_needs_no_more_than_names_and_coordinates(read, symbol):
    rows = [("GLN", 1, name) for name in GLUTAMINE.split()] + [("CA", 2, "CA")]
    tags = ["label_comp_id", "label_seq_id", "label_atom_id", "Cartn_x", "Cartn_y", "Cartn_z"]
    tags += ["type_symbol"] * bool(symbol)
    text = "data_model\nloop_\n" + "".join(f"_atom_site.{tag}\n" for tag in tags)
    for x, (residue, number, name) in enumerate(rows):
        text += f"{residue} {number} {name} {x} 0 0 {name[:2] if symbol == 'first two letters' else symbol or ''}\n"
    atoms = read(text)
    assert census(atoms) == GLUTAMINE_ELEMENTS + Counter(["Ca"]) and "guessed" in said(atoms)
    np.testing.assert_array_equal(atoms.positions_angstrom[:, 0], range(len(rows)))
    assert (atoms.occupancies == 1).all()


def test_mmcif_residues_that_are_numbered_only_by_label_keep_their_alternatives_apart(read):
    tags = "type_symbol label_comp_id label_seq_id label_atom_id label_alt_id occupancy Cartn_x Cartn_y Cartn_z"
    text = "data_model\nloop_\n" + "".join(f"_atom_site.{tag}\n" for tag in tags.split())
    text += "".join(f"O SER {number} OG {altloc} 0.5 {number} 0 0\n" for number in (1, 2, 3) for altloc in "AB")
    assert read(text).occupancies.tolist() == [0.5] * 6


def carbons(*occupancies, chain="A"):
    return "".join(line(" CA", "ALA", n, None, "C", share, chain) for n, share in enumerate(occupancies, 1))


@pytest.mark.parametrize("saved", [str, lambda text: as_mmcif(text).as_string()], ids=["pdb", "mmcif"])
@pytest.mark.parametrize(
    ("text", "occupancies", "words"),
    [
        (carbons("1.00", "0.50") + carbons("0.00", "0.00", chain="B"), [1, 0.5], "Left out 2 of 4 atoms"),
        (carbons("1.00", "-1.00"), [1], "Left out 1 of 2 atoms"),
        (carbons("0.00", "0.00"), [1, 1], "nothing above 0"),
        (carbons("-0.30", "0.21"), [1, 1], "charges"),
        (carbons("1.00", "87.00"), [1, 87], "up to 87"),
    ],
    ids=["chain", "unplaced", "all", "charges", "scores"],
)
def test_odd_occupancies_are_pointed_out(read, saved, text, occupancies, words):
    atoms = read(saved(text))
    assert atoms.occupancies.tolist() == occupancies and words in said(atoms)
    assert ("all of chain B" in said(atoms)) == ("ALA B" in text)


def test_a_missing_occupancy_is_one(read):
    atoms = read(carbons("0.50", "") + line(" CA", "ALA", 3)[:54])
    assert atoms.occupancies.tolist() == [0.5, 1, 1]


@pytest.mark.parametrize(("stated", "due"), [("0.75 0.25", [0.75, 0.25]), ("1 1", [0.5, 0.5]), ("0 0", [0.5, 0.5])])
def test_alternative_positions_share_one_atom(read, stated, due):
    sites = zip("AB", stated.split(), strict=True)
    text = "".join(line(" OG", "SER", symbol="O", occupancy=share, altloc=altloc) for altloc, share in sites)
    assert read(text).occupancies.tolist() == due


@pytest.mark.parametrize("form", ["{}END\n", "MODEL        1\n{}ENDMDL\nEND\n", "MODEL        1\n{}"])
def test_joined_files_are_models(read, form):
    assert_made_of(read(form.format(atom_lines()) + form.format(atom_lines(moved("2")))), ATOMS, moved("2"))
    frames = read(form.format(atom_lines()) + form.format(atom_lines(ATOMS + 0.2)))
    assert_made_of(frames, ATOMS)
    assert frames.notes == ("Using the first of 2 models",)


@pytest.mark.parametrize(
    ("text", "assembly", "words", "remedy"),
    [
        (biomt(1, "A", "1", "2", "3") + atom_lines(), None, "3 times as many. Add --assembly", FIRST_ASSEMBLY),
        (biomt(1, "A", "1") + biomt(2, "A", "1", "2", "3") + atom_lines(), None, "--assembly 2 would give 36", "2"),
        (biomt(1, "A", "1", "2") + biomt(2, "A", "1", "2", "3") + atom_lines(), "", "1.5 times as many", "2"),
        (biomt(1, "A", "1") + mtrix("2") + mtrix("3") + atom_lines(), "", "--assembly ncs would give 36", "ncs"),
        (models(ATOMS, moved("2") * 1.1, moved("3") * 1.2), None, "give 3 times as many", FIRST_ASSEMBLY),
    ],
    ids=["first", "second", "second with the flag", "MTRIX", "models"],
)
def test_a_larger_particle_is_warned_of_once_with_the_flag_that_gives_it(read, caplog, text, assembly, words, remedy):
    def warnings():
        return [record.getMessage() for record in caplog.records if record.levelno == logging.WARNING]

    read(text, assembly)
    assert len(warnings()) == 1 and words in warnings()[0]
    caplog.clear()
    assert len(read(text, remedy).elements) == 36 and not warnings()


@pytest.mark.parametrize("command", ["plan", "simulate --patterns 2 --workers 1 -o out"])
def test_a_command_says_so_once(tmp_path, monkeypatch, capsys, command):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "part.pdb").write_text(biomt(1, "A", "1", "2") + residue_lines(GLUTAMINE, "GLN"))
    assert main([*command.split(), "part.pdb", "--size", "15", "--distance-mm", "10", "--pulse-photons", "1e17"]) == 0
    told = capsys.readouterr().err
    assert told.count("Warning: part.pdb: The file's assembly is larger") == told.count("guessed from the names") == 1
