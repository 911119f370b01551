"""`semc status`."""

import base64
import json
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from semc_dask.cli.arguments import AddCommand
from semc_dask.errors import InputError
from semc_dask.runtime.progress import plain

_SHADES = " .:-=+*#%@"
_SLICE_ROWS = 21


def add_commands(command: AddCommand) -> None:
    """Add `status`."""
    status = command("status", _status, "show how far a run has come, or how it ended")
    status.add_argument("output", type=Path, metavar="FOLDER", help="the run's output folder")
    status.add_argument("--json", action="store_true", help="print one JSON object")


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{max(seconds, 0):.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _fixed(value: float | None) -> str:
    return "" if value is None else f"{value:z.2f}"


def _head(status: dict[str, Any]) -> Iterator[str]:
    state, driver = status["state"], status["driver"]
    took, ago = _duration(status["updated"] - status["started"]), _duration(time.time() - status["updated"])
    where = f"process {driver['pid']} on {driver['host']}"
    if state == "running":
        yield f"Running for {took}, as {where}; last heard {ago} ago"
        if status["cluster"]:
            yield f"Cluster: {status['cluster']['text']}"
        if status["dashboard"]:
            yield f"Dashboard: {status['dashboard']}"
        return
    if state == "killed":
        yield f"Killed after {took}: {where} was last heard {ago} ago"
    else:
        yield f"{state.capitalize()} after {took}, {ago} ago"
    if state != "finished":
        yield status["message"] or "The same command resumes it."


def _result(status: dict[str, Any]) -> Iterator[str]:
    warnings = list(status.get("warnings", ()))
    if result := status.get("result"):
        if result["headline"] != status.get("follow", {}).get("headline"):
            yield result["headline"]
        yield from (f"{part['name']}: {part['headline']}" for part in result["parts"])
        warnings += [text for part in (result, *result["parts"]) for text in part["warnings"]]
    yield from (f"Warning: {text}" for text in dict.fromkeys(warnings))
    if result and result["report"]:
        yield f"Report: {result['report']}"


def _follow(entry: dict[str, Any], is_running: bool) -> Iterator[str]:
    for last in entry.get("history", [])[-1:]:
        verb = "arriving" if is_running else "which arrived"
        rate = f", {verb} at {entry['hits_per_second']:,.1f} hits a second" if entry["hits_per_second"] else ""
        yield f"Update {last['update']} has {last['patterns']:,} patterns{rate}"
        yield from (entry["headline"], entry["next_step"]["text"])
    yield from filter(None, [entry.get("fresh_start"), entry.get("waiting")])
    yield from (f"Passed over: {text}" for text in entry.get("passed_over", ()))


def _steps(status: dict[str, Any]) -> Iterator[str]:
    for step in status["steps"]:
        share = f"{step['done'] / step['total']:.0%}" if step["total"] else "running"
        mark = "done" if step["finished"] else share if status["state"] == "running" else "stopped"
        part = "" if step["part"] == "all" else step["part"]
        detail = (
            step["detail"] if step.get("class_number") is None else f"class {step['class_number']}: {step['detail']}"
        )
        yield f"{step['name']:<8} {part:<6} {mark:>7} {_duration(step['seconds']):>8}  {detail}"


def _shells(parts: dict[str, Any]) -> Iterator[str]:
    columns: dict[str, dict[int, str]] = {}
    for name, part in parts.items():
        fits, scores = {fit["shell"]: fit for fit in part["shells"]}, dict(enumerate(part["alignment"]))
        for shell in fits.keys() | scores.keys():
            own = ""
            if fit := fits.get(shell):
                own = f"{fit['stage']} of {fit['stages']} {fit['bandlimit']:>3} {_fixed(fit['log_likelihood']):>10}"
            columns.setdefault(name, {})[shell] = f"{own:>24} {_fixed(scores.get(shell)):>9}"
    if columns:
        yield " " * 5 + "".join(f"    {name:<31}" for name in columns)
        yield "shell" + f" {'stage   L likelihood alignment':>34}" * len(columns)
    for shell in sorted({shell for column in columns.values() for shell in column}):
        yield f"{shell:>5}" + "".join(f" {column.get(shell, ''):>34}" for column in columns.values())


def _refinement(parts: dict[str, Any]) -> Iterator[str]:
    for name, part in parts.items():
        for last in part["refinement"][-1:]:
            yield (
                f"{name}: {last['stage']}, iteration {last['iteration']}, bandlimit {last['bandlimit']}, "
                f"{last['patterns']:,} patterns, log-likelihood {_fixed(last['log_likelihood']) or 'unknown'}"
            )


def _slice(picture: dict[str, Any] | None) -> Iterator[str]:
    if not picture:
        return
    size, levels = picture["size"], base64.b64decode(picture["levels"])
    yield f"The volume at qz = 0, on a logarithmic scale ({picture['part']}, bandlimit {picture['bandlimit']}):"
    # A character is twice as tall as it is wide.
    columns = [int((column + 0.5) * size / (2 * _SLICE_ROWS)) for column in range(2 * _SLICE_ROWS)]
    for row in reversed(range(_SLICE_ROWS)):
        first = int((row + 0.5) * size / _SLICE_ROWS) * size
        yield "".join(_SHADES[-(-levels[first + column] * (len(_SHADES) - 1) // 255)] for column in columns)


def _status(options: Namespace) -> str:
    from semc_dask.monitor import status_file

    try:
        status = status_file.read(options.output)
        if options.json:
            return json.dumps(status, indent=2)
        parts = status["parts"]
        blocks = (
            _head(status),
            _follow(status.get("follow", {}), status["state"] == "running"),
            _result(status),
            _steps(status),
            _shells(parts),
            _refinement(parts),
            _slice(status["slice"]),
        )
        texts = ["\n".join(line.rstrip() for line in block) for block in blocks]
    except InputError:
        raise
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise InputError(options.output, f"its {status_file.NAME} is damaged", "Read run.log instead") from error
    return plain("\n\n".join(filter(None, texts)))
