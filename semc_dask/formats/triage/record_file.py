"""The HDF5 file of one run of a triage, and the tables and the list that are made from those of all runs."""

import csv
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TextIO

import h5py
import numpy as np

from semc_dask.checks import check_version
from semc_dask.errors import InputError
from semc_dask.formats.files.hdf5 import open_hdf5, reading
from semc_dask.formats.triage.index_file import RECORDS, RunEntry

_FORMAT, _FORMAT_VERSION = "semc-dask triage run", 1
EVENT_COLUMNS = (
    "index", "train", "cell", "kind", "size", "fluence_per_um2", "diameter_angstrom", "probability", "photons",
    "background_photons", "hit_sigma", "pulse_energy_j",
)  # fmt: skip
Record = dict[str, np.ndarray]
"""Datasets by name."""


def write_record(path: Path, record: Record, file: str) -> None:
    """Write that of the run in a `file`."""
    with open_hdf5(path, "w") as target:
        target.attrs.update(format=_FORMAT, format_version=_FORMAT_VERSION, file=file.encode(errors="replace"))
        for name, values in record.items():
            target.create_dataset(name, data=values, compression="lzf" if values.size > 1 << 16 else None)


def read_record(folder: Path, run: RunEntry, group: str) -> Record:
    """The datasets of one group of a run's file, by their names in that group."""
    path = folder / RECORDS / Path(run.record).name
    if not path.is_file():
        raise InputError(path, "no such file", "Repeat 'semc triage', which writes it again")
    with reading(path), open_hdf5(path) as file:
        check_version(path, file.attrs["format_version"], _FORMAT_VERSION)
        return {name: each[()] for name, each in file.get(group, {}).items() if isinstance(each, h5py.Dataset)}


def _open(path: Path) -> TextIO:
    return path.open("w", encoding="utf-8", errors="surrogateescape", newline="")


def _cell(value: Any) -> Any:
    """What is not known is left empty."""
    if isinstance(value, float):
        return f"{value:.6g}" if math.isfinite(value) else ""
    return value.decode() if isinstance(value, bytes) else value


def write_runs(path: Path, runs: list[RunEntry]) -> None:
    """runs.csv."""
    with _open(path) as file:
        table = csv.writer(file)
        table.writerow(["file", *(runs[0].row if runs else ())])
        table.writerows([run.file, *map(_cell, run.row.values())] for run in runs)


def write_events(table_path: Path, list_path: Path, runs: Iterable[tuple[RunEntry, Record]]) -> None:
    """events.csv and the CrystFEL list of the selection, from each run's group `hits`."""
    with _open(table_path) as file, _open(list_path) as listed:
        table = csv.writer(file)
        table.writerow(["file", *EVENT_COLUMNS])
        for run, hits in runs:
            columns = (map(_cell, hits[name].tolist()) for name in EVENT_COLUMNS)
            table.writerows([run.file, *row] for row in zip(*columns, strict=True))
            start = " ".join(filter(None, (run.file, run.dataset)))
            listed.writelines(f"{start} {name.decode()}\n" for name in hits["event"][hits["is_selected"]].tolist())
