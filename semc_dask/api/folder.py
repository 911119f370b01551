"""The output folder: whose it is, and making it ready for a command."""

import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from semc_dask.api import folder_lock
from semc_dask.api.outputs import ALL_NAMES
from semc_dask.errors import InputError
from semc_dask.formats.volumes import result_file
from semc_dask.formats.volumes.result_file import Result
from semc_dask.reconstruct import checkpoints
from semc_dask.runtime import file_sets
from semc_dask.runtime.files import unwritable
from semc_dask.runtime.progress import log

STORE = "patterns.zarr"
_ELSEWHERE = "Choose another folder, or replace it with --overwrite"


def finished(output: Path, description: dict[str, Any]) -> Result | None:
    """This very run's result, if the folder holds it. Another run's work is refused, finished or not."""
    unfinished = checkpoints.unfinished_run(output)
    if unfinished == description:
        return None
    if unfinished is not None:
        cause = "holds the checkpoints of another run, with other data or settings"
        raise InputError(output, cause, f"Repeat that run's command to resume it. Otherwise: {_ELSEWHERE.lower()}")
    present = [name for name in ALL_NAMES if os.path.lexists(output / name)]
    if not present:
        return None
    with suppress(InputError):
        result, found = result_file.read_result(output)
        if found == description:
            return result
    raise InputError(output, f"holds the result of another run ({present[0]})", _ELSEWHERE)


def check_inputs(output: Path, files: tuple[Path, ...]) -> None:
    """Refuse a run that would replace one of the files that it reads."""
    inputs = set(map(os.path.realpath, files))
    for name in ALL_NAMES:
        if os.path.realpath(output / name) in inputs:
            raise InputError(
                output / name, "is an input, and this run would replace it", "Choose another output folder"
            )


@contextmanager
def locked(output: Path, logs: tuple[str, ...]) -> Iterator[None]:
    """Make the folder and hold it. A new one goes again if bad input left nothing in it but the `logs` files."""
    made = [folder for folder in (output, *output.parents) if not os.path.lexists(folder)]
    try:
        with ExitStack() as stack:
            try:
                output.mkdir(parents=True, exist_ok=True)
                stack.enter_context(folder_lock.holding(output))
                _clear_up_after_a_kill(output)
            except OSError as error:
                raise unwritable(output, error) from error
            try:
                yield
            except InputError:
                if made and {path.name for path in output.iterdir()} <= {folder_lock.NAME, *logs}:
                    for name in logs:
                        (output / name).unlink(missing_ok=True)
                raise
    finally:
        for folder in made:
            with suppress(OSError):
                folder.rmdir()


def _clear_up_after_a_kill(output: Path) -> None:
    file_sets.finish_replacing(output)
    for path in output.glob(".*.partial"):
        if path.name.startswith(tuple(f".{name}." for name in (STORE, *ALL_NAMES))):
            shutil.rmtree(path, ignore_errors=True)


def settle(output: Path) -> None:
    """If a command was killed while it put its files in place, finish that, so that the folder can be judged."""
    if file_sets.is_unfinished(output):
        with locked(output, ()):
            log.debug("Put the files of a killed command in place")
