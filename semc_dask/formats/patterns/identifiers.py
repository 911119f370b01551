"""What a file of frames says of each pulse: its train, its memory cell, its energy, and whether it was a hit."""

from collections.abc import Iterator
from contextlib import suppress

import h5py
import numpy as np

from semc_dask.data.pattern_table import PatternTable
from semc_dask.errors import InputError
from semc_dask.formats.arrays.frames import Frames
from semc_dask.formats.files.hdf5 import member, reading
from semc_dask.formats.files.limits import MOST_PATTERNS
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.files.storage import numbers
from semc_dask.formats.geometry.detector_groups import detector_groups, entry_of
from semc_dask.formats.geometry.metadata import Metadata
from semc_dask.formats.options import NONE
from semc_dask.formats.patterns.containers import Patterns

_NAMES = {
    "train": ("trainId", "train_id"),
    "cell": ("cellId", "cell_id"),
    "pulse_energy_j": ("pulse_energy", "instrument_1/source_1/pulse_energy", "source_1/pulse_energy"),
}
_HITS = ("score/is_hit", "is_hit")
_NO_CELL = 65535
"""European XFEL's virtual datasets have this for a module that sent nothing."""


def _find(frames: Frames, names: tuple[str, ...]) -> Iterator[h5py.Dataset]:
    """Beside the frames, in their detector's group, in their entry, and at the top of the file."""
    places = frames.name.strip("/").rpartition("/")[0], *list(detector_groups(frames))[:1], entry_of(frames), ""
    for path in (f"{place}/{name}" for place in dict.fromkeys(places) for name in names):
        # A link that leads nowhere is no reason to refuse the frames.
        with suppress(InputError):
            if isinstance(found := member(frames.file, path), h5py.Dataset) and found.size:
                yield found


def _spread(frames: Frames, values: np.ndarray, by_cell: bool = False) -> np.ndarray | None:
    """(frame,), from a value for each frame, each frame and module, or each train or cell. None if it is neither."""
    count, counts = frames.n_patterns, frames.counts
    if values.size == count or (values.ndim > 1 and len(values) == count):
        return np.fmax.reduce(values.reshape(count, -1), axis=1)
    if len(counts) > 1 and values.size == counts[-1 if by_cell else 0]:
        return np.resize(values, count) if by_cell else values.repeat(count // values.size)
    return None


def read_identifiers(patterns: Patterns) -> PatternTable:
    """The columns of a file's frames that say which pulse each is."""
    count = patterns.n_patterns
    columns = {"index": np.arange(count)}
    if isinstance(patterns, Frames) and len(patterns.counts) == 2:
        columns["cell"] = columns["index"] % max(patterns.counts[1], 1)
    if not (isinstance(patterns, Frames) and patterns.file is not None and count):
        return PatternTable(count, **columns)
    for column, names in _NAMES.items():
        with suppress(InputError), reading(patterns.path):
            for dataset in _find(patterns, names):
                values = numbers(dataset, MOST_PATTERNS)
                if column == "pulse_energy_j":
                    values = np.where(abs(values) < 1e30, values, np.nan)
                    values *= Metadata(patterns, Provenance()).si_factor(dataset) or 1
                else:
                    values = np.where((values >= 0) & (values < (_NO_CELL if column == "cell" else 2**53)), values, -1)
                if (each := _spread(patterns, values, column == "cell")) is not None:
                    columns[column] = each
                    break
    return PatternTable(count, **columns)


def read_hits(patterns: Patterns, name: str | None, provenance: Provenance) -> tuple[str, np.ndarray] | None:
    """The dataset that the user has named, or else the file's `is_hit`: its path, and its values (frame,), bool."""
    if not patterns.n_patterns:
        return None
    if (name or "").lower() == NONE:
        if isinstance(patterns, Frames) and patterns.file is not None:
            provenance.notes += [f"The files' {each.name} is not used" for each in _find(patterns, _HITS)]
        return None
    remedy = f"Give --hit-dataset a dataset with 1 for each hit and 0 for each other frame, or {NONE}"
    with reading(patterns.path):
        if not (isinstance(patterns, Frames) and patterns.file is not None) or (
            (dataset := next(_find(patterns, (name.strip("/"),) if name else _HITS), None)) is None
        ):
            if name:
                raise InputError(patterns.path, f"has no dataset '{name}' beside a stack of frames", remedy)
            return None
        values = numbers(dataset, MOST_PATTERNS) if dataset.dtype.kind in "biuf" else np.zeros(0)
    if values.size == patterns.n_patterns and np.isin(values := np.nan_to_num(values.ravel()), (0, 1)).all():
        return dataset.name, values > 0
    cause = f"does not hold a 0 or a 1 for each of the {patterns.n_patterns:,} frames"
    if name:
        raise InputError(patterns.path, f"has a dataset '{name}' that {cause}", remedy)
    provenance.warnings.append(f"{dataset.name} of {patterns.path.name} does not choose the hits, since it {cause}")
    return None
