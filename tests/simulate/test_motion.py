"""Particles that move between two structures, and particles that stretch."""

import gemmi
import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from semc_dask.cli.main import main
from semc_dask.cluster.limits import Limit
from semc_dask.formats.structures.pairs import read_pair
from semc_dask.formats.structures.structure_file import FIRST_ASSEMBLY
from semc_dask.simulate import beamline
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.setup import Setup
from semc_dask.simulate.shots import DOUBLE, Variation
from tests import structures
from tests.simulate.test_simulate_command import SMALL, frames, simulate


def positions(path):
    return np.array([site.atom.pos.tolist() for site in gemmi.read_structure(str(path))[0].all()])


def direct_intensity(pair, state, strain, q_per_angstrom):
    """|F|^2 of a hinge at points (point, 3), atom by atom."""
    start, end = (each - each.mean(0) for each in map(positions, pair))
    end = Rotation.align_vectors(start, end)[0].apply(end)
    q = q_per_angstrom * np.exp([-strain / 2, -strain / 2, strain])
    carbon = np.array([gemmi.Element("C").it92.calculate_sf(each) for each in (q**2).sum(1) / 4])
    return abs(carbon * np.exp(2j * np.pi * q @ (start + (state + 1) / 2 * (end - start)).T).sum(1)) ** 2


def test_the_patterns_and_the_true_states_follow_from_a_direct_sum(tmp_path):
    pair, out = structures.hinge(tmp_path, 60), tmp_path / "out"
    flags = "--strain-spread 0.08 --photons 1e9 --patterns 30 --wavelength-angstrom 2.5"
    simulate(out, pair[0], "--motion", pair[1], *SMALL, *flags.split())
    with h5py.File(out / "truth.h5") as file:
        true = {name: values[()] for name, values in file["patterns"].items()}
        middle, voxel = file["intens"][0], file.attrs["voxel_per_angstrom"]
        states = list(zip(*(file[f"states/{name}"][()] for name in ("state", "strain", "intens")), strict=True))
        assert (len(file["intens"]), file.attrs["format_version"]) == (1, 1)
    scale = middle.max() / direct_intensity(pair, 0, 0, np.zeros((1, 3)))

    assert [each[:2] for each in states] == [(-0.75, 0), (0.75, 0), (0, -0.08), (0, 0.08)]
    voxels = np.random.default_rng(0).integers(len(middle), size=(300, 3))
    for state, strain, cube in [(0, 0, middle), *states]:
        expected = scale * direct_intensity(pair, state, strain, voxel * (voxels - len(middle) // 2))
        np.testing.assert_allclose(cube[tuple(voxels.T)], expected, atol=1e-3 * expected.mean())

    detector = beamline.beamline(Setup(size=21, distance_mm=20)).detector
    used = detector.mask < 2
    for row, counts in enumerate(frames(out)):
        q = Rotation.from_quat(true["quaternions"][row], scalar_first=True).apply(detector.q_voxels, inverse=True)
        expected = (
            scale * detector.correction * direct_intensity(pair, true["state"][row], true["strain"][row], voxel * q)
        )
        assert abs(counts - expected)[used].sum() < 0.015 * expected[used].sum()
    assert main(["compare", str(out), str(out)]) == 0


def test_a_built_in_particle_stretches_at_constant_volume():
    stretched = built_in("helix").intensity(8.0, 4, strain=np.log(4))
    np.testing.assert_allclose(stretched[::2, ::2, 3:6], built_in("helix").intensity(8.0, 4)[2:7, 2:7, ::4], atol=1e-6)


def test_states_and_strains_are_independent_and_belong_only_to_particles():
    junk = {"double_share": 0.1, "droplet_share": 0.1, "blank_share": 0.1}
    rigid = Variation(0.1, **junk).drawn(20_000, 0.5, [0.7, 0.3], np.random.default_rng(0))
    shots = Variation(0.1, **junk, strain_spread=0.05).drawn(20_000, 0.5, [0.7, 0.3], np.random.default_rng(0), True)
    assert {name for name, values in vars(rigid).items() if np.any(values != vars(shots)[name])} == {"state", "strain"}
    np.testing.assert_array_equal(shots.strain != 0, shots.junk <= DOUBLE)
    np.testing.assert_array_equal(shots.state != 0, (shots.junk <= DOUBLE) & (shots.particle == 0))
    moving = shots.take(shots.state != 0)
    np.testing.assert_allclose(np.quantile(moving.state, [0, 0.25, 0.5, 1]), [-1, -0.5, 0, 1], atol=0.03)
    assert moving.strain.std() == pytest.approx(0.05, rel=0.03)
    np.testing.assert_allclose(np.corrcoef([moving.state, moving.strain, moving.size]), np.eye(3), atol=0.03)


def test_atoms_are_matched_by_name_whatever_the_order_frame_and_format(tmp_path, caplog):
    first, second = structures.hinge(tmp_path)
    lines = second.read_text().splitlines(keepends=True)
    second.write_text("".join(lines[10:]))
    atoms, shifts = read_pair(first, second)
    np.testing.assert_allclose(atoms.positions_angstrom, positions(first)[10:])
    assert "17 % of its atoms have no partner" in caplog.text

    water = "HETATM   61  O   HOH A 500       1.000   2.000   3.000  1.00 20.00           O\n"
    first.write_text(first.read_text() + water)
    second.write_text("".join(lines[:9:-1]) + water)
    other = gemmi.read_structure(str(second))
    other[0].transform_pos_and_adp(gemmi.Transform(gemmi.Mat33([[0, 1, 0], [0, 0, 1], [1, 0, 0]]), gemmi.Vec3(9, 8, 7)))
    other.setup_entities()
    other.make_mmcif_document().write_file(str(tmp_path / "other.cif"))
    np.testing.assert_allclose(read_pair(first, tmp_path / "other.cif")[1], shifts, atol=1e-6)


def test_each_copy_of_an_assembly_and_each_alternative_position_finds_its_partner(tmp_path):
    lines = structures.pdb_text().splitlines(keepends=True)
    alternatives = [f"{lines[-1][:16]}{letter}{lines[-1][17:54]}  0.50{lines[-1][60:]}" for letter in "AB"]
    (tmp_path / "a.pdb").write_text("".join(lines[:-1] + alternatives))
    (tmp_path / "b.pdb").write_text(structures.pdb_text(structures.POSITIONS * 1.1).replace("5.00000", "5.50000"))
    atoms, shifts = read_pair(tmp_path / "a.pdb", tmp_path / "b.pdb", FIRST_ASSEMBLY)
    assert len(shifts) == 2 * 41
    centre = np.unique(atoms.positions_angstrom, axis=0).mean(0)
    np.testing.assert_allclose(shifts, 0.1 * (atoms.positions_angstrom - centre), atol=2e-3)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--motion closed.pdb", "no structure to start from"),
        ("open.pdb --motion missing.pdb", "missing.pdb"),
        ("open.pdb --motion open.pdb", "has the same shape"),
        ("open.pdb --motion chain_b.pdb", "only 0 of its 60 atoms in common with open.pdb"),
        ("open.pdb --motion closed.pdb", "by fewer fringes"),
        ("--strain-spread 5", "--strain-spread"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(tmp_path, monkeypatch, refusal, flags, words):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("semc_dask.api.simulating.memory_limit", lambda: Limit(1 << 20, "the test"))
    (tmp_path / "chain_b.pdb").write_text(structures.hinge(tmp_path)[1].read_text().replace("ALA A", "ALA B"))
    assert words in refusal("simulate", *flags.split(), "-o", "out")
    assert not (tmp_path / "out").exists()
