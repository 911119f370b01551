"""Arrays in place of files. Each is written to a file, in pieces, so that one reader checks every kind of input."""

import hashlib
import math
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.dragonfly.blacklist import write_blacklist
from semc_dask.formats.files.hdf5 import open_hdf5
from semc_dask.formats.options import ARRAY_FIELDS, Array, InputOptions, is_array
from semc_dask.runtime.files import unwritable
from semc_dask.runtime.paths import Input, parse_input
from semc_dask.runtime.progress import step

Patterns = str | os.PathLike[str] | Array | Sequence[str | os.PathLike[str] | Array]
"""What a program may give as the source."""
FOLDER, _DATASET = "arrays", "frames"
_PIECE_BYTES, _MOST_PIECE_BYTES = 1 << 26, 1 << 30
_MODIFIED_SECONDS = 1_000_000_000
"""A file's name and time make the identity of the data. With its content in the name, the time must not differ."""


def _check(name: str, array: Any, least_axes: int) -> None:
    if np.dtype(array.dtype).kind not in "biuf":
        raise InputError(name, f"is an array of {array.dtype}", "Give real numbers")
    if not all(isinstance(length, int | np.integer) for length in array.shape or ()):
        raise InputError(name, "is an array of unknown length", "Call its compute_chunk_sizes() first")
    if len(array.shape or ()) < least_axes or not math.prod(array.shape):
        remedy = "Give frames (pattern, slow, fast), or rows (pattern, pixel)" if least_axes > 1 else "Give its values"
        raise InputError(name, f"is an array of shape {array.shape}", remedy)


def _pieces(array: Any) -> Iterator[tuple[slice, np.ndarray]]:
    """Runs of frames. They hold whole chunks if the memory allows, so that none is computed or unpacked twice."""
    frame_bytes = math.prod(array.shape[1:]) * np.dtype(array.dtype).itemsize
    count, chunks = max(_PIECE_BYTES // frame_bytes, 1), getattr(array, "chunks", None)
    if isinstance(chunks, tuple) and (chunk := int(np.max(chunks[0]))) * frame_bytes <= _MOST_PIECE_BYTES:
        count = max(count // chunk, 1) * chunk
    for first in range(0, array.shape[0], count):
        piece = array[rows := slice(first, min(first + count, array.shape[0]))]
        piece = piece.compute() if hasattr(piece, "compute") else piece
        piece = piece.toarray() if hasattr(piece, "toarray") else piece
        if np.ma.isMaskedArray(piece):
            piece = np.ma.filled(piece.astype(np.promote_types(piece.dtype, np.float32)), np.nan)
        yield rows, np.ascontiguousarray(piece, np.uint8 if piece.dtype == bool else None)


def _write_frames(array: Any, path: Path) -> str:
    """Return the digest of their values."""
    digest = hashlib.sha256(repr(tuple(map(int, array.shape))).encode())
    with step("Copy", array.shape[0]) as progress, open_hdf5(path, "w") as file:
        for rows, piece in _pieces(array):
            if _DATASET not in file:
                chunks = (1, *piece.shape[1:])
                file.create_dataset(_DATASET, array.shape, piece.dtype, chunks=chunks, compression="lzf")
                digest.update(piece.dtype.str.encode())
            file[_DATASET][rows] = piece
            digest.update(piece.data)
            progress.advance(rows.stop)
    return digest.hexdigest()


def _write_values(name: str, array: Any, path: Path) -> str:
    """A mask, a background or a blacklist. Return the digest of the file."""
    values = np.asarray(array)
    if name != "blacklist":
        with path.open("wb") as file:
            np.save(file, values, allow_pickle=False)
    elif np.isin(values, (0, 1)).all():
        write_blacklist(path, values.ravel() != 0)
    else:
        raise InputError(name, "has values other than 0 and 1", "Give one for each pattern, with 1 to leave it out")
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _write(name: str, array: Any, folder: Path) -> Path:
    """Under a name that follows from its content, so that the same array is known again as the same data."""
    _check(name, array, 2 if name == "source" else 1)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(".partial", ".", folder) as scratch:
            path = Path(scratch, name)
            digest = _write_frames(array, path) if name == "source" else _write_values(name, array, path)
            os.utime(path, (_MODIFIED_SECONDS,) * 2)
            suffix = {"source": "h5", "blacklist": "txt"}.get(name, "npy")
            return path.replace(folder / f"{name}-{digest[:24]}.{suffix}")
    except OSError as error:
        if error.errno is None:  # h5py's, from reading the user's dataset.
            raise InputError(name, f"cannot be read ({error})", "Check the file that the array comes from") from error
        raise unwritable(folder, error) from error


def _in_place(arrays: list[Any]) -> str | None:
    """The name that datasets share, if their files can be opened again and read as they are."""
    if not all(isinstance(each, h5py.Dataset) for each in arrays):
        return None
    if not all(arrays):
        raise InputError("source", "is a dataset of a file that has been closed", "Keep it open, or give its path")
    names = {each.name for each in arrays}
    is_on_disk = all(each.file.mode == "r" and each.file.driver == "sec2" for each in arrays)
    return names.pop() if len(names) == 1 and is_on_disk else None


@contextmanager
def as_files(
    source: object, options: InputOptions | None, output: Path | None = None
) -> Iterator[tuple[Input, InputOptions | None]]:
    """A source and its options, with a file in place of each array.

    The files lie in the `output` folder, where a cluster's workers can read them, or else in a temporary one. Those of
    the frames are deleted at the end. The small ones stay with a result, since a triage goes on naming them.
    """
    given: list[Any] = list(source) if isinstance(source, list | tuple) else [source]
    arrays = [each for each in given if is_array(each)]
    if arrays and (len(arrays) < len(given) or (options and options.dataset)):
        raise InputError("source", "is an array, but paths or a dataset's name are given too", "Give only arrays")
    with ExitStack() as stack:
        made: dict[Path, str] = {}
        folder, is_new = output and (output / FOLDER).absolute(), not (output and (output / FOLDER).exists())

        def write(name: str, value: Any) -> Any:
            nonlocal folder
            if isinstance(value, tuple):
                return tuple(write(name, each) for each in value)
            if not is_array(value):
                return value
            folder = folder or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="semc-")))
            if not made:
                for each in reversed([each for each in (folder, *folder.parents) if not each.exists()]):
                    stack.callback(_remove_if_empty, each)
            made[path := _write(name, value, folder)] = name
            if name == "source":
                stack.callback(path.unlink, missing_ok=True)
            return path

        try:
            if options:
                options = replace(options, **{name: write(name, getattr(options, name)) for name in ARRAY_FIELDS})
            if arrays:
                dataset = _in_place(arrays)
                source = [each.file.filename if dataset else write("source", each) for each in arrays]
                options = replace(options or InputOptions(), dataset=dataset or _DATASET)
            yield parse_input(source), options
        except InputError as error:
            if is_new:
                for path in made:
                    path.unlink(missing_ok=True)
            if not (paths := [path for path in made if path.name in str(error)]):
                raise
            parts = list(error.args)
            for path in paths:
                name = f"the array `{made[path]}`"
                parts = [part.replace(str(path), name).replace(path.name, name) for part in parts]
            raise InputError(*parts) from None


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
