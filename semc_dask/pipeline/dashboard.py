"""Dask's dashboard, on loopback, and built only when somebody opens it.

Importing bokeh would add a tenth to a small run. This leans on how `distributed` routes requests,
which it does not document, so a test opens the page.
"""

import socket
from typing import Any

from distributed import Scheduler
from tornado.web import Application

HOST = "127.0.0.1"
_USUAL_PORT = 8787


def free_address() -> str:
    """The usual address of a dashboard, or any free port if that is taken."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, _USUAL_PORT))
        except OSError:
            return f"{HOST}:0"
    return f"{HOST}:{_USUAL_PORT}"


class _OnFirstVisit(Application):
    def __init__(self, scheduler: Scheduler) -> None:
        super().__init__()
        self._scheduler = scheduler

    def find_handler(self, request: Any, **options: Any) -> Any:
        from distributed.dashboard.scheduler import connect

        router = self._scheduler.http_application
        router.applications.remove(self)
        connect(router, self._scheduler.http_server, self._scheduler)
        return router.find_handler(request, **options)


def offer(scheduler: Scheduler) -> str:
    """Give a scheduler that was started without a dashboard one on demand, and return its link."""
    scheduler.http_application.add_application(_OnFirstVisit(scheduler))
    return f"http://{HOST}:{scheduler.http_server.port}/status"
