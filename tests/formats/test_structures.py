"""A structure file gives the whole particle, however it describes the copies."""

import gemmi
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from semc_dask.errors import InputError
from semc_dask.formats.structures.structure_file import FIRST_ASSEMBLY, read_structure

ATOMS = np.random.default_rng(0).uniform(0, 6, (12, 3)).round(3) + np.array([20, 5, -30])
OPERATORS = {"1": (np.eye(3), np.zeros(3))} | {
    name: (Rotation.random(random_state=n).as_matrix().round(6), np.array([10.0 * n, 3, -7]))
    for n, name in enumerate(["2", "3", "4", "X0"], 1)
}


def moved(*names, atoms=ATOMS):
    """By these operators, the last one first."""
    for name in reversed(names):
        atoms = atoms @ OPERATORS[name][0].T + OPERATORS[name][1]
    return atoms


def atom_lines(positions=ATOMS, chain="A"):
    return "".join(
        f"ATOM  {n:5}  CA  ALA {chain}{n:4}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00 20.00           C\n"
        for n, (x, y, z) in enumerate(positions, 1)
    )


def matrix_lines(form, name, end=""):
    rows = enumerate(zip(*OPERATORS[name], strict=True), 1)
    return "".join(f"{form(n)}{a:10.6f}{b:10.6f}{c:10.6f}     {t:10.5f}{end}\n" for n, ((a, b, c), t) in rows)


def mtrix(name, given=False):
    return matrix_lines(lambda row: f"MTRIX{row}{name:>4}", name, "    1" * given)


def biomt(number, chain, *names):
    head = f"REMARK 350 BIOMOLECULE: {number}\nREMARK 350 APPLY THE FOLLOWING TO CHAINS: {chain}\n"
    return head + "".join(
        matrix_lines(lambda row, name=name: f"REMARK 350   BIOMT{row}{name:>4}", name) for name in names
    )


def models(*positions):
    return "".join(f"MODEL     {n:4}\n{atom_lines(each)}ENDMDL\n" for n, each in enumerate(positions, 1))


def as_mmcif(text):
    structure = gemmi.read_pdb_string(text)
    structure.setup_entities()
    return structure.make_mmcif_document()


def mmcif(*generators):
    """Chains P and Q, whose author's names differ, and rows of assembly, expression and chains."""
    document = as_mmcif(atom_lines() + atom_lines(ATOMS + 40, "B"))
    block = document[0]
    labels = block.find_values("_atom_site.label_asym_id")
    for row in range(len(labels)):
        labels[row] = "PQ"[row >= len(ATOMS)]
    loop = block.init_mmcif_loop("_pdbx_struct_assembly_gen.", ["assembly_id", "oper_expression", "asym_id_list"])
    for row in generators:
        loop.add_row([gemmi.cif.quote(value) for value in row])
    columns = [*(f"matrix[{i}][{j}]" for i in "123" for j in "123"), *(f"vector[{i}]" for i in "123")]
    loop = block.init_mmcif_loop("_pdbx_struct_oper_list.", ["id", *columns])
    for name, (matrix, vector) in OPERATORS.items():
        loop.add_row([name, *map(str, [*matrix.ravel(), *vector])])
    return document.as_string()


@pytest.fixture
def read(tmp_path):
    def read(text, assembly=None):
        (tmp_path / "structure").write_text(text)
        return read_structure(tmp_path / "structure", assembly)

    return read


def assert_made_of(atoms, *copies):
    np.testing.assert_allclose(atoms.positions_angstrom, np.concatenate(copies), atol=1e-3)


@pytest.mark.parametrize(
    ("expression", "products"),
    [
        ("1,3", ["1", "3"]),
        ("(1-2, 4)", ["1", "2", "4"]),
        ("(1,2)(3,4)", ["1 3", "1 4", "2 3", "2 4"]),
        ("(X0)(1-4)", ["X0 1", "X0 2", "X0 3", "X0 4"]),
        ("(2)(3,\n4)(X0)", ["2 3 X0", "2 4 X0"]),
    ],
)
def test_products_of_operators_act_from_right_to_left(read, expression, products):
    text = mmcif(("1", expression, "P"))
    assert_made_of(read(text, FIRST_ASSEMBLY), *(moved(*product.split()) for product in products))
    assert f"{len(products)} operators and give {12 * len(products)} atoms" in read(text).notes[0]


def test_each_part_of_an_assembly_has_its_own_chains(read):
    text = mmcif(("1", "1", "P"), ("big", "(2)(3)", "P,Q"), ("big", "4", "Q"))
    other = ATOMS + 40
    assert_made_of(read(text, "big"), moved("2", "3"), moved("2", "3", atoms=other), moved("4", atoms=other))


@pytest.mark.parametrize(
    ("expression", "chains", "cause"),
    [
        ("(1-60)", "P", "operator '5'"),
        ("(1)(2", "P", "cannot be understood"),
        ("(4-1)", "P", "empty range"),
        ("(1-4)" * 20, "P", "the limit is"),
        ("1", "Z", "none of the chains"),
    ],
)
def test_an_assembly_that_cannot_be_built_is_refused_only_when_asked_for(read, expression, chains, cause):
    text = mmcif(("1", expression, chains))
    with pytest.raises(InputError, match=cause):
        read(text, FIRST_ASSEMBLY)
    assert_made_of(read(text), ATOMS, ATOMS + 40)


@pytest.mark.parametrize("assembly", [None, FIRST_ASSEMBLY])
@pytest.mark.parametrize("saved", [str, lambda text: as_mmcif(text).as_string()], ids=["pdb", "mmcif"])
def test_mtrix_adds_the_copies_that_are_not_given(read, saved, assembly):
    atoms = read(saved(mtrix("1") + mtrix("2") + mtrix("3", given=True) + mtrix("4") + atom_lines()), assembly)
    assert_made_of(atoms, ATOMS, moved("2"), moved("4"))
    assert "Added 2 copies" in atoms.notes[0]


def test_an_assembly_overrules_mtrix(read):
    text = biomt(1, "A", "1", "2") + mtrix("2") + atom_lines()
    assert_made_of(read(text, FIRST_ASSEMBLY), ATOMS, moved("2"))
    assert_made_of(read(text), ATOMS)
    with pytest.raises(InputError, match="Choose from 1, ncs"):
        read(text, "2")
    assert "--assembly would apply 2" in read(text).notes[0] and "MTRIX" in read(text).notes[1]


@pytest.mark.parametrize("assembly", [None, FIRST_ASSEMBLY])
@pytest.mark.parametrize("head", ["", biomt(1, "A", "1", "2", "3")], ids=["bare", "with its BIOMT"])
def test_models_that_are_copies_side_by_side_are_one_particle(read, head, assembly):
    atoms = read(head + models(ATOMS, moved("2"), moved("3")), assembly)
    assert_made_of(atoms, ATOMS, moved("2"), moved("3"))
    assert "all 3 models" in atoms.notes[0]


def test_the_conformers_of_an_ensemble_are_not_joined(read, rng):
    text = models(ATOMS, ATOMS + rng.normal(0, 0.5, ATOMS.shape), ATOMS + 0.3)
    assert_made_of(read(text), ATOMS)
    assert read(text).notes == ("Using the first of 3 models",)
    for name in (FIRST_ASSEMBLY, "1"):
        assert_made_of(read(text, name), ATOMS)
        assert "no biological assembly, so its atoms are used as they are" in read(text, name).notes[1]


def test_models_that_lie_apart_but_differ_are_joined_only_on_request(read, rng):
    other = moved("2") + rng.normal(0, 0.5, ATOMS.shape)
    assert "may be incomplete" in read(models(ATOMS, other)).notes[0]
    assert_made_of(read(models(ATOMS, other), FIRST_ASSEMBLY), ATOMS, other)


def test_several_particles_in_one_file_are_pointed_out(read):
    text = biomt(1, "A", "1") + biomt(2, "B", "1") + atom_lines() + atom_lines(ATOMS + 40, "B")
    assert "several particles" in read(text).notes[0]
    assert_made_of(read(text, "2"), ATOMS + 40)
    assert not read(biomt(1, "A", "1") + atom_lines()).notes
