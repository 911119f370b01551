"""The status file, the log file, `semc status` and the dashboard's page."""

import base64
import errno
import io
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from selenium.webdriver.common.by import By

from semc_dask.cli import display
from semc_dask.cli.main import main
from semc_dask.cluster import local
from semc_dask.cluster.dashboard import page
from semc_dask.errors import InputError
from semc_dask.model.intensity import Intensity
from semc_dask.monitor import board as boards
from semc_dask.monitor import preview, status_file
from semc_dask.monitor.board import watching
from semc_dask.runtime.progress import log, step
from semc_dask.sphere.harmonics import flat, random_coefficients
from tests import plain
from tests.slurm import until


@pytest.fixture
def intensity(rng):
    return Intensity(np.linspace(4, 16, 7), np.repeat(4 * flat(1, 5) + 0.5 * random_coefficients(1, 5, rng), 7, 0))


@pytest.fixture
def status(capsys):
    def run(*arguments):
        capsys.readouterr()
        assert main(["status", *map(str, arguments)]) == 0
        return capsys.readouterr().out

    return run


def tell(board, intensity):
    board.shell("half A", 0, 2, 3, 5, np.float32(1.25))
    board.shell("half B", 1, 1, 3, 3, float("nan"))
    board.aligned("half A", np.array([1, 0.75], np.float32))
    for index in range(1000):
        board.iterated("half A", "Refine", np.int64(7), 1500, np.float64(index / 10))
    board.model("half A", intensity)


def test_a_finished_run_leaves_its_whole_story(result, status):
    folder = result.path.parent
    found = json.loads(status(folder, "--json"))
    assert (found["format"], found["format_version"], found["state"]) == ("semc-dask status", 1, "finished")
    assert all(entry["finished"] for entry in found["steps"])
    for half in (found["parts"]["half A"], found["parts"]["half B"]):
        assert len(half["shells"]) == len(half["alignment"]) > 1
        assert half["refinement"][-1]["stage"] == "Merge"
    assert status(folder).startswith("Finished after")
    lines = (folder / "run.log").read_text().splitlines()
    assert all(re.fullmatch(r"\d{4}-\d\d-\d\dT[\d:]{8}[+-]\d\d:\d\d  [^\x00-\x1f]+", line) for line in lines)
    lines = [line for line in lines if "compiling" not in line]
    assert "started" in lines[0] and "Import" in lines[1] and "Finished" in lines[-1]


def test_a_live_run_shows_everything_in_a_terminal(tmp_path, status, intensity, monkeypatch):
    monkeypatch.setattr(boards, "_UNWATCHED_SECONDS", 0)
    with watching(tmp_path) as board, step("Shells", 4, "half B") as progress:
        progress.advance(1, "\x1b[2Jodd")
        tell(board, intensity)
        until(lambda: status_file.read(tmp_path)["slice"])
        text, found = status(tmp_path), json.loads(status(tmp_path, "--json"), parse_constant=pytest.fail)
    assert text.startswith("Running for") and re.search(r"Shells +half B +25%", text)
    assert re.search(r"\n +0 +2 of 3 +5 +1.25 +1.00\n +1 +0.75 +1 of 3 +3\n", text)
    assert "half A: Refine, iteration 1000, bandlimit 7, 1,500 patterns, log-likelihood 99.90" in text
    assert "@" in text.partition("qz = 0")[2]
    assert "\x1b" not in text + (tmp_path / "run.log").read_text()
    assert len(found["parts"]["half A"]["refinement"]) <= 200


@pytest.mark.parametrize(
    ("error", "words"),
    [(KeyboardInterrupt(), "Interrupted after"), (InputError("a", "is b", "Do c"), "a: is b. Do c.")],
)
def test_how_a_run_ended_is_recorded_after_the_runs_before_it(tmp_path, status, error, words):
    with watching(tmp_path):
        pass
    with pytest.raises(type(error)), watching(tmp_path):
        raise error
    assert words in status(tmp_path)
    assert re.search(f"Finished after .* started .*{words}", (tmp_path / "run.log").read_text(), re.DOTALL)


def test_a_killed_run_is_told_from_a_live_one_here_and_from_another_host(tmp_path, status):
    def state(age_seconds, **driver):
        changed = live | {"updated": time.time() - age_seconds, "driver": live["driver"] | driver}
        (tmp_path / "status.json").write_text(json.dumps(changed))
        return status(tmp_path).split()[0]

    with watching(tmp_path):
        live = status_file.read(tmp_path)
    with subprocess.Popen(["true"]) as gone:
        pass
    assert state(1000) == "Running"
    assert state(0, pid=gone.pid) == state(1000, born=0) == "Killed"
    assert state(20, space="elsewhere", pid=gone.pid) == "Running"
    assert state(200, space="elsewhere") == "Killed"


def test_an_idle_run_still_renews_its_status(tmp_path):
    with watching(tmp_path):
        first = status_file.read(tmp_path)["updated"]
        assert until(lambda: status_file.read(tmp_path)["updated"] > first)


def test_a_full_disk_does_not_end_a_run_or_damage_its_status(tmp_path, monkeypatch, capfd):
    def full(path, *_, **__):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "run.log").symlink_to("/dev/full")
    with watching(tmp_path):
        monkeypatch.setattr(Path, "write_text", full)
        log.info("More")
    assert status_file.read(tmp_path)["state"] == "running"
    assert {path.name for path in tmp_path.iterdir()} == set(boards.FILES)
    assert not capfd.readouterr().err


def test_a_status_that_is_absent_foreign_later_or_damaged_is_refused(tmp_path, refusal):
    path = tmp_path / "status.json"
    assert "not a folder" in refusal("status", tmp_path / "absent")
    assert "holds no status.json" in refusal("status", tmp_path)
    with watching(tmp_path):
        pass
    ours = json.loads(path.read_text())
    for change, message in (
        ({"format_version": 2}, "Upgrade"),
        ({"steps": [1]}, "damaged"),
        ({"slice": {"size": 1, "levels": "A"}}, "damaged"),
    ):
        path.write_text(json.dumps(ours | change))
        assert message in refusal("status", tmp_path)
    path.write_text('{"mine": 1}')
    with watching(tmp_path):
        pass
    assert path.read_text() == '{"mine": 1}'
    assert "not a status that semc wrote" in refusal("status", tmp_path)


def test_status_loads_no_heavy_library(result):
    command = [sys.executable, "-X", "importtime", "-m", "semc_dask", "status", result.path.parent]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert not re.search(r"\| +(numpy|dask|distributed|numba)$", run.stderr, re.MULTILINE)


def test_status_does_not_mind_a_reader_that_has_gone(result):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "semc_dask", "status", result.path.parent]
    run = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (run.returncode, run.stderr) == (0, b"")


def test_the_preview_is_the_plane_of_the_harmonics(intensity):
    values, picture = preview.plane(intensity), preview.picture(intensity)
    for x, y in ((20, 0), (-30, 11), (5, -50)):
        expected = plain.evaluate(intensity.coefficients, np.array([x, y, 0]))[0]
        assert values[64 + y, 64 + x] == pytest.approx(expected, rel=0.01)
    levels = np.frombuffer(base64.b64decode(picture["levels"]), np.uint8).reshape(values.shape)
    np.testing.assert_array_equal(levels == 0, np.isnan(values))
    assert levels[64, 64] == levels[0, 0] == 0 and levels.flat[np.nanargmax(values)] == 255


@pytest.mark.parametrize("terminal", [False, True])
def test_two_steps_at_once_each_name_their_half(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    with display.showing_progress(), step("Refine", 2, "half A") as first:
        with step("Refine", 2, "half B") as second:
            first.advance(1, "[one]")
            second.advance(1, "two")
            until(lambda: not terminal or re.search(r"━.*half A: \[one\].*\n.*━.*half B: two", screen.getvalue()))
        first.advance(2, "still here")
        until(lambda: not terminal or re.search("━.*half A: still here", screen.getvalue()))
    assert re.findall(r"Refine +[\d.]+ s  (half .)", screen.getvalue()) == ["half B", "half A"]


def test_the_page_follows_a_run_in_chromium(browser, tmp_path, intensity, monkeypatch):
    def text(name):
        return browser.find_element(By.ID, name).get_attribute("innerText")

    monkeypatch.setattr(boards, "_UNWATCHED_SECONDS", float("inf"))
    (output := tmp_path / "<img src=x>").mkdir()
    with watching(output) as board, local.local_client(1):
        link = until(lambda: status_file.read(output)["dashboard"])
        tell(board, intensity)
        until(lambda: (found := status_file.read(output))["parts"] and found["slice"] is None)
        browser.get_log("browser")
        browser.get(link)
        until(lambda: "From half A, at bandlimit 5" in text("scale"))
        assert re.search(r"0\s+2 of 3\s+5\s+1.25\s+1.00\s+1\s+0.75\s+1 of 3\s+3", text("shells"))
        assert "<img src=x>" in text("output") and text("state").startswith("Running")
        pixels = "return [...document.getElementById('slice').getContext('2d').getImageData(0, 0, 129, 129).data]"
        image = np.reshape(browser.execute_script(pixels), (129, 129, 4))[::-1]
        values = preview.plane(intensity)
        np.testing.assert_array_equal(image[..., 3] == 0, np.isnan(values))
        assert np.corrcoef(image[..., :3].sum(-1)[values > 0], values[values > 0])[0, 1] > 0.9

        with step("Merge", 2):
            board.iterated("all", "Merge", 31, 3000, 120.0)
            until(lambda: "all: Merge, iteration 1, bandlimit 31" in text("latest") and "Merge" in text("steps"))
        assert "iteration 1001" in browser.find_element(By.ID, "likelihood").get_attribute("textContent")
        assert not browser.get_log("browser")

        browser.find_element(By.LINK_TEXT, "Status").click()
        until(lambda: browser.execute_script("return window.Bokeh?.documents.length"))
        browser.find_element(By.LINK_TEXT, "Semc").click()
        until(lambda: browser.title == "semc" and "half B" in text("shells"))
    until(lambda: text("state") == "Not connected")
    browser.get("about:blank")


def test_a_scheduler_that_cannot_serve_the_page_is_asked_once(tmp_path, monkeypatch):
    asked = []
    with local.local_client(1) as client, watching(tmp_path) as board:
        monkeypatch.setattr(client, "run_on_scheduler", lambda function: (asked.append(function), 1 / 0))
        board.attach(client)
        until(lambda: asked)
        assert client.submit(abs, -1).result() == 1
    assert asked == [page.install] and status_file.read(tmp_path)["state"] == "finished"
    assert "Updating the dashboard's page failed" in (tmp_path / "run.log").read_text()


def test_a_picture_that_cannot_be_drawn_is_logged_once_with_its_traceback(tmp_path, intensity, monkeypatch):
    tries = []
    monkeypatch.setattr(boards, "_UNWATCHED_SECONDS", 0)
    monkeypatch.setattr(boards, "_TICK_SECONDS", 0.01)
    monkeypatch.setattr(preview, "picture", lambda *_: (tries.append(1), 1 / 0))
    with watching(tmp_path) as board:
        until(lambda: board.model("all", intensity) or len(tries) > 2)
    logged = (tmp_path / "run.log").read_text()
    assert logged.count("Drawing the current volume failed") == logged.count("ZeroDivisionError") == 1
    assert "Traceback" in logged and status_file.read(tmp_path)["state"] == "finished"
