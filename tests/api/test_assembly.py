"""A reference whose file holds only half of the particle."""

import json

import pytest

import semc_dask
from semc_dask.api.reference_files import ReferenceFiles
from semc_dask.cli.main import main
from tests import structures


@pytest.fixture
def monomer(tmp_path):
    (path := tmp_path / "monomer.pdb").write_text(structures.pdb_text())
    return path


@pytest.mark.parametrize(("assembly", "n_atoms"), [(False, 40), (True, 80), ("1", 80)])
def test_the_assembly_is_built_if_asked_for_and_named_if_not(monomer, tmp_path, caplog, assembly, n_atoms):
    (reference,), _ = ReferenceFiles.from_arguments(monomer, assembly).read(tmp_path / "out")
    assert len(reference.particle.atoms.positions_angstrom) == n_atoms
    assert ("--assembly" in caplog.text) == (n_atoms == 40)


def test_an_assembly_that_cannot_be_built_is_refused(project, monomer, result, tmp_path, refusal):
    run = "run", project, "-o", tmp_path / "out"
    assert "PDB or mmCIF" in refusal(*run, "--assembly")
    assert "PDB or mmCIF" in refusal(*run, "--follow", "--reference", result.path, "--assembly")
    assert "has no assembly '7'" in refusal(*run, "--reference", monomer, "--assembly", 7)
    with pytest.raises(semc_dask.InputError, match="name as text"):
        semc_dask.run(project, tmp_path / "out", references=monomer, assembly=1)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_assembly_draws_the_patterns_that_the_deposited_atoms_do_not(monomer, tmp_path):
    flags = "--assembly --size 31 --distance-mm 100 --pixel-size-mm 1 --patterns 250 --photons 3000 --workers 1"
    assert main(["simulate", str(monomer), "-o", str(tmp_path / "hits"), *flags.split()]) == 0

    def classes(name, *more):
        flags = ["--reference", str(monomer), *more, "--no-phase", "--max-bandlimit", "15", "--workers", "1"]
        assert main(["run", str(tmp_path / "hits"), "-o", str(tmp_path / name), *flags]) == 0
        return json.loads((tmp_path / name / "summary.json").read_bytes())["classes"]

    (found,) = classes("whole", "--assembly")
    assert found["reference"] == str(monomer) and found["patterns"] > 230
    assert not any(each["reference"] for each in classes("half"))
