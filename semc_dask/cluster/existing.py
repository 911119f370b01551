"""A run on a Dask cluster that the user has started, and that it leaves running."""

import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dask
from distributed import Client, Security
from distributed.comm import get_address_host_port, parse_address
from distributed.utils import LoopRunner, silence_logging_cmgr
from distributed.versions import VersionMismatchWarning

from semc_dask.cluster import worker
from semc_dask.cluster.cluster_monitor import ClusterState, monitored
from semc_dask.cluster.dashboard import page
from semc_dask.cluster.executor import QUIET_GRAPHS
from semc_dask.cluster.local import Connect, Landmark
from semc_dask.errors import InputError
from semc_dask.formats.files.text import read_text
from semc_dask.runtime.paths import parse_path
from semc_dask.runtime.progress import counted, log

_FORM = "Give an address such as tcp://node7:8786, or the file that 'dask scheduler --scheduler-file' wrote"
_CERTIFICATES = "ca-file, client.cert and client.key under distributed.comm.tls in Dask's configuration"
_LOST = "the connection to the scheduler was lost"
_RESUME = "Start the cluster again; the same command then resumes the run"


def _address(given: str) -> str:
    address = given if "://" in given else f"{dask.config.get('distributed.comm.default-scheme')}://{given}"
    if "://" not in given and (path := parse_path(given)).is_file():
        text = read_text(path, "a scheduler file")
        try:
            address = str(json.loads(text)["address"])
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(given, "is not a scheduler file", _FORM) from error
    try:
        if parse_address(address)[0] in ("tcp", "tls") and not 0 < get_address_host_port(address, True)[1] < 1 << 16:
            raise ValueError(address)
    except ValueError as error:
        raise InputError(given, "is neither a scheduler's address nor a file", _FORM) from error
    return address


def _security(address: str) -> Security:
    try:
        security = Security()
        context = security.get_connection_args("client")["ssl_context"]
    except (OSError, ValueError) as error:
        raise InputError(address, f"the TLS files cannot be used ({error})", f"Check {_CERTIFICATES}") from error
    if address.startswith("tls://") and context is None:
        raise InputError(address, "needs a certificate", f"Set {_CERTIFICATES}")
    return security


def _open(address: str, security: Security, runner: LoopRunner) -> Client:
    log.info("Connecting to %s", address)
    try:
        with warnings.catch_warnings():
            # The check of semc-dask itself follows, and says more than this table does.
            warnings.simplefilter("ignore", VersionMismatchWarning)
            return Client(address, loop=runner.loop, security=security, set_as_default=False)
    except Exception as error:
        reason = " ".join(str(error.__cause__ or error).split()).rpartition(">: ")[2] or "no answer"
        remedy = (
            f"Check that it runs, and whether its address begins with tcp:// or tls://. For TLS, set {_CERTIFICATES}"
        )
        raise InputError(address, f"no scheduler accepted the connection ({reason})", remedy) from None


class _WorkerCheck:
    """Checks each worker as it appears."""

    def __init__(self, client: Client, address: str, landmark: Landmark) -> None:
        self._client, self._address = client, address
        self._needs = str(landmark.path), landmark.identity, worker.code_identity()
        self._fit: set[str] = set()

    def _refuse(self, who: str, found: object) -> None:
        if isinstance(found, Exception):
            raise InputError(self._address, f"{who} cannot run semc-dask ({found})", worker.SAME_CODE)
        if found:
            raise InputError(self._address, f"{who} {found}", worker.remedy_for(str(found)))

    def check_scheduler(self) -> None:
        """It unpickles the tasks, so it needs the code, though not the store."""
        try:
            found = self._client.run_on_scheduler(worker.unfitness, None, *self._needs[1:])
        except Exception as error:
            found = error
        self._refuse("the scheduler", found)

    def poll(self) -> ClusterState:
        if self._client.status != "running":
            raise InputError(self._address, _LOST, _RESUME)
        try:
            threads = self._client.nthreads()
            new = sorted(threads.keys() - self._fit)
            answers = self._client.run(worker.unfitness, *self._needs, workers=new, on_error="return") if new else {}
        except Exception as error:
            # A closing client raises errors of many kinds.
            raise InputError(self._address, f"{_LOST} ({type(error).__name__})", _RESUME) from error
        for address, found in answers.items():
            if not isinstance(found, OSError):
                self._refuse(f"the worker at {address}", found)
                self._fit.add(address)
            elif address in self._client.nthreads() and "Timed out" in str(found):
                cause = f"the scheduler cannot reach the worker at {address}"
                raise InputError(self._address, cause, "Start the workers with an --interface that it can reach")
        cores = sum(threads.values())
        text = f"{counted(len(threads), 'worker')} with {counted(cores, 'core')} at {self._address}"
        return ClusterState(len(threads), cores, None, text)


def joining(given: str) -> Connect:
    """Work on the scheduler at an address, or in a scheduler file."""
    security = _security(_address(given))

    @contextmanager
    def connect(landmark: Landmark, _output: Path) -> Iterator[Client]:
        with ExitStack() as stack:
            stack.enter_context(silence_logging_cmgr(logging.CRITICAL))
            stack.enter_context(dask.config.set(QUIET_GRAPHS))
            address, runner = _address(given), LoopRunner()
            runner.start()
            stack.callback(runner.stop)
            client = _open(address, security, runner)
            stack.callback(client.close)
            check = _WorkerCheck(client, address, landmark)
            check.check_scheduler()
            if link := client.dashboard_link:
                link = f"{link.rpartition('/')[0]}/{page.NAME}"
                log.info("Dashboard: %s", link, extra={"dashboard": link, "client": client})
            stack.enter_context(
                monitored(client, check.poll, address, "Give the workers more memory, or read their logs")
            )
            yield client

    return connect
