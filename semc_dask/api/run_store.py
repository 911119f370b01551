"""Finding the patterns that a finished run was made from."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from semc_dask.api.folder import STORE
from semc_dask.errors import InputError
from semc_dask.reconstruct.annotations import read_shifts
from semc_dask.store import layout
from semc_dask.store.reading import Store


def find_store(given: Path, summary: dict[str, Any], run: dict[str, Any]) -> Store:
    """The run's own store, or the one that was its input, with the quadrants where the run has put them.

    `given` is the run's folder or its result file, and `run` is what that file says of its run.
    """
    folder, identity = given if given.is_dir() else given.parent, summary.get("follow", run)["data"]
    own = folder / summary.get("store", STORE)
    # Earlier releases kept only the input as it was typed, which was mostly from the folder above.
    for path in (folder / STORE, own, Path(summary["input"]), folder.parent / summary["input"]):
        if layout.is_ours(path) and (store := Store.open(path)).header.identity == identity:
            return replace(store, shifts_voxels=read_shifts(store, summary))
    cause = f"lacks the copy of the patterns that this result was made from: {os.path.normpath(own)} is gone or changed"
    raise InputError(folder, cause, f"Make it again with 'semc import INPUT -o {folder / STORE}' and the run's flags")
