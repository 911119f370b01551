"""The record of a run's jobs, from which they are cancelled: by the run itself, or after a kill by the next one."""

import json
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from semc_dask.cluster.batch.systems import SYSTEMS, BatchError, Entry
from semc_dask.runtime.files import try_replacing
from semc_dask.runtime.progress import counted, log

FOLDER = "jobs"
_FORMAT, _FORMAT_VERSION = "semc-dask jobs", 1
_LEAVING_SECONDS = 10


@dataclass
class Record:
    """It stays on disk for as long as any of its jobs may be in the queue."""

    name: str
    """The jobs' name in the queue."""
    system: str
    output: str
    certificate: str | None
    numbers: list[str] = field(default_factory=list)

    @property
    def _path(self) -> Path:
        return Path(self.output, FOLDER, f"{self.name}.json")

    def save(self) -> None:
        """A full disk may refuse it. The first copy, with only the name, is then enough to find the jobs."""
        try_replacing(self._path, json.dumps({"format": _FORMAT, "format_version": _FORMAT_VERSION, **asdict(self)}))

    def _in_queue(self, own: bool) -> dict[str, Entry]:
        """Numbers are used again in time, so those of an earlier run count only together with the name."""
        return {
            number: entry
            for number, entry in SYSTEMS[self.system].queue().items()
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
        with suppress(BatchError):
            system.cancel(self.numbers if own else [])
        try:
            listed = found = self._in_queue(own)
            with suppress(BatchError):
                system.cancel([number for number in found if not (own and number in self.numbers)])
            deadline, pause = time.monotonic() + _LEAVING_SECONDS, 0.1
            while listed and time.monotonic() < deadline:
                time.sleep(pause := min(2 * pause, 2))
                listed = self._in_queue(own)
            left, trouble = [number for number in listed if not listed[number].leaving], "are still listed"
        except BatchError as error:
            left, trouble = self.numbers, f"could not be looked up ({error})"
        if left:
            log.warning("Some jobs %s. If they stay, run: %s %s", trouble, system.cancel_command, " ".join(left))
        else:
            with suppress(OSError):
                self._path.unlink()
        return len(found)


def cancel_leftovers(output: Path) -> None:
    """Cancel the jobs of a killed run in this folder. The caller holds the folder's lock."""
    for path in sorted((output / FOLDER).glob("*.json")):
        try:
            fields = json.loads(path.read_bytes())
            if (fields.pop("format"), fields.pop("format_version")) != (_FORMAT, _FORMAT_VERSION):
                continue
            record = Record(**fields)
            # In a copy of a folder, the record may be that of a run that is alive.
            if record.system not in SYSTEMS or not path.samefile(record._path):
                continue
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            continue
        if count := record.cancel(own=False):
            log.info("Cancelled %s that an earlier run had left in the queue", counted(count, "job"))
