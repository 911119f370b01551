"""What the dashboard says once a run ends or its files stop."""

import json
import shutil
import time

import numpy as np
import pytest
from selenium.webdriver.common.by import By

from semc_dask.api.following import record
from semc_dask.cli.main import main
from semc_dask.cluster.local import local_client
from semc_dask.errors import InputError
from semc_dask.monitor import status_file
from semc_dask.monitor.board import watching
from semc_dask.runtime.progress import log, step, steps_of_class
from tests.slurm import until


@pytest.fixture
def text(browser):
    yield lambda name: browser.find_element(By.ID, name).get_attribute("innerText")
    browser.get("about:blank")


def await_loss(browser):
    """Until the page has asked for its status in vain."""
    until(lambda: any("semc.json" in line["message"] for line in browser.get_log("browser")))


def test_a_good_run_ends_with_its_verdict_and_its_report(browser, text, result, tmp_path, capsys):
    with watching(tmp_path) as board, local_client(1) as client, board.shown_by(client):
        browser.get(until(lambda: status_file.read(tmp_path)["dashboard"]))
        for _ in range(40):
            with step("Merge"):
                pass
        log.warning("Warning: %s", "<b>odd</b>")
        with steps_of_class(1, 2), step("Phase"):
            until(lambda: text("running") == "Now: Phase (class 1)")
            row, box = (browser.find_element(By.CSS_SELECTOR, name).rect for name in ("#steps .running", "#scroller"))
            assert (
                box["y"] <= row["y"] <= box["y"] + box["height"] - row["height"] + 1 and box["y"] + box["height"] < 700
            )
        assert text("warnings") == "<b>odd</b>"
        for name in ("summary.json", "report.html"):
            shutil.copy(result.path.with_name(name), tmp_path)
        browser.get_log("browser")
    await_loss(browser)
    summary = result.summary()
    assert text("state").startswith("Finished after") and not text("message")
    assert main(["status", str(tmp_path)]) == 0
    for shown in (text("result"), capsys.readouterr().out):
        assert all(words in shown for words in (summary["headline"], summary["density"]["headline"]))
        assert str(tmp_path / "report.html") in shown
    assert browser.find_element(By.CSS_SELECTOR, "#result .verdict").get_attribute("class") == "verdict resolved"


def test_a_run_that_fails_says_why(browser, text, tmp_path):
    with pytest.raises(InputError), watching(tmp_path) as board, local_client(1) as client, board.shown_by(client):
        browser.get(until(lambda: status_file.read(tmp_path)["dashboard"]))
        with step("Merge"):
            until(lambda: text("running") == "Now: Merge")
            browser.get_log("browser")
            raise InputError("a", "is b", "Do c")
    await_loss(browser)
    assert text("state").startswith("Failed") and text("message") == "a: is b. Do c."
    assert text("running") == "Stopped in: Merge" and not text("result")


def followed(interval_seconds):
    points = [
        {"update": k, "patterns": 100 * k, "file_time": interval_seconds * k, "hits_per_second": 20 + k % 2 / 10}
        | {"resolution_angstrom": 16.3 + k % 2 / 100, "mean_cc_half": 0.99 + k % 2 / 1000}
        for k in range(1, 6)
    ]
    outlook = {"text": "About 9 more patterns should do, which is 3 min at the present rate.", "seconds": 180}
    return {
        "history": points,
        "hits_per_second": 20.0,
        "headline": "Good.",
        "next_step": outlook,
        "fresh_start": "Why.",
    }


@pytest.mark.parametrize(
    ("interval", "quiet", "waits"), [(5, 10, False), (5, 16, True), (30, 60, False), (900, 200, True)]
)
def test_files_are_overdue_after_three_of_their_intervals_or_two_minutes(interval, quiet, waits):
    shown = record.describe_present(followed(interval), None, time.time() - quiet)
    assert bool(shown["waiting"]) == bool(shown["waiting_since"]) == waits
    assert (shown["hits_per_second"] is None) == ("present rate" not in json.dumps(shown)) == waits


def test_the_page_says_since_when_it_waits_and_leaves_steady_curves_level(browser, text, tmp_path, capsys):
    since = time.time() - 200
    with watching(tmp_path) as board, local_client(1):
        board.follow(record.describe_present(followed(5), None, time.time()) | {"passed_over": []})
        browser.get(until(lambda: status_file.read(tmp_path)["dashboard"]))
        until(lambda: "arriving at 20.0 hits a second" in text("outlook"))
        board.follow(record.describe_present(followed(5), None, since) | {"passed_over": []})
        until(lambda: time.strftime("None has come since %H:%M:%S", time.localtime(since)) in text("waiting"))
        assert "arriving" not in text("outlook") and "Why." in text("outlook")
        for name in ("resolution", "agreement", "rate"):
            points = browser.find_elements(By.CSS_SELECTOR, f"#{name} polyline")[1].get_dom_attribute("points")
            assert np.ptp([float(point.split(",")[1]) for point in points.split()]) < 1
    assert main(["status", str(tmp_path)]) == 0
    assert "None has come since" in (shown := capsys.readouterr().out) and "hits a second" not in shown
