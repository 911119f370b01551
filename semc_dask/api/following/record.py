"""The entry `follow` of the summary: the updates so far, the outlook, and the files. See docs/reference/output.md."""

import time
from itertools import pairwise
from typing import Any

import numpy as np

from semc_dask.analysis import outlook
from semc_dask.store.growing import GrowingStore

_MOST_POINTS = 400


def _files(growing: GrowingStore) -> list[dict[str, Any]]:
    """Each with the runs of pattern numbers that are its own, as a first and one past the last."""
    file_of, files = growing.ledger.file_of, list(growing.ledger.files.values())
    entries: list[dict[str, Any]] = [
        {"name": each.name, "patterns": each.n_patterns, "removed": not each.stamp, "numbers": []} for each in files
    ]
    bounds = [0, *(np.flatnonzero(np.diff(file_of)) + 1).tolist(), len(file_of)]
    for first, stop in pairwise(bounds):
        if file_of[first] >= 0:
            entries[file_of[first]]["numbers"].append([first, stop])
    return entries


def entry(
    last: dict[str, Any], summary: dict[str, Any], growing: GrowingStore, seconds: float, is_final: bool
) -> dict[str, Any]:
    """After an update that took so many `seconds`. `last` is the entry before it, or empty."""
    store, times = growing.store, [each.latest_ns / 1e9 for each in growing.ledger.files.values() if each.stamp]
    point = {
        "update": last.get("update", 0) + 1,
        "time": round(time.time(), 3),
        "file_time": round(max(times, default=time.time()), 3),
        "seconds": round(seconds, 3),
        "patterns": store.n_patterns,
        "used": summary["patterns"]["used"],
        **{key: summary[key] for key in ("verdict", "resolution_voxels", "resolution_angstrom")},
        "mean_cc_half": round(outlook.mean_cc_half(summary), 4),
    }
    history = [*last.get("history", ()), point]
    if len(history) > _MOST_POINTS:
        history = history[: _MOST_POINTS // 2 : 2] + history[_MOST_POINTS // 2 :]
    rate = point["hits_per_second"] = outlook.hit_rate(history)
    return {
        "update": point["update"],
        "final": is_final,
        "headline": summary["headline"],
        "data": store.header.identity,
        "hits_per_second": rate,
        "next_step": outlook.next_step(summary, store.header.fringe_voxels, store.n_patterns, rate),
        "history": history,
        "files": _files(growing),
    }
