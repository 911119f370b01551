"""What the tests of clusters share: cluster files, and `semc run` as a process that they follow line by line."""

import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import yaml

from tests.slurm import until

DEPLOY = Path(__file__).parents[1] / "deploy"


def cluster_file(folder, **changes):
    """deploy/slurm-local.yaml, with some keys changed."""
    document = yaml.safe_load((DEPLOY / "slurm-local.yaml").read_text())
    document["jobqueue"]["slurm"] |= changes
    (folder / "cluster.yaml").write_text(yaml.safe_dump(document))
    return folder / "cluster.yaml"


class Driver:
    def __init__(self, process):
        self.process, self.said = process, ""
        self._reader = threading.Thread(target=self._read)
        self._reader.start()

    def _read(self):
        for line in self.process.stdout:
            self.said += line

    def await_text(self, text):
        until(lambda: text in self.said or not self._reader.is_alive())
        assert text in self.said, self.said

    def end(self):
        """The exit status."""
        self.process.wait(300)
        self._reader.join()
        assert "Traceback" not in self.said, self.said
        return self.process.returncode


@contextmanager
def driver(*arguments, launcher=(), **options):
    def heed_signals():  # A job in the background of a shell inherits the order to ignore some.
        for number in (signal.SIGINT, signal.SIGHUP):
            signal.signal(number, signal.SIG_DFL)

    command = [*launcher, sys.executable, "-m", "semc_dask", "run", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, preexec_fn=heed_signals, **pipes, **options) as process:
        run = Driver(process)
        try:
            yield run
        finally:
            process.kill()
            run._reader.join()
            print(run.said)
