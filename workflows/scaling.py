"""A model of a large run on many cores, from the task times and sizes of a real run on one worker process.

The benchmark prints it, and checks its model of a pass against waiting.py.
The data need enough patterns for the workers to do the import.
"""

import logging
import math
import time
from collections import defaultdict
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from distributed import SchedulerPlugin, Worker, WorkerPlugin

from semc_dask.api.reference_files import ReferenceFiles
from semc_dask.api.run import carry_out
from semc_dask.cluster import local
from semc_dask.cluster.distributed_import import count_tasks
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.loop.sums import Sums
from semc_dask.monitor import status_file
from semc_dask.reconstruct import passes
from semc_dask.reconstruct.settings import Settings
from semc_dask.reconstruct.sum_tree import FAN_IN, chunks_per_task
from semc_dask.runtime.progress import heard_by
from semc_dask.store.reading import Store

N_TAIL = 10**7
DISK_BYTES_PER_SECOND = 2e9
"""Assumed, for a parallel file system."""
LINK_BYTES_PER_SECOND, LINK_SECONDS = 1e9 / 8, 1e-3
"""Assumed, for each worker and for the driver."""
_ROW_BYTES = 84
"""What a pass finds of a pattern."""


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
        if (start, finish) == ("executing", "memory") and isinstance(sums := self._worker.data[key], Sums):
            self.n_patterns += len(sums.fits) * _group(key).startswith("merge")
            if sums.particles:
                self.latest = sums.particles[0]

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
    batches: list[int]
    """The patterns in each pass of either half."""
    sum_bytes: int
    file_bytes: int
    store: Store
    tail: float
    """What each pattern adds to the driver's last steps."""


def _size(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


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


def measure(config: Path, folder: Path, n_tail: int = N_TAIL) -> Measured:
    """Run the data, and time the driver's last steps on `n_tail` patterns."""
    tasks, steps = Stopwatch(), defaultdict[str, float](float)

    def hear(level: int, _: str, extra: dict) -> None:
        if level == logging.INFO and "step" in extra:
            steps[extra["step"].name] += extra["step"].seconds

    with local.with_processes(1), local.local_client(2) as client:
        client.retire_workers(list(client.nthreads())[:1], close_workers=True)
        where = local.ClusterOptions(lambda *_: nullcontext(client), 1, True)
        settings = Settings.checked(0, None, True, True, None, None)
        client.cluster.scheduler.add_plugin(tasks)
        client.register_plugin(MergeCounter())
        with heard_by(hear):
            carry_out(config, None, folder, settings, where, True, False, ReferenceFiles())
        ((n_merged, sum_bytes),) = client.run(MergeCounter.totals).values()
        store = Store.open(folder / "patterns.zarr")
    iterations = (row for part in status_file.read(folder)["parts"].values() for row in part["refinement"])
    return Measured(
        n_patterns=store.header.n_patterns,
        tasks=tasks,
        steps=steps,
        n_merged=n_merged,
        batches=[row["patterns"] for row in iterations if row["stage"] == "Merge"],
        sum_bytes=sum_bytes,
        file_bytes=_size(config.parent),
        store=store,
        tail=_tail_seconds(folder, n_tail) / n_tail,
    )


@dataclass(frozen=True)
class Costs:
    """What the time of a pass follows from."""

    seconds_per_pattern: float
    driver_per_task: float
    sum_bytes: int
    """The model has half as many."""
    store: Store

    def pass_seconds(self, n_patterns: int, n_cores: int, n_sets: int = 1) -> float:
        """Of a pass over each of `n_sets` sets of so many patterns, side by side."""
        most = min(passes._MOST_CHUNK, 3 * self.store.header.block_patterns)
        few = passes.chunks(np.arange(min(n_patterns, 32 * most)), passes._LEAST_CHUNK, most, 2 // n_sets)
        n_chunks = max(len(few), math.ceil(n_patterns / most))
        per_task = chunks_per_task(n_chunks, n_cores)
        per_branch = math.ceil(n_chunks / FAN_IN / per_task)
        n_tasks = n_sets * min(FAN_IN * per_branch, n_chunks)
        working = math.ceil(n_tasks / n_cores) * per_task * n_patterns / n_chunks * self.seconds_per_pattern
        handing_out = n_tasks * FAN_IN / (FAN_IN - 1) * self.driver_per_task
        # The model goes down its tree. The sums come up theirs, and the last of each level waits for the one before.
        n_down, n_up = math.ceil(math.log2(min(n_cores, n_tasks))), math.ceil(math.log(per_branch, FAN_IN))
        rows = n_sets * n_patterns * _ROW_BYTES * (1 + bool(n_up) / FAN_IN)
        in_turn = (n_down / 2 + (n_up + n_sets) * FAN_IN) * self.sum_bytes + rows
        return max(working, handing_out) + in_turn / LINK_BYTES_PER_SECOND + 4 * (n_down + n_up + 1) * LINK_SECONDS


def modelled(m: Measured, driver_per_task: float, n_patterns: int, n_cores: int) -> dict[str, float]:
    """Seconds for each part. The halves run side by side."""
    scale, tasks = n_patterns / m.n_patterns, m.tasks
    copying = sum(tasks.of("import"))
    n_groups = count_tasks(math.ceil(m.store.header.n_blocks * scale), copying * scale)
    importing = max(math.ceil(n_groups / n_cores) * copying * scale / n_groups, n_groups * driver_per_task)
    shells = tasks.of("fit_shell") + tasks.of("read_shell")
    costs = Costs(sum(tasks.of("merge")) / m.n_merged, driver_per_task, m.sum_bytes, m.store)
    merging = costs.seconds_per_pattern * sum(m.batches)
    fitting = max(m.steps["Merge"] - merging, 0) / len(m.batches)
    # A half's batches grow as they did in the real run, and then on to a quarter of its patterns and to all.
    counts = [*sorted({count for count in m.batches if count < m.n_patterns / 4}), n_patterns // 8, n_patterns // 2]
    moved = scale * (m.file_bytes + _size(m.store.path) * (1 + 2 * sum(counts) / n_patterns))
    last = sum(m.steps[name] for name in ("Join", "Assemble", "Write"))
    return {
        "Import": m.steps["Import"] - copying + importing,
        "Shells": max(4 * max(shells), len(shells) * driver_per_task),
        "Survey, Align, Refine and Search": sum(m.steps[name] for name in ("Survey", "Align", "Refine", "Search")) / 2,
        "Merge": sum(costs.pass_seconds(count, n_cores, 2) + fitting for count in counts),
        "Join, Assemble and Write": last + m.tail * n_patterns,
        "Reading and writing files": moved / DISK_BYTES_PER_SECOND,
    }


def measurements(m: Measured) -> list[list[object]]:
    """The rows of a table."""
    tasks = m.tasks
    return [
        ["Importing a pattern", f"{sum(tasks.of('import')) / m.n_patterns * 1e6:.0f} µs"],
        ["Orienting and merging a pattern", f"{sum(tasks.of('merge')) / m.n_merged * 1e6:.0f} µs"],
        ["Tasks of the shells", f"{len(tasks.of('fit_shell'))}, of {np.mean(tasks.of('fit_shell')) * 1e3:.0f} ms"],
        ["Tasks of Refine", f"{len(tasks.of('refine'))}, of {np.mean(tasks.of('refine')) * 1e3:.0f} ms"],
        ["A merge task's sums", f"{m.sum_bytes / 1e6:.1f} MB"],
        [
            "A pattern in the files, and in the store",
            f"{m.file_bytes / m.n_patterns:,.0f} and {_size(m.store.path) / m.n_patterns:,.0f} bytes",
        ],
    ]
