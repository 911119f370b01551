"""`semc run --select`, and the table of patterns that it chooses by."""

import shutil

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import semc_dask
from semc_dask.cli.main import main
from semc_dask.formats.volumes.result_display import as_html


def degrees_apart(first, second, rows):
    """The mean turn between two frames. One pattern's orientation is uncertain by several degrees."""
    ours, theirs = (Rotation.from_quat(each.quaternions()[rows], scalar_first=True) for each in (first, second))
    return np.degrees((ours.inv() * theirs).mean().magnitude())


def test_the_table_has_every_value_of_each_pattern(result):
    table = result.patterns()
    assert {values.shape for values in table.values()} == {(1200,)}
    assert {"pattern", "class", "half", "size", "centre_y", "class_probability_0", "file", "index"} <= set(table)
    np.testing.assert_array_equal(table["fluence"], result.fluences())
    np.testing.assert_array_equal(np.stack([table[f"quaternion_{part}"] for part in "wxyz"], 1), result.quaternions())


def test_a_selection_keeps_the_store_the_frame_and_the_halves(result, simulation, tmp_path, caplog):
    first, before = tmp_path / "bright", result.patterns()
    command = ["run", str(result.path.parent), "-o", str(first), "--select", "fluence > 1 and class == 0", "--no-phase"]
    assert main(command) == 0
    new, chosen = semc_dask.load_result(first), (before["fluence"] > 1) & (before["class"] == 0)
    table, summary = new.patterns(), new.summary()
    np.testing.assert_array_equal(table["flag"] != 1, chosen)
    np.testing.assert_array_equal(table["half"][chosen], before["half"][chosen])
    assert degrees_apart(new, result, chosen) < 2
    assert summary["verdict"] == "resolved" and not summary["moves"] and not (first / "patterns.zarr").exists()
    assert (
        simulation.agreement(new.volume()).mean_correlation
        > simulation.agreement(result.volume()).mean_correlation - 0.01
    )
    # The volume is that of the brighter patterns, at their own mean fluence.
    assert new.volume().sum() / result.volume().sum() == pytest.approx(before["fluence"][chosen].mean(), rel=0.05)
    assert summary["selected"]["expression"] == command[5]
    assert "fluence &gt; 1 and class == 0" in (first / "report.html").read_text(encoding="utf-8")

    assert main(command) == 0 and "already finished" in caplog.text
    again = semc_dask.run(new, tmp_path / "again", select="pattern < 900", phase=False)
    np.testing.assert_array_equal(again.flags() != 1, chosen & (np.arange(1200) < 900))


def test_one_half_alone_begins_afresh_and_is_turned_into_the_frame(result, tmp_path, caplog):
    caplog.set_level("INFO", "semc_dask")
    new = semc_dask.run(result.path, tmp_path, select="half == 1", phase=False, max_bandlimit=21)
    assert "dealt into new halves" in caplog.text and new.summary()["moves"]
    assert degrees_apart(new, result, new.flags() == 0) < 3


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--select", "sice > 1"], "The columns are pattern, "),
        (["--select", "fluence > 100"], "fluence is from"),
        (["--select", "size > 0", "--follow"], "--follow"),
        (["--select", "size > 0", "--keep", "0"], "--keep"),
        (["--select", "size > 0", "--distance-mm", "10"], "cannot apply"),
        ([], "--select"),
    ],
)
def test_a_bad_selection_is_refused_and_leaves_nothing(result, tmp_path, refusal, flags, words):
    assert words in refusal("run", result.path.parent, "-o", tmp_path / "new", *flags)
    assert not (tmp_path / "new").exists()


def test_a_selection_needs_another_run_and_its_patterns(result, project, tmp_path, refusal):
    select, copy = ("--select", "size > 0"), tmp_path / "copy"
    assert "not a finished run" in refusal("run", project, "-o", tmp_path / "new", *select)
    shutil.copytree(result.path.parent, copy, ignore=shutil.ignore_patterns("patterns.zarr"))
    assert "new output folder" in refusal("run", copy, "-o", copy, "--overwrite", *select)
    assert "gone or changed" in refusal("run", copy, "-o", tmp_path / "new", *select)


def test_a_notebook_shows_each_class_and_text_stays_text(result, tmp_path):
    summary = result.summary()
    assert summary["headline"] in result._repr_html_() and "Density: " in result._repr_html_()
    second = {"verdict": "doubtful", "headline": "Another.", "warnings": ["<b>.cxi"]}
    page = as_html(summary | {"classes": [*summary["classes"], second]}, tmp_path)
    assert "class 1: doubtful" in page and "&lt;b&gt;.cxi" in page and "<img" not in page
