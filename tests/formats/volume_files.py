"""A particle with no symmetry, and the files in which other programs would keep its density and its intensity."""

import bz2
import gzip
import struct

import h5py
import numpy as np

EDGE, VOXEL_ANGSTROM = 32, 10.0
VOXEL_PER_ANGSTROM = 1 / (EDGE * VOXEL_ANGSTROM)
IMAGE, DETECTOR = "entry_1/image_1", "entry_1/instrument_1/detector_1"
_PLACES = np.array([[0, 0, 0], [3.5, 0.5, 0], [-1, 3.5, 1], [-2, -1, 3.5], [-3, -2, -2], [2, -3, -1.5]])
_WEIGHTS, _WIDTH = np.array([2.5, 2, 1.5, 2, 1, 1.5]), 1.1


def offsets(centre=(EDGE // 2,) * 3, shape=(EDGE,) * 3):
    return np.stack(np.meshgrid(*map(np.arange, shape), indexing="ij"), -1) - centre


def density():
    squares = np.square(offsets()[..., None, :] - _PLACES).sum(-1)
    return (np.exp(-squares / (2 * _WIDTH**2)) @ _WEIGHTS).astype(np.float32)


def exact_intensity(q):
    """At points (..., 3) in voxels."""
    phases = 2 * np.pi * q / EDGE
    return abs(np.exp(1j * phases @ _PLACES.T) @ _WEIGHTS) ** 2 * np.exp(-np.square(_WIDTH * phases).sum(-1))


def intensity(*arguments):
    return exact_intensity(offsets(*arguments)).astype(np.float32)


def gaps():
    """A beamstop and two planes, which no exchange of the axes takes into themselves."""
    places = offsets()
    return (np.linalg.norm(places, axis=-1) < 1.5) | (places[..., 0] == 4) | (places[..., 1] == -6)


def mrc_bytes(cube, order="<", axes=(1, 2, 3), voxel=VOXEL_ANGSTROM, patches=None):
    """`axes` are those of the columns, rows and sections. `patches` are bytes by their offset in the header."""
    cube = cube.astype(np.int8 if cube.dtype == bool else cube.dtype)
    stored = cube.transpose([axis - 1 for axis in axes[::-1]])
    mode = {"i1": 0, "u1": 0, "i2": 1, "f4": 2, "c8": 4, "u2": 6, "f2": 12}[cube.dtype.str[1:]]
    cell = [n * voxel for n in cube.shape]
    head = struct.pack(f"{order}10i6f3i", *stored.shape[::-1], mode, 0, 0, 0, *cube.shape, *cell, 90, 90, 90, *axes)
    head = bytearray(head.ljust(1024, b"\0"))
    for at, value in ({208: b"MAP " + (b"DD" if order == "<" else b"\x11\x11")} | (patches or {})).items():
        head[at : at + len(value)] = value
    return bytes(head) + stored.astype(cube.dtype.newbyteorder(order)).tobytes()


def hdf5(path, datasets):
    with h5py.File(path, "w") as file:
        file.update(datasets)
    return path


def _numpy(save):
    def write(path, cube):
        with path.open("wb") as file:
            save(file, cube)

    return write


WRITERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, cube: np.save(path, np.asfortranarray(cube)),
    "big.NPY": _numpy(lambda file, cube: np.save(file, cube.astype(cube.dtype.newbyteorder(">")))),
    "one_mode.npy": lambda path, cube: np.save(path, cube[None, ..., None]),
    "a.npz": lambda path, cube: np.savez(path, cube, np.arange(3), about=np.array([{}])),
    "packed.npz": lambda path, cube: np.savez_compressed(path, data=np.asfortranarray(cube)),
    "a.h5": lambda path, cube: hdf5(path, {"results/cube": cube, "results/q": np.arange(9)}),
    "a.cxi": lambda path, cube: hdf5(path, {f"{IMAGE}/data": cube.T}),
    "a.mrc": lambda path, cube: path.write_bytes(mrc_bytes(cube)),
    "BIG.CCP4": lambda path, cube: path.write_bytes(mrc_bytes(cube, ">", (3, 1, 2))),
    "unmarked": lambda path, cube: path.write_bytes(mrc_bytes(cube, patches={208: bytes(8)})),
    "emd_1.map.gz": lambda path, cube: path.write_bytes(gzip.compress(mrc_bytes(cube), 1)),
    "a.mrc.bz2": lambda path, cube: path.write_bytes(bz2.compress(mrc_bytes(cube))),
    "a.bin": lambda path, cube: cube.tofile(path),
    "big.bin": lambda path, cube: cube.astype(">f8").tofile(path),
    "a.bin.gz": lambda path, cube: path.write_bytes(gzip.compress(cube.astype(float).tobytes(), 1)),
}
"""By the file's name. Each takes a path and a cube (x, y, z) of float32 or bool."""
