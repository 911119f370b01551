"""Files that hold one array: backgrounds, scales and masks."""

import math
import re
from pathlib import Path

import h5py
import numpy as np

from semc_dask.data.detector import real_type
from semc_dask.errors import InputError
from semc_dask.formats.arrays.frames import NPY_MARK, check_order, map_npy, squeezed
from semc_dask.formats.arrays.numbering import LengthError
from semc_dask.formats.files.hdf5 import arrays, check_real, dataset, listing, open_hdf5, reading
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.files.storage import whole
from semc_dask.formats.files.text import content_lines, head_text

_MOST_TEXT_BYTES = 1 << 29
_NUMBER = re.compile(r"(?m)(?:^|[ \t,;])[-+]?\d*[.,]?\d+(?:[eE][-+]?\d+)?[,;]?(?:$|[ \t,;])")


def _is_text(path: Path, raw_bytes: int) -> bool:
    """Numbers as text may take as many bytes as raw ones, and the bytes of a raw 0.7 are all letters."""
    head = head_text(path, 1 << 16)
    return bool(head and (path.stat().st_size != raw_bytes or _NUMBER.search(head)))


def _from_text(path: Path, count: int, each: str) -> np.ndarray:
    """The numbers of a text file, as (row, column) if it is a table. Their `count` tells what a comma means."""
    lines = content_lines(path, f"a number for each {each}", most_bytes=_MOST_TEXT_BYTES)
    rows = [[word.strip(",") for word in line.replace(";", " ").split() if word != ","] for _, line in lines]
    if (len(lines) == 1 and len(rows[0]) != count) or any(word.count(",") > 1 for word in (*rows, [])[0]):
        rows = [line.replace(",", " ").split() for _, line in lines]
    values = []
    for (number, _), row in zip(lines, rows, strict=True):
        for word in row:
            try:
                values.append(float(word.strip('"').replace(",", ".").replace("\u2212", "-")))
            except ValueError:
                remedy = f"Give one number for each {each}, with spaces or line breaks between them"
                raise InputError(path, f"line {number} has {word[:40]!r}, which is not a number", remedy) from None
    return np.reshape(values, (len(rows), -1)) if len(set(map(len, rows))) == 1 else np.array(values)


def _chosen(file: h5py.File, usual: tuple[str, ...], remedy: str) -> str:
    """The dataset of a usual name, in any group, or else the only one."""
    if found := [name for name in usual if name in file]:
        return found[0]
    held = arrays(file)
    for names in (*([name for name in held if name.endswith(f"/{last}")] for last in usual), list(held)):
        if len(names) == 1:
            return names[0]
    raise InputError(file.filename, f"has no dataset '{usual[0]}' (it holds {listing(held)})", remedy)


def read_array(
    path: Path,
    name: str | None,
    usual: tuple[str, ...],
    raw: str,
    shape: tuple[int, ...],
    each: str,
    provenance: Provenance | None = None,
) -> tuple[np.ndarray, str | None]:
    """A flat array with a value for `each` thing of `shape`, and its dataset's name: "" if it has none, None if raw.

    The file is HDF5, .npy, text, or raw values of the type `raw`.
    """
    count, remedy = math.prod(shape), f"Give one value for each {each}"

    def checked(values: np.ndarray | h5py.Dataset) -> np.ndarray:
        if values.size != count:
            found = f"{values.size or 0:,} values" + f" {values.shape}" * (len(squeezed(values.shape or ())) > 1)
            raise LengthError.of(path, values.size or 0, f"has {found} for {count:,} {each}s", remedy)
        array = whole(values) if isinstance(values, h5py.Dataset) else np.array(values)
        # European XFEL's online data have each module transposed, and so have the masks that are made from them.
        held, due = squeezed(values.shape), squeezed(shape)
        if provenance and len(due) > 2 and due[-1] != due[-2] and held == (*due[:-2], due[-1], due[-2]):
            provenance.warnings.append(f"{path.name} has modules of {held[-2:]} pixels, and is transposed to fit {due}")
            return array.reshape(held).swapaxes(-1, -2).ravel()
        check_order(path, "an array", values.shape, "the frames have", shape)
        return array.ravel()

    with reading(path):
        if h5py.is_hdf5(path):
            with open_hdf5(path) as file:
                how = "Name it with --mask-dataset" if "mask" in usual else "Save the values under that name"
                values = dataset(file, name := name or _chosen(file, usual, how), "the right file")
                check_real(path, name, values.dtype)
                return checked(values), name
        with path.open("rb") as stream:
            if stream.read(len(NPY_MARK)) == NPY_MARK:
                return checked(map_npy(path)), ""
        size, dtype = path.stat().st_size, np.dtype(raw)
        if _is_text(path, due := count * dtype.itemsize):
            if provenance and size == due:
                provenance.readings.add("text")
            return checked(_from_text(path, count, each)), ""
        if size != due:
            cause = f"has {size:,} bytes, but {count:,} {each}s as raw {dtype} take {due:,} bytes"
            raise LengthError.of(path, size // dtype.itemsize, cause, f"{remedy}, as HDF5, .npy, text or raw {dtype}")
        return np.fromfile(path, dtype), None


def read_amounts(
    path: Path,
    name: str | None,
    usual: tuple[str, ...],
    shape: tuple[int, ...],
    each: str,
    needed: np.ndarray,
    provenance: Provenance | None = None,
) -> np.ndarray:
    """The `checked_amounts` of a file, which is read as by `read_array`."""
    return checked_amounts(path, read_array(path, name, usual, "<f8", shape, each, provenance)[0], each, needed)


def checked_amounts(path: Path, values: np.ndarray, each: str, needed: np.ndarray) -> np.ndarray:
    """Flat real values that must be finite and not negative where they are `needed`, and are else made so."""
    with np.errstate(invalid="ignore", over="ignore"):
        values = values.astype(real_type(len(needed)), copy=False)
    sound = (values >= 0) & (values < 1e30)
    if len(faulty := np.flatnonzero(~sound & needed)):
        cause = f"is negative or not finite for {len(faulty):,} {each}s in use, first {faulty[0]}"
        raise InputError(path, cause, "Set those values to 0")
    return np.where(sound, values, 0)
