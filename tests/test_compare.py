"""Reading volumes, and `semc compare`."""

import h5py
import numpy as np
import pytest

from semc_dask.errors import InputError
from semc_dask.formats.volume_file import read_volume


def saved(path, values, **attributes):
    with h5py.File(path, "w") as file:
        file["intens"] = values
        file.attrs.update(attributes)
    return path


def test_every_kind_of_file_gives_the_same_cube(tmp_path, rng):
    cube = rng.random((7, 7, 7)).astype(np.float32).astype(float)
    cube.tofile(tmp_path / "intensities.bin")
    saved(tmp_path / "intensity.h5", cube[None])
    saved(tmp_path / "bare.bin", cube.astype(np.float32))
    for name in ("intensities.bin", "intensity.h5", "bare.bin", "."):
        np.testing.assert_array_equal(read_volume(tmp_path / name), cube, strict=True)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "no such file"),
        (b"", "only 0 voxels"),
        (b"x" * 1001, "1,001 bytes"),
        (np.ones((2, 7, 7, 7)), "2 modes"),
        (np.ones((1, 7, 7)), "no cube"),
        (np.full((7, 7, 7), np.nan), "NaN"),
        (np.zeros((7, 7, 7)), "no positive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_volume_is_refused(tmp_path, content, cause):
    if isinstance(content, bytes):
        (tmp_path / "volume").write_bytes(content)
    elif content is not None:
        saved(tmp_path / "volume", content)
    with pytest.raises(InputError, match=cause):
        read_volume(tmp_path / "volume")
