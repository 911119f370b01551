"""Progress, as records of the `semc_dask` logger. The command line draws them as bars."""

import logging
import re
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

Listener = Callable[[int, str, dict[str, Any]], None]
"""Takes a record's level, its text and its `extra`."""

QUIET_SECONDS = 30
"""After so long without a message, a step's progress is worth a line of its own."""

_CONTROL = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_listeners: list[Listener] = []
_step_levels = [logging.INFO]
_class_number: ContextVar[int | None] = ContextVar("class_number", default=None)


class _Log(logging.LoggerAdapter):
    """Listeners get every record, whatever level the caller has given the logger."""

    def log(self, level: int, msg: object, *args: object, **options: Any) -> None:
        for listener in tuple(_listeners):
            listener(level, str(msg) % args if args else str(msg), options.get("extra") or {})
        self.logger.log(level, msg, *args, **options)


log = _Log(logging.getLogger("semc_dask"))


@contextmanager
def heard_by(listener: Listener) -> Iterator[None]:
    """While this is entered, pass it all that `log` is told, from any thread."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


@contextmanager
def logged_failure(task: str) -> Iterator[None]:
    """For a task on the side, whose failure must not end the run. The run's log file gets the traceback."""
    try:
        yield
    except Exception as error:
        log.debug("%s failed: %r", task, error, extra={"failure": (task, traceback.format_exc())})


def plain(text: str) -> str:
    """Without control codes, but for the ends of lines."""
    return _CONTROL.sub(" ", text)


def counted(number: int, noun: str) -> str:
    """Such as "1 job" or "2 jobs"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def few_of_a_kind(texts: list[str]) -> list[str]:
    """A list of a thousand files must not give a thousand warnings that differ only in a number."""
    kinds: dict[str, list[str]] = {}
    for text in dict.fromkeys(texts):
        kinds.setdefault(re.sub(r"[\d.,]+", "", text), []).append(text)
    return [
        text
        for each in kinds.values()
        for text in (each if len(each) < 4 else [f"{each[0]} ({len(each) - 1:,} more alike)"])
    ]


@dataclass
class Step:
    """One part of a run. A record that carries it has it as the attribute `step`."""

    name: str
    total: float | None
    part: str = "all"
    """Which patterns it works on: "all", or one half."""
    done: float = 0
    detail: str = ""
    seconds: float | None = None
    """Set when the step has ended."""
    class_number: int | None = None
    """The one class of a mixture that it works on."""

    @property
    def text(self) -> str:
        """The detail, after the class or the half that it is about."""
        of_class = "" if self.class_number is None else f"class {self.class_number}"
        return ": ".join(filter(None, [of_class, "" if self.part == "all" else self.part, self.detail]))

    def advance(self, done: float, detail: str = "") -> None:
        """Say how far the step has come."""
        self.done, self.detail = done, detail or self.detail
        log.debug("%s: %s", self.name, self.text, extra={"step": self})


@contextmanager
def step(name: str, total: float | None = None, part: str = "all") -> Iterator[Step]:
    """Report a step's start and, with its time, its end."""
    started, current = time.perf_counter(), Step(name, total, part, class_number=_class_number.get())
    current.advance(0)
    yield current
    current.seconds = time.perf_counter() - started
    log.log(_step_levels[-1], "%-8s %6.1f s  %s", name, current.seconds, current.text, extra={"step": current})


@contextmanager
def steps_of_class(number: int, n_classes: int) -> Iterator[None]:
    """While this is entered, the steps of this thread name a class, if there are several."""
    token = _class_number.set(number if n_classes > 1 else None)
    try:
        yield
    finally:
        _class_number.reset(token)


@contextmanager
def steps_unlisted() -> Iterator[None]:
    """While this is entered, a step of any thread has its bar, but no line when it ends."""
    _step_levels.append(logging.DEBUG)
    try:
        yield
    finally:
        _step_levels.pop()
