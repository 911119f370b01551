"""Looking at the input again and again, and bringing the store into line with its files."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from semc_dask.api.geometry_checks import checked
from semc_dask.api.importing import import_source
from semc_dask.data.source import Source
from semc_dask.errors import InputError
from semc_dask.formats.arrivals import Arrival, arrivals
from semc_dask.formats.options import InputOptions
from semc_dask.formats.provenance import Provenance
from semc_dask.runtime.progress import counted, log
from semc_dask.store import layout
from semc_dask.store.growing import Change, GrowingStore
from semc_dask.store.ledger import IMPORTED, Stamp

CALM_SECONDS = 0.2
"""A file is read once it has not changed for so long, or has kept changing for PATIENCE_SECONDS."""
PATIENCE_SECONDS = 5.0
"""So long a file may be absent or unreadable before that is taken to last. A rewrite may begin by deleting it."""
_MOST_RETRY_SECONDS = 60
_MOST_SECONDS = 30
"""Files that wait are read for no longer than this before an update."""


@dataclass
class _Watch:
    """A file that is not as the store has it. The times are monotonic."""

    stamp: Stamp | None
    noticed_at: float
    changed_at: float
    problem: str | None = None
    retry_at: float = 0.0
    is_reported: bool = False


def _described(change: Change, is_known: bool) -> str:
    if change.n_withdrawn:
        gone = f"{change.n_withdrawn:,} of its earlier patterns are taken out"
        return f"was rewritten: {gone}, {change.n_kept:,} stay and {change.n_added:,} are new"
    if is_known:
        return f"has grown by {counted(change.n_added, 'pattern')}" if change.n_added else "holds the same patterns"
    known = f", of which the store has {change.n_kept:,} already" * (change.n_kept > 0)
    setup = ". Its geometry, mask or background is new, so it gets pixels of its own" * change.is_new_setup
    return f"brings {counted(change.n_added + change.n_kept, 'pattern')}{known}{setup}"


class Intake:
    """The files of one input, and the store that they go into."""

    def __init__(self, source: Path, options: InputOptions, target: Path, on_first: Callable[[], None]) -> None:
        """`on_first` is called before a store at `target` is made or first added to."""
        self._source, self._options, self._target, self._on_first = source, options, target, on_first
        self._watches: dict[str, _Watch] = {}
        self._said: set[str] = set()
        self._trouble: str | None = None
        self._has_changes = False
        self.growing: GrowingStore | None = None
        self.listed: list[Arrival] = []
        self.active_at = time.monotonic()
        """When a file last came, changed or went."""
        if layout.is_ours(target):
            self.growing = GrowingStore(target)
            if not self.growing.store.header.growth:
                on_first()
                log.info("Adding to the %s of %s", counted(self.growing.store.n_patterns, "pattern"), target)

    def _once(self, say: Callable[..., None], text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            say("%s", text)

    def _list(self) -> bool:
        """An input that cannot be read may be in the middle of a write, or on a disk that will come back."""
        provenance = Provenance()
        try:
            self.listed, trouble = arrivals(self._source, self._options, provenance), None
        except InputError as error:
            trouble = f"{error.source}: {error.cause}"
        except OSError as error:
            trouble = f"{self._source}: {error.strerror}"
        if trouble and trouble != self._trouble:
            log.info("Waiting for the input. %s", trouble)
        self._trouble = trouble
        for text in provenance.notes + provenance.warnings:
            self._once(log.info, text)
        return not trouble

    def _first(self, source: Source) -> GrowingStore:
        self._on_first()
        import_source(checked(source), self._target, False)
        return GrowingStore(self._target)

    def _read(self, arrival: Arrival, stamp: Stamp, vanished: list[str]) -> None:
        provenance, is_first = Provenance(), self.growing is None
        with arrival.opened(self._options, provenance) as source:
            self.growing = self.growing or self._first(source)
            known = self.growing.ledger.files.get(arrival.name)
            change = self.growing.take(arrival.name, stamp, source, vanished)
        self._has_changes = True
        for note in provenance.notes:
            self._once(log.info, note)
        entry = self.growing.ledger.files[arrival.name]
        for text in () if is_first else entry.warnings + entry.doubts:
            self._once(log.warning, f"Warning: {text}")
        if change.n_withdrawn or not (known and known.stamp == stamp):
            change = Change(change.n_kept, 0, 0) if is_first else change
            log.info("%s %s", arrival.path, _described(change, bool(known and known.stamp)))

    def _try(self, arrival: Arrival, watch: _Watch, vanished: list[str]) -> None:
        try:
            self._read(arrival, watch.stamp or (), vanished)
        except Exception as error:
            if isinstance(error, InputError) and Path(error.source).absolute().is_relative_to(self._target.absolute()):
                raise
            # A file that changes while it is read can make a library raise anything.
            problem = str(error) if isinstance(error, InputError) else f"{arrival.path}: cannot be read ({error!r})."
            if watch.problem is None:
                log.info("%s cannot be read yet, and will be tried again", arrival.path)
            waited = time.monotonic() - watch.changed_at
            # A lock is given up, and a linked file arrives, without a change to this one.
            watch.problem, watch.retry_at = problem, time.monotonic() + min(0.5 + waited / 4, _MOST_RETRY_SECONDS)
        else:
            del self._watches[arrival.name]
            self.active_at = time.monotonic()

    def _watch(self, name: str, stamp: Stamp | None) -> _Watch:
        now, watch = time.monotonic(), self._watches.get(name)
        if not watch or watch.stamp != stamp:
            self._watches[name] = (
                replace(watch, stamp=stamp, changed_at=now, retry_at=0) if watch else _Watch(stamp, now, now)
            )
            self.active_at = now
        return self._watches[name]

    def _withdraw(self, vanished: list[str], is_last: bool) -> None:
        for name in vanished:
            if self.growing and (is_last or time.monotonic() - self._watch(name, None).changed_at > PATIENCE_SECONDS):
                count, self._has_changes = self.growing.withdraw(name), True
                log.info(
                    "%s has gone, so its %s taken out",
                    name,
                    f"{counted(count, 'pattern')} {'is' if count == 1 else 'are'}",
                )
                self._watches.pop(name, None)

    def look(self, is_last: bool = False) -> bool:
        """Take in what has changed, and return whether the store has. The last look waits for nothing."""
        if not self._list():
            return False
        started, files = time.monotonic(), self.growing.ledger.files if self.growing else {}
        present = {each.name: (each, stamp) for each in self.listed if (stamp := each.stamp())}
        # If every file goes at once, it is more likely the disk that has gone.
        vanished = [name for name, entry in files.items() if entry.stamp and name not in present and present]
        self._watches = {name: each for name, each in self._watches.items() if name in present or name in vanished}
        for name, (arrival, stamp) in present.items():
            is_same = name in files and files[name].stamp == stamp
            if is_same and not files[name].is_skimmed:
                self._watches.pop(name, None)
                continue
            watch, now = self._watch(name, stamp), time.monotonic()
            is_calm = now - watch.changed_at >= CALM_SECONDS or time.time() - stamp[1] / 1e9 >= CALM_SECONDS
            is_due = now - watch.noticed_at > PATIENCE_SECONDS or (is_calm and not is_same)
            if is_last or (is_due and now >= watch.retry_at and now - started < _MOST_SECONDS):
                self._try(arrival, watch, vanished)
            if name in self._watches and watch.problem and not watch.is_reported:
                watch.is_reported = is_last or now - watch.changed_at > PATIENCE_SECONDS
                if watch.is_reported:
                    log.warning("Warning: a file is passed over until it can be read. %s", watch.problem)
        self._withdraw(vanished, is_last)
        has_changes, self._has_changes = self._has_changes, False
        if has_changes and self.growing:
            self.growing.commit()
        return has_changes

    def warnings(self) -> list[str]:
        """For the summary: the patterns that are not in the result, and those that are there unexpectedly."""
        found = []
        if problems := self.problems:
            found.append(f"No patterns could be read from {counted(len(problems), 'file')}, as from {problems[0]}")
        if self.growing and (count := int((self.growing.ledger.file_of == IMPORTED).sum())):
            found.append(
                f"The store held {count:,} patterns that are in none of the followed files, and they are used too. "
                "If they are of another sample, choose another output folder."
            )
        return found

    @property
    def problems(self) -> list[str]:
        """Why files are being passed over."""
        return [watch.problem for watch in self._watches.values() if watch.problem and watch.is_reported]
