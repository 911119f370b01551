"""Our page in Dask's dashboard: `page.html`, and the status that it polls, served by the scheduler.

It needs no bokeh. Routes and the menu lean on parts of `distributed` that it does not document, so tests open them.
"""

import asyncio
import sys
import time
from datetime import timedelta
from importlib import resources
from typing import Any
from weakref import WeakKeyDictionary

from distributed import Client, Scheduler
from tornado.locks import Condition
from tornado.web import RequestHandler

NAME = "semc"
_MOST_RUNS = 8
_WATCHING_SECONDS = 5
_PATIENCE_SECONDS = 5
_HOLDING_SECONDS = 2
_PARTING_SECONDS = 2
"""A run that ends waits at most so long for an open page to hear of it."""


class _Runs:
    """The latest status of each run on one scheduler."""

    def __init__(self) -> None:
        self.texts: dict[str, tuple[str, float]] = {}
        self.looked_at = -float("inf")
        self.revision = self.served = 0
        """How many texts have come, and how many had when a page last got its answer."""
        self.changed = Condition()

    def take(self, run: str, text: str) -> bool:
        self.texts[run] = text, time.monotonic()
        if len(self.texts) > _MOST_RUNS:
            del self.texts[min(self.texts, key=lambda name: self.texts[name][1])]
        self.revision += 1
        self.changed.notify_all()
        return time.monotonic() - self.looked_at < _WATCHING_SECONDS

    async def await_page(self) -> None:
        revision, deadline = self.revision, time.monotonic() + _PARTING_SECONDS
        while self.served < revision and time.monotonic() < deadline:
            await asyncio.sleep(0.02)


class _Page(RequestHandler):
    def get(self) -> None:
        self.write(resources.files(__package__).joinpath("page.html").read_bytes())


class _Status(RequestHandler):
    def initialize(self, runs: _Runs) -> None:
        self._runs = runs

    async def get(self) -> None:
        # A browser slows the timers of a hidden tab, so the page asks again at once, and the answer waits for news.
        if self.get_argument("after", None) == str(self._runs.revision):
            await self._runs.changed.wait(timedelta(seconds=_HOLDING_SECONDS))
        now = self._runs.looked_at = time.monotonic()
        entries = [f'{{"silent_seconds": {now - at:.1f}, "status": {text}}}' for text, at in self._runs.texts.values()]
        self.set_header("Content-Type", "application/json")
        self.set_header("Cache-Control", "no-store")
        self.set_header("Semc-Revision", revision := self._runs.revision)
        self.finish(f"[{', '.join(entries)}]")
        self._runs.served = revision


def add_to_menu(scheduler: Scheduler) -> None:
    """List the page among the stock ones, if those have been built."""
    if stock := sys.modules.get("distributed.dashboard.scheduler"):
        pages = stock.template_variables(scheduler)["pages"]
        if NAME not in pages:
            pages.insert(0, NAME)


def install(dask_scheduler: Scheduler) -> None:
    """Serve the page, under any prefix that the dashboard may have. Dask knows the argument by its name."""
    if "semc_show" in dask_scheduler.handlers:
        return
    runs = _Runs()
    routes: list[Any] = [(rf"(?:/.*)?/{NAME}", _Page), (rf"(?:/.*)?/{NAME}\.json", _Status, {"runs": runs})]
    dask_scheduler.http_application.add_handlers(".*$", routes)
    dask_scheduler.handlers["semc_show"] = runs.take
    dask_scheduler.handlers["semc_await_page"] = runs.await_page
    add_to_menu(dask_scheduler)


_serves: WeakKeyDictionary[Client, bool] = WeakKeyDictionary()


def show(client: Client, run: str, text: str) -> bool:
    """Put a run's status on the page of this client's scheduler, and learn whether anybody has the page open."""
    if client not in _serves:
        # One try: a scheduler that cannot serve the page would log every further one as an error.
        _serves[client] = False
        client.run_on_scheduler(install)
        _serves[client] = True
    scheduler: Any = client.scheduler
    return _serves[client] and client.sync(scheduler.semc_show, run=run, text=text, callback_timeout=_PATIENCE_SECONDS)


def await_page(client: Client) -> None:
    """Give a page that is open a moment to fetch what was last shown."""
    scheduler: Any = client.scheduler
    client.sync(scheduler.semc_await_page, callback_timeout=_PATIENCE_SECONDS)
