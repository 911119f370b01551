"""`status.json`: the state of a run, for other processes and other hosts. `status_schema` lists its keys."""

import json
import os
import socket
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from semc_dask.checks import check_version
from semc_dask.errors import InputError
from semc_dask.monitor.status_schema import FORMAT, FORMAT_VERSION, Driver, Status
from semc_dask.runtime.files import try_replacing

NAME = "status.json"
BEAT_SECONDS = 5
"""A live run writes the file at least this often."""
# Network file systems may show an old file for a minute, and clocks differ.
_SILENT_SECONDS = 90


def _process_space() -> str:
    """Process numbers mean the same to two processes that agree on this."""
    namespace = ""
    with suppress(OSError):
        namespace = str(Path("/proc/self/ns/pid").readlink())
    return f"{socket.gethostname()} {namespace} {psutil.Process().username()}"


def this_driver() -> Driver:
    """What tells this process from every other."""
    born = psutil.Process().create_time()
    return {"host": socket.gethostname(), "pid": os.getpid(), "born": born, "space": _process_space()}


def is_driver_alive(driver: Driver) -> bool | None:
    """Whether a driver's process still runs; None if its number does not tell, as for one on another host."""
    if driver["space"] != _process_space():
        return None
    try:
        process = psutil.Process(driver["pid"])
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        # Another time of birth means another process, or that the clock has been set.
        return abs(process.create_time() - driver["born"]) < 2 or None
    except psutil.Error:
        return False


def _alive(status: dict[str, Any]) -> bool:
    if (is_alive := is_driver_alive(status["driver"])) is not None:
        return is_alive
    is_here = status["driver"]["space"] == _process_space()
    return time.time() - status["updated"] < (BEAT_SECONDS if is_here else _SILENT_SECONDS)


def _load(path: Path) -> dict[str, Any] | None:
    with suppress(ValueError), path.open("rb") as file:
        status = json.loads(file.read(1 << 24))
        if isinstance(status, dict) and status.get("format") == FORMAT:
            return status
    return None


def is_foreign(output: Path) -> bool:
    """Whether somebody else's file has the name. An empty one is what a power cut leaves of ours."""
    try:
        return (output / NAME).stat().st_size > 0 and _load(output / NAME) is None
    except OSError:
        return os.path.lexists(output / NAME)


def write(output: Path, text: str) -> None:
    """Replace the file in one move, or leave it as it is: a run must not end for want of its status."""
    try_replacing(output / NAME, text)


def read(output: Path) -> dict[str, Any]:
    """The status in a folder. A run that ended without a word has the state "killed"."""
    path = output if output.name == NAME and output.is_file() else output / NAME
    if not path.is_file():
        cause = f"holds no {NAME}" if output.is_dir() else "is not a folder"
        raise InputError(output, cause, "Give the folder that 'semc run' got with -o, once that run has started")
    status = _load(path)
    if status:
        check_version(path, status["format_version"], FORMAT_VERSION)
    if not status or not status.keys() >= Status.__required_keys__:
        raise InputError(path, "is not a status that semc wrote", "Read run.log instead")
    if status["state"] == "running" and not _alive(status):
        # It may have ended properly since the file was read.
        status = _load(path) or status
        if status["state"] == "running":
            status["state"] = "killed"
    return status
