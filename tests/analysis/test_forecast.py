"""The forecast of `semc plan`, and the experiment that it shares with `semc simulate`."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.special import logsumexp

import semc_dask
from semc_dask.analysis import forecast
from semc_dask.analysis.forecast import Forecast, Speckles
from semc_dask.cli.main import main
from semc_dask.simulate import beamline
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import Tabulated
from semc_dask.simulate.setup import Setup
from semc_dask.sphere.rotations import from_quaternions
from tests import structures

# Two panels of 0.1 mm pixels, with a gap between them.
GEOM = "clen = 0.05\nphoton_energy = 6000\nres = 10000\n" + "".join(
    f"{n}/min_fs = 0\n{n}/max_fs = 599\n{n}/min_ss = {n * 290}\n{n}/max_ss = {n * 290 + 289}\n"
    f"{n}/corner_x = -300\n{n}/corner_y = {y}\n{n}/fs = x\n{n}/ss = y\n"
    for n, y in enumerate((-300, 10))
)
SQUARE = ["--size", 41, "--distance-mm", 25]


@pytest.fixture
def pdb(tmp_path):
    (tmp_path / "atoms.pdb").write_text(structures.pdb_text())
    return tmp_path / "atoms.pdb"


@pytest.fixture
def planned(capsys, pdb):
    def plan(*flags):
        capsys.readouterr()
        assert main(["plan", str(pdb), *map(str, flags), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return plan


def simulate(output, *flags):
    assert main(["simulate", *map(str, flags), "-o", str(output), "--workers", "1"]) == 0


@pytest.fixture(scope="module")
def lump():
    """Its intensity, and a forecast for a whole flat detector of 4 fringes that gets one photon a pattern."""
    table, radii = Tabulated(built_in(), 1.0, 4.0), np.arange(1, 4, 0.05)
    areas = radii / (radii @ np.interp(radii, *forecast.radial_profile(table, 4.0)))
    return table, Forecast(Speckles.of(table, np.zeros_like, 4.0), radii, areas, areas)


def brighter(one, photons):
    return replace(one, good_sr=photons * one.good_sr, used_sr=photons * one.used_sr)


def test_the_sampled_turns_weigh_as_all_rotations_do():
    turns, shares = forecast._sample_turns()
    angles = np.arccos(np.clip((np.trace(turns, axis1=1, axis2=2) - 1) / 2, -1, 1))
    for most in (0.03, 0.3, 2):
        assert shares[angles < most].sum() == pytest.approx((most - np.sin(most)) / np.pi, rel=0.1)


@pytest.mark.parametrize("photons", [8, 30])
def test_the_gain_in_nats_is_that_of_a_sum_over_orientations(lump, rng, photons):
    table, one = lump
    rings, azimuths = one.annulus_fringes[2::5], np.arange(24) * np.pi / 24
    points = (rings[:, None, None] * np.stack([np.cos(azimuths), np.sin(azimuths), 0 * azimuths], 1)).reshape(-1, 3)
    turned = (points @ from_quaternions(rng.normal(size=(20_000, 4)))).reshape(-1, 3)
    means = table(turned).reshape(20_000, -1) * rings.repeat(24)
    means *= photons / means.sum(1).mean()
    flat = means.mean(0)
    counts = rng.poisson(means[:400])
    gains = logsumexp(counts @ np.log(means[400:] / flat).T - (means[400:] - flat).sum(1), 1) - np.log(19_600)
    assert brighter(one, photons).log_likelihood_nats == pytest.approx(gains.mean(), rel=0.3)


def test_the_laws_of_counting(lump):
    def needed(photons, **changes):
        return replace(brighter(lump[1], photons), **changes).patterns_for(3.5)

    table, one = lump
    # Once patterns are well oriented only their photons count, and faint ones cost more than their share.
    outer = replace(one, used_sr=one.used_sr / 3000)
    first, second = (brighter(outer, photons).patterns_for(3.5) for photons in (3000, 6000))
    assert first == pytest.approx(2 * second, rel=0.1)
    assert needed(10) > 3 * 10 * needed(100)
    # The lowest degrees, and the allowance for chance, do not shrink with a symmetry.
    assert first / 4 < brighter(replace(outer, n_imposed=4, n_copies=4), 3000).patterns_for(3.5) < first / 2
    level = np.interp(3.5, one.speckles.radius_fringes, one.speckles.signal)
    hazy = replace(outer, speckles=Speckles.of(table, lambda radii: 0 * radii + 3 * level, 4.0))
    assert brighter(hazy, 3000).patterns_for(3.5) == pytest.approx(4 * first, rel=0.3)
    assert needed(1e-3) is None


def test_binning_hardly_changes_the_answer(planned):
    same = "--fluence-per-um2", 2e15, "--background", 50, "--distance-mm", 25, "--resolution-angstrom", 9
    coarse, fine = (
        planned(*same, "--size", 40 * n + 1, "--pixel-size-mm", 0.338 / n, "--beamstop-pixels", 3 * n) for n in (1, 6)
    )
    assert fine["patterns"] > 300
    for key, share in {"patterns": 0.15, "photons_per_pattern": 0.1, "log_likelihood_nats": 0.15}.items():
        assert coarse[key] == pytest.approx(fine[key], rel=share)


@pytest.mark.slow
def test_a_run_needs_about_the_planned_patterns(planned, pdb, tmp_path):
    experiment = [*SQUARE, "--photons", 100, "--background", 100]
    simulate(tmp_path / "sim", pdb, *experiment, "--patterns", 400)
    result = semc_dask.run(tmp_path / "sim", tmp_path / "out", phase=False, workers=1)
    assert result.summary()["limited_by"] == "photons"
    found = planned(*experiment, "--resolution-angstrom", result.summary()["resolution_angstrom"])
    assert 400 / 3 < found["patterns"] < 400 * 3

    # That run's background, on a detector with other pixels, at another distance, over the same angles.
    finer = "--size", 81, "--pixel-size-mm", 0.338, "--distance-mm", 50, "--beamstop-pixels", 6
    again = planned(*finer, "--photons", 100, "--background", tmp_path / "out")
    assert again["background_photons"] == pytest.approx(100, rel=0.1)


def test_a_geometry_gives_the_plan_and_the_simulation_the_same_photons(planned, pdb, tmp_path, capsys):
    (tmp_path / "two.geom").write_text(GEOM)
    experiment = "--detector", tmp_path / "two.geom", "--fluence-per-um2", 1e17, "--background", 200
    experiment += "--distance-mm", 120, "--photon-energy-ev", 7000, "--hit-rate", 0.5
    found = planned(*experiment)
    assert found["edge_resolution_angstrom"] == pytest.approx(1.7712 / 2 / np.sin(np.arctan(30 / 120) / 2), rel=0.01)
    assert found["hours"] == pytest.approx(found["patterns"] / 1800)
    assert found["shells"][-1]["patterns"] == pytest.approx(found["patterns"], rel=0.1)
    simulate(tmp_path / "sim", pdb, *experiment, "--patterns", 100)
    assert "Beamtime: 3 min" in capsys.readouterr().out
    made = semc_dask.info(tmp_path / "sim")
    assert made.pixels < 600 * 580 / 10
    assert made.edge_resolution_angstrom == pytest.approx(found["edge_resolution_angstrom"], rel=0.02)
    assert made.photons_per_pattern == pytest.approx(found["photons_per_pattern"] + 200, rel=0.05)


def test_the_best_distance_is_what_a_plan_at_that_distance_finds(planned):
    same = "--size", 61, "--fluence-per-um2", 2e15, "--resolution-angstrom", 10
    near = planned(*same, "--distance-mm", 12)
    best = near["best_distance"]
    assert best["can_be_phased"] and not near["given_distance"]["can_be_phased"]
    assert planned(*same, "--distance-mm", best["distance_mm"])["patterns"] == pytest.approx(best["patterns"], rel=0.2)
    farthest = planned(*same, "--distance-mm", near["distances"][0]["distance_mm"])
    assert farthest["edge_resolution_angstrom"] == pytest.approx(10, rel=0.01)


@pytest.mark.parametrize(
    "text",
    ["0 0.5\n0.2 0.1\n", "\ufeffq,photons\r\n0.2,0.1\r\n0,0.5\r\n", "# measured\nq;photons\n0;0,5\n0,2;0,1\n"],
)
def test_a_profile_reads_the_same_however_it_was_saved(tmp_path, text):
    (tmp_path / "profile.csv").write_bytes(text.encode())
    line = beamline.beamline(Setup(size=21, distance_mm=20, background=tmp_path / "profile.csv"))
    q = line.detector.radius_voxels * line.voxel_per_angstrom
    np.testing.assert_allclose(line.background, (0.5 - 2 * q) * (line.detector.mask < 2))


def test_the_answer_and_its_chart(pdb, tmp_path, capsys):
    flags = [*map(str, SQUARE), "--hit-rate", "2", "--plot", str(tmp_path / "plan.png")]
    assert main(["plan", str(pdb), *flags, "--photons", "300"]) == 0
    lines = dict(line.split(":", 1) for line in capsys.readouterr().out.splitlines())
    assert "300 a pattern" in lines["Photons"] and "Yes" in lines["Orientable"] and " mm" in lines["Distance"]
    assert " patterns, or " in lines["Needs"]
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")
    assert main(["plan", str(pdb), *flags, "--photons", "0.01", "--overwrite"]) == 0
    assert "more patterns than any beamtime" in capsys.readouterr().out.lower()


def test_the_built_in_particle_takes_on_a_symmetry(tmp_path):
    simulate(tmp_path, "--size", 21, "--symmetry", "c4", "--patterns", 2)
    with h5py.File(tmp_path / "truth.h5") as file:
        cube = file["intens"][0]
    np.testing.assert_allclose(np.rot90(cube), cube, atol=1e-4 * cube.max())
    assert not np.allclose(np.rot90(cube, axes=(1, 2)), cube, atol=1e-2 * cube.max())


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--symmetry C5", "lacks the symmetry C5"),
        ("--symmetry P21", "not a point group"),
        ("--photon-energy-ev 6", "from 100"),
        ("--photon-energy-ev 6000 --wavelength-angstrom 2", "one or the other"),
        ("--fluence-per-um2 1e12 --focus-um2 1", "no effect with --fluence-per-um2"),
        ("--hit-rate 0", "--hits-per-second"),
        ("--resolution-angstrom 8", "--distance-mm of at most 52"),
        ("--resolution-angstrom 500", "Plan for"),
        ("--paper --background 10", "no effect on the paper's estimate"),
        ("--background pixels.txt", "q in 1/Å"),
        ("--background none.txt", "no such file"),
        ("--background .", "finished run"),
        ("--detector bare.geom --distance-mm 100", "--photon-energy-ev"),
        ("--detector bare.geom --photon-energy-ev 6000", "--distance-mm"),
    ],
)
def test_bad_experiments_are_refused(refusal, pdb, monkeypatch, flags, words):
    monkeypatch.chdir(pdb.parent)
    (pdb.parent / "pixels.txt").write_text("0 1\n40 0.1\n")
    (pdb.parent / "bare.geom").write_text(GEOM.split("\n", 2)[2])
    assert words in refusal("plan", pdb, *flags.split())
