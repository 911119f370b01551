"""Checkpoints, and a disk that fills up."""

import errno
import os
import re
import time

import numpy as np
import pytest

import semc_dask
from semc_dask.model.shell_model import ShellModel
from semc_dask.reconstruct import passes
from semc_dask.reconstruct.checkpoints import Checkpoints
from semc_dask.reconstruct.loop import outline
from semc_dask.reconstruct.sum_tree import SumTree
from semc_dask.sphere.harmonics import random_coefficients
from tests.commands import driver


def save_and_stop_at(words):
    """A `Checkpoints.save` that acts as Ctrl-C once it has saved a place with these words."""
    save = Checkpoints.save

    def save_and_stop(self, name, value, part, place):
        save(self, name, value, part, place)
        if words in place:
            raise KeyboardInterrupt

    return save_and_stop


def assert_same(output, result):
    again = semc_dask.load_result(output)
    np.testing.assert_array_equal(again.volume(), result.volume())
    np.testing.assert_array_equal(again.quaternions(), result.quaternions())
    assert again.summary()["cc_half"] == result.summary()["cc_half"]
    assert {path.name for path in output.iterdir()} | {"patterns.zarr"} == {
        p.name for p in result.path.parent.iterdir()
    }


def test_a_checkpoint_comes_back_as_it_was_or_not_at_all(tmp_path, rng, caplog):
    model = ShellModel(random_coefficients(2, 5, rng), np.array([5, 7]), 0.1 + 0.2, np.float32(1 / 3), "D2")
    Checkpoints(tmp_path, {"seed": 0}).save("one", (3, None, model), "all", "here")
    number, nothing, again = Checkpoints(tmp_path, {"seed": 0}).load("one")
    assert (number, nothing) == (3, None)
    np.testing.assert_equal(vars(again), vars(model))

    path = tmp_path / "checkpoints" / "one.npz"
    whole = path.read_bytes()
    at = whole.index(model.coefficients.tobytes())
    for damaged in (whole[:200], b"", whole[:at] + b"\xff" + whole[at + 1 :]):
        path.write_bytes(damaged)
        assert Checkpoints(tmp_path, {"seed": 0}).load("one") is None
    assert caplog.text.count("is damaged") == 3
    path.write_bytes(whole)
    assert Checkpoints(tmp_path, {"seed": 1}).load("one") is None


@pytest.mark.slow
def test_a_run_that_is_killed_at_stage_after_stage_reaches_the_same_result(simulation, result, tmp_path, refusal):
    arguments, places = (simulation.config, "-o", tmp_path, "--workers", 1), []
    for sign in ("patterns.zarr", "checkpoints/search-1-1.npz", "checkpoints/half-b-0-all-merge.npz"):
        with driver(*arguments) as run:
            while not (tmp_path / sign).exists():
                assert run.process.poll() is None
                time.sleep(0.01)
            run.process.kill()
        places += re.findall("Resuming from the checkpoint: (.*)", run.said)
    assert "checkpoints of another run" in refusal("run", *arguments, "--seed", 1)
    with driver(*arguments[:3]) as run:
        assert run.end() == 0
    assert "half A after Refine" in places[-1]
    assert re.search(r"Resuming from the checkpoint: .*half A after Merge, pass \d; half B after Merge", run.said)
    assert not re.search("^(Import|Shells)", run.said, re.MULTILINE)
    assert_same(tmp_path, result)


def test_a_long_pass_resumes_in_its_middle(stored, tmp_path, monkeypatch):
    monkeypatch.setattr(passes, "_MOST_CHUNK", 300)
    monkeypatch.setattr(passes, "_UNSAVED_SECONDS", 0)
    settings, branch, branches = {"halves": False, "max_bandlimit": 7}, SumTree.branch, []
    whole = semc_dask.run(stored, tmp_path / "whole", **settings)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoints, "save", save_and_stop_at("75% of a pass"))
        semc_dask.run(stored, tmp_path / "out", **settings)
    monkeypatch.setattr(SumTree, "branch", lambda *a: branches.append(a[-1]) or branch(*a))
    again = semc_dask.run(stored, tmp_path / "out", **settings)
    assert branches[:5] == [-3, 0, -1, -2, -3]
    np.testing.assert_array_equal(again.volume(), whole.volume())


def test_a_full_disk_gives_a_message_and_leaves_the_last_checkpoint_whole(
    stored, result, tmp_path, refusal, monkeypatch
):
    savez, calls = np.savez, []

    def filling(file, **arrays):
        calls.append(savez(file, **arrays))
        if len(calls) > 4:
            file.truncate(100)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", filling)
        assert "the disk or your quota is full" in refusal("run", stored, "-o", tmp_path)
    saved = list((tmp_path / "checkpoints").glob("*.npz"))
    assert len(saved) > 2 and all(dict(np.load(path)) for path in saved)
    semc_dask.run(stored, tmp_path)
    assert_same(tmp_path, result)


def test_nobody_elses_files_are_taken_for_checkpoints_or_outputs(project, tmp_path, refusal):
    theirs = tmp_path / "out" / "checkpoints" / "run.json"
    theirs.parent.mkdir(parents=True)
    theirs.write_text("mine")
    assert "not semc's checkpoints" in refusal("run", project, "-o", tmp_path / "out", "--overwrite")
    assert theirs.read_text() == "mine"
    (blacklist := tmp_path / "outliers_blacklist.txt").write_text("0\n" * 40)
    assert "is an input" in refusal("run", project, "-o", tmp_path, "--blacklist", blacklist, "--overwrite")


def test_a_pass_that_was_cut_otherwise_is_done_again(stored, tmp_path, monkeypatch):
    monkeypatch.setattr(passes, "_UNSAVED_SECONDS", 0)
    settings = {"halves": False, "max_bandlimit": 7, "phase": False}
    whole = semc_dask.run(stored, tmp_path / "whole", **settings)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        fit_all = outline.fit_all
        patch.setattr(outline, "fit_all", lambda *given: patch.setattr(passes, "_MOST_CHUNK", 100) or fit_all(*given))
        patch.setattr(Checkpoints, "save", save_and_stop_at("of a pass"))
        semc_dask.run(stored, tmp_path / "out", **settings)
    np.testing.assert_array_equal(semc_dask.run(stored, tmp_path / "out", **settings).volume(), whole.volume())
