"""What is made of a motion once it has been found: its files, its phased steps and its part of the report."""

import json
import shutil
from dataclasses import replace
from itertools import pairwise

import h5py
import numpy as np
import pytest
from scipy import ndimage
from selenium.webdriver import Keys
from selenium.webdriver.support.wait import WebDriverWait

import semc_dask
from semc_dask.api import phasing_motions
from semc_dask.api.outputs import write_outputs
from semc_dask.cli.main import main
from semc_dask.data.pattern_table import PatternTable
from semc_dask.formats.volumes import result_file
from semc_dask.formats.volumes.motion_file import MotionSeries, motion_name, step_names
from semc_dask.formats.volumes.mrc_file import read_density
from semc_dask.formats.volumes.opening import open_volume
from semc_dask.formats.volumes.volume import Request
from semc_dask.model.cube import assemble
from semc_dask.model.intensity import Intensity
from semc_dask.phasing.alignment import alignment, correlation
from semc_dask.phasing.projections import along_axes
from semc_dask.phasing.sampling import radii
from semc_dask.reconstruct import density_series
from semc_dask.report.findings import sum_up
from semc_dask.sphere import harmonics
from semc_dask.sphere.rotations import from_vector
from tests.phasing.known import LUMP

FRINGE, BANDLIMIT = 7, 25
COORDINATES = np.linspace(-1.5, 1.5, 5)
STEPS = step_names(0, 0)[:5]
QUICK = ["--starts", 2, "--workers", 1]


def semc(*arguments):
    assert main(list(map(str, arguments))) == 0


def bent(coordinate):
    """The lump, with its end at x > 0.1 swung about the z axis."""
    turned = LUMP.positions @ from_vector(np.array([0, 0, 0.3 * coordinate])).T
    return replace(LUMP, positions=np.where(LUMP.positions[:, :1] > 0.1, turned, LUMP.positions))


def intensity_of(particle, radius_voxels):
    mesh, reach = harmonics.quadrature(BANDLIMIT), int(radius_voxels[-1]) + 3
    places = reach + mesh.directions()[:, None] * radius_voxels[:, None, None]
    values = ndimage.map_coordinates(particle.intensity(FRINGE, reach), places)
    return Intensity(radius_voxels, mesh.analyse(100 * values.astype(np.float32)))


def noisy(intensity, rng):
    factors = 1 + 0.02 * rng.normal(size=intensity.coefficients.shape[1:]).astype(np.float32)
    return replace(intensity, coefficients=intensity.coefficients * factors)


def entry_of(series, **changes):
    steps = [
        {"coordinate": place, "patterns": 240, "resolution_voxels": 17.0, "resolution_angstrom": 7.1}
        for place in COORDINATES.tolist()
    ]
    found = {"class": series.class_number, "mode": series.mode, "file": motion_name(series.class_number, series.mode)}
    found |= {"size": 0.31, "variance_share": 1.0, "cc_half": 0.97, "stretch_percent": None, "stretch_axis": None}
    return found | {"steps": steps} | changes


@pytest.fixture(scope="module")
def outcome(result):
    """That of the default run, with the intensities of a lump that bends in place of its own."""
    data, rng = result_file.read_written_datasets(result), np.random.default_rng(3)
    spheres, weights, summary = data["harmonics/radius_voxels"], data["inter_weight"], json.loads(data["summary"])
    steps = tuple(intensity_of(bent(place), spheres) for place in COORDINATES)
    mean = Intensity(spheres, np.mean([each.coefficients for each in steps], axis=0))
    volume, *volumes = (assemble(each, len(weights)) * (weights > 0) for each in (mean, *steps))
    halves = [(noisy(each, rng), noisy(each, rng)) for each in (mean, *steps)]
    cc_half = np.full((len(steps), len(spheres)), 0.99)
    series = MotionSeries(0, 0, COORDINATES, steps, tuple(halves[1:]), np.array(volumes), spheres, cc_half)
    flags = data["patterns/flag"]
    own = ("summary", "intens", "inter_weight", "harmonics/")
    arrays = {name: values for name, values in data.items() if not name.startswith(own)}
    arrays["patterns/coordinate"] = np.where(flags, np.nan, rng.uniform(-1.7, 1.7, len(flags)))[:, None].astype("f4")
    fits, summary = PatternTable(len(flags), flag=flags), summary | {"motions": [entry_of(series)]}
    return result_file.Outcome(mean, volume, weights, halves[0], (), fits, summary, arrays, motions=(series,))


def written(folder, outcome):
    folder.mkdir(exist_ok=True)
    write_outputs(folder, outcome, {})
    return folder


@pytest.fixture(scope="module")
def phased(outcome, tmp_path_factory):
    semc("phase", folder := written(tmp_path_factory.mktemp("moving"), outcome), *QUICK)
    return folder


@pytest.fixture
def unphased(outcome, tmp_path):
    return written(tmp_path / "out", outcome)


@pytest.fixture
def copy(phased, tmp_path):
    return shutil.copytree(phased, tmp_path / "copy")


def test_the_file_holds_the_steps_and_the_result_reads_them(outcome, unphased):
    result, (series,) = semc_dask.load_result(unphased), outcome.motions
    for found, given in zip(result.motion(), (COORDINATES, series.volumes), strict=True):
        np.testing.assert_array_equal(found, given)
    np.testing.assert_array_equal(result.coordinates(), outcome.arrays["patterns/coordinate"])
    np.testing.assert_array_equal(result.patterns()["coordinate_0"], result.coordinates()[:, 0])
    with h5py.File(unphased / "motion.h5") as file:
        assert (file.attrs["format"], file.attrs["format_version"]) == ("semc-dask motion", 1)
        np.testing.assert_array_equal(file["steps/4/half_b"], series.halves[4][1].coefficients)
        np.testing.assert_array_equal(file["cc_half"], series.cc_half)
        assert file["resolution_voxels"][()].tolist() == [17.0] * 5
    with h5py.File(result.path) as file:
        across = series.volumes[:, :, series.volumes.shape[-1] // 2].std(0)
        np.testing.assert_allclose(file["motions/0/variation"][1], across, atol=1e-5 * across.max())
    for name, number in {"motion.h5": 2, "motion.h5:class=0": 0}.items():
        np.testing.assert_array_equal(open_volume(Request.parse(unphased / name)).values, series.volumes[number])
    for ask, words in {lambda: result.motion(1): "mode", result.motion_densities: "semc phase"}.items():
        with pytest.raises(semc_dask.InputError, match=words):
            ask()


def test_a_rigid_result_has_no_coordinates_and_removes_the_files_of_a_motion(outcome, result, copy):
    arrays = outcome.arrays | {"patterns/coordinate": np.zeros((len(outcome.fits), 0), np.float32)}
    written(copy, replace(outcome, motions=(), summary=outcome.summary | {"motions": []}, arrays=arrays))
    assert not list(copy.glob("motion*")) and "Motion" not in (copy / "report.html").read_text(encoding="utf-8")
    for each in (result, semc_dask.load_result(copy)):
        assert each.coordinates().shape == (len(outcome.fits), 0) and "coordinate_0" not in each.patterns()
        with pytest.raises(semc_dask.InputError, match="no motion"):
            each.motion()


@pytest.mark.parametrize(
    ("attribute", "value", "words"), [("motion", "{}", "not from this run"), ("format_version", 2, "version")]
)
def test_a_file_of_another_run_or_a_later_release_is_refused(copy, attribute, value, words):
    with h5py.File(copy / "motion.h5", "r+") as file:
        file.attrs[attribute] = value
    with pytest.raises(semc_dask.InputError, match=words):
        semc_dask.load_result(copy).motion()


def test_each_step_is_its_own_state_in_the_frame_the_hand_and_the_scale_of_the_density(phased):
    result, q = semc_dask.load_result(phased), np.arange(-8, 9) * 2.0
    entry, maps = result.summary()["density"], result.motion_densities()
    places = (np.arange(maps.shape[-1]) - maps.shape[-1] // 2) * entry["voxel_angstrom"] * result.voxel_per_angstrom
    mean, *found = (along_axes((np.exp(2j * np.pi * np.outer(q, places)),) * 3, m) for m in (result.density(), *maps))
    waves = [np.exp(2j * np.pi / FRINGE * bent(place).positions.T[:, :, None] * q) for place in COORDINATES]
    true = [np.einsum("bx,by,bz->xyz", *each) for each in waves]
    weights = np.square(radii(17)) * (radii(17) <= 6)
    likeness = np.array([[correlation(alignment(a, b, weights)(a), b, weights) for b in true] for a in found])
    assert likeness.argmax(1).tolist() == [0, 1, 2, 3, 4] and likeness.diagonal().min() > 0.98
    for first, second in [(mean, found[2]), *pairwise(found)]:
        best = correlation(alignment(first, second, weights)(first), second, weights)
        assert correlation(first, second, weights) > max(best - 0.01, 0.9)
    assert maps.sum((1, 2, 3)) == pytest.approx(result.density().sum(), rel=0.1)
    (series,) = entry["motions"]
    assert series["files"] == STEPS and all(each["resolution_voxels"] > 14 for each in series["steps"])
    assert {read_density(phased / name)[1] for name in STEPS} == {read_density(phased / "density.mrc")[1]}
    assert not list(phased.glob("checkpoints*"))


def test_each_steps_resolution_comes_from_its_own_halves(outcome, tmp_path):
    (series,) = outcome.motions
    whole, turn = series.steps[4], from_vector(np.array([0, 1.5, 0]))
    series = replace(series, halves=(*series.halves[:4], (whole, whole.turned(turn))))
    entry = entry_of(series)
    entry["steps"][0]["resolution_voxels"], entry["steps"][1]["resolution_voxels"] = None, 13.0
    changed = replace(outcome, motions=(series,), summary=outcome.summary | {"motions": [entry]})
    semc("phase", folder := written(tmp_path / "out", changed), *QUICK)
    steps = semc_dask.load_result(folder).summary()["density"]["motions"][0]["steps"]
    unresolved, coarse, *sound, disagreeing = (each["resolution_voxels"] for each in steps)
    assert (unresolved, coarse) == (None, 13.0) and (disagreeing or 0) < min(sound) - 1


def test_a_flip_turns_the_steps_too_and_the_command_tells_of_them(phased, copy, capsys):
    semc("phase", copy, "--flip")
    said = capsys.readouterr()
    assert "The particle moves" in said.out and "motion_step4.mrc" in said.out and "Phase" not in said.err
    before, after = (semc_dask.load_result(each).motion_densities() for each in (phased, copy))
    np.testing.assert_array_equal(after, np.flip(before, (1, 2, 3)))


def test_another_folder_gets_the_same_steps(phased, unphased, tmp_path, capsys):
    semc("phase", unphased, "-o", tmp_path / "other", *QUICK)
    assert "motion_step4.mrc" in capsys.readouterr().out and not list(unphased.glob("motion_step*"))
    assert all((tmp_path / "other" / name).read_bytes() == (phased / name).read_bytes() for name in STEPS)


def test_a_failure_keeps_the_density_and_earlier_steps(unphased, monkeypatch, capsys):
    def failing(*arguments):
        yield next(density_series.retrieve_series(*arguments))
        raise semc_dask.InputError("here", "went wrong", "Try again")

    with monkeypatch.context() as patch:
        patch.setattr(phasing_motions, "retrieve_series", failing)
        semc("phase", unphased, *QUICK)
    assert "steps of motion.h5 could not be phased" in capsys.readouterr().err
    assert (unphased / "density.mrc").exists() and not list(unphased.glob("motion_step*"))
    assert "went wrong" in (unphased / "report.html").read_text(encoding="utf-8")
    semc("phase", unphased, "--workers", 1)
    before = semc_dask.load_result(unphased).motion_densities()
    monkeypatch.setattr(phasing_motions, "retrieve_series", failing)
    assert main(list(map(str, ["phase", unphased, *QUICK]))) == 2
    np.testing.assert_array_equal(semc_dask.load_result(unphased).motion_densities(), before)


def test_a_stopped_series_goes_on_from_its_steps(phased, unphased, monkeypatch):
    def stopping(*arguments):
        yield next(density_series.retrieve_series(*arguments))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(phasing_motions, "retrieve_series", stopping)
        assert main(list(map(str, ["phase", unphased, *QUICK]))) == 130
    saved = sorted(path.name for path in (unphased / "checkpoints-phasing").glob("motion*"))
    assert saved == [f"motion.h5-2-{part}.npz" for part in range(3)]
    semc("phase", unphased, *QUICK)
    np.testing.assert_array_equal(*(semc_dask.load_result(each).motion_densities() for each in (phased, unphased)))


def test_without_its_file_a_motion_is_passed_over_and_its_old_steps_go(copy):
    (copy / "motion.h5").unlink()
    semc("phase", copy)
    assert len(semc_dask.load_result(copy).motion_densities()) == 5
    semc("phase", copy, *QUICK)
    assert not list(copy.glob("motion*")) and "Where the intensity varies" in (copy / "report.html").read_text("utf-8")


def test_each_class_and_mode_has_its_files_and_needs_no_halves(outcome, tmp_path):
    summary = outcome.summary | {"classes": outcome.summary["classes"] * 2}
    bare = replace(outcome.motions[0], halves=(), radius_voxels=np.zeros(0), cc_half=np.zeros(0))
    motions = replace(bare, class_number=1), replace(bare, class_number=1, mode=1, volumes=2 * bare.volumes)
    stretch = {"stretch_percent": 4.2, "stretch_axis": [0, 0.6, 0.8], "variance_share": 0.25}
    entries = [entry_of(motions[0], cc_half=None), entry_of(motions[1], cc_half=None, **stretch)]
    arrays = {
        "patterns/coordinate": outcome.arrays["patterns/coordinate"].repeat(2, 1),
        "patterns/class": np.arange(len(outcome.fits)) % 2,
    }
    other = replace(outcome, motions=(), halves=())
    mixture = replace(other, others=(other,), motions=motions, arrays=outcome.arrays | arrays)
    semc("phase", folder := written(tmp_path / "out", replace(mixture, summary=summary | {"motions": entries})), *QUICK)
    result, page = semc_dask.load_result(folder), (folder / "report.html").read_text(encoding="utf-8")
    np.testing.assert_array_equal(result.motion(1, 1)[1], motions[1].volumes)
    assert len(result.motion_densities(1, 1)) == 5 and (folder / "motion_class1_mode1_step4.mrc").exists()
    assert result.summary(1)["density"]["motions"][0]["steps"][0]["resolution_voxels"] is None
    assert "Motion of class 1, mode 1:</b> The particle stretches" in page and "of 4.2%" in page
    assert "open motion_class1_step*.mrc vseries true" in page
    semc("report", folder, "--paper")
    assert "That mode is a stretch" in " ".join((folder / "paper" / "methods.txt").read_text("utf-8").split())


def test_a_mode_on_which_the_halves_disagree_is_not_called_a_motion(outcome):
    (part,) = sum_up(outcome.summary | {"motions": [entry_of(outcome.motions[0], cc_half=0.2)]})["parts"]
    assert part["verdict"] == "unresolved" and "noise" in part["headline"] and "moves" not in part["headline"]


def test_the_reports_surface_moves(browser, phased):
    browser.get_log("browser")
    browser.get((phased / "report.html").as_uri())
    assert "The particle moves" in browser.find_element("tag name", "header").text
    section = browser.find_element("id", "motion-0")
    canvas, slider, play = (section.find_element("css selector", s) for s in ("canvas", "[name=step]", "[name=play]"))
    assert len(section.find_elements("css selector", ".steps tr")) == 1 + len(STEPS)

    def picture():
        return browser.execute_script("return arguments[0].toDataURL()", canvas)

    wait, middle = WebDriverWait(browser, 20, 0.02), picture()
    slider.send_keys(Keys.END)
    wait.until(lambda _: picture() != middle)
    slider.send_keys(Keys.LEFT, Keys.LEFT)
    wait.until(lambda _: picture() == middle)
    play.click()
    wait.until(lambda _: slider.get_attribute("value") in "01")
    play.click()
    assert play.text == "Play" and not browser.get_log("browser")
