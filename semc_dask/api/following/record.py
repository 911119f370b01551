"""The entry `follow` of the summary: the updates so far, the outlook, and the files. See docs/reference/output.md."""

import re
import time
from itertools import pairwise
from typing import Any

import numpy as np

from semc_dask.analysis import outlook
from semc_dask.constants.following import RATE_UPDATES
from semc_dask.store.growing import GrowingStore

_MOST_POINTS = 400
_OVERDUE_SECONDS = (15, 120)
"""Files are overdue after three of their usual intervals, within these bounds."""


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


def _without_time(outlook_text: str) -> str:
    return re.sub(r", which is .* at the present rate", "", outlook_text)


def describe_present(last: dict[str, Any], waiting: str | None, active_since: float) -> dict[str, Any]:
    """The status's entry `follow`, from the `last` of the summary and the time at which a file last changed.

    Once the files are overdue there is no present rate, and the run says since when it has been waiting.
    """
    shown = {key: value for key, value in last.items() if key != "files"} | {"waiting": waiting, "waiting_since": None}
    gaps = np.diff(sorted({point["file_time"] for point in last.get("history", ())}))[-RATE_UPDATES:]
    if time.time() - active_since < np.clip(3 * np.median(gaps) if len(gaps) else 0, *_OVERDUE_SECONDS):
        return shown
    since = time.strftime("%H:%M:%S %Z on %Y-%m-%d", time.localtime(active_since))
    shown |= {
        "waiting": f"{waiting or 'Waiting for files'}. None has come since {since}",
        "waiting_since": active_since,
    }
    if last:
        next_step = last["next_step"] | {"text": _without_time(last["next_step"]["text"]), "seconds": None}
        shown |= {"hits_per_second": None, "next_step": next_step}
    return shown


def entry(
    last: dict[str, Any],
    summary: dict[str, Any],
    growing: GrowingStore,
    seconds: float,
    is_final: bool,
    news: str | None,
) -> dict[str, Any]:
    """After an update that took so many `seconds`. `last` is the entry before it, or empty.

    `news` says why the model was started afresh, if it was.
    """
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
    fresh_start = last.get("fresh_start")
    if news and last:
        fresh_start = (
            f"The outlook changed at update {point['update']}, since {news}. Before that it was: {last['headline']} "
            f"{_without_time(last['next_step']['text'])}"
        )
    return {
        "update": point["update"],
        "final": is_final,
        "headline": summary["headline"],
        "data": store.header.identity,
        "hits_per_second": rate,
        "next_step": outlook.next_step(summary, store.header.fringe_voxels, store.n_patterns, rate),
        "fresh_start": fresh_start,
        "history": history,
        "files": _files(growing),
    }
