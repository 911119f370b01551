"""A real Slurm of one node, on loopback, with its own configuration and key.

`python -m tests.slurm COMMAND...` runs a command beside one, and stops it afterwards.
"""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pytest

_PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"
_PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "squeue", "scancel", "sinfo")
_CONFIGURATION = """
ClusterName=tests
SlurmUser=root
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
ProctrackType=proctrack/linuxproc
MailProg=/bin/true
KillWait=5
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=node NodeHostname={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=64000
PartitionName=main Nodes=node Default=YES
PartitionName=brief Nodes=node MaxTime=5
PartitionName=wide Nodes=node MinNodes=2
PartitionName=closed Nodes=node State=DOWN
"""


def until(condition, seconds=120):
    """The first true value of a function. The limit only ends a test that would hang."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def listeners(processes):
    """The addresses on which these processes listen."""
    found = set()
    for process in processes:
        with suppress(psutil.Error):
            found |= {link.laddr.ip for link in process.net_connections() if link.status == "LISTEN"}
    return found


def _free_ports():
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        return first.getsockname()[1], second.getsockname()[1]


def _on_loopback():
    """The daemons' host name and what starts them.

    Slurm binds to whatever its host name resolves to. Where that is not 127.0.0.1, the daemons get a name of
    their own: in a namespace if the system allows one, and else from a library that answers for the system.
    """
    host = socket.gethostname()
    with suppress(OSError):
        if {info[4][0] for info in socket.getaddrinfo(host, None, socket.AF_INET)} == {"127.0.0.1"}:
            return host.partition(".")[0], []
    rename = "import os, socket, sys; socket.sethostname('localhost'); os.execv(sys.argv[1], sys.argv[1:])"
    launcher = ["unshare", "--uts", sys.executable, "-c", rename]
    if shutil.which("unshare") and not subprocess.run([*launcher, "/bin/true"], capture_output=True).returncode:
        return "localhost", launcher
    for library in Path("/usr/lib").glob("*/libnss_wrapper.so"):
        return "localhost", ["env", f"LD_PRELOAD={library}", "NSS_WRAPPER_HOSTNAME=localhost"]
    pytest.skip(f"Slurm cannot be kept on loopback, since {host} is not 127.0.0.1 (Debian: libnss-wrapper)")


class Slurm:
    def __init__(self, folder):
        self.environment = {"SLURM_CONF": str(folder / "slurm.conf")}
        self.daemons = []

    def call(self, *command):
        return subprocess.run(command, env=os.environ | self.environment, capture_output=True, text=True).stdout

    def jobs(self, state="pending,running,completing"):
        return self.call("squeue", "--noheader", "--format=%i", f"--states={state}", "--sort=i").split()

    def processes(self):
        """Those of all jobs. Slurm detaches them from its daemons, so they are known by their environment."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                environment = process.environ()
                if "SLURM_JOB_ID" in environment and environment.get("SLURM_CONF") == self.environment["SLURM_CONF"]:
                    found.append(process)
        return found

    def clear(self):
        if jobs := self.jobs():
            self.call("scancel", *jobs)
        until(lambda: not self.jobs())


@contextmanager
def running_slurm():
    if missing := [name for name in _PROGRAMS if not shutil.which(name, path=_PATH)]:
        pytest.skip(f"Slurm is not installed: no {missing[0]} (Debian: slurmctld slurmd slurm-client munge)")
    if os.geteuid():
        pytest.skip("Only root can start Slurm's daemons")
    host, launcher = _on_loopback()
    with ExitStack() as stack:
        # A socket's path must be short, and munge wants it open to all.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp")))
        folder.chmod(0o755)
        slurm = Slurm(folder)
        for name in ("state", "spool"):
            (folder / name).mkdir()
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "slurm.conf").write_text(_CONFIGURATION.format(host=host, ports=_free_ports(), folder=folder))
        # The second version of this plugin would ask systemd for a scope.
        (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        log = stack.enter_context((folder / "daemons.log").open("w"))

        def start(ready, program, *arguments):
            command = [*launcher, shutil.which(program, path=_PATH), *arguments]
            daemon = psutil.Popen(command, env=os.environ | slurm.environment, stdout=log, stderr=log, process_group=0)
            stack.callback(daemon.wait)
            stack.callback(lambda: daemon.poll() is None and daemon.terminate())
            slurm.daemons.append(daemon)
            until(lambda: daemon.poll() is not None or ready(daemon))
            assert daemon.poll() is None, (folder / "daemons.log").read_text()

        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        munge = ["--foreground", "--origin=127.0.0.1", f"--socket={folder}/munge.socket", *files]
        start(lambda _: (folder / "munge.socket").exists(), "munged", *munge)
        start(lambda daemon: listeners([daemon]), "slurmctld", "-D")
        start(lambda _: "idle" in slurm.call("sinfo", "--noheader", "--format=%t"), "slurmd", "-D", "-N", "node")
        stack.callback(slurm.clear)
        assert listeners(slurm.daemons) == {"127.0.0.1"}
        yield slurm


@pytest.fixture(scope="module")
def _slurm_daemons():
    with running_slurm() as slurm:
        yield slurm


@pytest.fixture
def slurm(_slurm_daemons, monkeypatch):
    """Slurm's commands talk to the tests' own Slurm, whose queue is empty."""
    for name in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("SLURM_CONF", _slurm_daemons.environment["SLURM_CONF"])
    yield _slurm_daemons
    _slurm_daemons.clear()


if __name__ == "__main__":
    with running_slurm() as started:
        status = subprocess.call(sys.argv[1:], env=os.environ | started.environment)
    sys.exit(status)
