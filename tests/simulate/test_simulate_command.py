"""Structures, and `semc simulate`."""

import gzip
from dataclasses import replace

import gemmi
import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import semc_dask
from semc_dask.api import pattern_stream
from semc_dask.cli.main import main
from semc_dask.cluster.local import local_client
from semc_dask.formats.dragonfly.detector_file import read_detector, write_detector
from semc_dask.formats.dragonfly.photon_file import open_photons
from semc_dask.formats.structures.structure_file import FIRST_ASSEMBLY, read_structure
from semc_dask.simulate import beamline
from semc_dask.simulate.molecule import Molecule
from semc_dask.simulate.patterns import Experiment, ring_detector
from semc_dask.simulate.setup import Setup
from semc_dask.store.reading import Store
from tests import structures
from tests.plain import dense

SMALL = ["--size", "21", "--distance-mm", "20", "--workers", "1"]


@pytest.fixture
def pdb(tmp_path):
    (tmp_path / "atoms.pdb").write_text(structures.pdb_text())
    return tmp_path / "atoms.pdb"


def simulate(output, *flags):
    assert main(["simulate", "-o", str(output), *map(str, flags)]) == 0


def frames(folder):
    with open_photons(folder / "photons.emc") as photons:
        return dense(photons.read(0, photons.n_patterns), photons.n_pixels)


def test_a_structure_reads_the_same_however_it_was_saved(pdb, tmp_path):
    text, structure = "REMARK   1 at 2 Å\n" + pdb.read_text(), gemmi.read_structure(str(pdb))
    structure.setup_entities()
    cif = structure.make_mmcif_document().as_string()
    for raw in (
        text.replace("\n", "\r\n").encode("utf-8-sig"),
        text.replace("\n", "\r").encode("latin-1"),
        text.encode("utf-16"),
        gzip.compress(text.encode()),
        cif.encode("utf-8-sig"),
        gzip.compress(cif.encode()),
    ):
        (tmp_path / "download").write_bytes(raw)
        atoms = read_structure(tmp_path / "download", FIRST_ASSEMBLY)
        both = np.concatenate([structures.POSITIONS, structures.POSITIONS * [-1, -1, 1] + [0, 0, 5]])
        np.testing.assert_allclose(atoms.positions_angstrom, both, atol=1e-6)
        electrons = [gemmi.Element(name).atomic_number for name in structures.ELEMENTS] * structures.OCCUPANCIES
        found = atoms.form_factors[atoms.elements, 0].sum(1) * atoms.occupancies
        np.testing.assert_allclose(found, np.tile(electrons, 2), rtol=2e-3)


@pytest.mark.parametrize("fringe_voxels", [1.5, 40])
def test_the_cube_matches_a_direct_sum_over_atoms(pdb, fringe_voxels):
    molecule = Molecule(read_structure(pdb))
    q = (np.indices((11, 11, 11)).reshape(3, -1).T - 5) / (fringe_voxels * molecule.diameter_angstrom)
    exact = structures.direct_intensity(q)
    np.testing.assert_allclose(molecule.intensity(fringe_voxels, 5).ravel(), exact, rtol=1e-3, atol=1e-5 * exact.max())


def test_the_photons_are_thomson_scattering_at_the_orientations_of_the_truth_file(pdb, tmp_path):
    flags = ["--pulse-photons", 1e16, "--focus-um2", 0.02, "--wavelength-angstrom", 1.5, "--fluence-spread", 0.5]
    simulate(tmp_path, pdb, *SMALL, *flags, "--patterns", 5, "--background", 2000)
    ray = np.stack([*(np.indices((21, 21)).reshape(2, -1) - 10) * 0.338, np.full(441, 20)], axis=1)
    length = np.linalg.norm(ray, axis=1)
    solid_angle, polarisation = 0.338**2 * 20 / length**3, 1 - (ray[:, 0] / length) ** 2
    per_electron = 1e16 / 0.02e-12 * 2.81794e-15**2 * solid_angle * polarisation
    q, used = (ray / length[:, None] - [0, 0, 1]) / 1.5, read_detector(tmp_path / "detector.h5").mask < 2
    with h5py.File(tmp_path / "truth.h5") as truth, h5py.File(tmp_path / "background.h5") as file:
        turns = Rotation.from_quat(truth["patterns/quaternions"][()], scalar_first=True).inv()
        signal = np.array([structures.direct_intensity(turn.apply(q)) * per_electron for turn in turns])
        expected = (signal * truth["patterns/fluence"][()][:, None] + file["background"])[:, used]
        assert file["background"][()].sum() == pytest.approx(2000)
        assert truth["intens"][0].max() == pytest.approx(
            structures.direct_intensity(q[[220]])[0] * per_electron.mean(), rel=1e-3
        )
        assert (truth.attrs["min_radius"], truth.attrs["max_radius"], truth.attrs["format_version"]) == (3, 9, 1)
    counts = frames(tmp_path)
    assert not counts[:, ~used].any()
    assert counts.sum() == pytest.approx(expected.sum(), rel=0.01)
    assert ((counts[:, used] - expected) ** 2 / expected).mean() == pytest.approx(1, abs=0.15)


def test_a_detector_file_gives_the_counts_of_the_detector_that_it_came_from(pdb, tmp_path):
    setups = [Setup(pdb, size=21, distance_mm=20), Setup(pdb, detector=str(tmp_path / "detector.h5"))]
    made = beamline.beamline(setups[0])
    write_detector(tmp_path / "detector.h5", made.detector, made.distance_pixels)
    counts = [beamline.experiment(setup, beamline.beamline(setup)).expected(np.ones((1, 4))) for setup in setups]
    np.testing.assert_allclose(*counts, rtol=2e-3)


def test_the_rings_are_the_papers():
    detector, shell = ring_detector(40, 1 / 0.00338), np.arange(1, 41)
    q = 4 * np.pi / 2 * np.sin(np.arctan(0.00338 * shell) / 2)
    sizes = np.ceil(2 * np.pi * q / (np.pi * 0.00338)).astype(int)
    np.testing.assert_allclose(np.pi * 0.00338 * detector.radius_voxels, np.repeat(q, sizes))
    np.testing.assert_allclose(abs(detector.polar_rad - np.pi / 2), np.repeat(np.arcsin(q / (2 * np.pi)), sizes))


def test_patterns_depend_only_on_the_seed_and_their_number(tmp_path):
    mask = np.zeros(441, np.uint8)
    mask[50:70] = 2
    mask.tofile(tmp_path / "mask.byt")
    common = [*SMALL, "--photons", 200, "--mask", tmp_path / "mask.byt"]
    simulate(tmp_path / "a", *common, "--patterns", 600)
    simulate(tmp_path / "b.zarr", *common, "--patterns", 530, "--workers", 2)
    simulate(tmp_path / "c", *common, "--patterns", 1, "--seed", 1)
    counts = frames(tmp_path / "a")
    np.testing.assert_array_equal(dense(Store.open(tmp_path / "b.zarr").patterns(np.arange(530)), 441), counts[:530])
    assert (frames(tmp_path / "c")[0] != counts[0]).any() and (counts[256] != counts[0]).any()
    assert not counts[:, 50:70].any()
    assert semc_dask.info(tmp_path / "a").photons_per_pattern == pytest.approx(200, rel=0.04)
    with h5py.File(tmp_path / "a" / "truth.h5") as first, h5py.File(tmp_path / "b.truth.h5") as second:
        np.testing.assert_array_equal(first["patterns/quaternions"][:530], second["patterns/quaternions"])


def test_the_cluster_holds_only_a_few_slabs_at_a_time(simulation, monkeypatch):
    monkeypatch.setattr(Experiment, "slab_patterns", 1)
    with local_client(1) as client:
        stream = pattern_stream.PatternStream(client, replace(simulation.experiment), 100, 0)
        held = [len(client.cluster.scheduler.tasks) for _ in stream.parts()]
    assert len(held) == 100 and max(held) < 30


def test_only_a_simulation_is_replaced_and_only_when_asked(tmp_path, refusal):
    (tmp_path / "photons.emc").write_text("mine")
    assert "not from 'semc simulate'" in refusal("simulate", "-o", tmp_path, *SMALL, "--overwrite")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    (tmp_path / "photons.emc").rename(tmp_path / "notes.txt")
    simulate(tmp_path, *SMALL, "--patterns", 1)
    assert "--overwrite" in refusal("simulate", "-o", tmp_path, *SMALL)
    assert len(frames(tmp_path)) == 1
    simulate(tmp_path, *SMALL, "--patterns", 2, "--overwrite")
    assert (tmp_path / "notes.txt").read_text() == "mine" and len(frames(tmp_path)) == 2


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("missing.pdb", "cannot be read"),
        ("empty.pdb", "holds no atoms"),
        ("cut.gz", "cannot be read"),
        ("cut.cif", "not a valid structure"),
        ("atoms.pdb --assembly 7", "Choose from 1"),
        ("atoms.pdb --wavelength-angstrom 0.1", "fringes"),
        (
            "atoms.pdb --pulse-photons 1e20 --focus-um2 1e-6 --size 9 --beamstop-pixels 0 --workers 1",
            "more than a file can hold",
        ),
        ("atoms.pdb --photons 5 --focus-um2 1", "no effect with --photons"),
        ("--pulse-photons 1e12", "without a structure"),
        ("--detector round", "no such file"),
        ("--detector atoms.pdb --size 9", "with a detector file"),
        ("--beamstop-pixels 100", "only 0 pixels"),
        ("--mask empty.pdb", "empty.pdb"),
        ("--background missing.h5", "missing.h5"),
        ("--patterns 0", "--patterns"),
        ("--fluence-spread nan", "--fluence-spread"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(pdb, tmp_path, refusal, monkeypatch, flags, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty.pdb").write_text("HEADER\nEND\n")
    (tmp_path / "cut.gz").write_bytes(gzip.compress(pdb.read_bytes())[:99])
    (tmp_path / "cut.cif").write_text("data_x\nloop_\n_a.b\n_a.c\n1 2 3\n")
    assert words in refusal("simulate", *flags.split(), "-o", "out")
    assert not (tmp_path / "out").exists()
