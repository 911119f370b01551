"""Phasing an earlier update while later ones are made.

A start takes seconds and cannot be interrupted, so on the run's own workers it would hold up an update. It therefore
runs in a process of its own, on one core, with the lowest priority that the system gives. It ends with the driver.
"""

import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil

from semc_dask.api.outputs import REPORT
from semc_dask.constants.following import PHASING_GROWTH
from semc_dask.formats.volumes.density_files import read_summary
from semc_dask.formats.volumes.result_file import UPDATES, Result
from semc_dask.runtime.children import start_child
from semc_dask.runtime.file_sets import link_or_copy, point
from semc_dask.runtime.progress import log, logged_failure

LINK = "phased"
_LOWEST_PRIORITY = 19


class SidePhasing:
    """Keeps `phased/` in the output folder: the whole result of an earlier update, with its density."""

    def __init__(self, output: Path, seed: int) -> None:
        self._output, self._seed, self._n_patterns = output, seed, 0
        self._job: tuple[subprocess.Popen, Path] | None = None

    def _tidy(self) -> None:
        shown = (self._output / LINK).resolve().name
        for folder in (self._output / UPDATES).glob(f"{LINK}-*"):
            if folder.name != shown:
                shutil.rmtree(folder, ignore_errors=True)

    def offer(self, result: Result, n_patterns: int) -> None:
        """Begin with this result, if none is under way and it has enough patterns more than the last."""
        if self._job or n_patterns < PHASING_GROWTH * self._n_patterns or not result.summary()["resolution_voxels"]:
            return
        self._n_patterns = n_patterns
        with logged_failure("Phasing"):
            folder = Path(tempfile.mkdtemp(prefix=f"{LINK}-", dir=self._output / UPDATES))
            shutil.copymode(result.path.parent, folder)
            for path in result.path.parent.iterdir():
                link_or_copy(path, folder / path.name)
            flags = ["--workers", "1", "--seed", str(self._seed)]
            command = [sys.executable, "-m", "semc_dask", "phase", str(folder.absolute()), *flags]
            self._job = start_child(command), folder
            psutil.Process(self._job[0].pid).nice(_LOWEST_PRIORITY)

    def look(self) -> None:
        """Show the density, if it has become ready."""
        if not self._job or self._job[0].poll() is None:
            return
        (process, folder), self._job = self._job, None
        process.communicate()
        if entry := read_summary(folder).get("density"):
            with logged_failure("Showing the density"):
                point(self._output / LINK, Path(UPDATES, folder.name))
                where = self._output / LINK / REPORT
                log.info("Phased %s patterns: %s See %s", f"{self._n_patterns:,}", entry["headline"], where)
        else:
            log.warning("Warning: phasing failed, which does not affect the intensity. 'semc phase' says why")
        self._tidy()

    def close(self, keep: bool = True) -> None:
        """End the process. The last density is kept unless a better one is about to be made."""
        if self._job:
            self._job[0].kill()
            self._job[0].communicate()
            self._job = None
        if not keep and (self._output / LINK).is_symlink():
            with suppress(OSError):
                (self._output / LINK).unlink()
        self._tidy()
