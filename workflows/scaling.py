"""A model of a large run on many cores, from the task times and sizes of a real run on one worker process.

The benchmark prints it. The data need enough patterns for the workers to do the import.
"""

import logging
import time
from collections import defaultdict
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client, SchedulerPlugin, Worker, WorkerPlugin

from semc_dask.api.run import carry_out
from semc_dask.cluster import local
from semc_dask.constants.schedule import HALF_BATCH
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.schedule.annealing import batch_size
from semc_dask.emc.sums import Merged
from semc_dask.monitor import status_file
from semc_dask.reconstruct import passes
from semc_dask.reconstruct.settings import Settings
from semc_dask.runtime.progress import heard_by
from semc_dask.store.reading import Store

N_PATTERNS = 10**7
DISK_BYTES_PER_SECOND = 2e9
"""Assumed, for a parallel file system."""
DRIVER_THREADS = 4


def _group(key: object) -> str:
    return str(key[0] if isinstance(key, tuple) else key).split("-")[0]


class Stopwatch(SchedulerPlugin):
    """The seconds that each task computed for, by the name of its group."""

    def __init__(self) -> None:
        self.seconds: dict[str, list[float]] = defaultdict(list)

    def transition(self, key: object, start: str, finish: str, *_: object, **facts: Any) -> None:
        if (start, finish) == ("processing", "memory"):
            self.seconds[_group(key)] += [
                s["stop"] - s["start"] for s in facts.get("startstops", []) if s["action"] == "compute"
            ]

    def of(self, prefix: str) -> list[float]:
        return [seconds for name, each in self.seconds.items() if name.startswith(prefix) for seconds in each]


class MergeCounter(WorkerPlugin):
    """Counts the patterns that a worker has merged, and keeps its latest sums."""

    name = "merge counter"

    def setup(self, worker: Worker) -> None:
        self._worker, self.n_patterns = worker, 0

    def transition(self, key: Any, start: str, finish: str, **_: object) -> None:
        if (start, finish) == ("executing", "memory") and isinstance(sums := self._worker.data[key], Merged):
            self.n_patterns += len(sums.fits) * _group(key).startswith("merge")
            self.latest = sums

    @staticmethod
    def totals(dask_worker: Any) -> tuple[int, int]:
        """The patterns, and the bytes of the sums. Dask knows the argument by its name."""
        counter = dask_worker.plugins[MergeCounter.name]
        return counter.n_patterns, counter.latest.photons.nbytes + counter.latest.exposure.nbytes


@dataclass
class Measured:
    """Seconds and bytes."""

    n_patterns: int
    tasks: Stopwatch
    steps: dict[str, float]
    """Summed over the halves, which took turns on the one core."""
    n_merged: float
    n_passes: int
    driver_per_task: float
    sum_bytes: int
    file_bytes: int
    store: Store
    tail: float
    """What N_PATTERNS add to the driver's last steps."""


def _size(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def _driver_seconds_per_task(client: Client, store: Store) -> float:
    """This process's CPU time, as client and scheduler, for a task with a merge's arguments and no work."""
    started, count = time.process_time(), 2000
    parts = np.array_split(np.arange(count * 5000, dtype=np.int32), count)
    groups = (parts[first : first + 250] for first in range(0, count, 250))
    client.gather([client.map(lambda *_: None, [store] * len(group), group, pure=False) for group in groups])
    return (time.process_time() - started) / count


def _tail_seconds(folder: Path, n_patterns: int) -> float:
    """Turning, joining, ordering and saving what was found for each of so many patterns."""
    values, rng = np.ones(n_patterns // 2, np.float32), np.random.default_rng(0)
    columns = dict.fromkeys(("fluence", "log_likelihood", "spread_rad", "flag"), values)
    fits = PatternTable(len(values), quaternion=rng.random((len(values), 4), np.float32), **columns)
    started = time.perf_counter()
    whole = (fits + fits.turned(np.eye(3))).take(np.argsort(np.arange(n_patterns) % len(values)))
    for name in ("checkpoint", "result"):
        np.savez(folder / name, *whole.take(np.arange(n_patterns)).known.values())
    return time.perf_counter() - started


def measure(config: Path, folder: Path, n_tail: int = N_PATTERNS) -> Measured:
    """Run the data, and time the driver's last steps on `n_tail` patterns."""
    tasks, steps = Stopwatch(), defaultdict[str, float](float)

    def hear(level: int, _: str, extra: dict) -> None:
        if level == logging.INFO and "step" in extra:
            steps[extra["step"].name] += extra["step"].seconds

    with local.with_processes(1), local.local_client(2) as client:
        client.retire_workers(list(client.nthreads())[:1], close_workers=True)
        where = local.ClusterOptions(lambda *_: nullcontext(client), 1, True)
        settings = Settings.checked(0, None, True, True, None, None)
        # The first run warms the worker's tables.
        carry_out(config, None, folder, replace(settings, halves=False, max_bandlimit=23), where, True)
        client.cluster.scheduler.add_plugin(tasks)
        client.register_plugin(MergeCounter())
        with heard_by(hear):
            carry_out(config, None, folder, settings, where, True)
        ((n_merged, sum_bytes),) = client.run(MergeCounter.totals).values()
        store = Store.open(folder / "patterns.zarr")
        per_task = _driver_seconds_per_task(client, store)
    iterations = (row for part in status_file.read(folder)["parts"].values() for row in part["refinement"])
    return Measured(
        n_patterns=store.header.n_patterns,
        tasks=tasks,
        steps=steps,
        n_merged=n_merged,
        n_passes=sum(row["stage"] != "Refine" for row in iterations),
        driver_per_task=per_task,
        sum_bytes=sum_bytes,
        file_bytes=_size(config.parent),
        store=store,
        tail=_tail_seconds(folder, n_tail) * N_PATTERNS / n_tail,
    )


def modelled(m: Measured, n_cores: int, import_on_driver: bool) -> dict[str, float]:
    """Seconds for each part. The halves run side by side."""
    scale, tasks = N_PATTERNS / m.n_patterns, m.tasks

    def spread(cpu_seconds: float, n_tasks: float) -> float:
        return max(np.ceil(n_tasks / n_cores) * cpu_seconds / n_tasks, n_tasks * m.driver_per_task)

    copying = sum(tasks.of("import")) * scale
    n_groups = min(m.store.header.n_blocks * scale, 2000)
    shells = tasks.of("fit_shell") + tasks.of("read_shell")
    merging = sum(tasks.of("merge")) / m.n_merged
    fitting = (m.steps["Sharpen"] - sum(tasks.of("merge"))) / m.n_passes
    counts = [3 * int(HALF_BATCH * batch_size(m.store.geometry.mean_photons))]
    while 2 * counts[-1] <= N_PATTERNS / 2:
        counts.append(counts[-1] * (5 if len(counts) > 1 else 2))
    counts[-1] = N_PATTERNS // 2
    chunks = [2 * len(passes.chunks(np.arange(count), 1500, 5000, 1)) for count in counts]
    moved = scale * (m.file_bytes + _size(m.store.path) * (1 + 2 * sum(counts) / N_PATTERNS))
    return {
        "Import": m.steps["Import"]
        - copying / scale
        + (copying / DRIVER_THREADS if import_on_driver else spread(copying, n_groups)),
        "Shells": max(4 * max(shells), len(shells) * m.driver_per_task),
        "Align": m.steps["Align"] / 2,
        "Refine": m.steps["Refine"] / 2,
        "Sharpen": sum(spread(2 * count * merging, n) + fitting for count, n in zip(counts, chunks, strict=True)),
        "Compare, assemble and write": sum(m.steps[name] for name in ("Compare", "Join", "Assemble", "Write")) + m.tail,
        f"Files: {moved / 1e9:.0f} GB": moved / DISK_BYTES_PER_SECOND,
    }


def measurements(m: Measured) -> list[list[object]]:
    """The rows of a table."""
    tasks = m.tasks
    return [
        ["Importing a pattern", f"{sum(tasks.of('import')) / m.n_patterns * 1e6:.0f} µs"],
        ["Orienting and merging a pattern", f"{sum(tasks.of('merge')) / m.n_merged * 1e6:.0f} µs"],
        ["Tasks of the shells", f"{len(tasks.of('fit_shell'))}, of {np.mean(tasks.of('fit_shell')) * 1e3:.0f} ms"],
        ["Tasks of Refine", f"{len(tasks.of('refine'))}, of {np.mean(tasks.of('refine')) * 1e3:.0f} ms"],
        ["The driver's and scheduler's time for a task", f"{m.driver_per_task * 1e3:.2f} ms"],
        ["A merge task's sums", f"{m.sum_bytes / 1e6:.1f} MB"],
        [
            "A pattern in the files, and in the store",
            f"{m.file_bytes / m.n_patterns:,.0f} and {_size(m.store.path) / m.n_patterns:,.0f} bytes",
        ],
    ]
