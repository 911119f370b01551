"""The paper's estimate in `semc plan`."""

import json

import healpy
import numpy as np
import pytest
from scipy.special import spherical_jn

from semc_dask.analysis import planning
from semc_dask.cli.main import main
from semc_dask.sphere.rotations import from_quaternions
from tests import structures

AZIMUTH = 2 * np.pi * np.arange(30) / 30
RING = np.stack([np.cos(AZIMUTH), np.sin(AZIMUTH), 0 * AZIMUTH], axis=1)


def planned(capsys, *arguments):
    assert main(["plan", *map(str, arguments), "--detector", "rings", "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("count", [1e-7, 1e-3])
def test_faint_patterns_collect_coupons(count, rng):
    photons = 48 * np.sum(1 / np.arange(1, 49))
    assert planning.patterns_to_cover(RING, count, 5, rng) == pytest.approx(photons / (30 * count), rel=0.12)


def test_bright_patterns_match_the_papers_loop(rng, monkeypatch):
    def one_run():
        visited, n_patterns = set(), 0
        while len(visited) < 48:
            lit = RING[rng.poisson(2, len(RING)) > 0] @ from_quaternions(rng.normal(size=4))
            visited, n_patterns = visited | set(healpy.vec2pix(2, *lit.T)), n_patterns + 1
        return n_patterns

    # Small rounds, so that a run has to carry on over several.
    monkeypatch.setattr(planning, "_MOST_DRAWS", 1)
    found = np.mean([planning.patterns_to_cover(RING, 2, 5, rng) for _ in range(4)])
    assert found == pytest.approx(np.mean([one_run() for _ in range(200)]), rel=0.1)


def test_the_energies_of_two_atoms_are_bessel_functions(tmp_path, capsys):
    (tmp_path / "pair.pdb").write_text(structures.pdb_text([[0, 0, 0], [20, 20, 10]], ["C", "C"], [1, 1]))
    (shell,) = planned(capsys, tmp_path / "pair.pdb", "--shells", 30, "--bandlimit", 6)["shells"]
    degrees = 2 * np.arange(len(shell["energy_shares"]))
    # |F|^2 is 2 + 2 cos(2 pi q . d), and a plane wave's degrees are known.
    power = (2 * degrees + 1) * (spherical_jn(degrees, 2 * np.pi * shell["q_per_angstrom"] * 30) + (degrees == 0)) ** 2
    shares = power / power.sum()
    np.testing.assert_allclose(shell["energy_shares"], shares, rtol=0.01, atol=1e-8)
    assert shell["particle_bandlimit"] == degrees[shares > 1e-5].max() + 1
    assert (shell["pixels"], shell["detector_bandlimit"], shell["bandlimit"]) == (188, 93, 5)
    at_zero = 1e13 / 1e-14 * 2.81794e-15**2 * 0.00338**2 * 12**2
    assert shell["photons_per_pixel"] == pytest.approx(at_zero / 2 * power[0] ** 0.5, rel=0.04)


def test_counts_go_with_their_shells_and_a_resolution_ends_the_plan(capsys):
    found = planned(capsys, "--shells", 20, 5, "--counts", 0.001, 3, "--bandlimit", 7)
    assert [(shell["shell"], shell["photons_per_pixel"]) for shell in found["shells"]] == [(5, 3), (20, 0.001)]
    assert found["patterns"] == found["shells"][1]["patterns"] > 100 * found["shells"][0]["patterns"]
    shells = planned(capsys, "--counts", 1, "--resolution-angstrom", 130, "--diameter-angstrom", 100)["shells"]
    assert 1 / shells[-2]["q_per_angstrom"] > 130 > 1 / shells[-1]["q_per_angstrom"]
    assert shells[-1]["bandlimit"] == 7


def test_the_table_and_the_picture(tmp_path, capsys, refusal):
    (tmp_path / "atoms.pdb").write_text(structures.pdb_text())
    command = ["plan", str(tmp_path / "atoms.pdb"), "--shells", "5", "20", "--plot", str(tmp_path / "plan.png")]
    assert main(command) == 0
    assert "set by shell 20" in capsys.readouterr().out
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in refusal(*command)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "either a structure or --counts"),
        ("--counts 0", "--counts"),
        ("--counts 1 2", "one for each"),
        ("--counts 1 --shells 99", "from 3 to 40"),
        ("--counts 1 --resolution-angstrom 2", "beyond the detector's edge"),
        ("--counts 1 --threshold 0.01", "no effect"),
        ("--counts 1 --plot plan.txt", ".png"),
    ],
)
def test_bad_questions_are_refused(refusal, flags, words):
    assert words in refusal("plan", *flags.split())
