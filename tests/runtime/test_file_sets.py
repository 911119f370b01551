"""Several files are replaced at one moment, wherever the writer is killed."""

import errno
import os
from itertools import count

import pytest

from semc_dask.errors import InputError
from semc_dask.runtime import file_sets

OLD, NEW = {"a": "old a", "b": "old b", "gone": "old"}, {"a": "new a", "b": "new b", "fresh": "new"}
CALLS = ("replace", "rename", "symlink", "link", "unlink", "mkdir", "rmdir")


class Killed(BaseException):
    pass


def seen(folder):
    return {name: (folder / name).read_text() for name in {*OLD, *NEW} if (folder / name).exists()}


def make_old(folder):
    folder.mkdir()
    for name, text in (OLD | {"mine": "the user's"}).items():
        (folder / name).write_text(text)
    return folder


def replace(folder):
    with file_sets.replacing_together(folder, ["a", "gone", "never"]) as staging:
        for name, text in NEW.items():
            (staging / name).write_text(text)


def is_killed_after(n_calls, action):
    """From that call on, nothing changes the disk any more."""
    calls = count()

    def guarded(function):
        def call(*arguments, **options):
            if next(calls) >= n_calls:
                raise Killed
            return function(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in CALLS:
            patch.setattr(os, name, guarded(getattr(os, name)))
        try:
            action()
        except Killed:
            return True
    return False


def assert_plain(folder, contents):
    assert seen(folder) == contents and {path.name for path in folder.iterdir()} == {*contents, "mine"}
    assert not any(path.is_symlink() for path in folder.iterdir())


def test_a_kill_at_any_step_leaves_all_old_or_all_new_and_so_does_a_second_kill(tmp_path):
    states = []
    for step in count():
        folder = make_old(tmp_path / str(step))
        if not is_killed_after(step, lambda folder=folder: replace(folder)):
            break
        states.append(seen(folder))
        was_whole = file_sets.is_unfinished(folder) or states[-1] == NEW
        for again in count():
            if not is_killed_after(again, lambda folder=folder: file_sets.finish_replacing(folder)):
                break
            assert seen(folder) in (OLD, NEW)
        assert_plain(folder, NEW if was_whole else OLD)
    assert_plain(folder, NEW)
    assert 10 < states.index(NEW) == states.count(OLD) == len(states) - states.count(NEW)


def test_without_links_the_next_writer_completes_the_set(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "no links")

    monkeypatch.setattr(os, "symlink", refuse)
    monkeypatch.setattr(os, "link", refuse)
    for step in count():
        folder = make_old(tmp_path / str(step))
        was_killed = is_killed_after(step, lambda folder=folder: replace(folder))
        was_whole = file_sets.is_unfinished(folder) or seen(folder) == NEW
        file_sets.finish_replacing(folder)
        assert_plain(folder, NEW if was_whole else OLD)
        if not was_killed:
            break
    assert seen(folder) == NEW


def test_a_failure_while_writing_changes_nothing(tmp_path):
    folder = make_old(tmp_path / "out")
    with pytest.raises(InputError, match="is full"), file_sets.replacing_together(folder, OLD) as staging:
        (staging / "a").write_text("half")
        raise OSError(errno.ENOSPC, "full")
    assert_plain(folder, OLD)
    (folder / "fresh").mkdir()
    with pytest.raises(InputError, match="fresh: is a folder"):
        replace(folder)
    (folder / "fresh").rmdir()
    assert_plain(folder, OLD)


def test_what_a_users_link_points_at_is_left_alone(tmp_path):
    folder = make_old(tmp_path / "out")
    (folder / "a").rename(tmp_path / "elsewhere")
    (folder / "a").symlink_to("../elsewhere")
    replace(folder)
    assert_plain(folder, NEW)
    assert (tmp_path / "elsewhere").read_text() == "old a"
