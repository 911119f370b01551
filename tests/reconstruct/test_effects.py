"""Whole runs on shots that differ, which have to find out how with no flag."""

import re
from contextlib import suppress
from functools import cache

import h5py
import numpy as np
import pytest

import semc_dask
from semc_dask.analysis.compare import compare
from semc_dask.cli.main import main
from semc_dask.reconstruct.checkpoints import Checkpoints

COMMON = "--size 31 --distance-mm 20 --patterns 500 --photons 2000 --fluence-spread 0.4 --workers 1"
FLAWS = {
    "size": "--size-spread 0.06",
    "centre": "--centre-offset-pixels 0.4 -0.25 --centre-spread-pixels 0.3",
    "background": "--background 1500 --background-spread 0.3 --unstated-background",
    "directions": "--preferred-share 0.6 --preferred-spread-degrees 10",
}
FIGURES = {
    "size": {"size_spread": (0.06, 0.012)},
    "centre": {"centre_offset_pixels": ([0.4, -0.25], 0.06), "centre_spread_pixels": (0.3, 0.06)},
    "background": {"background_share": (0.38, 0.08)},
    "directions": {"preferred_share": (0.6, 0.15)},
}
"""What the summary should say, and how closely."""
CAUSES = {"size": "vary in size", "centre": "beam centre", "background": "a background", "directions": "preferred"}
PLOTS = {"size": "Sizes", "centre": "Beam centres", "background": "Background", "directions": "Preferred views"}
QUICK = {"workers": 1, "phase": False}


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    @cache
    def folder(effect):
        path = tmp_path_factory.mktemp(effect)
        assert main(["simulate", "-o", str(path), *COMMON.split(), *FLAWS[effect].split()]) == 0
        return path

    return folder


@pytest.fixture(scope="module")
def learnt(simulated):
    return cache(lambda effect: semc_dask.run(simulated(effect), simulated(effect) / "out", **QUICK))


def plotted(result):
    page = result.path.with_name("report.html").read_text(encoding="utf-8")
    return {effect for effect, title in PLOTS.items() if f"<h3>{title}</h3>" in page}


def test_clean_data_have_no_effect_and_pass_the_test_of_fit(result):
    summary = result.summary()
    assert not np.hstack([*summary["effects"].values()]).any()
    assert summary["fit"]["lacking"] == [] and summary["fit"]["excess"] < 0.05
    assert summary["beam_centre"] is None and not plotted(result)
    with h5py.File(result.path) as file:
        assert "effects" not in file and not file["patterns/centre"][()].any()
        assert (file["patterns/size"][()] == 1).all() and (file["patterns/background"][()] == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("effect", FLAWS)
def test_each_effect_is_found_and_no_other(simulated, learnt, effect):
    result, summary = learnt(effect), learnt(effect).summary()
    for name, value in summary["effects"].items():
        wanted, within = FIGURES[effect].get(name, (0, 0))
        np.testing.assert_allclose(value, wanted, rtol=0, atol=within, err_msg=name)
    assert (summary["verdict"], summary["warnings"], plotted(result)) == ("resolved", [], {effect})
    with h5py.File(simulated(effect) / "truth.h5") as truth, h5py.File(result.path) as file:
        assert compare(result.volume(), truth["intens"][0], np.arange(4.0, 14)).mean_correlation > 0.97
        if effect != "directions":
            found, true = (each[f"patterns/{effect}"][()][result.flags() == 0] for each in (file, truth))
            assert np.corrcoef((found - found.mean(0)).ravel(), (true - true.mean(0)).ravel())[0, 1] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("effect", FLAWS)
def test_without_its_effect_the_verdict_names_the_cause(simulated, tmp_path, effect):
    summary = semc_dask.run(simulated(effect), tmp_path, without=effect, **QUICK).summary()
    assert not np.hstack([summary["effects"][name] for name in FIGURES[effect]]).any()
    assert summary["verdict"] == "doubtful" and effect in summary["fit"]["lacking"]
    assert any(CAUSES[effect] in text and f"--without {effect}" in text for text in summary["warnings"])


@pytest.mark.slow
def test_a_centre_that_the_import_doubts_casts_no_doubt_once_it_is_learnt(tmp_path, caplog):
    assert main(["simulate", "-o", str(tmp_path), *COMMON.split(), "--centre-offset-pixels", "1.2", "0"]) == 0
    summary = semc_dask.run(tmp_path, tmp_path / "out", **QUICK).summary()
    assert "beam centre looks wrong" in caplog.text
    assert (summary["verdict"], summary["warnings"]) == ("resolved", [])
    np.testing.assert_allclose(summary["effects"]["centre_offset_pixels"], [1.2, 0], atol=0.1)


@pytest.mark.slow
def test_the_command_ends_with_a_centre_that_takes_the_offset_away(simulated, learnt, tmp_path, capsys):
    folder, output = simulated("centre"), learnt("centre").path.parent
    capsys.readouterr()
    assert main(["run", str(folder), "-o", str(output), "--no-phase"]) == 0
    (line,) = re.findall(r"'(center = .*?)'", capsys.readouterr().out)
    parameters = (folder / "config.ini").read_text().split("[emc]")[0]
    config = f"{parameters}[make_detector]\n{line}\n[emc]\nin_photons_file = {folder / 'photons.emc'}\n"
    # The wider beamstop covers the one that the patterns have, which is now off the centre.
    (tmp_path / "config.ini").write_text(re.sub("stoprad = .*", "stoprad = 3.6", config))
    summary = semc_dask.run(tmp_path / "config.ini", tmp_path / "out", **QUICK).summary()
    assert np.hypot(*summary["effects"]["centre_offset_pixels"]) < 0.06 and summary["beam_centre"] is None


@pytest.mark.slow
@pytest.mark.parametrize("effect", ["background", "directions"])
def test_a_run_that_is_stopped_after_each_checkpoint_gives_the_same_bits(
    simulated, learnt, tmp_path, monkeypatch, effect
):
    whole, save, places, result = learnt(effect), Checkpoints.save, [], None

    def save_and_stop(self, name, value, part, place):
        save(self, name, value, part, place)
        if place.startswith(("Search", "Merge")):
            places.append((name, place))
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoints, "save", save_and_stop)
    while result is None:
        assert len(set(places)) == len(places), "a step was done again"
        with suppress(KeyboardInterrupt):
            result = semc_dask.run(simulated(effect), tmp_path, **QUICK)
    assert len(places) >= 4
    with h5py.File(whole.path) as first, h5py.File(result.path) as second:
        for name in ("intens", f"effects/{effect}", *(f"patterns/{column}" for column in first["patterns"])):
            np.testing.assert_array_equal(first[name], second[name], err_msg=name)
    assert result.summary()["fit"] == whole.summary()["fit"]
