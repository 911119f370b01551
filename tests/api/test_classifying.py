"""2D class averages, and a run on some of them."""

import shlex

import h5py
import numpy as np
import pytest

import semc_dask
from semc_dask.cli.main import main
from semc_dask.data.detector import GOOD
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings, ring_numbers
from semc_dask.emc.classes import averages
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.simulate.patterns import square_detector
from tests.report.test_report import show

DETECTOR = square_detector(35, 60, 2.5)


def star(radius, angle, arms):
    return (1 + 0.8 * np.cos(arms * angle + radius / 4)) * 20 / (1 + radius**1.5)


def stars(arms, turns_rad, rng):
    expected = star(DETECTOR.radius_voxels, DETECTOR.azimuth_rad - turns_rad[:, None], arms[:, None])
    return rng.poisson(expected * DETECTOR.correction * rng.uniform(0.5, 2, (len(arms), 1)))


def test_the_e_step_finds_the_turn_and_the_m_step_undoes_it_through_a_gap(rng):
    in_gap = abs(DETECTOR.q_voxels[:, 0] - 2) < 1.5
    numbers = np.where(in_gap, -1, ring_numbers(DETECTOR, 1.0, GOOD)).astype(np.int32)
    rings = Rings(DETECTOR, numbers, DETECTOR.correction / (1 + DETECTOR.radius_voxels**1.5))
    angles, turns = 2 * np.pi * np.arange(48) / 48, rng.uniform(0, 2 * np.pi, 400)
    true = np.array([1 + 0.8 * np.cos(arms * angles + rings.radius_voxels[:, None] / 4) for arms in (1, 3)])
    photons = Photons.from_dense(stars(np.repeat([1, 3], 200), turns, rng))
    placed = averages.e_step(true, np.array([0.5, 0.5]), rings, photons)
    assert (placed.labels == np.repeat([0, 1], 200)).all()
    assert np.cos(placed.turns_rad - turns)[:200].min() > 0.95
    assert abs(averages.m_step(placed.sums, rings, np.full(len(rings), 16)) - true)[:, 3:].mean() < 0.05


@pytest.fixture(scope="module")
def classified(tmp_path_factory):
    rng, home = np.random.default_rng(0), tmp_path_factory.mktemp("classify")
    arms = rng.choice([2, 4, 6], 500, p=[0.55, 0.3, 0.15])
    photons = Photons.from_dense(stars(arms, rng.uniform(0, 2 * np.pi, 500), rng))
    config = write_project(home / "data", DETECTOR, 2.0, [photons])
    assert main(["classify", str(config), "-o", str(home / "<b>2d"), "--classes", "5"]) == 0
    with h5py.File(home / "<b>2d" / "classes.h5") as file:
        return config, home / "<b>2d", arms, file["patterns/class"][()], file["intens"][()]


def test_each_class_is_of_one_shape_and_its_average_shows_it(classified):
    _, folder, arms, labels, images = classified
    sizes, angles = np.bincount(labels), 2 * np.pi * np.arange(64) / 64
    assert (np.diff(sizes) <= 0).all()
    for number in np.flatnonzero(sizes > 10):
        (own,) = set(arms[labels == number])
        x, y = np.rint(12 * np.array([np.cos(angles), np.sin(angles)])).astype(int) + images.shape[1] // 2
        spectrum = abs(np.fft.rfft(images[number, x, y]))
        assert spectrum[own] / spectrum[0] == pytest.approx(0.4, abs=0.08)
    page = (folder / "classes.html").read_text(encoding="utf-8")
    assert f"{sizes[0]} patterns" in page and "<b>2d" not in page


def test_a_click_keeps_or_drops_a_class_and_the_command_follows(classified, browser):
    _, folder, _, labels, _ = classified
    find = show(browser, folder / "classes.html")
    assert shlex.split(find("#command")[0].text) == ["semc", "run", str(folder), "--keep", "0-3", "-o", "out"]
    assert labels.max() == 3 and "No pattern chose it" in find("figure")[4].text
    for clicked, text, kept in ((0, "1-3", [1, 2, 3]), (1, "2,3", [2, 3]), (0, "0,2,3", [0, 2, 3])):
        find(".choice svg")[clicked].click()
        assert (
            find("#keep")[0].text == text and f"keeps {np.isin(labels, kept).sum()} of the 500" in find("#kept")[0].text
        )
    find("#none")[0].click()
    assert not find("#command")[0].is_displayed() and "at least one" in find("#kept")[0].text
    assert not browser.get_log("browser")


@pytest.mark.slow
def test_a_run_takes_only_the_classes_that_are_kept(classified, tmp_path, refusal):
    _, folder, _, labels, _ = classified
    command = ["run", str(folder), "-o", str(tmp_path), "--no-phase", "--workers=1", "--max-bandlimit=7", "--classes=1"]
    assert main([*command, "--keep", "0,2-3"]) == 0
    assert ((semc_dask.load_result(tmp_path).flags() != 1) == np.isin(labels, [0, 2, 3])).all()
    summary = semc_dask.load_result(tmp_path).summary()
    assert summary["kept"] == {"folder": str(folder), "classes": [0, 2, 3]}
    assert shlex.split(summary["command"]) == ["semc", *command, "--keep", "0,2-3"]
    assert "another run" in refusal(*command, "--keep", "0")


def test_a_config_for_2d_classes_sets_their_number_and_is_not_run_in_3d(classified, tmp_path, refusal):
    config = classified[0].with_name("2d.ini")
    config.write_text(classified[0].read_text() + "recon_type = 2d\nnum_modes = 3\nnum_nonrot_modes = 1\n")
    assert main(["classify", str(config), "-o", str(tmp_path / "look")]) == 0
    with h5py.File(tmp_path / "look" / "classes.h5") as file:
        assert len(file["intens"]) == 4
    assert "Give it to 'semc classify'" in refusal("run", config, "-o", tmp_path / "out")


def test_the_averages_and_their_page_change_together_or_not_at_all(project, tmp_path, refusal):
    command = ["classify", str(project), "-o", str(tmp_path / "look"), "--overwrite", "--classes"]
    files = [tmp_path / "look" / name for name in ("classes.h5", "classes.html")]
    assert main([*command, "2"]) == 0
    before = [path.read_bytes() for path in files]
    # A folder under its name stops one file from being put in place.
    for blocked, other in ((0, 1), (1, 0)):
        files[blocked].unlink()
        files[blocked].mkdir()
        assert "is a folder" in refusal(*command, "3")
        assert files[other].read_bytes() == before[other]
        files[blocked].rmdir()
        files[blocked].write_bytes(before[blocked])


def test_refusals(classified, tmp_path, refusal):
    config, folder, *_ = classified
    assert "--overwrite" in refusal("classify", config, "-o", folder)
    assert "--classes" in refusal("classify", config, "-o", tmp_path, "--classes", 0)
    for choice in ("5", "3-1", "one", "0,,1"):
        assert "names no class" in refusal("run", folder, "-o", tmp_path, "--keep", choice)
    assert "holds no classes.h5" in refusal("run", config, "-o", tmp_path, "--keep", "0")
