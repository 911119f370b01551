"""A program that was written against a release keeps working."""

import json
from pathlib import Path

from tests.release import interface


def test_every_released_name_argument_flag_and_key_is_still_there(release, monkeypatch):
    # The status has a part "all" only after passes over all patterns, which these halves are just good enough to skip.
    monkeypatch.setattr("semc_dask.reconstruct.loop.joining.CLOSE_HALVES", 1.0)
    released = json.loads(Path(__file__).with_name("interface.json").read_text(encoding="utf-8"))
    assert len(released) > 800
    assert not set(released) - set(interface.facts())
