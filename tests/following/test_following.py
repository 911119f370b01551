"""Whole runs that follow their files."""

import json
import logging
import signal
from dataclasses import replace

import h5py
import numpy as np
import pytest
from selenium.webdriver.common.by import By

import semc_dask
from semc_dask.analysis.compare import compare
from semc_dask.cli.main import main
from semc_dask.cluster.local import local_client
from semc_dask.data.photons import Photons
from semc_dask.monitor import status_file
from semc_dask.monitor.board import watching
from semc_dask.reconstruct.checkpoints import Checkpoints, unfinished_run
from semc_dask.report.findings import bring_up_to_date
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.shots import Variation
from tests.commands import cluster_file, driver
from tests.following.conftest import Facility
from tests.reconstruct.test_classes import bent
from tests.slurm import until

RADII = np.arange(4.0, 16)


def followed(facility, output, files, watch=lambda result: None, **settings):
    """Deliver each set of patterns after the update before it, and return the last result."""

    def deliver():
        if left:
            facility.write(f"run{len(files) - len(left)}.emc", photons=left.pop(0))

    def on_update(result):
        watch(result)
        deliver()

    left = list(files)
    deliver()
    settings = {"phase": False, "workers": 2} | settings
    return semc_dask.follow(facility.folder, output, on_update=on_update, idle_seconds=0, **settings)


@pytest.fixture(scope="module")
def night(simulation, tmp_path_factory):
    """The last result of `simulation` in five files, and the summary, halves and volume of each update."""

    def watch(result):
        with h5py.File(result.path) as file:
            updates.append((result.summary(), file["patterns/half"][:], result.volume()))

    folder, updates, bounds = tmp_path_factory.mktemp("night"), [], (0, 450, 600, 800, 1000, 1200)
    files = list(map(simulation.photons.view, bounds[:-1], bounds[1:]))
    return followed(Facility(folder / "hits", simulation), folder / "out", files, watch), updates


def test_each_update_is_whole_and_the_last_is_as_good_as_a_run(night, simulation, result):
    last, updates = night
    assert sorted({summary["patterns"]["total"] for summary, *_ in updates}) == [450, 600, 800, 1000, 1200]
    assert [summary["follow"]["final"] for summary, *_ in updates] == [False] * (len(updates) - 1) + [True]
    assert all(np.array_equal(halves, updates[-1][1][: len(halves)]) for _, halves, _ in updates)
    scores = [simulation.agreement(volume).mean_correlation for *_, volume in updates]
    at_once = simulation.agreement(result.volume()).mean_correlation
    assert scores[0] < scores[-2] and min(scores[-2:]) > at_once - 0.005
    # The volume keeps its frame.
    assert np.corrcoef(*(np.sqrt(updates[each][2]).ravel() for each in (0, -1)))[0, 1] > 0.99
    assert last.summary()["verdict"] == "resolved" and not last.path.is_symlink()
    assert [each["numbers"] for each in last.summary()["follow"]["files"]][:2] == [[[0, 450]], [[450, 600]]]


def test_every_update_has_a_number_on_each_sphere_as_scripts_for_the_second_release_expect(night):
    summaries = [summary for summary, *_ in night[1]]
    for summary in summaries:
        cc_half, plain, r_split = (summary[name] for name in ("cc_half", "plain_cc_half", "r_split"))
        assert len(plain) == len(r_split) == len(summary["radius_voxels"]) > 0
        assert max(map(abs, plain)) <= 1 and min(r_split) > 0
        if not summary["follow"]["final"]:
            assert all(0 <= ours <= bare for ours, bare in zip(cc_half[:10], plain[:10], strict=True))
        # The report must not show figures of the filtered halves as those of bare merges.
        assert bool(bring_up_to_date(summary)["r_split"]) == summary["unfiltered_merges"] == summary["follow"]["final"]
    first, before_last, last = (np.median(summaries[at]["r_split"]) for at in (0, -2, -1))
    assert before_last < min(first, last)


def test_the_report_and_the_status_show_the_course(night, capsys):
    output, entry = night[0].path.parent, night[0].summary()["follow"]
    page = (output / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("against patterns", "hits a second against", entry["next_step"]["text"]))
    assert main(["status", str(output)]) == 0
    assert f"Update {entry['update']} has 1,200 patterns, which arrived at" in capsys.readouterr().out


def test_the_dashboard_shows_the_course(night, browser, tmp_path):
    with watching(tmp_path) as board, local_client(1):
        board.follow(night[0].summary()["follow"] | {"waiting": None, "passed_over": ["<b>.h5"]})
        browser.get_log("browser")
        browser.get(until(lambda: status_file.read(tmp_path)["dashboard"]))
        until(lambda: "Passed over: <b>.h5" in browser.find_element(By.ID, "outlook").text)
        for name in ("resolution", "agreement", "rate"):
            assert "1,200 patterns" in browser.find_element(By.ID, name).get_attribute("textContent")
        assert not browser.get_log("browser")
        browser.get("about:blank")


def test_what_cannot_be_followed_is_refused(night, facility, stored, tmp_path, refusal):
    def refused(source, *flags, output=tmp_path / "out"):
        return refusal("run", source, "-o", output, *flags)

    assert "without --follow" in refused(facility.folder, "--idle", 1)
    assert "--idle" in refused(facility.folder, "--follow", "--idle", -1)
    assert "both halves" in refused(facility.folder, "--follow", "--no-halves")
    assert "is a store" in refused(stored, "--follow")
    assert "is the folder that is followed" in refused(facility.folder, "--follow", output=facility.folder)
    for pattern in ("r?.emc", "*/*.h5", "**/*.h5"):
        output = facility.folder / ("" if pattern.endswith("emc") else "out")
        assert "is the folder that is followed" in refused(facility.folder / pattern, "--follow", output=output)
    Checkpoints(tmp_path / "stopped", {"data": "other"}).save("step", 1, "all", "Shells")
    assert "plain run that was stopped" in refused(facility.folder, "--follow", output=tmp_path / "stopped")
    assert unfinished_run(tmp_path / "stopped")
    assert "followed another input" in refused(facility.folder, "--follow", output=night[0].path.parent)
    assert "gave 0 patterns before it fell idle" in refused(tmp_path / "nothing", "--follow", "--idle", 0)


@pytest.mark.slow
def test_a_run_waits_and_goes_on_after_any_end(facility, simulation, tmp_path):
    def count():
        return semc_dask.load_result(output).summary()["patterns"]["total"]

    output = tmp_path / "out"
    command = (facility.folder, "-o", output, "--follow", "--workers", 2, "--no-phase", "--overwrite")
    with driver(*command) as run:
        run.await_text("Waiting for the first file")
        facility.write("a.emc", 0, 30)
        run.await_text("Waiting for more patterns: there are 30")
        facility.write("b.emc", 30, 800)
        run.await_text("Update 1, 800 patterns")
        facility.write("c.emc", 800, 1000)
        run.await_text("c.emc brings")
    assert count() in (800, 1000)
    with driver(*command) as run:
        facility.write("d.emc", 1000, 1200)
        run.await_text("1,200 patterns, ")
        run.process.send_signal(signal.SIGINT)
        assert run.end() == 130 and "Starting from noise" not in run.said
    assert count() == 1200 and not (output / "intensity.h5").is_symlink()
    assert main(["run", *map(str, command), "--idle", "0"]) == 0
    assert json.loads((output / "summary.json").read_text())["follow"]["final"]
    assert simulation.agreement(semc_dask.load_result(output).volume()).mean_correlation > 0.97


@pytest.mark.slow
@pytest.mark.lengthy
def test_the_first_patterns_do_not_trap_the_run(facility, simulation, tmp_path, rng):
    other = replace(simulation.experiment, particle=built_in("wheel")).record(150, rng)[0]
    files = [other, simulation.photons.view(0, 600), simulation.photons.view(600, 1200)]
    last = followed(facility, tmp_path / "out", files, classes=1)
    assert simulation.agreement(last.volume()).mean_correlation > 0.97


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_first_file_of_blanks_does_not_end_the_run(facility, simulation, tmp_path, rng):
    facility.write("a.emc", photons=Photons.from_dense(rng.poisson(0.003, (120, len(simulation.experiment.detector)))))
    with driver(facility.folder, "-o", tmp_path / "out", "--follow", "--no-phase", "--workers", 2) as run:
        run.await_text("Starting from noise")
        facility.write("b.emc", 0, 700)
        run.await_text("820 patterns, ")
    assert simulation.agreement(semc_dask.load_result(tmp_path / "out").volume()).mean_correlation > 0.97


@pytest.mark.slow
def test_a_file_may_have_its_own_centre_and_background(facility, simulation, tmp_path, rng, caplog):
    caplog.set_level(logging.INFO, "semc_dask")
    experiment, correction = simulation.experiment, simulation.experiment.detector.correction
    changes = {"variation": Variation(centre_voxels=(1.0, -0.6)), "background": 150 * correction / correction.sum()}
    files = [simulation.photons.view(0, 900), replace(experiment, **changes).record(500, rng)[0]]
    last = followed(facility, tmp_path / "out", files)
    assert "From pattern 900 on" in caplog.text
    assert simulation.agreement(last.volume()).mean_correlation > 0.985 and (last.flags()[900:] == 0).mean() > 0.9


@pytest.mark.slow
def test_a_fresh_start_that_is_taken_up_is_given_as_the_reason(facility, simulation, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("semc_dask.reconstruct.following.fresh.is_better", lambda *_: True)
    entries, files = [], [simulation.photons.view(0, 450), simulation.photons.view(450, 1200)]
    followed(facility, tmp_path / "out", files, lambda result: entries.append(result.summary()["follow"]))
    reason = entries[-1]["fresh_start"]
    assert entries[0]["fresh_start"] is None and "since a fresh start on 1,200 patterns explained" in reason
    assert entries[1]["headline"] in reason and main(["status", str(tmp_path / "out")]) == 0
    assert reason in capsys.readouterr().out and reason in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_classes_keep_their_numbers_when_the_smaller_overtakes(facility, simulation, tmp_path, rng):
    def mixed(*counts):
        photons = Photons.joined([each.record(count, rng)[0] for each, count in zip(kinds, counts, strict=True)])
        return photons.take(rng.permutation(len(photons)))

    def watch(result):
        for number, kind in enumerate(kinds):
            assert compare(result.volume(number), kind.truth(), RADII).mean_correlation > 0.98

    kinds = [
        replace(simulation.experiment, particle=each, mean_photons=2000) for each in (built_in(), bent(built_in()))
    ]
    last = followed(facility, tmp_path / "out", [mixed(1000, 500), mixed(100, 700), mixed(100, 700)], watch)
    assert [each["patterns"] for each in last.summary()["classes"]] == pytest.approx([1200, 1900], rel=0.1)


@pytest.mark.slow
@pytest.mark.lengthy
def test_the_density_comes_on_the_side_and_with_the_last_pass(facility, tmp_path):
    facility.write("a.emc", 0, 1000)
    with driver(facility.folder, "-o", output := tmp_path / "out", "--follow", "--workers", 2) as run:
        run.await_text("Update 1")
        facility.write("b.emc", 1000, 1200)
        run.await_text("Phased 1,000 patterns")
        assert semc_dask.load_result(output / "phased").density().max() == 1
    assert semc_dask.follow(facility.folder, output, idle_seconds=0).density().max() == 1
    assert not (output / "phased").exists()


@pytest.mark.lengthy
def test_it_follows_on_a_cluster(slurm, facility, tmp_path):
    facility.write("a.emc", 0, 700)
    flags = ("--follow", "--no-phase", "--cluster", cluster_file(tmp_path))
    with driver(facility.folder, "-o", tmp_path / "out", *flags) as run:
        run.await_text("Update 1, 700 patterns")
        facility.write("b.emc", 700, 1200)
        run.await_text("Update 2, 1,200 patterns")
        run.process.send_signal(signal.SIGINT)
        assert run.end() == 130
    assert semc_dask.load_result(tmp_path / "out").summary()["verdict"] == "resolved"
