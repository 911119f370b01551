"""The density's files: from `semc run`, from `semc phase`, and in `semc export`, `semc compare` and the report."""

import io
import json
import shutil

import h5py
import mrcfile
import numpy as np
import pytest
from selenium.webdriver import ActionChains, Keys

import semc_dask
from semc_dask.api import phasing
from semc_dask.cli.main import main
from semc_dask.formats.volumes.density_files import map_names
from semc_dask.formats.volumes.foreign_intensity import read_foreign_intensity
from semc_dask.formats.volumes.mrc_file import read_density, write_mrc
from semc_dask.formats.volumes.volume import Request
from semc_dask.reconstruct import density as steps
from semc_dask.reconstruct.checkpoints import Checkpoints
from tests import structures
from tests.phasing import known

DIAMETER_ANGSTROM = 120 / 7
QUICK = ["--starts", 2, "--workers", 1]


def semc(*arguments):
    assert main(list(map(str, arguments))) == 0


def entry_in(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))["density"]


@pytest.fixture
def copy(result, tmp_path):
    return shutil.copytree(result.path.parent, tmp_path / "run")


@pytest.fixture
def unphased(copy):
    """As --no-phase leaves it."""
    for name in map_names():
        (copy / name).unlink()
    with h5py.File(copy / "intensity.h5") as file:
        (copy / "summary.json").write_bytes(file["summary"][()])
    return copy


def test_a_run_ends_with_the_true_density(result):
    entry = result.summary()["density"]
    assert entry == entry_in(result.path.parent) and entry["files"] == list(map_names())
    assert entry["verdict"] == "resolved" and entry["resolution_angstrom"] >= result.summary()["resolution_angstrom"]
    assert known.agreement(result.density(), entry, diameter_angstrom=DIAMETER_ANGSTROM).fsc.mean() > 0.95
    for name in map_names():
        assert mrcfile.validate(result.path.with_name(name), complaints := io.StringIO()), complaints.getvalue()
    with mrcfile.open(result.path.with_name("density.mrc")) as file:
        np.testing.assert_array_equal(file.data.T, result.density())
        assert file.voxel_size.item() == pytest.approx([entry["voxel_angstrom"]] * 3)
        assert file.nstart.item() == (-(len(file.data) // 2),) * 3
    assert not list(result.path.parent.glob("checkpoints*"))


def test_a_finished_run_gains_the_same_density_without_being_redone(result, unphased, stored):
    before = (unphased / "intensity.h5").stat().st_mtime_ns
    with pytest.raises(semc_dask.InputError, match="semc phase"):
        semc_dask.run(stored, unphased, phase=False).density()
    np.testing.assert_allclose(semc_dask.run(stored, unphased, workers=1).density(), result.density(), atol=1e-4)
    assert (unphased / "intensity.h5").stat().st_mtime_ns == before
    assert 'id="density"' in (unphased / "report.html").read_text(encoding="utf-8")


def test_a_failure_to_phase_loses_nothing(project, tmp_path, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(steps, "make_maps", lambda *_: 1 / 0)
        semc("run", project, "-o", out := tmp_path / "out", "--max-bandlimit", 5)
    assert "phasing failed" in capsys.readouterr().err and "Traceback" in (out / "run.log").read_text()
    assert entry_in(out)["verdict"] == "failed" and semc_dask.load_result(out).volume().any()
    semc("phase", out)
    assert "Resuming" in capsys.readouterr().err and (out / "density.mrc").exists()


def test_a_stopped_phasing_goes_on_from_its_starts(result, unphased, monkeypatch, capsys):
    save, saved = Checkpoints.save, []

    def stop_after_five(self, name, *arguments):
        if len(saved) == 5:
            raise KeyboardInterrupt
        saved.append(name)
        save(self, name, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "save", stop_after_five)
        assert main(["phase", str(unphased), "--workers", "1"]) == 130
    assert not (unphased / "density.mrc").exists()
    again = []
    monkeypatch.setattr(Checkpoints, "save", lambda self, name, *_: again.append(name))
    semc("phase", unphased)
    assert "phasing after 5 starts" in capsys.readouterr().err and again and not set(again) & set(saved)
    np.testing.assert_allclose(semc_dask.load_result(unphased).density(), result.density(), atol=1e-4)
    assert not (unphased / phasing.CHECKPOINTS).exists()


def test_an_unresolved_run_gets_the_reason_and_no_map(unphased, capsys):
    with h5py.File(unphased / "intensity.h5", "r+") as file:
        file["summary"][()] = json.dumps(json.loads(file["summary"][()]) | {"verdict": "unresolved"})
    semc("phase", unphased)
    assert "the intensity is unresolved" in capsys.readouterr().out and not list(unphased.glob("density*"))
    with pytest.raises(semc_dask.InputError, match="unresolved"):
        semc_dask.load_result(unphased).density()


def test_the_hand_is_flipped_without_phasing_again(result, copy, capsys):
    semc("phase", copy, "--flip")
    assert "Phase" not in capsys.readouterr().err and entry_in(copy)["flipped"]
    for name in map_names():
        np.testing.assert_array_equal(
            read_density(copy / name)[0], np.flip(read_density(result.path.with_name(name))[0])
        )
    semc("compare", copy, result.path.parent, "--density", "--json")
    scores = json.loads(capsys.readouterr().out)
    assert scores["mirrored"] and scores["mean_fsc"] > 0.999


def test_flags_phase_again_and_another_folder_leaves_the_run_alone(copy, tmp_path):
    before = (copy / "density.mrc").read_bytes()
    semc("phase", copy, "-o", tmp_path / "other", "--algorithm", "raar", "--diameter-angstrom", 18, *QUICK)
    entry = entry_in(tmp_path / "other")
    assert (entry["settings"]["algorithm"], entry["starts"], entry["settings"]["diameter_angstrom"]) == (
        "raar",
        2,
        18,
    )
    assert (copy / "density.mrc").read_bytes() == before
    semc("phase", copy, "--support-threshold", 0.2, *QUICK)
    assert (copy / "density.mrc").read_bytes() != before


def test_a_users_files_are_spared(unphased, stored, tmp_path, refusal, capsys):
    (unphased / "density.mrc").write_text("mine")
    assert "--overwrite" in refusal("phase", unphased)
    semc("run", stored, "-o", unphased)
    assert "density.mrc: exists" in capsys.readouterr().err and (unphased / "density.mrc").read_text() == "mine"
    assert "belongs to a run" in refusal("phase", unphased / "intensity.mrc", "-o", unphased, "--overwrite")
    (tmp_path / "summary.json").write_text("{}")
    assert "summary.json: exists" in refusal("phase", unphased / "intensity.mrc", "-o", tmp_path)


def test_bad_input_is_refused(result, tmp_path, refusal, rng):
    run, out = result.path.parent, ("-o", tmp_path / "out")
    rng.random((16, 16, 16)).tofile(tmp_path / "noise.bin")
    np.nan_to_num(known.cube()).astype("<f4").tofile(tmp_path / "cube.bin")
    for arguments, words in [
        ((tmp_path / "absent", *out), "no such file"),
        ((tmp_path, *out), "finished run"),
        ((run / "intensity.mrc",), "-o"),
        ((run / "density.mrc", *out), "is a density already"),
        ((tmp_path / "noise.bin", *out), "symmetric"),
        ((tmp_path / "cube.bin", *out, "--mask", tmp_path / "noise.bin"), "one grid"),
        ((tmp_path / "cube.bin", *out, "--diameter-angstrom", 50), "--voxel-per-angstrom"),
        ((run, *out, "--diameter-angstrom", 5000), "Check the unit"),
        ((run, *out, "--starts", 1), "from 2"),
        ((run, *out, "--symmetry", "X"), "not a point group"),
        ((run, *out, "--support", run / "intensity.mrc"), "reciprocal space"),
        ((run, *out, "--mask", run / "intensity_mask.mrc"), "another program"),
    ]:
        assert words in refusal("phase", *arguments)
    assert not (tmp_path / "out").exists()


def test_each_format_gives_the_same_values_and_gaps(tmp_path):
    values = known.cube().astype(np.float32)
    values[:, :3] = values[:, -3:] = np.nan
    measured, junk = ~np.isnan(values), np.nan_to_num(values, nan=7)
    np.nan_to_num(values, nan=-1).astype(float).tofile(tmp_path / "raw.bin")
    write_mrc(tmp_path / "map.mrc", junk, 0.0025, "intensity")
    write_mrc(tmp_path / "mask.mrc", measured, 0.0025, "mask")
    with h5py.File(tmp_path / "dragonfly.h5", "w") as file:
        file.update(intens=junk[None], inter_weight=measured[None] * 2.0)
    with h5py.File(tmp_path / "a.cxi", "w") as file:
        image = file.create_group("entry_1/image_1")
        image.update(data=np.fft.ifftshift(np.sqrt(junk).T), mask=np.fft.ifftshift(~measured.T) * 512)
        image.update(data_type="unphased amplitude", is_fft_shifted=1, image_size=[41 * 0.0025e10] * 3)
    with h5py.File(tmp_path / "hawk.h5", "w") as file:
        file.update({"real": junk.T, "mask": measured.T * 1, "lambda": [2e-10], "detector_distance": [0.2]})
        file["pixel_size"] = [1e-3] * 3
    scales = {"raw.bin": None, "map.mrc": 0.0025, "dragonfly.h5": None, "a.cxi": 0.0025, "hawk.h5": 0.0025}
    for name, voxel in scales.items():
        found = read_foreign_intensity(
            Request(tmp_path / name), Request(tmp_path / "mask.mrc") if name == "map.mrc" else None
        )
        np.testing.assert_allclose(found.values, values / np.nanmax(values), rtol=1e-5, err_msg=name)
        assert (found.centre, found.voxel_per_angstrom) == ((20,) * 3, pytest.approx(voxel))


@pytest.mark.parametrize("centre", [20, 19.5])
def test_an_even_cube_is_phased_about_its_own_centre(tmp_path, centre):
    fine = np.nan_to_num(known.cube(fringe=8, half_size=40))
    (fine[:-1:2, :-1:2, :-1:2] if centre == 20 else fine[1::2, 1::2, 1::2]).tofile(path := tmp_path / "cube.bin")
    assert read_foreign_intensity(Request(path)).centre == (centre,) * 3
    semc("phase", path, "-o", tmp_path, "--voxel-per-angstrom", 1 / 400, "--starts", 4)
    entry = entry_in(tmp_path)
    assert entry["verdict"] == "unchecked" and entry["files"] == ["density.mrc"]
    assert known.agreement(read_density(tmp_path / "density.mrc")[0], entry).fsc.mean() > 0.97
    assert "PRTF" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_an_export_holds_the_densities(result, tmp_path):
    semc("export", result.path.parent, "-o", tmp_path / "a.cxi")
    edge_m = len(result.density()) * result.summary()["density"]["voxel_angstrom"] * 1e-10
    with h5py.File(tmp_path / "a.cxi") as file:
        image = file["entry_1/image_4"]
        np.testing.assert_array_equal(image["data"], result.density().T)
        assert (image["data_type"][()], image["data_space"][()]) == (b"electron density", b"real")
        assert image["image_size"][()] / edge_m == pytest.approx([1] * 3) and "entry_1/image_6" in file


def test_a_density_is_scored_against_a_structure(result, tmp_path, capsys, refusal):
    positions, density = DIAMETER_ANGSTROM * known.LUMP.positions, result.path.with_name("density.mrc")
    (atoms := tmp_path / "a.pdb").write_text(structures.pdb_text(positions, ["C"] * 600, [1] * 600))
    semc("compare", density, atoms, "--json")
    assert json.loads(capsys.readouterr().out)["mean_fsc"] > 0.95
    semc("compare", atoms, density, "--assembly")
    assert float(capsys.readouterr().out.split("Mean FSC")[1].split()[0]) < 0.8
    assert "Give a density" in refusal("compare", atoms, atoms)
    assert "reciprocal space" in refusal("compare", density, result.path.with_name("intensity.mrc"))
    assert "is no density" in refusal("compare", density, result.path)


def test_the_reports_surface_turns(browser, result):
    browser.get_log("browser")
    browser.get(result.path.with_name("report.html").as_uri())
    section = browser.find_element("id", "density")
    assert result.summary()["density"]["headline"] in section.text and "mirror image" in section.text
    canvas, level = (section.find_element("css selector", name) for name in ("canvas", "input"))

    def covered():
        """Which pixels the particle covers, once the next frame is drawn."""
        script = """const [canvas, done] = arguments;
            requestAnimationFrame(() => done(Array.from(
              canvas.getContext("2d").getImageData(0, 0, 400, 400).data.filter((_, at) => at % 28 == 3))));"""
        return np.array(browser.execute_async_script(script, canvas)) > 0

    first = covered()
    canvas.send_keys(Keys.ARROW_RIGHT * 5)
    turned = covered()
    canvas.send_keys(Keys.ARROW_LEFT * 5)
    assert first.mean() > 0.1 and (first != turned).mean() > 0.02 and (first != covered()).mean() < 0.001
    ActionChains(browser).drag_and_drop_by_offset(canvas, 0, 90).perform()
    assert (first != (dragged := covered())).mean() > 0.02
    level.send_keys(Keys.PAGE_UP * 3)
    assert covered().sum() < dragged.sum()
    assert not [line for line in browser.get_log("browser") if "getImageData" not in line["message"]]
