"""The keys of `status.json`, which other programs read. They stay as they are, whatever the code calls these things.

docs/how-to/watching.md says what each means. A new key needs no new version; a changed meaning does.
"""

import time
from pathlib import Path
from typing import Any, NotRequired, TypedDict

FORMAT, FORMAT_VERSION = "semc-dask status", 1


class Driver(TypedDict):
    """The process that runs `semc run`."""

    host: str
    pid: int
    born: float
    space: str


class Jobs(TypedDict):
    """How many are in each state."""

    working: int
    starting: int
    queued: int
    ended: int


class Cluster(TypedDict):
    """Workers other than this machine's cores."""

    workers: int
    cores: int
    jobs: Jobs | None
    text: str


class Step(TypedDict):
    """One step of the run, finished or not."""

    name: str
    part: str
    class_number: NotRequired[int | None]
    finished: bool
    seconds: float
    done: float | None
    total: float | None
    detail: str


class Shell(TypedDict):
    """How far one shell has come on its own."""

    shell: int
    stage: int
    stages: int
    bandlimit: int
    log_likelihood: float | None


class Iteration(TypedDict):
    """One iteration on all shells."""

    iteration: int
    stage: str
    bandlimit: int
    patterns: int
    log_likelihood: float | None


class Part(TypedDict):
    """The work on one half of the patterns, or on all of them."""

    shells: list[Shell]
    alignment: list[float | None]
    refinement: list[Iteration]


class Slice(TypedDict):
    """A picture of the plane qz = 0."""

    part: str
    size: int
    edge_voxels: float
    bandlimit: int
    low: float
    high: float
    levels: str


class Status(TypedDict):
    """The whole file."""

    format: str
    format_version: int
    output: str
    state: str
    message: str | None
    started: float
    updated: float
    driver: Driver
    dashboard: str | None
    cluster: Cluster | None
    steps: list[Step]
    parts: dict[str, Part]
    slice: Slice | None
    warnings: NotRequired[list[str]]
    result: NotRequired[dict[str, Any] | None]
    """What `report.findings.sum_up` says of the result, and the path of its `report`."""
    follow: NotRequired[dict[str, Any]]
    """Only with --follow: that entry of the last summary, and `waiting`, which says what the run waits for."""


def first_status(output: Path | None, driver: Driver) -> Status:
    """Of a run that starts now."""
    now = time.time()
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "output": str(output.absolute()) if output else "",
        "state": "running",
        "message": None,
        "started": now,
        "updated": now,
        "driver": driver,
        "dashboard": None,
        "cluster": None,
        "steps": [],
        "parts": {},
        "slice": None,
        "warnings": [],
        "result": None,
    }
