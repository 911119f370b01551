"""Looking at the input again and again, and bringing the store into line with its files."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from semc_dask.api.geometry_checks import checked
from semc_dask.api.importing import import_source
from semc_dask.data.source import Source
from semc_dask.errors import InputError
from semc_dask.formats.files import dependencies
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.files.symlinks import diagnose_link
from semc_dask.formats.options import InputOptions
from semc_dask.formats.patterns.arrivals import Arrival, Stamp, arrivals
from semc_dask.formats.patterns.by_products import NoPatternsError
from semc_dask.runtime.paths import Input, list_paths
from semc_dask.runtime.progress import counted, log
from semc_dask.store import layout
from semc_dask.store.growing import Change, GrowingStore
from semc_dask.store.ledger import IMPORTED, FileEntry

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


def _is_as_stored(known: FileEntry | None, stamp: Stamp, n_patterns: int) -> bool:
    """Whether a file need not be read. An earlier release's stamp will do, unless a file behind it is newer."""
    if not known or known.is_skimmed or known.n_patterns != n_patterns:
        return False
    return known.stamp == stamp.flatten() or (known.stamp == stamp.named and stamp.latest_ns == known.latest_ns)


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

    def __init__(self, source: Input, options: InputOptions, target: Path, on_first: Callable[[], None]) -> None:
        """`on_first` is called before a store at `target` is made or first added to."""
        self._source, self._options, self._target, self._on_first = source, options, target, on_first
        self._watches: dict[str, _Watch] = {}
        self._dependencies: dict[str, frozenset[Path]] = {}
        """The files behind each file. They are not stored, so a restart opens a file that has any to find them."""
        self._absent: dict[Path, _Watch] = {}
        """Files that the input names, but that are not there."""
        self._incomplete: dict[str, _Watch] = {}
        """Files that have been read without the frames of some missing sources."""
        self._said: set[str] = set()
        self._trouble: str | None = None
        self._has_changes = False
        self.growing: GrowingStore | None = None
        self.listed: list[Arrival] = []
        self.active_at = time.monotonic()
        self._clock_offset = time.time() - self.active_at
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
            link = diagnose_link(path := min(list_paths(self._source), key=os.path.exists))
            trouble = f"{path}: {link.cause if link else error.strerror}"
        if trouble and trouble != self._trouble:
            log.info("Waiting for the input. %s", trouble)
        self._trouble = trouble
        for text in provenance.notes + provenance.warnings:
            self._once(log.info, text)
        return not trouble

    def _first(self, name: str, source: Source) -> GrowingStore:
        self._on_first()
        import_source(checked(source), self._target, False)
        growing = GrowingStore(self._target)
        # Its writer may replace some of these patterns before the file is read again.
        growing.credit(name)
        return growing

    def _learn(self, arrival: Arrival, noted: set[Path], provenance: Provenance) -> bool:
        """Keep the dependencies that reading a file has met, and return whether they are other than before."""
        found = arrival.pick_dependencies(noted | set(map(Path, provenance.stamps)))
        is_news = found != self._dependencies.get(arrival.name, frozenset())
        self._dependencies[arrival.name] = found
        return is_news

    def _await(self, arrival: Arrival, awaited: list[InputError]) -> None:
        watch, now = self._incomplete.pop(arrival.name, None), time.monotonic()
        if causes := list(dict.fromkeys(error.cause for error in awaited)):
            watch = self._incomplete[arrival.name] = watch or _Watch(None, now, now)
            more = f", as are {len(causes) - 1:,} more" * (len(causes) > 1)
            watch.problem = f"{arrival.path}: {causes[0]}{more}. The frames of its other sources are used."

    def _stamp(self, arrival: Arrival, is_fresh: bool = False) -> Stamp | None:
        return arrival.stamp(self._dependencies.get(arrival.name, ()), is_fresh)

    def _read(self, arrival: Arrival, stamp: Stamp, vanished: list[str], may_defer: bool) -> bool:
        """False if the file has turned out to depend on others, whose stamp has to be taken before it is opened."""
        provenance, is_first, name = Provenance(), self.growing is None, arrival.name
        known = self.growing.ledger.files.get(name) if self.growing else None
        with dependencies.noting() as noted, dependencies.awaiting() as awaited, ExitStack() as stack:
            try:
                source = stack.enter_context(arrival.opened(self._options, provenance))
            finally:
                is_news = self._learn(arrival, noted, provenance)
            if is_news:
                fuller = self._stamp(arrival)
                is_steady = arrival.is_newer_than(self._dependencies[name]) and arrival.stamp() == stamp
                is_stored = fuller and known and known.stamp == fuller.flatten() and not known.is_skimmed
                if fuller and (is_steady or is_stored):
                    stamp = fuller
                elif may_defer:
                    return False
            self._await(arrival, awaited)
            self.growing = self.growing or self._first(name, source)
            if _is_as_stored(known, stamp, source.n_patterns):
                self.growing.restamp(name, stamp.flatten())
                return True
            change = self.growing.take(name, stamp.flatten(), source, vanished)
        self._has_changes = True
        for note in provenance.notes:
            self._once(log.info, note)
        entry = self.growing.ledger.files[name]
        for text in () if is_first else entry.warnings + entry.doubts:
            self._once(log.warning, f"Warning: {text}")
        if change.n_withdrawn or not (known and known.stamp == entry.stamp):
            change = Change(change.n_kept + change.n_added, 0, 0) if is_first else change
            log.info("%s %s", arrival.path, _described(change, bool(known and known.stamp)))
        return True

    def _pass_over(self, name: str, watch: _Watch, error: NoPatternsError) -> None:
        """A sum or a dark is no fault. It is still tried now and then, since more files may show it to be a shot."""
        watch.is_reported = True
        self._once(log.warning, f"Warning: A file is passed over, since {error.source} {error.cause}")
        if self.growing and (known := self.growing.ledger.files.get(name)) and known.stamp:
            self.growing.withdraw(name)
            self._has_changes = True

    def _try(self, arrival: Arrival, vanished: list[str], may_defer: bool) -> bool:
        """Read a file that is being watched, or note why it cannot be. False if it is to be tried again at once."""
        watch = self._watches[arrival.name]
        if watch.stamp is None:
            return True
        # A change that came after the reading began, and yet left the stamp as it was, would never be seen.
        time.sleep(max(watch.changed_at + watch.stamp.tick_seconds - time.monotonic(), 0))
        try:
            if not self._read(arrival, watch.stamp, vanished, may_defer):
                self._watch(arrival.name, self._stamp(arrival))
                return False
        except Exception as error:
            if isinstance(error, InputError) and Path(error.source).absolute().is_relative_to(self._target.absolute()):
                raise
            # A file that changes while it is read can make a library raise anything.
            problem = str(error) if isinstance(error, InputError) else f"{arrival.path}: cannot be read ({error!r})."
            if isinstance(error, NoPatternsError):
                self._pass_over(arrival.name, watch, error)
            elif watch.problem is None:
                log.info("%s cannot be read yet, and will be tried again", arrival.path)
            waited = time.monotonic() - watch.changed_at
            # A lock is given up, and a linked file arrives, without a change to this one.
            watch.problem, watch.retry_at = problem, time.monotonic() + min(0.5 + waited / 4, _MOST_RETRY_SECONDS)
        else:
            del self._watches[arrival.name]
            self.active_at = time.monotonic()
        return True

    @property
    def active_since(self) -> float:
        """When a file last came or changed, in seconds since 1970."""
        return self.active_at + self._clock_offset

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

    def _watch_absent(self, absent: list[Arrival], is_last: bool) -> None:
        """A link that leads nowhere is a problem. A list may run ahead of its files, but not at the end."""
        now, earlier, self._absent = time.monotonic(), self._absent, {}
        for path in (each.path for each in absent):
            if (link := diagnose_link(path)) or is_last:
                watch = self._absent[path] = earlier.get(path, _Watch(None, now, now))
                watch.problem = str(link or InputError(path, "is listed, but is not there", "Check its name"))

    def _report(self, is_last: bool) -> None:
        for watch in self._all_watches:
            if watch.problem and not watch.is_reported:
                watch.is_reported = is_last or time.monotonic() - watch.changed_at > PATIENCE_SECONDS
                if watch.is_reported:
                    log.warning("Warning: a file is passed over until it can be read. %s", watch.problem)

    def _is_due(self, name: str, stamp: Stamp, is_last: bool) -> bool:
        """Whether a file that is present is to be read now."""
        known = self.growing.ledger.files.get(name) if self.growing else None
        is_same = known is not None and known.stamp == stamp.flatten()
        if known and is_same and not known.is_skimmed:
            self._watches.pop(name, None)
            return False
        watch, now = self._watch(name, stamp), time.monotonic()
        is_calm = now - watch.changed_at >= CALM_SECONDS or time.time() - stamp.latest_ns / 1e9 >= CALM_SECONDS
        is_due = now - watch.noticed_at > PATIENCE_SECONDS or (is_calm and not is_same)
        return is_last or (is_due and now >= watch.retry_at)

    def look(self, is_last: bool = False) -> bool:
        """Take in what has changed, and return whether the store has. The last look waits for no file to be calm."""
        if not self._list():
            return False
        started, files = time.monotonic(), self.growing.ledger.files if self.growing else {}
        present = {each.name: (each, stamp) for each in self.listed if (stamp := self._stamp(each, is_last))}
        # If every file goes at once, it is more likely the disk that has gone.
        vanished = [name for name, entry in files.items() if entry.stamp and name not in present and present]
        self._watches = {name: each for name, each in self._watches.items() if name in present or name in vanished}
        self._incomplete = {name: each for name, each in self._incomplete.items() if name in present}
        self._watch_absent([each for each in self.listed if each.name not in present], is_last)
        due = [arrival for name, (arrival, stamp) in present.items() if self._is_due(name, stamp, is_last)]
        for may_defer in (True, False):
            timely = (each for each in due if is_last or time.monotonic() - started < _MOST_SECONDS)
            due = [each for each in timely if not self._try(each, vanished, may_defer)]
        self._report(is_last)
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
    def _all_watches(self) -> list[_Watch]:
        failing = {name: watch for name, watch in self._watches.items() if watch.problem}
        return [*(self._incomplete | failing).values(), *self._absent.values()]

    @property
    def problems(self) -> list[str]:
        """Why files are being passed over."""
        return [watch.problem for watch in self._all_watches if watch.problem and watch.is_reported]
