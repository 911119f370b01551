"""Dask's dashboard, on loopback, and built only when somebody opens it.

Importing bokeh would add a tenth to a small run. This leans on how `distributed` routes requests,
which it does not document, so a test opens the page.
"""

import getpass
import os
import socket
from contextlib import suppress
from typing import Any

from distributed import Client, Scheduler
from tornado.web import Application

from semc_dask.cluster.addresses import LOOPBACK
from semc_dask.cluster.dashboard import page
from semc_dask.runtime.progress import log

_USUAL_PORT = 8787
_SUBMITTING_HOSTS = ("SLURM_SUBMIT_HOST", "PBS_O_HOST", "LSB_SUB_HOST", "SGE_O_HOST")


def free_address() -> str:
    """The usual address of a dashboard, or any free port if that is taken."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, _USUAL_PORT))
        except OSError:
            return f"{LOOPBACK}:0"
    return f"{LOOPBACK}:{_USUAL_PORT}"


class _OnFirstVisit(Application):
    def __init__(self, scheduler: Scheduler) -> None:
        super().__init__()
        self._scheduler = scheduler

    def find_handler(self, request: Any, **options: Any) -> Any:
        from distributed.dashboard.scheduler import connect

        router = self._scheduler.http_application
        page.add_to_menu(self._scheduler)
        router.applications.remove(self)
        connect(router, self._scheduler.http_server, self._scheduler)
        return router.find_handler(request, **options)


def _tunnel(port: int) -> str:
    host, user = socket.gethostname(), getpass.getuser()
    # A compute node is reached through the node that submitted its job.
    login = next((os.environ[name] for name in _SUBMITTING_HOSTS if os.environ.get(name)), host)
    jump = "" if login.split(".")[0] == host.split(".")[0] else f"-J {user}@{login} "
    return f"ssh -N -L {port}:{LOOPBACK}:{port} {jump}{user}@{host}"


def offer(client: Client, scheduler: Scheduler, note: str, remote: bool = False) -> None:
    """Give a scheduler of this process our page, and the stock pages on demand, and say where they are.

    A user who is `remote`, or seems so, is also told how to get there.
    """
    page.install(scheduler)
    scheduler.http_application.add_application(_OnFirstVisit(scheduler))
    address, port = scheduler.http_server.address, scheduler.http_server.port
    link = f"http://{address if address == LOOPBACK else socket.gethostname()}:{port}/{page.NAME}"
    log.info("Dashboard: %s (%s)", link, note, extra={"dashboard": link, "client": client})
    if address == LOOPBACK and (remote or any(name in os.environ for name in ("SSH_CONNECTION", *_SUBMITTING_HOSTS))):
        # A container's user may have no name.
        with suppress(KeyError, OSError):
            log.info("To open it from your own computer, first run there: %s", _tunnel(port))
