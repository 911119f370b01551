"""The record of a run's jobs, from which they are cancelled: by the run itself, or after a kill by the next one."""

import json
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from semc_dask.cluster.batch.systems import SYSTEMS, BatchError, Entry, cluster_of
from semc_dask.errors import InputError
from semc_dask.runtime.files import try_replacing
from semc_dask.runtime.progress import counted, log

FOLDER = "jobs"
_FORMAT, _FORMAT_VERSION = "semc-dask jobs", 1
_LEAVING_SECONDS = 10
_BEAT_SECONDS = 1.0
"""A live run sets its record's time of modification this often."""
_WATCHED_BEATS = 4


@dataclass
class Record:
    """It stays on disk for as long as any of its jobs may be in the queue."""

    name: str
    """The jobs' name in the queue."""
    system: str
    output: str
    certificate: str | None
    numbers: list[str] = field(default_factory=list)
    clusters: list[str] = field(default_factory=list)
    """Those of Slurm's other clusters to which jobs may have gone."""

    @property
    def _path(self) -> Path:
        return Path(self.output, FOLDER, f"{self.name}.json")

    def save(self) -> None:
        """A full disk may refuse it. The first copy, with only the name, is then enough to find the jobs."""
        try_replacing(self._path, json.dumps(_encoded(self)))

    @contextmanager
    def heartbeat(self) -> Iterator[None]:
        """While this is entered, another driver can see that the jobs are not left over, even where locks fail."""
        ended = threading.Event()

        def beat() -> None:
            while not ended.wait(_BEAT_SECONDS):
                with suppress(OSError):
                    os.utime(self._path)

        thread = threading.Thread(target=beat, name="semc jobs", daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()

    def add(self, number: str) -> None:
        """Note a job that has been submitted."""
        self.numbers.append(number)
        if cluster_of(number) not in ("", *self.clusters):
            self.clusters.append(cluster_of(number))
        self.save()

    def queue(self) -> dict[str, Entry]:
        """The user's jobs, on every cluster that may hold this run's."""
        return SYSTEMS[self.system].queue(self.clusters or [""])

    def _in_queue(self, own: bool) -> dict[str, Entry]:
        """Numbers are used again in time, so those of an earlier run count only together with the name."""
        return {
            number: entry
            for number, entry in self.queue().items()
            if not entry.ended
            and (
                entry.name == self.name
                or (number in self.numbers and (own or self.name.startswith(entry.name.rstrip("*"))))
            )
        }

    def cancel(self, own: bool) -> int:
        """Cancel the jobs, remove the certificate and the record, and return how many jobs there were."""
        system, found = SYSTEMS[self.system], {}
        if self.certificate:
            # Without it, a job that still starts ends at once.
            with suppress(OSError):
                Path(self.certificate).with_name(f"{self.name}.pem").unlink()
        system.cancel(self.numbers if own else [])
        try:
            listed = found = self._in_queue(own)
            system.cancel([number for number in found if not (own and number in self.numbers)])
            deadline, pause = time.monotonic() + _LEAVING_SECONDS, 0.1
            while listed and time.monotonic() < deadline:
                time.sleep(pause := min(2 * pause, 2))
                listed = self._in_queue(own)
            left, trouble = [number for number in listed if not listed[number].leaving], "are still listed"
        except BatchError as error:
            left, trouble = self.numbers, f"could not be looked up ({error})"
        if left:
            log.warning("Some jobs %s. If they stay, run: %s", trouble, system.how_to_cancel(left))
        else:
            with suppress(OSError):
                self._path.unlink()
        return len(found)


def _encoded(record: Record) -> dict[str, Any]:
    """The stored keys, which stay as they are whatever becomes of `Record`."""
    stored: dict[str, Any] = {
        "format": _FORMAT,
        "format_version": _FORMAT_VERSION,
        "name": record.name,
        "system": record.system,
        "output": record.output,
        "certificate": record.certificate,
        "numbers": record.numbers,
    }
    # Version 0.1 passes over a record with this key, and so cannot take its numbers for local ones.
    return stored | {"clusters": record.clusters} if record.clusters else stored


def read_record(path: Path) -> Record | None:
    """None for a file that is damaged, somebody else's, or of a later version."""
    try:
        stored = json.loads(path.read_bytes())
        if (stored["format"], stored["format_version"]) != (_FORMAT, _FORMAT_VERSION) or stored[
            "system"
        ] not in SYSTEMS:
            return None
        return Record(
            name=str(stored["name"]),
            system=stored["system"],
            output=str(stored["output"]),
            certificate=str(stored["certificate"]) if stored["certificate"] else None,
            numbers=[str(number) for number in stored["numbers"]],
            clusters=[str(name) for name in stored.get("clusters", [])],
        )
    except (OSError, ValueError, LookupError, TypeError):
        return None


def _modified_ns(path: Path) -> int:
    """Opening the file makes NFS ask its server."""
    with path.open("rb") as file:
        return os.fstat(file.fileno()).st_mtime_ns


def _has_heartbeat(path: Path) -> bool:
    """Only a change is looked for, since the clocks of two hosts may differ by any amount."""
    first = _modified_ns(path)
    for _ in range(_WATCHED_BEATS):
        time.sleep(_BEAT_SECONDS)
        if _modified_ns(path) != first:
            return True
    return False


def cancel_leftovers(output: Path) -> None:
    """Cancel the jobs of a killed run in this folder. If their run proves to be alive, the folder is refused."""
    for path in sorted((output / FOLDER).glob("*.json")):
        record = read_record(path)
        # In a copy of a folder, the record may be that of a run that is alive.
        try:
            if record is None or not path.samefile(record._path):
                continue
            is_alive = _has_heartbeat(path)
        except (OSError, ValueError):
            continue
        if is_alive:
            cause = f"is in use by another run (whose jobs are named {record.name})"
            raise InputError(output, cause, "Wait for it to end, or choose another folder")
        if count := record.cancel(own=False):
            log.info("Cancelled %s that an earlier run had left in the queue", counted(count, "job"))
